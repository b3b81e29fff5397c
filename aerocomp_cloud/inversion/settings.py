"""The sections of a recipe that decide what a retrieval gives."""

import re
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from aerocomp_cloud.common.bands import by_band, nearest_band
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import redact
from aerocomp_cloud.common.gains import CalibrationSettings
from aerocomp_cloud.common.observations import Instrument
from aerocomp_cloud.common.settings import Settings
from aerocomp_cloud.optics.components import COMPONENT_SETS, Component, Inclusion, Mode
from aerocomp_cloud.optics.index_file import IndexTable, read_index_file
from aerocomp_cloud.optics.indices import LIBRARY
from aerocomp_cloud.optics.mixing import MixingRule
from aerocomp_cloud.optics.tables import SPHERES, Shape, table_digest
from aerocomp_cloud.transfer.settings import SurfaceSettings, TransferSettings

FINE_LIMIT_UM = 0.6


class SizeBin(Settings):
    """A log-normal distribution of volume, whose amount is retrieved."""

    radius_um: float = Field(gt=0)
    """Volume median radius. Bins under 0.6 um are fine, the others coarse."""
    ln_sigma: float = Field(ge=0.1, le=1)
    """Standard deviation of ln r."""
    coarse_tail: bool = False
    """Whether this fine bin holds the coarse mode's smallest particles, such as fine dust."""


_BINS = (
    *(SizeBin(radius_um=radius, ln_sigma=0.3) for radius in (0.085, 0.13, 0.2, 0.31)),
    SizeBin(radius_um=0.5, ln_sigma=0.35, coarse_tail=True),
    *(SizeBin(radius_um=radius, ln_sigma=0.42) for radius in (1.1, 2.2, 4.4)),
)


class ParticleFile(Settings):
    """A user's table of particles, as a recipe records it."""

    file: str
    content: str
    """A digest, so that other values make another run."""


class AerosolSettings(Settings):
    """What the particles may be."""

    mixing: MixingRule = "maxwell-garnett"
    """The rule that turns a mode's composition into its refractive index."""
    components: (
        Literal["species", "hydrated", "size-dependent", "size-independent"]
        | Annotated[tuple[Mode, ...], Field(max_length=6)]
    ) = "species"
    """The nine components in three modes or in the paper's two, the thesis's seven or four, or your modes."""
    particle_tables: dict[str, str | ParticleFile] = Field(default_factory=dict)
    """By mode, such as `coarse`: another `shape` for what is not round."""
    refractive_indices: dict[str, str | IndexTable] = Field(default_factory=dict)
    """By component: a name from the built-in library, or a CSV of `wavelength_nm,n,k`."""
    size_bins: tuple[SizeBin, ...] = Field(_BINS, max_length=30)
    """The size distribution's bins, by ascending radius."""
    nonspherical: Literal["none", "coarse", "insoluble", "all"] = "insoluble"
    """What `sphere_fraction` applies to. `insoluble` is the coarse mode and the fine insoluble matter."""
    grey_absorption: bool = True
    """Whether coarse insoluble matter absorbs alike in all bands, beside its iron oxide."""
    free_real_index: bool = True
    """Whether the real indices may depart a little from those of the components, in level and in slope."""
    free_infrared_absorption: bool = False
    """Whether absorption beyond 670 nm may rise or fall faster than that of the components."""
    free_shape: bool = True
    """Whether coarse spheroids may be more or less compact than those of the table."""
    separate_heights: bool = True
    """Whether the coarse mode has its own height."""

    @property
    def has_two_heights(self) -> bool:
        return self.separate_heights and len(self.modes) > 1

    @property
    def dust(self) -> Inclusion | None:
        """The inclusion that can make up the largest particles, if those are wet."""
        inclusions = self.modes[:2][-1].inclusions
        return inclusions[-1] if inclusions and inclusions[-1].max_fraction == 1 else None

    @property
    def has_grey_absorption(self) -> bool:
        return self.grey_absorption and len(self.modes) > 1 and bool(self.dust or self.has_dry_dust)

    @property
    def has_dry_dust(self) -> bool:
        """Whether the second mode is dust throughout."""
        return len(self.modes) > 1 and self.modes[1].host.index.startswith("dust")

    @property
    def has_shared_humidity(self) -> bool:
        return any(mode.salt and not mode.humidity for mode in self.modes)

    @property
    def distributions(self) -> dict[str, str]:
        """The sizes of each size distribution, by its unknowns' suffix. A mode of `all` sizes has two."""
        return {"fine": "fine", "coarse": "coarse"} | {mode.label: mode.sizes for mode in self.modes[2:]}

    def shape_of(self, mode: Mode) -> str:
        """The table of a mode's particles that are not round, or that of its spheres if it has none."""
        given = self.particle_tables.get(mode.label, mode.shape)
        is_round = self.nonspherical == "none" or (self.nonspherical, mode.sizes) == ("coarse", "fine")
        table = given if isinstance(given, str) else given.file
        return "sphere" if is_round and table not in SPHERES else table

    @property
    def fine_bins(self) -> int:
        """How many bins are fine by their size, the coarse mode's tail included."""
        return sum(one.radius_um < FINE_LIMIT_UM for one in self.size_bins)

    @property
    def modes(self) -> tuple[Mode, ...]:
        return COMPONENT_SETS[self.components] if isinstance(self.components, str) else self.components

    @property
    def all_components(self) -> tuple[Component, ...]:
        return tuple(component for mode in self.modes for component in mode.components)

    def bins_of(self, sizes: str) -> range:
        """Positions of the bins of the ``fine`` mode, of the ``coarse`` mode with its tail, or of ``all``."""
        fine, count = self.fine_bins - sum(one.coarse_tail for one in self.size_bins), len(self.size_bins)
        return {"fine": range(fine), "coarse": range(fine, count), "none": range(0)}.get(sizes, range(count))

    def index_source(self, component: Component) -> str | IndexTable:
        return self.refractive_indices.get(component.name, component.index)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        radii = [one.radius_um for one in self.size_bins]
        if radii != sorted(set(radii)) or not self.bins_of("fine") or self.fine_bins == len(radii):
            raise ValueError(f"size_bins must ascend, with at least one on each side of {FINE_LIMIT_UM} um")
        tail = [place for place, one in enumerate(self.size_bins) if one.coarse_tail]
        if tail != list(range(len(self.bins_of("fine")), self.fine_bins)):
            raise ValueError(f"only the largest size_bins under {FINE_LIMIT_UM} um can be a coarse_tail")
        labels, further = [mode.label for mode in self.modes], self.modes[2:]
        if labels[:2] != ["fine", "coarse"] and labels != ["all"]:
            raise ValueError(
                "components must start with a fine mode and then a coarse one, both without a name, "
                "or be one mode of all sizes"
            )
        if not all(mode.name and mode.sizes != "all" for mode in further):
            raise ValueError("each mode after the second needs a name, and sizes of fine or coarse")
        names = [component.name for component in self.all_components]
        if len({*names, *labels[2:], "fine", "coarse"}) < len(names) + len(further) + 2:
            raise ValueError("the names of components and modes must differ, also from 'fine' and 'coarse'")
        for name in self.particle_tables.keys() - set(labels):
            raise ValueError(f"particle_tables: there is no mode {name!r}{suggest(name, labels)}")
        for name in self.refractive_indices.keys() - set(names):
            raise ValueError(f"refractive_indices: there is no component {name!r}{suggest(name, names)}")
        return self


