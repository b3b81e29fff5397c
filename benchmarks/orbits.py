"""Simulated full orbits of PARASOL, as CNES granules, with the truth of their clear pixels.

Ground and aerosol are those of `aerocomp simulate`, but follow random fields in Earth-centred coordinates,
so the truth has no edge anywhere. There is no snow, and the cloud mask is right.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aerocomp_cloud import load_recipe
from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.sun import sun_position
from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.inversion.state.sea_salt import marine_share, salt_place
from aerocomp_cloud.readers.ancillary.heights import water_level
from aerocomp_cloud.readers.ancillary.landmask import land_fraction
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.simulation.orbit import HALF_SWATH_KM, unmeasured
from aerocomp_cloud.simulation.scene import ground_states, measure, with_aerosol
from aerocomp_cloud.simulation.writers import parasol

ORBITS_A_DAY = 14
"""Those that lie wholly within one UTC day."""
BAND = PARASOL.wavelengths_nm.index(565)
FIRST_DAY = np.datetime64("2008-08-20")
_PERIOD_SECONDS, _INCLINATION, _NODE_HOUR = 5933.0, np.radians(98.2), 13.5
_LOWEST_SUN_DEG = 70.0
_CLEAR_SHARE = 0.2  # Ingest drops a fifth of these, which lie beside a cloud.
_HEADING_OF_UNMEASURED = -12.0
_WAVES, _BLOCK = 48, 8192
# Kind, latitude, longitude, radius in km, and AOD. The last two lie on the date line.
_PLUMES = (
    ("dust", 20, -5, 1500, 0.9),
    ("dust", 20, 52, 1000, 0.6),
    ("dust", 39, 85, 600, 0.7),
    ("smoke", -9, 17, 1200, 0.9),
    ("smoke", -10, -58, 900, 0.7),
    ("smoke", 30, 114, 900, 0.5),
    ("smoke", 64, 175, 700, 0.6),
    ("dust", 30, 180, 1200, 0.4),
)


def field(xyz: np.ndarray, km: float, random: np.random.Generator) -> np.ndarray:
    """Values of unit variance that change over ``km``: a sum of plane waves (Rahimi and Recht 2007)."""
    numbers = random.standard_normal((3, _WAVES)) / (np.sqrt(2) * km)
    phases = (xyz @ numbers + random.uniform(0, 2 * np.pi, _WAVES)).astype(np.float32)
    return np.cos(phases).sum(axis=1, dtype=float) * np.sqrt(2 / _WAVES)


def _under_the_orbit(lat: np.ndarray, lon: np.ndarray, node: float) -> tuple[np.ndarray, ...]:
    """Seconds from the ascending node at longitude ``node``; km east of the track; its heading in degrees."""
    along = np.array([0, np.cos(_INCLINATION), np.sin(_INCLINATION)])
    east, seconds = np.array([0, np.sin(_INCLINATION), -np.cos(_INCLINATION)]), 0 * lat
    for _ in range(4):  # The Earth turns under the orbit's plane, once a solar day.
        point = grid.position_km(lat, lon - node + seconds / 240)
        seconds = np.arctan2(point @ along, point[:, 0]) / (2 * np.pi) * _PERIOD_SECONDS
    flight = np.cross(point, east)
    eastward = np.cross([0, 0, 1], point)
    northward = np.cross(point, eastward) / grid.EARTH_RADIUS_KM
    heading = np.degrees(np.arctan2((flight * eastward).sum(1), (flight * northward).sum(1)))
    return seconds, point @ east, heading


def _swath(day: int, orbit: int) -> dict[str, np.ndarray]:
    """The sunlit cells of one orbit, north to south."""
    # An orbit starts later each day, as the real one's 233 orbits in 16 days do.
    crossing = 1700 + _PERIOD_SECONDS * (orbit + (-86400 * day / _PERIOD_SECONDS) % 1)
    node, parts = 15 * (_NODE_HOUR - crossing / 3600), []
    for rows in np.array_split(np.arange(grid.ROWS), 60):
        row, column = np.nonzero(abs(np.arange(grid.COLUMNS) - 3239.5) < grid.half_width(rows)[:, None])
        row, column, first = rows[row], column, np.flatnonzero(column % 16 == 0)
        sampled = _under_the_orbit(*grid.cell_centre(row[first], column[first]), node)[1]
        near = np.isin(column // 16, column[first][abs(sampled) < HALF_SWATH_KM + 150] // 16)
        lat, lon = grid.cell_centre(row[near], column[near])
        seconds, across, heading = _under_the_orbit(lat, lon, node)
        time = FIRST_DAY + day + np.rint(crossing + seconds).astype("timedelta64[s]")
        seen = (abs(across) < HALF_SWATH_KM) & (sun_position(time, lat, lon)[0] < _LOWEST_SUN_DEG)
        seen &= abs(seconds) < 1270  # A granule holds 130 sequences of images.
        parts.append([one[seen] for one in (time, lat, lon, across, heading)])
    return dict(
        zip(
            ("time", "lat", "lon", "across", "heading"),
            map(np.concatenate, zip(*parts, strict=True)),
            strict=True,
        )
    )


def _blank(cells: dict[str, np.ndarray], chosen: np.ndarray):
    time, lat, lon, across, heading = (values[chosen] for values in cells.values())
    land = np.round(2 * land_fraction(lat, lon)) / 2  # The format knows land, sea and coast.
    hills = 200 + 100 * field(grid.position_km(lat, lon), 30, np.random.default_rng(1))
    altitude = np.fmax(np.rint(land * np.maximum(hills, 0)), water_level(lat, lon, land))
    blank = unmeasured(PARASOL, time, lat, lon, across, land, altitude)
    turn = (_HEADING_OF_UNMEASURED - heading).astype(np.float32)[:, None, None]
    return replace(blank, raa=(blank.raa + turn) % 360)


def _states(retrieval: Retrieval, blank, day: int) -> np.ndarray:
    """Each call draws the same waves, so that blocks and orbits agree."""
    space, xyz = retrieval.space, grid.position_km(blank.lat, blank.lon)
    lasting, daily = np.random.default_rng(2), np.random.default_rng([3, day])
    ground = ground_states(space, lambda cells: field(xyz, max(cells, 0.2) * grid.CELL_KM, lasting))
    ground[:, salt_place(retrieval.settings, space)] += np.log(marine_share(blank))[:, None]
    ground[:, space.places["wind_speed"]] += (0.5 * field(xyz, 500, daily) + 0.2 * field(xyz, 50, daily))[
        :, None
    ]
    depth = {"background": 0.12 * np.exp(0.15 * field(xyz, 30, daily)), "smoke": 0.0, "dust": 0.0}
    patchiness = np.exp(0.3 * field(xyz, 150, daily))
    for kind, lat, lon, radius, aod in _PLUMES:
        distance = np.linalg.norm(xyz - grid.position_km(lat, lon - 3 * day), axis=1)
        depth[kind] += aod * patchiness * np.exp(-((distance / radius) ** 2))
    draws = np.zeros_like(ground)
    for unknown in np.flatnonzero(space.domains["aerosol"]):
        draws[:, unknown] = field(xyz, 1000, daily)
    return with_aerosol(space, ground, depth, draws)


def write_orbit(folder: Path, day: int, orbit: int) -> None:
    """The granule goes to ``folder/granules``, and the truth to ``folder/truth``.

    That has a row for each clear pixel: time, row, column, AOD in the `BAND`, and black carbon's volume.
    """
    retrieval, cells = Retrieval(load_recipe(), PARASOL), _swath(day, orbit)
    xyz, weather = grid.position_km(cells["lat"], cells["lon"]), np.random.default_rng([4, day])
    cloud = sum(weight * field(xyz, km, weather) for weight, km in ((0.6, 400), (0.7, 80), (0.39, 20)))
    start, noise = parasol.orbit_start(cells["time"]), np.random.default_rng([5, day, orbit])
    row, column = grid.locate(cells["lat"], cells["lon"])

    # Ingest drops cloudy cells by their flag, so those of a patch share one white record, which saves time.
    _, first, patch = np.unique(row // 8 * grid.COLUMNS + column // 8, return_index=True, return_inverse=True)
    white = _blank(cells, np.sort(first))
    white = replace(white, i=0.7 * np.cos(np.radians(white.sza)), q=0 * white.q, u=0 * white.u)
    records = parasol.encode(white, np.ones(len(white), bool), start)[np.argsort(np.argsort(first))[patch]]
    records["line"], records["column"] = row + 1, column + 1

    clear, truth = np.flatnonzero(cloud < np.quantile(cloud, _CLEAR_SHARE)), []
    for chosen in np.array_split(clear, len(clear) // _BLOCK + 1):
        blank = _blank(cells, chosen)
        simulated = measure(retrieval, blank, _states(retrieval, blank, day), 1.0, noise)
        records[chosen] = parasol.encode(simulated.observations, simulated.cloudy, start)
        aod, soot = simulated.truth["aod"][:, BAND], simulated.truth["volume_bc"]
        truth.append(np.stack([blank.time.astype(np.int64), row[chosen], column[chosen], aod, soot], axis=1))

    product = f"P3L1TBG1{parasol.product_number(start)}"
    for part in ("granules", "truth"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    with (folder / f"granules/{product}L").open("wb") as leader:
        parasol.write_cnes_leader(leader, start)
    with (folder / f"granules/{product}D").open("wb") as data:
        parasol.write_cnes_data(data, [records], len(records), start)
    np.save(folder / f"truth/{orbit}.npy", np.concatenate(truth))
