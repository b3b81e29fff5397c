"""The order of the tiles, and the sweep through them in memory. The pipeline has the one on stores."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.tiling.halo import TileSolution, solve_tile
from aerocomp_cloud.tiling.pixels import canonical_order, originals
from aerocomp_cloud.tiling.settings import TilingSettings
from aerocomp_cloud.tiling.tiles import Tiling, add_up, pixel_keys

if TYPE_CHECKING:
    from aerocomp_cloud.inversion.retrieval import Retrieval


class Sweep:
    """Which tiles are due. A tile reads only its sources, so those may be solved in any order."""

    def __init__(self, tiling: Tiling) -> None:
        self._waiting = [len(tiling.sources(number)) for number in range(len(tiling.tiles))]
        self._readers: list[list[int]] = [[] for _ in tiling.tiles]
        for number in range(len(tiling.tiles)):
            for source in tiling.sources(number):
                self._readers[source].append(number)
        self.continued = set(tiling.earlier)
        """The tiles that have a later window."""
        self.due = [number for number, count in enumerate(self._waiting) if not count]
        """The executor takes these, and answers each with `finish`."""

    def finish(self, number: int) -> None:
        """Whether the tile was solved or has failed. Its readers do without a failed one."""
        for reader in self._readers[number]:
            self._waiting[reader] -= 1
            if not self._waiting[reader]:
                self.due.append(reader)


def in_order(tiling: Tiling) -> list[int]:
    """All tiles, each after its sources."""
    sweep = Sweep(tiling)
    for number in sweep.due:  # It grows meanwhile.
        sweep.finish(number)
    return sweep.due


def readers_first(tiling: Tiling) -> Iterator[tuple[int, int]]:
    """Each reader with each of its sources, and only after all of the reader's own readers."""
    return ((number, source) for number in reversed(in_order(tiling)) for source in tiling.sources(number))


def longest_chains(tiling: Tiling, costs: Sequence[int]) -> list[int]:
    """Each tile's critical path: its cost, and that of the dearest chain of readers that wait for it."""
    chains = list(costs)
    for reader, source in readers_first(tiling):
        chains[source] = max(chains[source], costs[source] + chains[reader])
    return chains


@dataclass
class Solved:
    """The result of `solve_in_tiles`, in the order of the observations."""

    variables: dict[str, NDArray[Any]]
    seconds: dict[str, float]
    tiles: int
    solved: int
    """Pixels that were free to move, summed over the tiles."""
    evaluations: int
    exact_pixels: int


def solve_in_tiles(
    retrieval: "Retrieval",
    observations: Observations,
    settings: TilingSettings = TilingSettings(),  # noqa: B008
    *,
    start: Float32 | None = None,
    diagnostics: bool = False,
) -> Solved:
    """Do in memory exactly the inversions that a run does."""
    lat, lon = observations.lat, observations.lon
    keys = pixel_keys(lat, lon, observations.time, settings.size)
    tiling = Tiling(
        add_up(keys, np.ones(len(keys), np.int64)), settings, retrieval.settings.inversion.multi_pixel
    )
    original, order = originals(observations), canonical_order(observations.time, lat, lon)
    order = order[original[order] == order]
    sweep, done, rows, seconds = Sweep(tiling), dict[int, TileSolution](), [], Counter[str]()
    while sweep.due:
        tile = tiling.tiles[sweep.due.pop()]
        needed, earlier = (
            order[tile.needs(keys, lat, lon, settings.overlap)[order]],
            tiling.earlier[tile.number],
        )
        done[tile.number] = solve_tile(
            retrieval,
            tile,
            settings.size,
            observations.take(needed),
            None if start is None else start[needed],
            [done[source].edge for source in tiling.beside[tile.number]],
            None if earlier is None else done[earlier].carried,
            continued=tile.number in sweep.continued,
            diagnostics=diagnostics,
        )
        rows.append(needed[tile.holds(keys[needed])])
        seconds.update(done[tile.number].seconds)
        sweep.finish(tile.number)
    row_of, parts = np.empty(len(observations), np.intp), list(done.values())
    row_of[np.concatenate(rows)] = np.arange(len(order))
    variables = {
        name: np.concatenate([part.variables[name] for part in parts])[row_of[original]]
        for name in parts[0].variables
    }
    tallies = (
        sum(getattr(part, name) for part in parts) for name in ("solved", "evaluations", "exact_pixels")
    )
    return Solved(variables, dict(seconds), len(parts), *tallies)