Sigma = Annotated[float, Field(gt=0, le=1)]


class BandNoise(Settings):
    """Measurement errors, as one standard deviation."""

    intensity: Sigma | dict[float, Sigma] | None = None
    """Of I, relative, up to 1: a number, or a mapping such as `{443: 0.04}`. Default: the instrument's."""
    polarisation: Sigma | dict[float, Sigma] | None = None
    """Of Q/I and U/I, likewise. Bands that a mapping leaves out keep the instrument's."""

    def applied_to(self, instrument: Instrument, key: str = "inversion.noise") -> Instrument:
        """The instrument with this noise. ``key`` is its place in the recipe, for messages."""
        bands = instrument.wavelengths_nm
        of_i = by_band(self.intensity, bands, instrument.noise_intensity, f"{key}.intensity")
        of_qu = by_band(self.polarisation, bands, instrument.noise_polarisation, f"{key}.polarisation")
        return replace(instrument, noise_intensity=of_i, noise_polarisation=of_qu)


class NoiseSettings(BandNoise):
    """Measurement errors, and how far they are trusted."""

    shared: float = Field(0.4, ge=0, le=0.95)
    """The share of the variance of I that is common to all bands of a view, where they have one direction."""
    calibration: float = Field(0.015, ge=0, le=0.2)
    """The error of each band's gain, which all pixels share. It widens the sigmas, and moves no fit."""
    assumptions: float = Field(1.0, ge=0, le=10)
    """A factor on the errors of the assumed indices, densities, mixing state and grains, in the sigmas."""
    stray_light: tuple[float, ...] = ()
    """Bands, in nm, whose offset changes by overpass. Their `water_reflectance` is untied to take it up."""
    outlier: float = Field(2.5, ge=1)
    """A misfit beyond this many standard deviations counts less and less."""


class PriorFile(Settings):
    """A prior that each pixel takes from a latitude-longitude grid."""

    file: str = Field(min_length=1)
    """A path, glob or URL of NetCDF, HDF or Zarr."""
    variable: str | None = None
    """By default the map that is named for the unknown, or else the only one."""
    units: str | None = None
    """The variable's true units, if its own label is absent or wrong."""
    content: str | None = None
    """A digest of the values, which the retrieval fills in."""

    @property
    def label(self) -> str:
        return redact(self.file)


