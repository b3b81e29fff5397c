"""Which pixels constrain each other: neighbours on the ground, and overpasses of one place."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from aerocomp_cloud.common.arrays import Float64, Int64, Mask
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.geo import grid

REACH_KM = grid.NEIGHBOUR_CELLS * grid.CELL_KM
LAND, SEA, IN_TIME = 1, 2, 4
_MOST_NEIGHBOURS = 12
_SHORTEST_GAP_DAYS = 0.5
# Pixels off the grid never repeat exactly: a shift of 1 km changes the surface as much as this many days.
_DAYS_PER_KM2 = 25.0

PLACE = np.dtype(
    [
        ("time", "M8[s]"),
        ("overpass", "i8"),
        ("lat", "f8"),
        ("lon", "f8"),
        ("land_fraction", "f4"),
        ("steadiness", "f4"),
    ]
)
"""All that decides a pixel's links. Its steadiness is a factor on the precision of those in time."""
Places = NDArray[np.void]


class Links(NamedTuple):
    """Both directions of every link, grouped by the pixel that they start from."""

    start: Int64
    """(pixel + 1,): where each pixel's links begin."""
    source: Int64
    target: Int64
    kind: Int64
    """The sum of IN_TIME, and of LAND and SEA where both pixels have it."""
    closeness: Float64
    """1 at a distance of one cell or a gap of one day; the inverse of the difference's variance."""
    next_in_time: Int64
    """By pixel: its link to the next overpass, or -1."""


def surface_kind(land_fraction: NDArray[np.floating]) -> Int64:
    return np.where(land_fraction > 0, LAND, 0) + np.where(land_fraction < 1, SEA, 0)


def places_of(observations: Observations, steadiness: Float64) -> Places:
    places = np.empty(len(observations), PLACE)
    for name in PLACE.names or ():
        places[name] = steadiness if name == "steadiness" else getattr(observations, name)
    return places


def find_links(places: Places, in_time: Mask, in_space: Mask) -> Links:
    """Among the pixels that may be linked in time, some of which may also be linked in space."""
    pixels, chosen = np.flatnonzero(in_time), places[in_time]
    position, beside = grid.position_km(chosen["lat"], chosen["lon"]), np.flatnonzero(in_space[pixels])
    overpass = np.unique(chosen["overpass"], return_inverse=True)[1]
    near, near_closeness = _in_space(position[beside], overpass[beside])
    cell = np.ravel_multi_index(grid.locate(chosen["lat"], chosen["lon"]), (grid.ROWS, grid.COLUMNS))
    later, later_closeness = _in_time(position, overpass, cell, chosen["time"].astype(np.int64) / 86400)
    later_closeness *= chosen["steadiness"][later].min(1, initial=np.inf)

    first, second = pixels[np.concatenate([beside[near], later]).T]
    kinds = surface_kind(places["land_fraction"])
    in_time = np.arange(len(first)) >= len(near)
    source, target = np.concatenate([first, second]), np.concatenate([second, first])
    order = np.lexsort((target, source))
    onward = np.flatnonzero(np.concatenate([in_time, np.zeros_like(in_time)])[order])
    next_in_time = np.full(len(places), -1)
    next_in_time[source[order][onward]] = onward
    return Links(
        np.searchsorted(source[order], np.arange(len(places) + 1)),
        source[order],
        target[order],
        np.tile((kinds[first] & kinds[second]) + IN_TIME * in_time, 2)[order],
        np.tile(np.concatenate([near_closeness, later_closeness]), 2)[order],
        next_in_time,
    )


def _in_space(position: Float64, overpass: Int64) -> tuple[Int64, Float64]:
    if len(position) < 2:
        return np.empty((0, 2), np.int64), np.empty(0)
    points = np.column_stack([position, 2 * REACH_KM * overpass])
    distance, found = cKDTree(points).query(points, _MOST_NEIGHBOURS + 1, distance_upper_bound=REACH_KM)
    own = np.broadcast_to(np.arange(len(points))[:, None], found.shape)
    linked = np.isfinite(distance) & (found != own)
    codes = np.minimum(own, found)[linked] * len(points) + np.maximum(own, found)[linked]
    codes, first = np.unique(codes, return_index=True)
    cells = np.maximum(distance[linked][first] / grid.CELL_KM, 0.5)
    return np.column_stack(np.divmod(codes, len(points))), cells**-2


def _in_time(position: Float64, overpass: Int64, cell: Int64, days: Float64) -> tuple[Int64, Float64]:
    """Chains through each cell's overpasses; a cell with several pixels at once has several chains."""
    order = np.lexsort((position[:, 0], overpass, cell))
    fresh = (np.diff(cell[order], prepend=-1) != 0) | (np.diff(overpass[order], prepend=-1) != 0)
    rank, count = np.empty_like(order), np.arange(len(order))
    rank[order] = count - np.maximum.accumulate(np.where(fresh, count, 0))
    order = np.lexsort((days, rank, cell))
    is_chained = (np.diff(cell[order]) == 0) & (np.diff(rank[order]) == 0)
    pairs = np.column_stack([order[:-1], order[1:]])[is_chained]
    gap = np.maximum(days[pairs[:, 1]] - days[pairs[:, 0]], _SHORTEST_GAP_DAYS)
    shift = ((position[pairs[:, 1]] - position[pairs[:, 0]]) ** 2).sum(1)
    return pairs, 1 / (gap + _DAYS_PER_KM2 * shift)


def place_of_pixels(links: Links) -> Int64:
    """A label that the pixels of one chain of overpasses share."""
    count, onward = len(links.next_in_time), links.next_in_time[links.next_in_time >= 0]
    ends = links.source[onward], links.target[onward]
    return connected_components(sparse.coo_array((np.ones(len(onward)), ends), (count, count)), False)[1]
