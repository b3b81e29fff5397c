"""The order in which tiles are begun. It changes no result, only how many are unfinished at once."""

import numpy as np

from aerocomp_cloud.common.arrays import Int64
from aerocomp_cloud.tiling.tiles import Tiling


def sweep(tiling: Tiling) -> tuple[Int64, int]:
    """Each tile's turn, and the most pixels that lie between the first round and the last.

    The sweep goes through the latitudes or through time, whichever has the narrower front. A global year has
    only a few windows, and each round reaches into the next, so a front in time would hold all of it.
    """
    by_place = np.arange(len(tiling.tiles))
    by_time = np.argsort(np.argsort([tile.first_day for tile in tiling.tiles], kind="stable"))
    return min(((turns, _front(tiling, turns)) for turns in (by_place, by_time)), key=lambda one: one[1])


def _front(tiling: Tiling, turns: Int64) -> int:
    order, listed = np.argsort(turns), turns.tolist()
    furthest = [max(listed[other] for other in (tile, *tiling.sources[tile])) for tile in order.tolist()]
    reach, last = np.maximum.accumulate(np.array(furthest, np.int64)), np.arange(len(order))
    for _ in range(tiling.settings.rounds):
        last = reach[last]
    before = np.cumsum([0, *(tiling.tiles[tile].pixels for tile in order)])
    return int((before[last + 1] - before[:-1]).max(initial=0))
