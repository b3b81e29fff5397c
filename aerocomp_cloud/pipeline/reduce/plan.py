"""The cubes of one L2 store and the tasks that write them, from its coverage table alone."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud import __version__
from aerocomp_cloud.common.arrays import Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.cubes.layout import CubeLayout, enclosing_window, lay_out, with_footprints
from aerocomp_cloud.cubes.reduction import Reduction
from aerocomp_cloud.geo.cells import Window
from aerocomp_cloud.geo.extent import Box
from aerocomp_cloud.inversion.products.variables import declare_variables
from aerocomp_cloud.pipeline.reduce.tasks import BlockTask, Cube, Days
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.commit.metadata import FORMAT_VERSION, read_root
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.l3 import Shape, cube_name, stored_chunks

FEW_PIXELS = 250_000
"""A run of more has smaller blocks. In a block of more, no task sums more than one slab at once."""
_DAILY_SLABS_PER_TASK = 2

Block = tuple[int, int]


class Plan:
    def __init__(self, l2: L2, recipe: Recipe, output: Folder) -> None:
        if not len(l2):
            raise InputError(f"{l2.store}: holds no pixels, so there is nothing to reduce")
        self.l2, self.recipe, self.output = l2, recipe, output
        is_small, settings = len(l2) <= FEW_PIXELS, recipe.reduce
        all_shaped = recipe.aerosol.nonspherical == "all"
        shaped = ("volume_fine", "volume_coarse") if all_shaped else ("volume_coarse",)
        self.reduction = self._reduction(recipe, shaped)
        self._known_blocks: dict[tuple[int, int], dict[Block, tuple[Window, Box, NDArray[np.int32]]]] = {}
        self._basis = fingerprint(__version__, FORMAT_VERSION, recipe.record()["reduce"], shaped)
        days = np.unique(l2.pieces["day"]).astype("datetime64[D]")

        def cubes(resolution: float, coarse: bool) -> Iterator[CubeLayout]:
            whole, parallel = settings.extent == "global", not (is_small or coarse)
            window = Window.globe(resolution) if whole else enclosing_window(l2.bounds, resolution)
            for period in settings.periods:
                name = self._name(period, resolution if coarse else None)
                yield self.in_place_of_stored(lay_out(name, period, window, days, parallel, coarse))

        self.fine = list(cubes(settings.resolution, False))
        wider = settings.coarse_resolution or 0
        self.coarse = list(cubes(wider, True)) if wider > settings.resolution else []

    def in_place_of_stored(self, layout: CubeLayout) -> CubeLayout:
        stored = stored_chunks(read_root(self.output / layout.name))
        return layout.succeeding(*stored) if stored else layout

    def _reduction(self, recipe: Recipe, shaped: tuple[str, ...]) -> Reduction:
        l2, ranks = self.l2, {name: one.rank for name, one in declare_variables(recipe).items()}
        variables = {name: replace(one, rank=ranks.get(name, one.rank)) for name, one in l2.variables.items()}
        return Reduction(variables, l2.labels["wavelength"], recipe.reduce, shaped)

    def _name(self, period: str, coarse_resolution: float | None) -> str:
        return cube_name(period, coarse_resolution)

    def described(self, layout: CubeLayout) -> dict[str, str]:
        """Attributes that replace a cube's usual ones."""
        return {}

    def prepared(self, tasks: list[BlockTask], runner: Runner, work: Work) -> list[BlockTask]:
        """The tasks, once all that they read exists."""
        return tasks

    def _blocks(self, layout: CubeLayout) -> dict[Block, tuple[Window, Box, NDArray[np.int32]]]:
        """Each block of a fine cube that pixels may touch: its cells, their box, and their pieces."""
        if (size := layout.chunk[1:]) not in self._known_blocks:
            (_, south, _, north), self._known_blocks[size] = self.l2.bounds, {}
            for block, window in layout.blocks():
                box = _wrapped(with_footprints(window.box, poleward=max(-south, north)))
                if len(pieces := self.l2.pieces_near(box)):
                    self._known_blocks[size][block] = window, box, pieces
        return self._known_blocks[size]

    def sources(self, layout: CubeLayout) -> dict[Shape, str]:
        """For each slab that pixels may touch, a digest of all that decides its chunks."""
        l2, found = self.l2, {}
        basis = fingerprint(self._basis, layout.window.box, layout.chunk).encode()
        near: dict[Block, NDArray[np.integer]] = {(0, 0): np.arange(len(l2.pieces))}
        if layout not in self.coarse:
            near = {block: pieces for block, (_, _, pieces) in self._blocks(layout).items()}
        for block, numbers in near.items():
            pieces = l2.pieces[numbers]
            days, day = np.unique(pieces["day"], return_inverse=True)
            step = layout.steps(days.astype("datetime64[D]"))[day]
            order = np.argsort(step, kind="stable")
            columns = pieces["block"], pieces["day"], l2.origins[numbers], step, layout.lengths[step]
            rows = np.column_stack([column.astype("<i8") for column in columns])[order]
            slabs, starts = np.unique(step[order] // layout.chunk[0], return_index=True)
            for slab, part in zip(slabs.tolist(), np.split(rows, starts[1:]), strict=True):
                found[slab, *block] = hashlib.blake2b(part.tobytes(), digest_size=10, key=basis).hexdigest()
        return found

    def block_tasks(
        self, fine: list[Cube], coarse: list[Cube], work: Work, lack: Callable[[Cube, Shape], bool]
    ) -> Iterator[BlockTask]:
        """They read only the days of the slabs that cubes ``lack``. A coarse slab needs every block."""
        sizes = {layout.chunk[1:]: layout for layout in self.fine}
        blocks = ((size, *one) for size, layout in sizes.items() for one in self._blocks(layout).items())
        for size, block, (window, box, pieces) in blocks:
            days = np.unique(self.l2.pieces["day"][pieces]).astype("datetime64[D]")
            lacking = [
                [_in_lacking_slabs(cube, place, days, lack) for cube in cubes]
                for cubes, place in ((fine, block), (coarse, (0, 0)))
            ]
            few = self.l2.pieces["count"][pieces].sum(dtype=np.int64) <= FEW_PIXELS
            for group, members in self._groups(days, size, few).items():
                fine_days, coarse_days = (
                    {n: days[both] for n, mask in enumerate(masks) if (both := mask & members[n]).any()}
                    for masks in lacking
                )
                if wanted := [*fine_days.values(), *coarse_days.values()]:
                    yield BlockTask(
                        name=f"{size[0]}x{size[1]}-{block[0]}-{block[1]}-{group}",
                        source=self.l2.address,
                        box=box,
                        spans=_spans(days, np.isin(days, np.concatenate(wanted))),
                        block=block,
                        window=window,
                        fine_days=fine_days,
                        coarse_days=coarse_days,
                        fine=fine,
                        coarse=coarse,
                        reduction=self.reduction,
                        work=work,
                    )

    def pieces_read(self, tasks: Iterable[BlockTask]) -> Mask:
        """Those of the days that some task reads."""
        spans = {span for task in tasks for span in task.spans}
        days = [day for span in spans for day in range(*np.array(span).astype(np.int64))]
        return np.isin(self.l2.pieces["day"], days)

    def _groups(self, days: Days, size: tuple[int, int], few: bool) -> dict[str, Mask]:
        """Which (cube, day) belong to each `_group`, of the cubes whose blocks have this size."""
        groups: dict[str, Mask] = defaultdict(lambda: np.zeros((len(self.fine), len(days)), bool))
        for index, layout in enumerate(self.fine):
            slabs = layout.slabs(days)
            for slab in np.unique(slabs).tolist() if layout.chunk[1:] == size else ():
                groups[self._group(layout, slab, few)][index, slabs == slab] = True
        return groups

    def _group(self, layout: CubeLayout, slab: int, few: bool) -> str:
        """Slabs of one group share a task, and so one reading of their pixels."""
        if few and layout.period in ("monthly", "seasonal", "yearly"):
            return "all"
        if layout.period in ("monthly", "seasonal"):
            # Apart, since the sums of a full slab take 0.7 GB.
            return f"{layout.period}-{layout.bounds[slab * layout.chunk[0], 1].astype('datetime64[Y]')}"
        return f"{layout.period}-{slab // _DAILY_SLABS_PER_TASK if layout.period == 'daily' else slab}"


def _in_lacking_slabs(cube: Cube, block: Block, days: Days, lack: Callable[[Cube, Shape], bool]) -> Mask:
    return np.array([lack(cube, (slab, *block)) for slab in cube.layout.slabs(days).tolist()])


def _wrapped(box: Box) -> Box:
    west, south, east, north = box
    if east - west >= 360:
        return -180, south, 180, north
    return (west + 180) % 360 - 180, south, (east + 180) % 360 - 180, north


def _spans(days: Days, wanted: Mask) -> list[tuple[np.datetime64, np.datetime64]]:
    """The fewest periods that hold the wanted days and none of the others."""
    changes = np.flatnonzero(np.diff(wanted, prepend=False, append=False))
    return [(days[first], days[stop - 1] + np.timedelta64(1, "D")) for first, stop in changes.reshape(-1, 2)]
