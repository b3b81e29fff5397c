"""Running sums by cell. They add across batches, blocks and periods."""

import io
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from aerocomp_cloud.common.arrays import Float32, Float64, Int64
from aerocomp_cloud.cubes.errors import PATCH_PIXELS

COUNT, WEIGHT, SQUARED_WEIGHT, DAYS, SQUARED_DAY_WEIGHT, SQUARED_PATCH_WEIGHT, FOOTPRINTS, TALLIES = range(8)
"""The first of a cell's `Terms.exact` sums. FOOTPRINTS is the area that was seen at least once."""
_DAY_BITS = 20
_PLACE_BITS = 25

Shares = tuple[Int64, Float64]
"""Keys, each of a cell and a day or place, and a share for each."""
_NONE: Shares = np.empty(0, np.int64), np.empty(0)


class Terms(NamedTuple):
    """Each is (pixel or cell, column)."""

    exact: Float64
    """Those that variances come from."""
    rough: Float32
    """Errors, which need few digits."""


class Sums:
    """For those of ``size`` cells that have been observed. Memory follows the observed ones."""

    def __init__(self, size: int, widths: tuple[int, int], area_width: int = 0) -> None:
        self._row_of = np.full(size, -1, np.int32)
        self._cells = np.empty(size, np.int64)
        # The system gives these pages only as rows are used.
        self._terms = Terms(np.zeros((size, widths[0])), np.zeros((size, widths[1]), np.float32))
        self._by_area = np.zeros((size, area_width), np.float32)
        self._used = 0
        # A day's weight in a cell can be squared only once all its pixels have come.
        self._visits = [_NONE]
        # A place that is seen again adds no area.
        self._places = [_NONE]

    @property
    def cells(self) -> Int64:
        return self._cells[: self._used]

    @property
    def by_area(self) -> Float32:
        """The sums of `AreaMeans.terms`."""
        return self._by_area[: self._used]

    def add_by_area(self, cell: Int64, terms: Float32) -> None:
        cells, row = np.unique(cell, return_inverse=True)
        members = csr_array((np.ones(len(row)), (row, np.arange(len(row)))), shape=(len(cells), len(row)))
        self._by_area[self._rows(cells)] += members @ terms

    def totals(self) -> Terms:
        self.close_days()
        self._close_places()
        return Terms(self._terms.exact[: self._used], self._terms.rough[: self._used])

    def add_pixels(
        self, terms: Terms, day: Int64, place: Int64, pixel: Int64, cell: Int64, share: Float64
    ) -> None:
        """Add the given shares of pixels' `Reduction.terms` to cells.

        ``day`` numbers each pixel's day, and ``place`` its cell of the reference grid.
        """
        cells, row = np.unique(cell, return_inverse=True)
        shares = csr_array((share, (row, pixel)), shape=(len(cells), len(day)))
        exact = shares @ terms.exact
        exact[:, COUNT], exact[:, SQUARED_WEIGHT] = np.bincount(row), np.bincount(row, share**2)
        exact[:, DAYS:TALLIES] = 0
        self._add(cells, Terms(exact, shares.astype(np.float32) @ terms.rough))
        self._visits.append(_merged([(cell << _DAY_BITS | day[pixel] % 2**_DAY_BITS, share)], np.add))
        self._places.append((cell << _PLACE_BITS | place[pixel], share))
        if sum(len(keys) for keys, _ in self._places) > 2 * len(self._places[0][0]):
            self._places = [_merged(self._places, np.maximum)]

    def _close_places(self) -> None:
        places, shares = _merged(self._places, np.maximum)
        rows = self._row_of[places >> _PLACE_BITS]
        self._terms.exact[: self._used, FOOTPRINTS] += np.bincount(rows, shares, self._used)
        self._places = [_NONE]

    def close_days(self) -> None:
        """Count the days so far, of which no more pixels may come."""
        visits, weight = _merged(self._visits, np.add)
        rows = self._row_of[visits >> _DAY_BITS]
        for column, values in (
            (DAYS, None),
            (SQUARED_DAY_WEIGHT, weight**2),
            (SQUARED_PATCH_WEIGHT, weight * np.minimum(weight, PATCH_PIXELS)),
        ):
            self._terms.exact[: self._used, column] += np.bincount(rows, values, self._used)
        self._visits = [_NONE]

    def _rows(self, cells: Int64) -> NDArray[np.int32]:
        new = cells[self._row_of[cells] < 0]
        self._row_of[new] = np.arange(self._used, self._used + len(new))
        self._cells[self._used : self._used + len(new)] = new
        self._used += len(new)
        return self._row_of[cells]

    def _add(self, cells: Int64, terms: Terms) -> None:
        rows = self._rows(cells)
        self._terms.exact[rows] += terms.exact
        self._terms.rough[rows] += terms.rough

    def packed(self) -> bytes:
        """With the days left open: another block may have pixels of the same cell and day."""
        self._close_places()
        content, (exact, rough) = io.BytesIO(), (one[: self._used] for one in self._terms)
        np.savez(content, self.cells, exact, rough, self.by_area, *_merged(self._visits, np.add))
        return content.getvalue()

    def add_packed(self, content: bytes) -> None:
        cells, exact, rough, by_area, visits, weights = np.load(io.BytesIO(content)).values()
        self._add(cells, Terms(exact, rough))
        self._by_area[self._row_of[cells]] += by_area
        self._visits.append((visits, weights))


def _merged(parts: list[Shares], combine: np.ufunc) -> Shares:
    distinct, place = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    merged = np.zeros(len(distinct))
    combine.at(merged, place, np.concatenate([shares for _, shares in parts]))
    return distinct, merged
