"""The sweep through the tiles, on stores.

Each tile is staged under a fingerprint of all that went into it, its sources included. So resuming is going
through the sweep again, and skipping what exists.
"""

import heapq
import logging
from collections import Counter
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from aerocomp_cloud.common.arrays import Mask
from aerocomp_cloud.pipeline.retrieve.census import (
    BATCH_PIXELS,
    has_room,
    needed_pieces,
    runs_of,
    task_pixels,
)
from aerocomp_cloud.pipeline.retrieve.flush import Chore, Flusher, first_keys
from aerocomp_cloud.pipeline.retrieve.outcome import (
    FOLDER,
    Outcome,
    object_name,
    released_outcomes,
    stored_outcome,
)
from aerocomp_cloud.pipeline.retrieve.task import Batch, Job, Order, prepare_worker, solve_batch
from aerocomp_cloud.pipeline.runtime.cluster import Failure, Runner
from aerocomp_cloud.pipeline.runtime.ledger import Ledger
from aerocomp_cloud.pipeline.runtime.pace import SECONDS_PER_PIXEL, SECONDS_PER_TILE, SECONDS_TO_REDUCE
from aerocomp_cloud.pipeline.runtime.progress import Outlook
from aerocomp_cloud.store.tables.l1 import L1
from aerocomp_cloud.store.tables.l2 import CHUNK, L2
from aerocomp_cloud.tiling.sweep import Sweep, in_order, longest_chains, readers_first
from aerocomp_cloud.tiling.tiles import Tile, Tiling

_log = logging.getLogger(__name__)


