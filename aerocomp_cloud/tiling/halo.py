"""One round of one tile, on observations in memory. Nothing here knows of Dask or of storage.

Round 0 solves each tile's core roughly. Later rounds solve it together with pixels that its neighbours lend:
in space an overlap, with its owner's linearisation, inside a ring that is held fixed; in time one pixel for
each cell, which stands for all overpasses beyond the window. Only a tile's own pixels run the forward model.
A round reads only what earlier rounds wrote, so tiles may come in any order.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from time import thread_time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32, Int64, Mask
from aerocomp_cloud.common.blas import one_blas_thread
from aerocomp_cloud.common.observations import PIXEL_FIELDS, VIEW_FIELDS, Observations
from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.sectors import find_places, place_codes
from aerocomp_cloud.inversion.loans import Loans, Role, held_loans
from aerocomp_cloud.tiling.forecast import forecast, sample_of
from aerocomp_cloud.tiling.settings import TilingSettings
from aerocomp_cloud.tiling.tiles import Tile

State = Float32
_NARROW = 12  # pixels
_DAY = 86400
_PASSING = 600  # seconds. An overpass that crosses midnight has neighbours in space beyond its window.


@dataclass
class TileSolution:
    """One round of one tile."""

    state: State
    variables: dict[str, NDArray[Any]] | None
    """The core's results, unless another round must follow."""
    offers: dict[int, Loans]
    """By recipient, what its halo may need of the core."""
    movement: list[tuple[int, int, int]]
    """Recipient, pixels of its offer that moved, and all of them."""
    seconds: dict[str, float]
    solved: int
    """Pixels that were free to move, those of the overlap included."""
    evaluations: int
    kept: Float32
    """The core's linearisations, for its next round. It has no columns if there are none."""


def canonical_order(time: NDArray[Any], lat: NDArray[Any], lon: NDArray[Any]) -> NDArray[np.intp]:
    """An order of a tile's pixels that does not depend on how they were stored."""
    return np.lexsort((lon, -lat, time))


def originals(pixels: Observations, granule: Int64 | None = None) -> NDArray[np.intp]:
    """For each pixel the row that is solved for it: its own, unless it repeats an earlier one.

    Granules that overlap, such as an orbit and a cut-out of it, hold some pixels twice. A pixel repeats the
    first one of its place and time if it comes from another ``granule``, or has the very same values.
    """
    codes, rows = place_codes(pixels.time, pixels.lat, pixels.lon), np.arange(len(pixels))
    first = find_places(codes, codes)
    later = np.flatnonzero(first != rows)
    repeats = np.ones(len(later), bool)
    for name in (*PIXEL_FIELDS, *VIEW_FIELDS):
        ours, theirs = getattr(pixels, name)[later], getattr(pixels, name)[first[later]]
        repeats &= ((ours == theirs) | (ours != ours) & (theirs != theirs)).all(tuple(range(1, ours.ndim)))
    if granule is not None:
        repeats |= granule[later] != granule[first[later]]
    rows[later[repeats]] = first[later[repeats]]
    return rows


def starting_states(pixels: Observations, places: NDArray[np.uint64], states: NDArray[Any]) -> State:
    """The earlier ``states`` at the pixels' `place_codes`. NaN, a cold start, where there is none."""
    rows = find_places(place_codes(pixels.time, pixels.lat, pixels.lon), places)
    start = np.full((len(pixels), states.shape[1]), np.nan, np.float32)
    start[rows >= 0] = states[rows[rows >= 0]]
    return start


