"""Simulated patches of pixels with a random truth, far apart on the globe."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.geo import grid
from aerocomp_cloud.inversion.products import propagation
from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.inversion.settings import AerosolSettings, RetrievalSettings, SizeBin
from aerocomp_cloud.inversion.state.sea_salt import marine_share, salt_place
from aerocomp_cloud.recipe.model import load_recipe
from aerocomp_cloud.simulation.orbit import HALF_SWATH_KM, overpass_time, unmeasured
from aerocomp_cloud.simulation.scene import Simulated, land_spectrum, measure
from aerocomp_cloud.transfer.settings import TransferSettings

PAPER = Path(__file__).parents[2] / "recipes/li-2019.yaml"
# A model that the retrieval does not have: log-normal modes of any size, and a finer solver.
_NARROW_BINS = [(radius, 0.25) for radius in np.geomspace(0.06, 0.5, 8)] + [
    (radius, 0.35) for radius in np.geomspace(0.7, 7, 7)
]
OTHER_MODEL = RetrievalSettings(
    aerosol=AerosolSettings(size_bins=[SizeBin(radius_um=r, ln_sigma=s) for r, s in _NARROW_BINS]),
    transfer=TransferSettings(streams=16, layers=8, fourier_terms=12, polarised_terms=8, tolerance=2e-4),
)
# Each is drawn evenly in its logarithm.
_AEROSOL = {
    "share_bc": (0.002, 0.07),
    "share_brc": (0.015, 0.4),
    "share_cai": (0.002, 0.025),
    "layer_height": (1000, 4000),
}
# Each is drawn evenly.
_HOST = {
    "share_fnai": (0.05, 0.8),
    "share_cnai": (0.1, 0.95),
    "relative_humidity": (0.35, 0.9),
}
_LAND = {
    "surface_volumetric": (0.15, 1.0),
    "surface_geometric": (0.03, 0.2),
    "surface_hot_spot": (0.2, 1.2),
    "surface_polarisation": (0.5, 7),
}
_MODES = {"fine": ((0.13, 0.21), (0.38, 0.52)), "coarse": ((1.8, 3.0), (0.55, 0.7))}


def paper(*overrides: str) -> RetrievalSettings:
    """The model of Li et al. (2019)."""
    return load_recipe(PAPER, overrides).retrieval_settings()


@dataclass(frozen=True)
class Patches:
    """``count`` squares of ``side`` pixels, each seen on several ``overpasses``."""

    count: int
    side: int = 1
    overpasses: int = 1
    land_fractions: tuple[float, ...] = (1.0, 0.0)
    """The patches take these in turn."""
    aod: tuple[float, float] = (0.1, 1.5)
    """At 443 nm."""
    seed: int = 0

    def pixels(self, retrieval: Retrieval) -> tuple[Observations, Float64]:
        """Pixels without radiances, and their true states in the terms of ``retrieval``."""
        random = np.random.default_rng(self.seed)
        blank = self._geometry(retrieval, random)
        state = np.tile(retrieval.space.prior, (len(blank), 1))
        self._set_aerosol(retrieval, blank, state, random)
        self._set_surface(retrieval, state, random)
        return blank, state

    def simulate(self, retrieval: Retrieval, noise: float) -> Simulated:
        return measure(retrieval, *self.pixels(retrieval), noise, np.random.default_rng(self.seed + 1))

    def _each(self, values: np.ndarray) -> np.ndarray:
        """A column for all pixels, from values that broadcast to (patch, overpass, cell)."""
        return np.broadcast_to(values, (self.count, self.overpasses, self.side**2)).reshape(-1, 1)

    def _geometry(self, retrieval: Retrieval, random: np.random.Generator) -> Observations:
        shape = (self.count, 1, 1)
        row, column = grid.locate(random.uniform(-45, 45, shape), random.uniform(-60, 60, shape))
        down, across = np.divmod(np.arange(self.side**2), self.side)
        lat, lon = grid.cell_centre(row + down, column + across)
        days = random.integers(0, 330, shape) + 3 * np.arange(self.overpasses)[:, None]
        off_track = random.uniform(-HALF_SWATH_KM, HALF_SWATH_KM, days.shape)
        time = overpass_time(
            np.datetime64("2008-01-01") + days.astype("timedelta64[D]"), lon[..., :1], off_track
        )
        land = np.resize(self.land_fractions, shape)
        columns = (self._each(one)[:, 0] for one in (time, lat, lon, off_track, land, 300 * land))
        return unmeasured(retrieval.instrument, *columns)

    def _set_aerosol(
        self, retrieval: Retrieval, blank: Observations, state: Float64, random: np.random.Generator
    ) -> None:
        space, aerosol = retrieval.space, retrieval.settings.aerosol

        def daily(low: float, high: float) -> Float64:
            return self._each(random.uniform(low, high, (self.count, self.overpasses, 1)))

        drawn = {name: np.exp(daily(*np.log(limits))) for name, limits in _AEROSOL.items()}
        drawn |= {name: daily(*limits) for name, limits in _HOST.items()}
        spheres = 1 - drawn["share_cnai"] * daily(0.05, 1)  # only dust is non-spherical
        drawn["sphere_fraction"] = spheres / 3 if aerosol.has_dry_dust else spheres
        for name in drawn.keys() & space.places.keys():
            space.assign(state, name, drawn[name])
        for sizes, (radii, widths) in _MODES.items():
            bins = [aerosol.size_bins[one] for one in aerosol.bins_of(sizes)]
            distance = np.log([one.radius_um for one in bins] / daily(*radii))
            spread = np.maximum(daily(*widths) ** 2 - bins[0].ln_sigma ** 2, 0.25**2)
            state[:, space.places[f"size_ratio_{sizes}"]] = np.diff(-0.5 * distance**2 / spread)

        aod, fine = np.exp(daily(*np.log(self.aod))), daily(0.2, 0.9)
        aod = aod * np.exp(0.04 * random.standard_normal(aod.shape))
        if salt := salt_place(retrieval.settings, space):
            space.assign(state, "volume_salt", 0)
        present = propagation.aerosol_quantities(space, state)
        for sizes, share in (("fine", fine), ("coarse", 1 - fine)):
            per_depth = present[f"volume_{sizes}"][:, None] / present[f"aod_{sizes}"][:, :1]
            space.assign(state, f"volume_{sizes}", aod * share * per_depth)
        if salt:  # It comes on top, as the place has it.
            state[:, salt] = space.prior[salt] + np.log(marine_share(blank)[:, None] * daily(0.5, 1.6))

    def _set_surface(self, retrieval: Retrieval, state: Float64, random: np.random.Generator) -> None:
        space = retrieval.space

        def steady(low: float, high: float) -> Float64:
            """Alike within a patch, but not equal."""
            patch, cell = random.random((self.count, 1, 1)), random.random((self.count, 1, self.side**2))
            return self._each(low + (high - low) * (0.8 * patch + 0.2 * cell))

        brightness = steady(0.7, 1.3) * land_spectrum(steady(0, 1)[:, 0], retrieval.instrument.wavelengths_nm)
        land = [name for name, one in space.parameters.items() if one.domain == "land"]
        space.assign(state, land[0], brightness)
        if land[0] == "surface_isotropic" and "surface_beta" not in land:
            for name, limits in _LAND.items():
                space.assign(state, name, steady(*limits))
        state[:, space.places["water_reflectance"]] += self._each(random.normal(0, 0.5, (self.count, 1, 1)))
        space.assign(state, "wind_speed", self._each(random.uniform(2, 12, (self.count, self.overpasses, 1))))