class ParameterSettings(Settings):
    """Changes to one unknown's constraints. Sigmas apply to its logit, which is near its logarithm."""

    prior: float | PriorFile | None = None
    """A priori value and first guess, in the unknown's own unit; or the path of a gridded file of them."""
    sigma: float | None = Field(None, gt=0)
    """Spread about the prior."""
    space_sigma: float | None = Field(None, gt=0)
    """Change between adjacent grid cells of one overpass."""
    time_sigma: float | None = Field(None, gt=0)
    """Change in one day; it grows with the root of the gap."""
    smoothness_sigma: float | None = Field(None, gt=0)
    """Change from one band, or one ratio of size bins, to the next."""

    @field_validator("prior", mode="before")
    @classmethod
    def _path_alone(cls, value: Any) -> Any:
        value = str(value) if isinstance(value, Path) else value
        is_path = isinstance(value, str) and not re.fullmatch(r"[-+\d.,eE%\s]*", value)
        return {"file": value} if is_path else value


class InversionSettings(Settings):
    """How the unknowns are fitted."""

    multi_pixel: bool = True
    """Whether neighbours in space and time constrain each other."""
    noise: NoiseSettings = NoiseSettings()
    priors: Literal["measured", "plain"] = "measured"
    """`measured` priors have correlations, and suit the kind of ground. `plain` ones are round guesses."""
    clouds: bool = True
    """Whether to look for cloud that the mask missed."""
    parameters: dict[str, ParameterSettings] = Field(default_factory=dict)
    """Changes to the constraints, by the unknown's name."""
    dust_shape_sigma: float | None = Field(0.3, gt=0)
    """How far, in logits, the non-spherical share may exceed the dust's. `null` frees it."""
    max_iterations: int = Field(60, ge=1, le=2000)
    """Most damped Gauss-Newton steps."""
    tolerance: float = Field(0.4, gt=0)
    """A pixel has converged when Rodgers' d² of its step, which counts like chi-squared, is below this."""
    max_residual: float = Field(0.05, gt=0)
    """A larger `residual` is flagged in `quality`."""
    max_residual_dolp: float = Field(0.015, gt=0)
    """A larger `residual_dolp` is flagged in `quality`."""

    def prior_files(self) -> dict[str, PriorFile]:
        """By unknown."""
        return {name: one.prior for name, one in self.parameters.items() if isinstance(one.prior, PriorFile)}


_WITHOUT_ADDITIONS: dict[str, dict[str, Any]] = {
    "aerosol": dict.fromkeys(("grey_absorption", "free_real_index", "free_shape", "separate_heights"), False),
    "surface": dict.fromkeys(("free_form", "darkening", "gloss", "free_coast"), False) | {"sea": "isotropic"},
    "transfer": {"method": "exact", "curvature": False},
    "inversion": {"priors": "plain", "clouds": False},
    "calibration": {},
}


class RetrievalSettings(Settings):
    """Everything that decides the result of inverting given observations."""

    aerosol: AerosolSettings = AerosolSettings()
    surface: SurfaceSettings = SurfaceSettings()
    transfer: TransferSettings = TransferSettings()
    inversion: InversionSettings = InversionSettings()
    calibration: CalibrationSettings = CalibrationSettings()

    @classmethod
    def recorded(cls, recipe: dict[str, Any]) -> Self:
        """From a store's record of its recipe. What an earlier release did not have was switched off."""
        return cls.model_validate(
            {key: _WITHOUT_ADDITIONS[key] | recipe.get(key, {}) for key in _WITHOUT_ADDITIONS}
        )

    def check_bands(self, instrument: Instrument) -> None:
        """Refuse wavelengths that mean none of the instrument's bands."""
        self.inversion.noise.applied_to(instrument)
        self.calibration.check(instrument)
        for wavelength in self.inversion.noise.stray_light:
            nearest_band(wavelength, instrument.wavelengths_nm, "inversion.noise.stray_light")

    def resolved(self, folder: Path = Path()) -> Self:
        """A copy that holds the numbers of index files, whose relative paths start at ``folder``."""
        indices = dict(self.aerosol.refractive_indices)
        for component in self.aerosol.all_components:
            source = self.aerosol.index_source(component)
            if isinstance(source, IndexTable) or source in LIBRARY:
                continue
            path = folder / Path(source).expanduser()
            if not path.is_file():
                raise InputError(
                    f"aerosol.refractive_indices.{component.name}: {source!r} is neither a file "
                    f"nor a name from the library{suggest(source, list(LIBRARY))}"
                )
            indices[component.name] = read_index_file(path)
        tables = dict(self.aerosol.particle_tables)
        for mode in self.aerosol.modes:
            if isinstance(given := tables.get(mode.label, mode.shape), str) and given not in get_args(Shape):
                path = (folder / Path(given).expanduser()).absolute()
                tables[mode.label] = ParticleFile(file=str(path), content=table_digest(path))
        changes = {"refractive_indices": indices, "particle_tables": tables}
        return self.model_copy(update={"aerosol": self.aerosol.model_copy(update=changes)})


def suggest(name: str, known: list[str]) -> str:
    """The end of a message about an unknown name."""
    nearest = get_close_matches(name.lower(), known, n=1)
    return (f"; did you mean {nearest[0]!r}?" if nearest else ".") + f" Known: {', '.join(known)}"