class _Places:
    """Where pixels lie, for finding their roles in the halos of several tiles."""

    def __init__(self, pixels: Any) -> None:
        row, column = grid.locate(pixels.lat, pixels.lon)
        self.lat, self.lon, self.overpass = pixels.lat, pixels.lon, pixels.overpass
        self.cell, self.second = row * grid.COLUMNS + column, pixels.time.astype("M8[s]").astype(np.int64)
        self.shrink = np.cos(np.radians(pixels.lat))

    def halo_of(self, tile: Tile, settings: TilingSettings, clear: Mask) -> tuple[Int64, Int64]:
        """The pixels in a tile's halo, and their roles."""
        west, south, east, north = tile.box
        off_lat = np.abs(self.lat - (south + north) / 2) - (north - south) / 2
        off_lon = np.abs((self.lon - (west + east) / 2 + 180) % 360 - 180) - (east - west) / 2
        cells = np.maximum(off_lat, off_lon * self.shrink) * grid.CELLS_PER_DEGREE
        roles = np.where(clear, np.where(cells > settings.overlap, Role.HELD, Role.WHOLE), Role.SUSPECT)
        keep = cells <= settings.overlap + grid.NEIGHBOUR_CELLS
        for side, sign, summary in self._sides(tile):
            # Whole overpasses with their ring, so that no borrowed pixel loses a neighbour in space.
            nearest = sign * np.unique(sign * self.overpass[side & keep])[: settings.overlap_overpasses]
            further = side & ~np.isin(self.overpass, nearest)
            beyond = np.flatnonzero(further & keep & (roles == Role.WHOLE))
            first = beyond[_is_first_in_cell(self.cell[beyond], sign * self.overpass[beyond])]
            keep &= ~further
            keep[first], roles[first] = True, summary
        return np.flatnonzero(keep), roles[keep]

    def not_summed_up(self, tile: Tile, roles: Int64) -> Mask:
        """Of the loans from several windows, those for which no nearer one stands."""
        keep = np.ones(len(roles), bool)
        cells, cell = np.unique(self.cell, return_inverse=True)
        for side, sign, summary in self._sides(tile):
            distance, nearest = sign * self.overpass, np.full(len(cells), np.iinfo(np.int64).max)
            np.minimum.at(nearest, cell[roles == summary], distance[roles == summary])
            keep &= ~side | (distance <= nearest[cell])
        return keep

    def _sides(self, tile: Tile) -> list[tuple[Mask, int, Role]]:
        return [
            (self.second < tile.first_day * _DAY - _PASSING, -1, Role.PAST),
            (self.second >= (tile.last_day + 1) * _DAY + _PASSING, 1, Role.FUTURE),
        ]


def _is_first_in_cell(cell: Int64, overpass: Int64) -> Mask:
    """Whether each pixel is of its cell's lowest overpass."""
    cells, place = np.unique(cell, return_inverse=True)
    lowest = np.full(len(cells), np.iinfo(np.int64).max)
    np.minimum.at(lowest, place, overpass)
    return np.asarray(overpass == lowest[place])


@one_blas_thread()
def solve_tile(
    retrieval: Any,
    tile: Tile,
    core: Observations,
    start: State | None,
    halo: Sequence[Loans],
    recipients: Iterable[Tile],
    settings: TilingSettings,
    *,
    final: bool,
    diagnostics: bool = False,
    kept: Float32 | None = None,
) -> TileSolution:
    """One round. ``halo`` holds what the tile's sources last offered it. A ``final`` one offers nothing."""
    borrowed = None
    if halo:
        borrowed = np.concatenate(halo)
        borrowed = borrowed[_Places(borrowed.view(np.recarray)).not_summed_up(tile, borrowed["role"])]
    if start is not None and not halo and not final and (sample := sample_of(core, start)) is not None:
        solution = retrieval.solve(core.take(sample), start[sample], None, final)
        state, lender = forecast(retrieval.space, start, sample, solution.state), None
    else:
        solution = retrieval.solve(core, start, borrowed, final, diagnostics, kept)
        state, lender = solution.state, solution.lender
    solved = len(solution.state) + (0 if borrowed is None else int((borrowed["role"] >= Role.WHOLE).sum()))
    variables, seconds = solution.variables if final else None, dict(solution.seconds)
    result = TileSolution(state, variables, {}, [], seconds, solved, solution.evaluations, state[:, :0])
    if final:
        return result

    began, places, sound = thread_time(), _Places(core), np.asarray(np.isfinite(state).all(1))
    halos = {}
    for recipient in recipients:
        pixels, roles = places.halo_of(recipient, settings, lender.clear if lender else sound)
        if sound[pixels].any():
            halos[recipient.number] = (pixels * len(Role) + roles)[sound[pixels]]
    codes = np.unique(np.concatenate([np.empty(0, np.int64), *halos.values()]))
    pixels, roles = np.divmod(codes, len(Role))
    # A forecast has no linearisations to lend. It needs none, as the earlier run's tiles agreed already.
    loans = (
        lender.lend(pixels, roles)
        if lender
        else held_loans(retrieval.loan_type, core.take(pixels), state[pixels])
    )
    if lender:
        result.kept = lender.kept()
    moved = np.ones(len(core), bool)
    if start is not None:
        # Errors cross a whole tile if it is narrow.
        moved = retrieval.moved(start, state, strict=bool(halo) and settings.size < _NARROW)
    for number, own in halos.items():
        result.offers[number] = loans[np.searchsorted(codes, own)]
        result.movement.append((number, int(moved[own // len(Role)].sum()), len(own)))
    seconds["halo exchange"] = seconds.get("halo exchange", 0.0) + thread_time() - began
    return result
