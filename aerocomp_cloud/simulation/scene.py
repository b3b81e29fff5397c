"""Simulated measurements of a described truth, by our own forward model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from aerocomp_cloud.api import radiances
from aerocomp_cloud.common.arrays import Float64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.geo import grid
from aerocomp_cloud.inversion.cost.constraints import unknowns_of
from aerocomp_cloud.inversion.cost.links import surface_kind
from aerocomp_cloud.inversion.products import propagation
from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.inversion.state.sea_salt import marine_share, salt_place
from aerocomp_cloud.inversion.state.space import StateSpace
from aerocomp_cloud.readers.ancillary.heights import water_level
from aerocomp_cloud.readers.ancillary.landmask import land_fraction
from aerocomp_cloud.readers.gridded.files import Source
from aerocomp_cloud.readers.gridded.physical import take_model
from aerocomp_cloud.recipe.scene import Scene
from aerocomp_cloud.simulation.orbit import HALF_SWATH_KM, overpass_time, unmeasured
from aerocomp_cloud.store.tables.datasets import from_observations

_BATCH = 4096
_LOWEST_SUN_DEG = 80.0
# Fine and coarse volume (mm3 m-2) for an optical depth near 1, and the make-up of each kind of aerosol.
_VOLUMES = {"background": (110.0, 480.0), "smoke": (170.0, 90.0), "dust": (35.0, 1000.0)}
_FINE = {
    "share_bc": {"background": 0.008, "smoke": 0.04, "dust": 0.004},
    "share_brc": {"background": 0.04, "smoke": 0.25, "dust": 0.04},
    "share_fnai": {"background": 0.2, "smoke": 0.3, "dust": 0.65},
}
_COARSE = {
    "share_cai": {"background": 0.003, "smoke": 0.005, "dust": 0.015},
    "share_cnai": {"background": 0.35, "smoke": 0.6, "dust": 0.88},
    "sphere_fraction": {"background": 0.75, "smoke": 0.6, "dust": 0.15},
}
# Where dust and sea salt are modes of their own, the coarse mode is dry dust.
_DRY_DUST = _COARSE | {"sphere_fraction": {"background": 0.2, "smoke": 0.2, "dust": 0.08}}
_DRY_DUST["share_cai"] = {"background": 0.007, "smoke": 0.007, "dust": 0.015}
_DAILY_CHANGE = 0.4  # of each aerosol logit
_LAND_BANDS_NM = (350, 443, 490, 565, 670, 750, 865, 1020)
_SOIL = (0.06, 0.10, 0.14, 0.22, 0.33, 0.39, 0.43, 0.47)
_LEAVES = (0.02, 0.025, 0.032, 0.07, 0.04, 0.28, 0.33, 0.35)


@dataclass(frozen=True)
class Simulated:
    """Every pixel-overpass of a scene, the cloudy ones included."""

    observations: Observations
    cloudy: Mask
    truth: dict[str, Float64]
    """By the names of the L2 variables."""

    def clear(self) -> "Simulated":
        kept = ~self.cloudy
        truth = {name: values[kept] for name, values in self.truth.items()}
        return Simulated(self.observations.take(kept), self.cloudy[kept], truth)


def simulate_scene(
    scene: Scene, retrieval: Retrieval, model: Source | Sequence[Source] | None = None
) -> Simulated:
    """Measure a scene with the forward model and the instrument of ``retrieval``.

    A gridded ``model`` replaces the scene's background and plumes.
    """
    random, space = np.random.default_rng(scene.seed), retrieval.space
    (rows, columns), passes = scene.size, scene.overpasses
    lat, lon = _cells(scene)
    east, north = np.meshgrid((np.arange(columns) + 0.5) / columns, 1 - (np.arange(rows) + 0.5) / rows)
    shore = (east - 1 / 3) * columns + 0.5 + 0.3 * np.sin(np.arange(rows))[:, None]
    land = {"earth": land_fraction(lat, lon), "land": 1, "sea": 0, "coast": shore}
    land_share = np.clip(np.broadcast_to(land[scene.surface], lat.shape), 0, 1).astype(np.float32)
    altitude = np.rint(land_share * np.maximum(200 + 100 * _field(random, scene.size, 5), 0))
    altitude = np.fmax(altitude, water_level(lat, lon, land_share))

    days = scene.interval_days * np.arange(passes)
    off_track = HALF_SWATH_KM * (2 * ((random.random() + 0.382 * np.arange(passes)) % 1) - 1)
    time = overpass_time(
        np.datetime64(scene.start) + days.astype("timedelta64[D]"), scene.centre[1], off_track
    )
    off_track = off_track[:, None, None] + (east - 0.5) * columns * grid.CELL_KM

    def each(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (passes, rows, columns)).ravel()

    time, lat, lon, off_track = map(each, (time[:, None, None], lat, lon, off_track))
    blank = unmeasured(
        retrieval.instrument, time, lat, lon, off_track, each(land_share), each(altitude), scene.polarimeter
    )
    if np.nanmax(blank.sza) > _LOWEST_SUN_DEG:
        raise InputError("simulate: the sun is too low there at that time of year; change centre or start")
    ground = ground_states(space, lambda cells: _field(random, scene.size, cells).ravel())
    if salt := salt_place(retrieval.settings, space):
        ground[:, salt] += np.log(marine_share(blank)).mean()
    state = np.concatenate([_overpass(space, scene, random, ground, (east, north), int(day)) for day in days])
    if model is not None:
        take_model(space, state, model, blank)
    cloud = np.stack([_field(random, scene.size, 2.5) for _ in days])
    cloudy = cloud > np.quantile(cloud, 1 - scene.cloud_fraction, axis=(1, 2), keepdims=True)
    return replace(measure(retrieval, blank, state, scene.noise, random), cloudy=cloudy.ravel())


def measure(
    retrieval: Retrieval, blank: Observations, state: Float64, noise: float, random: np.random.Generator
) -> Simulated:
    """Fill in the radiances of pixels in a given state, with ``noise`` times the instrument's."""
    space, parts, truths = retrieval.space, [], []
    of_i, of_dolp = (
        noise * np.array(one)[:, None]
        for one in (blank.instrument.noise_intensity, blank.instrument.noise_polarisation)
    )
    for start in range(0, len(blank), _BATCH):
        pixels, own = blank.take(slice(start, start + _BATCH)), state[start : start + _BATCH]
        i, q, u = _exact_radiances(retrieval, pixels, own[:, space.used])
        errors = random.standard_normal((3, *i.shape))
        gain = 1 + of_i * errors[0]
        noisy = (i * gain, (q + of_dolp * i * errors[1]) * gain, (u + of_dolp * i * errors[2]) * gain)
        parts.append(
            replace(pixels, **{name: one.astype(np.float32) for name, one in zip("iqu", noisy, strict=True)})
        )
        truth = propagation.aerosol_quantities(space, own)
        surface = propagation.surface_with_errors(
            space, own, 0 * own, unknowns_of(space, surface_kind(pixels.land_fraction))
        )
        truths.append(truth | {name: one for name, one in surface.items() if not name.endswith("_sigma")})
    truth = {name: np.concatenate([one[name] for one in truths]) for name in truths[0]}
    return Simulated(Observations.concatenate(parts), np.zeros(len(blank), bool), truth)


