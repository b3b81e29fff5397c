"""The tasks of the reduce stage. Each writes whole chunks that no other task writes, and may be repeated."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Int64, Mask
from aerocomp_cloud.common.errors import RunError
from aerocomp_cloud.common.variables import Variable
from aerocomp_cloud.cubes.layout import CubeLayout
from aerocomp_cloud.cubes.reduction import Reduction
from aerocomp_cloud.cubes.spread import FEWEST, spread_fields
from aerocomp_cloud.cubes.sums import Sums
from aerocomp_cloud.cubes.tally import tally
from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.cells import Window, cell_areas
from aerocomp_cloud.geo.extent import Box
from aerocomp_cloud.store.commit.manifest import Checksums
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.l3 import CubeStore, Shape, chunk_slices, open_arrays
from aerocomp_cloud.store.tables.table import open_table

_BATCH = 16384

Slab = tuple[int, int]
"""A cube's place in the list of cubes, and a chunk's place along its time axis."""
Days = NDArray[np.datetime64]
Overlaps = tuple[NDArray[Any], ...]
"""Each pixel, row, column and share."""
Fields = Iterator[tuple[str, NDArray[Any]]]


@dataclass(frozen=True)
class Cube(CubeStore):
    layout: CubeLayout

    def new_sums(self, reduction: Reduction) -> Sums:
        return Sums(prod(self.layout.chunk), reduction.widths, reduction.area_means.width)

    def places(self, slab: Shape, cells: Int64) -> tuple[Int64, Int64, Int64, Float64]:
        """The step, row and column in the cube of a slab's cells, and their areas."""
        window, chunk = self.layout.window, self.layout.chunk
        step, row, column = np.unravel_index(cells, chunk) + np.multiply(slab, chunk)[:, None]
        return step, row, column, cell_areas(window.lat_edges, window.lon_edges[:2])[row, 0]

    def fields(self, slab: Shape, sums: Sums, reduction: Reduction) -> Fields:
        step, _, _, areas = self.places(slab, sums.cells)
        return reduction.fields(sums.totals(), self.layout.lengths[step], areas)


class Job(NamedTuple):
    name: str
    cubes: Sequence[Cube]
    run: Callable[[], dict[str, Any]]
    """Gives the checksums of what was ``written``, by cube, and the names of any staged ``parts``."""


def run_marked(work: Work, job: Job) -> dict[str, Any]:
    """Run a job, and only then write its marker, which holds its result. One that was run is only checked."""
    drafts = {cube.layout.name: cube.draft for cube in job.cubes if cube.draft.only != frozenset()}
    digests, marker = {name: draft.digest for name, draft in drafts.items()}, f"done/{job.name}"
    result = work.read_json(marker)
    if not (
        result
        and digests.items() <= result["drafts"].items()
        and all(draft.holds(result["written"].get(name, {})) for name, draft in drafts.items())
        and all(work.read(part) for part in result.get("parts", ()))
    ):
        result = job.run() | {"drafts": digests}
        work.write_json(marker, result)
    return result


def refuse_failures(failures: list[str], tasks: int, step: str) -> None:
    if failures:
        told = f"{len(failures)} of {tasks} tasks of the {step} failed ({failures[0]})"
        raise RunError(f"{told}; repeat the command to resume")


