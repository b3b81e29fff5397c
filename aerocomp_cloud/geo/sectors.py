"""The globe cut into near-square boxes of grid cells: bands of rows, and equal sectors of longitude.

Rectangles of rows and columns would be sheared on the ground far from Greenwich. These boxes are not, and the
date line is an edge like any other.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aerocomp_cloud.common.arrays import Float64, Int64
from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.extent import Box


class Sectors:
    """Boxes of about ``size`` by ``size`` cells, numbered from the north-west. A cell belongs to one box."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._top = np.arange(0, grid.ROWS, size)
        self._bottom = np.minimum(self._top + size, grid.ROWS)
        cells_around = 2 * grid.half_width((self._top + self._bottom) // 2)
        self._across = np.maximum(np.rint(cells_around / size), 1).astype(np.int64)
        self._first = np.concatenate([[0], np.cumsum(self._across)])

    def __len__(self) -> int:
        return int(self._first[-1])

    def of_points(self, lat: ArrayLike, lon: ArrayLike) -> Int64:
        row, column = grid.locate(lat, lon)
        band, width = row // self.size, grid.half_width(row)
        half_cells = 2 * (column - grid.COLUMNS // 2 + width) + 1
        return self._first[band] + half_cells * self._across[band] // (4 * width)

    def band(self, number: ArrayLike) -> NDArray[np.intp]:
        return np.searchsorted(self._first, np.asarray(number), side="right") - 1

    def boxes(self, number: ArrayLike) -> Float64:
        """Edges (..., 4) that enclose the centres of the boxes' cells."""
        band = self.band(number)
        step = 360 / self._across[band]
        west = (number - self._first[band]) * step - 180
        south, north = (90 - edge[band] / grid.CELLS_PER_DEGREE for edge in (self._bottom, self._top))
        return np.stack([west, south, west + step, north], axis=-1)

    def touching(self, box: Box, margin: float = 0.0) -> Int64:
        """The boxes that come within ``margin`` cells of a box, in rising order."""
        west, south, east, north = box
        width = east - west if east >= west else east - west + 360
        rows = (90 - np.array([north, south])) * grid.CELLS_PER_DEGREE + [-margin + 1e-6, margin - 1e-6]
        first, last = np.clip(rows, 0, grid.ROWS - 1).astype(int) // self.size
        found = []
        for band in range(min(first, last), max(first, last) + 1):
            across = int(self._across[band])
            reach = margin * _widest_cell(int(self._top[band]), int(self._bottom[band]))
            low = int((west - reach + 180) / 360 * across // 1)
            high = int((west + width + reach + 180) / 360 * across // 1)
            found += sorted({self._first[band] + n % across for n in range(low, high + 1)})
        return np.array(found, dtype=np.int64)


@cache
def _widest_cell(top: int, bottom: int) -> float:
    """In degrees of longitude, among the rows of a band."""
    return float(180 / grid.half_width([top, bottom - 1]).min())


sectors = cache(Sectors)


def day_number(time: ArrayLike) -> Int64:
    """UTC days since 1970."""
    return np.asarray(time).astype("datetime64[D]").astype(np.int64)


def place_codes(time: NDArray[np.datetime64] | Int64, lat: Float64, lon: Float64) -> NDArray[np.uint64]:
    """A well-mixed number for each second and place, to about a metre."""
    code = time.astype(np.int64).view(np.uint64)
    for part in (np.rint(lat * 1e5), np.rint(lon * 1e5), np.zeros(len(lat))):
        mixed = (code ^ code >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
        code = mixed + part.astype(np.int64).view(np.uint64)
    return code


def find_places(wanted: NDArray[np.uint64], among: NDArray[np.uint64]) -> NDArray[np.intp]:
    """The first position of each of the ``wanted`` `place_codes`, or -1."""
    if not len(among):
        return np.full(len(wanted), -1)
    order = np.argsort(among, kind="stable")
    rows = order[np.minimum(np.searchsorted(among, wanted, sorter=order), len(among) - 1)]
    return np.where(among[rows] == wanted, rows, -1)