def turns(tiling: Tiling) -> list[int]:
    """Each tile's place in the queue: by the first chunk of ``l2.zarr`` that waits for it.

    Within a chunk the longest chains of readers come first, so that no worker idles at the end.
    """
    pixels = np.array([tile.pixels for tile in tiling.tiles])
    in_rows = np.argsort(first_keys(tiling), kind="stable")
    chunks = ((np.cumsum(pixels[in_rows]) - pixels[in_rows]) // CHUNK)[np.argsort(in_rows)].tolist()
    for reader, source in readers_first(tiling):
        chunks[source] = min(chunks[source], chunks[reader])
    # Small tiles count alike, so that they keep their order on the ground and a batch shares its chunks.
    chains = longest_chains(tiling, (1 + pixels // BATCH_PIXELS).tolist())
    return np.argsort(np.lexsort((-np.array(chains), chunks))).tolist()


def _perform(solve: Callable[[Batch], Any], task: Batch | Chore) -> Any:
    return task.run() if isinstance(task, Chore) else solve(task)


class Executor:
    """The driver's view of one sweep: a few numbers for each tile, and no pixels.

    Of the pieces of ``l1``, those that are ``wanted`` get results. By default all do.
    """

    def __init__(
        self,
        job: Job,
        tiling: Tiling,
        l1: L1,
        warm_start: L2 | None,
        runner: Runner,
        wanted: Mask | None = None,
    ) -> None:
        self.job, self.tiling, self.l1, self.warm_start, self.runner = job, tiling, l1, warm_start, runner
        self.solved: dict[int, Outcome] = {}
        self.failed: dict[int, str] = {}
        self.tally: Counter[str] = Counter()
        self._wanted = np.ones(len(l1.pieces), bool) if wanted is None else wanted
        self._sweep = Sweep(tiling)
        self._turns, self._limit = turns(tiling), task_pixels(tiling.pixels)
        self._ready: list[tuple[int, int, str]] = []
        self._stored = {f"{FOLDER}/{name}": size for name, size in (job.work / FOLDER).walk().items()}
        self.released = self._still_released()
        self.flusher: Flusher | None = None

    def _still_released(self) -> dict[int, Outcome]:
        """What earlier drivers released, but for the sources of any tile that has been lost since."""
        records, names = released_outcomes(self.job.work).values(), dict[int, str]()
        released = {n: one for record in records for n, one in record.items() if one.name not in self._stored}
        if not released:
            return {}
        for number in in_order(self.tiling):
            names[number] = object_name(number, [names[source] for source in self.tiling.sources(number)])
        for reader, source in readers_first(self.tiling):
            if reader not in released and names[reader] not in self._stored:
                released.pop(source, None)
        return released

    def solve(self, ledger: Ledger, only: Collection[int] | None = None) -> None:
        """Fills in ``solved``, ``failed`` and ``tally``. ``only`` must hold the sources of its own tiles."""
        work, tiles = self.job.work, self.tiling.tiles
        self._left = set(range(len(tiles)) if only is None else only)
        self.runner.outlook = Outlook(self.tiling.pixels * SECONDS_TO_REDUCE)
        self.runner.check()
        pending = {"work": work.name, "tiles": len(self._left)}
        ledger.update("retrieve", pending=pending, tiles=len(tiles), pixels=self.tiling.pixels)
        self._catch_up()
        if self._left:
            self._solve_the_rest([tiles[number] for number in self._left])
        self.runner.check()

    def _solve_the_rest(self, waiting: list[Tile]) -> None:
        pixels, runner = sum(tile.pixels for tile in waiting), self.runner
        seconds = pixels * SECONDS_PER_PIXEL + len(waiting) * SECONDS_PER_TILE
        is_one_task = has_room(waiting[1:], waiting[0], self._limit)
        runner.expect(seconds, 1 if is_one_task else 2)
        # A step of its own, so that compiling does not count in the pace. If it fails, the tiles say why.
        workers = 1 if is_one_task else runner.workers or 1
        list(runner.map(prepare_worker, [self.job] * workers, label="Prepare kernels", total=workers))
        for task, result in runner.feed(
            partial(_perform, partial(solve_batch, self.job)),
            self._draw,
            label="Retrieve",
            seconds=seconds,
            total=pixels,
            pixels=lambda task: 0 if isinstance(task, Chore) else sum(one.tile.pixels for one in task.orders),
            priority=lambda task: 1 if isinstance(task, Chore) else -self._turns[task.orders[0].tile.number],
        ):
            if isinstance(task, Batch):
                for place, order in enumerate(task.orders):
                    self._record(order.tile.number, result if isinstance(result, Failure) else result[place])
                self._catch_up()
            elif self.flusher and task.row is not None and isinstance(result, tuple):
                self.flusher.written(task.row)  # Otherwise its tiles stay staged, for the final writing.

    def _record(self, number: int, outcome: Outcome | Failure) -> None:
        if isinstance(outcome, Failure):
            _log.debug("tile %s failed:\n%s", self.tiling.tiles[number].describe(), outcome.trace)
            self.failed[number] = outcome.reason
        else:
            self.solved[number] = outcome
            self.tally.update(outcome.tally)
            self.runner.outlook.fits[number] = (outcome.tally["good_pixels"], int(outcome.tally["pixels"]))
            if self.flusher:
                self.flusher.solved(number, outcome)
        self._left.remove(number)
        self._sweep.finish(number)

    def _catch_up(self) -> None:
        """Take the tiles that are due from what an earlier driver left, or else queue them."""
        work, due = self.job.work, self._sweep.due
        while due:
            names = {
                n: object_name(n, [one.name for one in self._of(self.tiling.sources(n))])
                for n in due
                if n in self._left
            }
            due.clear()
            held = [name for name in names.values() if name in self._stored]
            outcomes = work.each(lambda name: stored_outcome(work, name, self._stored[name]), held)
            found = dict(zip(held, outcomes, strict=True))
            for number, name in names.items():
                if outcome := found.get(name) or self.released.get(number):
                    self._record(number, outcome)
                else:
                    heapq.heappush(self._ready, (self._turns[number], number, name))

    def _of(self, numbers: Collection[int | None]) -> list[Outcome]:
        """The outcomes of those that did not fail."""
        return [self.solved[number] for number in numbers if number in self.solved]

    def _draw(self, count: int) -> list[Batch | Chore]:
        tasks: list[Batch | Chore] = []
        chores = self.flusher.chores if self.flusher else []
        while (chores or self._ready) and len(tasks) < count:
            tasks.append(chores.pop(0) if chores else self._batch())
        return tasks

    def _batch(self) -> Batch:
        orders, tiles, size = list[Order](), list[Tile](), self.job.tiling.size
        while self._ready and has_room(tiles, self.tiling.tiles[self._ready[0][1]], self._limit):
            orders.append(self._order(*heapq.heappop(self._ready)[1:]))
            tiles.append(orders[-1].tile)
        pieces, warm = needed_pieces(self.l1, tiles, size), self.warm_start
        warm_runs = runs_of(warm, needed_pieces(warm, tiles, size, ring=False)) if warm else None
        return Batch(orders, runs_of(self.l1, pieces), self._wanted[pieces], warm_runs)

    def _order(self, number: int, name: str) -> Order:
        edges = [one.ranges()[0] for one in self._of(self.tiling.beside[number])]
        carried = [part for one in self._of([self.tiling.earlier[number]]) for part in one.ranges()[1:]]
        return Order(self.tiling.tiles[number], name, edges, carried, number in self._sweep.continued)