@dataclass(frozen=True)
class BlockTask:
    """Streams the pixels of one block into some slabs of the cubes.

    On the coarse grid it sums the pixels whose centres lie in the block, and the block's cells, for
    `merge_coarse` to merge.
    """

    name: str
    source: tuple[str, str]
    """The L2 store's `Table.address`."""
    box: Box
    spans: Sequence[tuple[np.datetime64, np.datetime64]]
    block: tuple[int, int]
    window: Window
    fine_days: Mapping[int, Days]
    """By a cube's place in the list. They fill whole slabs of the block."""
    coarse_days: Mapping[int, Days]
    fine: Sequence[Cube]
    coarse: Sequence[Cube]
    reduction: Reduction
    work: Work
    view: Callable[[L2], L2] | None = None
    """Gives the store further columns."""

    @cached_property
    def days(self) -> dict[int, Days]:
        """Those that it sums on the fine grid: a coarse copy needs them too."""
        both = self.fine_days, self.coarse_days
        cubes = sorted({*self.fine_days, *self.coarse_days})
        return {n: np.unique(np.concatenate([days[n] for days in both if n in days])) for n in cubes}

    @property
    def slabs(self) -> dict[Slab, np.datetime64]:
        """Those that it sums, with the last day of each."""
        return {
            (cube, slab): day
            for cube, days in self.days.items()
            for slab, day in zip(self.fine[cube].layout.slabs(days).tolist(), days, strict=True)
        }

    def part_name(self, cube: int, slab: int) -> str:
        return f"coarse/{cube}-{slab}-{self.name}.npz"

    def run(self) -> dict[str, Any]:
        fine: dict[Slab, Sums] = {}
        coarse: dict[Slab, Sums] = {}
        counts: dict[int, Counter[str]] = defaultdict(Counter)
        written: dict[str, Checksums] = {cube.layout.name: {} for cube in self.fine}

        def write(slabs: list[Slab]) -> None:
            for cube, slab in slabs:
                written[self.fine[cube].layout.name] |= self._finish(
                    cube, slab, fine.pop((cube, slab)), coarse
                )

        previous, last_days = None, self.slabs
        for month, pixels in self._months():
            for sums in fine.values() if month != previous else ():
                sums.close_days()
            previous = month
            write([slab for slab in fine if last_days[slab] < month])
            self._add(pixels, fine, coarse, counts)
        write(list(fine))
        for slab, sums in coarse.items():
            self.work.write(self.part_name(*slab), sums.packed())
        parts = [self.part_name(*slab) for slab in sorted(coarse)]
        tallies = [(slab, dict(sorted(one.items()))) for slab, one in counts.items()]
        return {"tallies": tallies, "coarse": sorted(coarse), "parts": parts, "written": written}

    def _finish(self, index: int, step: int, sums: Sums, coarse: dict[Slab, Sums]) -> Checksums:
        """Write a fine slab if its cube lacks it, and add its cells to the coarse copy if that does."""
        cube, slab, by_area, kept = self.fine[index], (step, *self.block), self.reduction.area_means, {}

        def noted() -> Fields:
            for name, values in cube.fields(slab, sums, self.reduction):
                if name in by_area.inputs and index in self.coarse_days:
                    kept[name] = values.astype(np.float32)
                yield name, values

        written: Checksums = {}
        if index in self.fine_days and step in cube.layout.slabs(self.fine_days[index]):
            written = cube.write_slab(slab, sums.cells, noted())
        else:
            deque(noted(), 0)
        if kept:
            copy, (steps, *place, areas) = self.coarse[index], cube.places(slab, sums.cells)
            terms, depth = by_area.terms(kept, areas), copy.layout.chunk[0]
            position = steps % depth, *copy.layout.window.holding(cube.layout.window, *place)
            cell = np.ravel_multi_index(position, copy.layout.chunk)
            for one in np.unique(copy.layout.slabs(self.coarse_days[index])).tolist():
                if (part := steps // depth == one).any():
                    self._sums(coarse, copy, (index, one)).add_by_area(cell[part], terms[part])
        return written

    def _sums(self, sums: dict[Slab, Sums], cube: Cube, slab: Slab) -> Sums:
        if slab not in sums:
            sums[slab] = cube.new_sums(self.reduction)
        return sums[slab]

    def _months(self) -> Iterator[tuple[np.datetime64, dict[str, NDArray[Any]]]]:
        """Batches of one month each, in the order of the months, which is that of the store."""
        l2 = open_table(L2, *self.source)
        l2 = self.view(l2) if self.view else l2
        for span in self.spans:
            for batch in l2.batches(self.reduction.inputs, self.box, span, _BATCH):
                months, starts = np.unique(batch["time"].astype("datetime64[M]"), return_index=True)
                for month, start, stop in zip(months, starts, [*starts[1:], None], strict=True):
                    yield month, {name: values[start:stop] for name, values in batch.items()}

    def _add(
        self,
        pixels: dict[str, NDArray[Any]],
        fine: dict[Slab, Sums],
        coarse: dict[Slab, Sums],
        counts: dict[int, Counter[str]],
    ) -> None:
        passes, own = self.reduction.passes(pixels), self.window.holds(pixels["lat"], pixels["lon"])
        dates = pixels["time"].astype("datetime64[D]")
        for index, days in self.fine_days.items():
            layout = self.fine[index].layout
            # Every pixel is in one monthly slab, so it is counted once.
            if layout.period == "monthly" and (counted := own & np.isin(dates, days)).any():
                counts[int(layout.slabs(dates[:1])[0])].update(tally(pixels, counted, passes))
        if not passes.any():
            return

        pixels, own = {name: values[passes] for name, values in pixels.items()}, own[passes]
        terms, dates = self.reduction.terms(pixels), dates[passes]
        day = dates.astype(np.int64)
        place = np.ravel_multi_index(grid.locate(pixels["lat"], pixels["lon"]), (grid.ROWS, grid.COLUMNS))

        def add(cube: Cube, index: int, sums: dict[Slab, Sums], overlaps: Overlaps, chosen: Mask) -> None:
            depth, height, width = cube.layout.chunk
            kept = chosen[overlaps[0]]
            pixel, row, column, share = (one[kept] for one in overlaps)
            cell = row * width + column  # A chunk is wider than a block at the cube's edge.
            slab, step = np.divmod(cube.layout.steps(pixels["time"])[pixel], depth)
            for one in np.unique(slab).tolist():
                part = slab == one
                self._sums(sums, cube, (index, one)).add_pixels(
                    terms, day, place, pixel[part], (step * height * width + cell)[part], share[part]
                )

        overlaps = _overlaps(self.window, pixels)
        for index, days in self.days.items():
            add(self.fine[index], index, fine, overlaps, np.isin(dates, days))
        if self.coarse_days:
            overlaps = _overlaps(self.coarse[0].layout.window, pixels)
            for index, days in self.coarse_days.items():
                add(self.coarse[index], index, coarse, overlaps, np.isin(dates, days) & own)


def _overlaps(window: Window, pixels: Mapping[str, NDArray[Any]]) -> Overlaps:
    pixel, cell, share = window.overlaps(pixels["lat"], pixels["lon"])
    return pixel, *np.divmod(cell, len(window.columns)), share


def merge_coarse(cube: Cube, step: int, reduction: Reduction, work: Work, parts: list[str]) -> dict[str, Any]:
    """Merge the blocks' sums into one slab of a coarse copy, whose maps are one chunk each."""
    sums, slab = cube.new_sums(reduction), (step, 0, 0)
    for part in parts:
        sums.add_packed(work.require(part))
    by_area = reduction.area_means.fields(sums.by_area, cube.places(slab, sums.cells)[-1])
    fields = chain(cube.fields(slab, sums, reduction), by_area)
    return {"written": {cube.layout.name: cube.write_slab(slab, sums.cells, fields)}}


def spread_slab(cube: Cube, slab: Shape, sets: list[Folder], quantities: list[Variable]) -> dict[str, Any]:
    """Write one slab of the mean and spread across several cubes of the same cells and periods."""
    sources, part = [open_arrays(store) for store in sets], chunk_slices(slab, cube.chunk)
    observed = np.nonzero(np.min([source[FEWEST.name][part] for source in sources], axis=0))

    def members(name: str) -> NDArray[Any]:
        values = np.array([source[name][..., *part][..., *observed] for source in sources])
        return values.reshape(len(sources), -1, len(observed[0])).swapaxes(1, 2)

    cells = np.ravel_multi_index(observed, cube.chunk)
    written = cube.write_slab(slab, cells, spread_fields(quantities, members)) if len(cells) else {}
    return {"written": {cube.layout.name: written}}
