"""Which variables decide each mode's particles. A variable is an unknown, or else has a fixed value."""

from typing import NamedTuple

from aerocomp_cloud.inversion.settings import AerosolSettings
from aerocomp_cloud.optics.components import Mode
from aerocomp_cloud.optics.mixing import HUMIDITY_RANGE
from aerocomp_cloud.optics.tables import SPHERES

ZERO = "zero"
"""The variable of what a mode lacks."""
DENSITY_ERROR = "densities"
"""Of all components together, each in its own standard deviations."""
GRAIN_PEAK = "grain_peak"
"""The relative change of irregular grains' scattering by their forward peak, which no radiance shows."""
UNSEEN = (DENSITY_ERROR, GRAIN_PEAK)
RANGES = {
    "relative_humidity": HUMIDITY_RANGE,
    "index_offset": (-0.07, 0.1),
    "index_slope": (-0.1, 0.1),
    "absorption_slope": (-1.5, 1.5),  # of ln k over ln wavelength
}
_OWN_OFFSET_RANGE, _WET_GREY_RANGE, _DUST_GREY_RANGE = (-0.12, 0.1), (0.0, 0.08), (0.0, 0.015)
# Standard deviations of what a recipe could retrieve but does not.
_UNRETRIEVED = {"coarse_lift": 0.6, "spheroid_compactness": 0.4, "fine_roundness": 0.2}
# And of assumptions. Grains of other shapes differ in surface, and in how much of their light goes sideways:
# see docs/particle-tables.md. Organic matter is clear in the red in some models, and has a k of 0.006 to
# 0.01 in others (OPAC, Hess et al. 1998).
_ASSUMED = {"grain_surface": 0.2, GRAIN_PEAK: 0.17, "organic_absorption": 0.005}


class ModeVariables(NamedTuple):
    """Their names. `composition.Composition` shows how each acts."""

    humidity: str
    offset: str
    slope: str
    """Of the real index."""
    grey: str
    """The imaginary index that the host or the last inclusion has in all bands, beyond its table's."""
    height: str
    lift: str
    spheres: str
    surface: str
    """The logarithm of a factor on the particles' cross sections."""
    roundness: str | None
    shares: tuple[str, ...]
    absorptions: tuple[str, ...]
    """By inclusion: the relative change of its imaginary index."""
    is_host_grey: bool

    @property
    def of_index(self) -> set[str]:
        """All that `Composition.index` reads."""
        own = {self.humidity, self.offset, self.slope, self.grey, *self.shares, *self.absorptions}
        return own | {ZERO, "absorption_slope"}

    @property
    def offset_range(self) -> tuple[float, float]:
        return (0.0, 0.0) if self.offset == ZERO else RANGES.get(self.offset, _OWN_OFFSET_RANGE)

    @property
    def grey_range(self) -> tuple[float, float]:
        if self.grey != "coarse_absorption":
            return 0.0, 0.0
        return _DUST_GREY_RANGE if self.is_host_grey else _WET_GREY_RANGE


def variables_of(aerosol: AerosolSettings) -> dict[str, ModeVariables]:
    """By the modes' labels."""
    return {mode.label: _variables(aerosol, mode) for mode in aerosol.modes}


def _variables(aerosol: AerosolSettings, mode: Mode) -> ModeVariables:
    label, shape = mode.label, aerosol.shape_of(mode)
    index = mode.real_index if aerosol.free_real_index else "fixed"
    grey = "coarse_absorption" if label == "coarse" and aerosol.has_grey_absorption else ZERO
    if label == "fine" and mode.inclusions and mode.inclusions[-1].species == "organic":
        grey = "organic_absorption"
    is_partly_round = mode.sizes == "fine" and aerosol.nonspherical == "insoluble" and shape not in SPHERES
    return ModeVariables(
        humidity=f"relative_humidity_{label}" if mode.humidity and mode.salt else "relative_humidity",
        offset={"shared": "index_offset", "own": f"index_offset_{label}", "fixed": ZERO}[index],
        slope="index_slope" if index == "shared" else ZERO,
        grey=grey,
        height=f"layer_height_{label}" if mode.height_m else "layer_height",
        lift="coarse_lift" if mode.sizes == "coarse" and not mode.height_m else ZERO,
        spheres="one" if shape in SPHERES else "sphere_fraction",
        surface=ZERO if shape in (*SPHERES, "spheroid") else "grain_surface",
        roundness="fine_roundness" if is_partly_round else None,
        shares=tuple(f"share_{one.name}" for one in mode.inclusions),
        absorptions=tuple(
            f"absorption_{one.name}" if one.absorption_sigma or one.absorption < 1 else ZERO
            for one in mode.inclusions
        ),
        is_host_grey=label == "coarse" and aerosol.has_dry_dust,
    )


def fixed_values(aerosol: AerosolSettings) -> dict[str, float]:
    """Of every variable of the modes, for a recipe that does not retrieve it."""
    found = {ZERO: 0.0, "one": 1.0, DENSITY_ERROR: 0.0, "spheroid_compactness": 0.0, "absorption_slope": 0.0}
    for mode, own in zip(aerosol.modes, variables_of(aerosol).values(), strict=True):
        found |= {GRAIN_PEAK: 0.0} if own.surface != ZERO else {}
        names = own.offset, own.slope, own.grey, own.lift, own.surface, own.roundness or ZERO
        found |= dict.fromkeys(names, 0.0) | {own.humidity: 0.6, own.height: mode.height_m or 0.0}
        for name, one in zip(own.absorptions, mode.inclusions, strict=True):
            found[name] = one.absorption - 1
    return found


def uncertain_values(aerosol: AerosolSettings, factor: float) -> dict[str, float]:
    """The standard deviations of fixed variables, with a ``factor`` on those of the assumptions."""
    inclusions = [one for mode in aerosol.modes for one in mode.inclusions]
    assumed = _ASSUMED | {f"absorption_{one.name}": one.absorption_sigma for one in inclusions}
    assumed[DENSITY_ERROR] = float(any(one.density_sigma for one in aerosol.all_components))
    return _UNRETRIEVED | {name: factor * sigma for name, sigma in assumed.items() if factor * sigma}