def _exact_radiances(retrieval: Retrieval, pixels: Observations, state: Float64) -> list[Float64]:
    """I, Q and U without noise: `radiances` of the true state, put in the place of a result."""
    geometry = from_observations(pixels)
    truth = xr.Dataset(
        {"state": (("pixel", "unknown"), state)},
        {name: geometry[name].variable for name in ("time", "lat", "lon")},
        {"recipe": retrieval.settings.model_dump_json()},
    )
    modelled = radiances(truth, geometry)
    return [modelled[name].to_numpy() for name in "iqu"]


def _cells(scene: Scene) -> tuple[Float64, Float64]:
    """Centres of the grid cells around the scene's centre."""
    rows, columns = scene.size
    row = grid.locate(*scene.centre)[0] - rows // 2 + np.arange(rows)[:, None]
    middle, width = grid.locate(grid.row_latitude(row), scene.centre[1])[1], grid.half_width(row)
    first = grid.COLUMNS // 2 - width
    lat, lon = grid.cell_centre(
        row, first + (middle - first + np.arange(columns) - columns // 2) % (2 * width)
    )
    return np.broadcast_to(lat, lon.shape), lon


def _field(random: np.random.Generator, size: tuple[int, int], cells: float) -> Float64:
    """Random values of unit variance that change over a number of cells, or with 0 from each to the next."""
    margin = int(3 * cells)
    noise = random.standard_normal((size[0] + 2 * margin, size[1] + 2 * margin))
    if not cells:
        return noise
    return gaussian_filter(noise, cells)[margin:-margin, margin:-margin] * np.sqrt(4 * np.pi) * cells


def land_spectrum(greenness: Float64, wavelengths_nm: tuple[float, ...]) -> Float64:
    """Isotropic reflectance (pixel, band) between bare soil (0) and leaves (1)."""
    soil, leaves = (np.interp(wavelengths_nm, _LAND_BANDS_NM, spectrum) for spectrum in (_SOIL, _LEAVES))
    return soil + greenness[:, None] * (leaves - soil)


def ground_states(space: StateSpace, field: Callable[[float], Float64]) -> Float64:
    """The state of each cell, with the surface that it keeps. ``field`` draws values as `_field` does."""
    greenness = np.clip(0.5 + 0.35 * field(3), 0, 1)
    state = np.tile(space.prior, (len(greenness), 1))
    land = [name for name, one in space.parameters.items() if one.domain == "land"]
    space.assign(state, land[0], land_spectrum(greenness, space.composition.wavelengths_nm))
    state[:, space.places[land[0]]] += 0.1 * field(0)[:, None]
    for name in land[1:]:
        state[:, space.places[name]] += min(0.5, np.min(space.parameters[name].sigma)) * field(1.5)[:, None]
    state[:, space.places["water_reflectance"]] += 0.3 * field(6)[:, None]
    return state


def _overpass(
    space: StateSpace,
    scene: Scene,
    random: np.random.Generator,
    ground: Float64,
    place: tuple[Float64, Float64],
    day: int,
) -> Float64:
    """The state of each cell on one day."""
    depth = {kind: np.zeros(len(ground)) for kind in _VOLUMES}
    depth["background"] += scene.background_aod * np.exp(0.15 * _field(random, scene.size, 5).ravel())
    for plume in scene.plumes:
        offsets = [
            (at - start - drift * day + 0.75) % 1.5 - 0.75
            for at, start, drift in zip(place, plume.start, plume.drift, strict=True)
        ]
        distance = np.hypot(*offsets).ravel() / plume.radius
        depth[plume.kind] += plume.aod * (distance < 1 if plume.sharp else np.exp(-(distance**2)))
    state = with_aerosol(space, ground, depth, random.standard_normal(space.width))
    wind = 0.5 * random.standard_normal() + 0.2 * _field(random, scene.size, 8)
    state[:, space.places["wind_speed"]] += wind.reshape(-1, 1)
    return state


def with_aerosol(space: StateSpace, ground: Float64, depth: dict[str, Float64], draws: Float64) -> Float64:
    """States with the optical ``depth`` of each kind of aerosol. Normal ``draws`` vary each unknown."""
    state = ground.copy()
    coarse = _DRY_DUST if space.composition.aerosol.has_dry_dust else _COARSE
    for mode, (name, shares) in enumerate((("volume_fine", _FINE), ("volume_coarse", coarse))):
        volumes = {kind: depth[kind][:, None] * _VOLUMES[kind][mode] for kind in depth}
        space.assign(state, name, sum(volumes.values()))
        for share in shares.keys() & space.places.keys():
            space.assign(
                state,
                share,
                sum(shares[share][kind] * volumes[kind] for kind in depth) / sum(volumes.values()),
            )
    change = _DAILY_CHANGE * draws * space.domains["aerosol"]
    change[..., space.places["volume_fine"]] /= 3
    change[..., space.places["volume_coarse"]] /= 3
    return state + change
