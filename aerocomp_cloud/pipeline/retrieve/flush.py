"""Writing a new ``l2.zarr`` during the sweep, so that staging holds only the tiles near the sweep's front.

A tile is final once it and all that it rests on are solved. A row's place is known once every tile that could
have an earlier row is final. A tile is released once its rows are written and its readers are final. So a
failed tile stops both, and whatever is solved again after it still finds its sources.
"""

import heapq
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from aerocomp_cloud.pipeline.retrieve.census import first_blocks
from aerocomp_cloud.pipeline.retrieve.outcome import Outcome, release
from aerocomp_cloud.pipeline.runtime.assemble import Writer, rows_per_copy
from aerocomp_cloud.store.tables.staging import STAGED_PIECE, in_row_order, plan_copies, staged_pieces
from aerocomp_cloud.store.tables.table import month_keys
from aerocomp_cloud.tiling.tiles import Tiling


@dataclass(frozen=True)
class Chore:
    """A task that writes the rows from ``row`` on, or else releases tiles."""

    run: Callable[[], Any]
    row: int | None = None


def first_keys(tiling: Tiling) -> list[int]:
    """For each tile, the least `month_keys` that its rows can have."""
    days = np.array([tile.first_day for tile in tiling.tiles])
    return month_keys(first_blocks(tiling), days).tolist()


class Flusher:
    """Hears of solved tiles and finished chores, and gives the ``chores`` that these allow.

    ``begin`` is called before the first write. ``released`` are the tiles that an earlier driver let go.
    """

    def __init__(
        self, tiling: Tiling, writer: Writer, begin: Callable[[], None], released: Mapping[int, Outcome]
    ) -> None:
        self.tiling, self.writer, self.begin, self.released = tiling, writer, begin, released
        self.chores: list[Chore] = []
        self._final: dict[int, Outcome] = {}
        self._open = sorted(((key, number) for number, key in enumerate(first_keys(tiling))), reverse=True)
        self._unplaced: list[tuple[int, int, Any]] = []
        self._placed, self._start, self._planned = np.empty(0, STAGED_PIECE), 0, 0
        """Pieces in row order, the row at which they start, and the row up to which chores cover them."""
        self._spans: dict[int, list[tuple[int, int]]] = {}
        """For each running chore, the tiles and their numbers of rows in it."""
        self._holds = [1] * len(tiling.tiles)
        """For each tile, its unwritten rows and its readers that are not final, and 1 until it is itself."""
        self._free: list[int] = []
        for number in range(len(tiling.tiles)):
            for source in tiling.sources(number):
                self._holds[source] += 1

    def solved(self, number: int, outcome: Outcome) -> None:
        sources = self.tiling.sources(number)
        if not all(source in self._final for source in sources):
            return
        self._final[number], pieces = outcome, staged_pieces(outcome.pieces, number, number)
        self._holds[number] += int(pieces["count"].sum())
        for held in (number, *sources):
            self._let_go(held, 1)
        keys = month_keys(pieces["block"], pieces["day"])
        for key in np.unique(keys).tolist():
            heapq.heappush(self._unplaced, (key, number, pieces[keys == key]))
        while self._open and self._open[-1][1] in self._final:
            self._open.pop()
        ready = []
        while self._open and self._unplaced and self._unplaced[0][0] < self._open[-1][0]:
            ready.append(heapq.heappop(self._unplaced)[2])
        if ready:
            self._placed = np.concatenate([self._placed, in_row_order(ready)])
            self._plan_chores()

    def _plan_chores(self) -> None:
        step, record = rows_per_copy(self.writer.schema), self.writer.schema.record
        ends = self._start + np.cumsum(self._placed["count"], dtype=np.int64)
        firsts = range(self._planned, int(ends[-1]) - step + 1, step)
        if not firsts:
            return
        if not self._planned:
            self.begin()
        parts = {number: self._final[number].part(record) for number in set(self._placed["part"].tolist())}
        spans = [(first - self._start, first - self._start + step) for first in firsts]
        for first, copy in zip(firsts, plan_copies(self._placed, parts, spans), strict=True):
            self._spans[first] = copy.runs[:, [0, 2]].tolist()
            if any(number in self.released for number in copy.parts):
                self.written(first)  # It is checked before the store is committed.
            else:
                self.chores.append(Chore(partial(self.writer.copy, replace(copy, first=first)), first))
        self._planned = firsts[-1] + step
        done = int(ends.searchsorted(self._planned, "right"))
        self._placed, self._start = self._placed[done:], int(ends[done - 1]) if done else self._start

    def written(self, row: int) -> None:
        for number, count in self._spans.pop(row):
            self._let_go(number, count)
        if self._free:
            outcomes = {number: self._final[number] for number in self._free}
            self.chores.append(Chore(partial(release, self.writer.work, outcomes)))
            self._free = []

    def _let_go(self, number: int, count: int) -> None:
        self._holds[number] -= count
        if not self._holds[number] and number not in self.released:
            self._free.append(number)
