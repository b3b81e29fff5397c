"""First-order conservative regridding between latitude-longitude grids.

On such grids the area that two cells share is R² Δλ Δ(sin φ), a product of one factor per axis, so the
whole operator is two small sparse matrices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aerocomp_cloud.common.arrays import Float64, Int64
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.grid import EARTH_RADIUS_KM

_RADIUS_M = EARTH_RADIUS_KM * 1e3
_SLIVER_DEGREES = 1e-9


@dataclass(frozen=True)
class Layer:
    """One map and the period that it stands for, whose end is excluded."""

    start: np.datetime64
    end: np.datetime64
    cells: Cells
    read: Callable[[], Float64]
    file: str


def integrate(values: NDArray, source: Cells, target: Cells) -> Float64:
    """The integral, in the values' units times m², of a map without gaps over each target cell."""
    rows, columns = overlap_weights(source, target)
    return (columns @ (rows @ values).T).T


def areas(cells: Cells) -> Float64:
    """In m², for cells that need not touch each other."""
    return integrate(np.ones(cells.shape), cells, cells)


def average(layers: Sequence[Layer], target: Cells, weights: Sequence[Layer] = ()) -> Float64:
    """The mean of layers on the target grid, by their duration and the area that has values.

    ``weights`` count as well, if they have the same periods and cells as the layers.
    """
    if len(layers) == 1 and layers[0].cells == target:
        return layers[0].read()
    places = [[(layer.start, layer.end, layer.cells) for layer in side] for side in (layers, weights)]
    weighted = places[0] == places[1]
    total, weight = np.zeros(target.shape), np.zeros(target.shape)
    for index, layer in enumerate(layers):
        values = layer.read()
        share = np.isfinite(values) * ((layer.end - layer.start) / np.timedelta64(1, "D"))
        if weighted:
            share *= np.fmax(weights[index].read(), 0)
        total += integrate(np.nan_to_num(values) * share, layer.cells, target)
        weight += integrate(share, layer.cells, target)
    return ratio(total, weight)


def covering(grid: Cells, others: Sequence[Cells]) -> tuple[Int64, Int64]:
    """The rows and columns of a grid that overlap any of the others."""
    rows, columns = np.zeros(grid.shape[0]), np.zeros(grid.shape[1])
    for other in set(others):
        by_row, by_column = overlap_weights(other, grid)
        rows += by_row.sum(axis=1)
        columns += by_column.sum(axis=1)
    return np.flatnonzero(rows), np.flatnonzero(columns)


def part_over(grid: Cells, others: Sequence[Cells]) -> Cells:
    return grid.part(*covering(grid, others))


def ratio(total: NDArray, weight: NDArray) -> Float64:
    """``total / weight``, and NaN where there is no weight."""
    return np.divide(total, weight, out=np.full(np.broadcast(total, weight).shape, np.nan), where=weight > 0)


@lru_cache(maxsize=32)
def overlap_weights(source: Cells, target: Cells) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Overlaps as (target, source), in metres along each axis."""
    row, within, south, north = _overlaps(source.lat_bounds, target.lat_bounds)
    height = _RADIUS_M * (np.sin(np.radians(north)) - np.sin(np.radians(south)))
    rows = sparse.csr_array((height, (row, within)), shape=(target.shape[0], source.shape[0]))

    turns = np.concatenate([source.lon_bounds + shift for shift in (-360, 0, 360)])
    column, within, west, east = _overlaps(turns, target.lon_bounds)
    width = _RADIUS_M * np.radians(east - west)
    shape = (target.shape[1], source.shape[1])
    return rows, sparse.csr_array((width, (column, within % shape[1])), shape=shape)


def _overlaps(source: NDArray, target: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The target index, source index, start and end of every overlap between ascending intervals."""
    first = np.searchsorted(source[:, 1], target[:, 0], side="right")
    counts = np.maximum(np.searchsorted(source[:, 0], target[:, 1], side="left") - first, 0)
    into = np.repeat(np.arange(len(target)), counts)
    out_of = first[into] + np.arange(len(into)) - (np.cumsum(counts) - counts)[into]
    low = np.maximum(source[out_of, 0], target[into, 0])
    high = np.minimum(source[out_of, 1], target[into, 1])
    real = high - low > _SLIVER_DEGREES
    return into[real], out_of[real], low[real], high[real]
