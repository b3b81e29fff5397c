"""The built-in land mask: NOAA's GLOBE elevation model at 0.05 degrees, less Natural Earth's lakes."""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aerocomp_cloud.common.arrays import Float32, Float64

_CELLS_PER_DEGREE = 20
_POINTS_PER_CELL = 36


@cache
def _globe(name: str) -> NDArray[Any]:
    """A shipped map (lat, lon), from the south pole and the date line."""
    with (files(__package__) / f"data/{name}.npz").open("rb") as stream:
        return np.load(stream)["land_points" if name == "land" else "metres"]


def look_up(name: str, lat: ArrayLike, lon: ArrayLike) -> NDArray[Any]:
    """The cells of a shipped map that hold the given points."""
    globe = _globe(name)
    per_degree = len(globe) / 180
    row = np.floor((np.asarray(lat, np.float64) + 90) * per_degree).astype(np.intp)
    column = np.floor((np.asarray(lon, np.float64) + 180) * per_degree).astype(np.intp)
    return globe[row.clip(0, len(globe) - 1), column % globe.shape[1]]


def land_fraction(lat: ArrayLike, lon: ArrayLike) -> Float32:
    """The share of land, 0 to 1, in the cells that hold the given points."""
    return look_up("land", lat, lon) / np.float32(_POINTS_PER_CELL)


@cache
def land_grid(step: int = 5) -> tuple[Float64, Float64, Float32]:
    """Latitudes, longitudes and land fraction (lat, lon), in cells of ``step`` times 0.05 degrees."""
    points = _globe("land")
    strips = points.reshape(-1, step, points.shape[1]).sum(1, np.uint32)
    fraction = strips.reshape(len(strips), -1, step).sum(2) / (_POINTS_PER_CELL * step**2)
    lat, lon = ((np.arange(size) + 0.5 - size / 2) * step / _CELLS_PER_DEGREE for size in fraction.shape)
    return lat, lon, fraction.astype(np.float32)
