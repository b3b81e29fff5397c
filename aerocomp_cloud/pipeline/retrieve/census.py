"""The tiles of an ``l1.zarr``, found from its coverage table and as few of its pixels as will do."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Int64, Mask
from aerocomp_cloud.common.errors import RunError
from aerocomp_cloud.geo.extent import Box, Span, inside
from aerocomp_cloud.geo.sectors import sectors
from aerocomp_cloud.pipeline.runtime.cluster import Failure, Runner
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.tables.l1 import L1
from aerocomp_cloud.store.tables.table import BLOCK_SIZE, BLOCKS, Table, expand_runs, open_table, piece_keys
from aerocomp_cloud.tiling.tiles import Census, Tile, Tiling, add_up, pixel_keys

ROWS_PER_TASK = 2**20
BATCH_PIXELS = 512
BATCH_TILES = 64
_LEAST_TASKS = 64


def plan_tiles(l1: L1, recipe: Recipe, runner: Runner) -> Tiling:
    """At the default tile size a tile is a block, and only pieces that a region or period cuts are read."""
    region, span, pieces = recipe.region, recipe.period.span, l1.pieces
    near = np.ones(len(pieces), bool)
    if region or span != (None, None):
        near[:] = False
        near[l1.pieces_near(region, span)] = True
    whole = near & _uncut(pieces, region, span) & (recipe.tiling.size == BLOCK_SIZE)
    found = [(piece_keys(pieces["block"][whole], pieces["day"][whole]), pieces["count"][whole])]
    runs = runs_of(l1, np.flatnonzero(near & ~whole))
    rows = int(runs[:, 1].sum())
    tasks = (
        np.split(runs, np.flatnonzero(np.diff(np.cumsum(runs[:, 1]) // ROWS_PER_TASK)) + 1) if rows else []
    )
    count = partial(_count, l1.address, recipe.tiling.size, region, span)
    for _, census in runner.map(
        count, tasks, label="Count pixels" * (len(tasks) > 1), seconds=rows * 1e-6, total=len(tasks)
    ):
        if isinstance(census, Failure):
            raise RunError(f"{l1.store}: could not be read: {census.reason}")
        found.append(census)
    keys, counts = (np.concatenate(column) for column in zip(*found, strict=True))
    found.clear()
    return Tiling(add_up(keys, counts), recipe.tiling, recipe.inversion.multi_pixel)


def _uncut(pieces: NDArray[np.void], region: Box | None, span: Span) -> Mask:
    """Which pieces lie wholly in a region and a period."""
    uncut = np.ones(len(pieces), bool)
    if region:
        west, south, east, north = region
        outside: list[Box] = [(-180, north, 180, 90)] if north < 90 else []
        outside += [(-180, -90, 180, south)] * (south > -90)
        outside += [(east, -90, west, 90)] * (east - west < 360)
        cut = np.zeros(len(BLOCKS), bool)
        for box in outside:
            cut[BLOCKS.touching(box, margin=0.51)] = True
        uncut &= ~cut[pieces["block"]]
    start, end = span
    if start is not None:
        uncut &= pieces["day"] >= start.astype(np.int64) / 86400
    if end is not None:
        uncut &= pieces["day"] + 1 <= end.astype(np.int64) / 86400
    return uncut


def _count(store: tuple[str, str], size: int, region: Box | None, span: Span, runs: Int64) -> Census:
    place = open_table(L1, *store).read(("lat", "lon", "time"), expand_runs(runs[:, 0], runs[:, 1]))
    lat, lon, time = place.values()
    return np.unique(
        pixel_keys(lat, lon, time, size)[inside(lat, lon, time, region, span)], return_counts=True
    )


def runs_of(table: Table, pieces: NDArray[np.integer]) -> Int64:
    """First row, count and source of some pieces."""
    return np.stack(
        [table.starts[pieces], table.pieces["count"][pieces], table.pieces["source"][pieces]], axis=1
    )


def needed_pieces(table: Table, tiles: Iterable[Tile], size: int, ring: bool = True) -> NDArray[np.int32]:
    """The pieces, in row order, that may hold what some tiles need: pixels that move, and their ``ring``."""
    found = []
    for tile in tiles:
        found.append(
            table.pieces_of(_blocks([*tile.sectors, *tile.after], size), tile.first_day, tile.day_ahead)
        )
        if ring and tile.before:
            found.append(table.pieces_of(_blocks(tile.before, size), tile.first_day, tile.last_day))
    return np.unique(np.concatenate(found))


def first_blocks(tiling: Tiling) -> Int64:
    """For each tile, the lowest block that may hold a pixel of its own."""
    places = {tile.sectors for tile in tiling.tiles}
    first = {boxes: _blocks(boxes, tiling.settings.size).min() for boxes in places}
    return np.array([first[tile.sectors] for tile in tiling.tiles])


def _blocks(boxes: Sequence[int], size: int) -> Int64:
    if size == BLOCK_SIZE:
        return np.array(boxes)
    return np.unique(
        np.concatenate([BLOCKS.touching(box, 0.01) for box in sectors(size).boxes(boxes).tolist()])
    )


def task_pixels(pixels: float) -> int:
    """What a task holds at most, unless it is one tile. Larger ones read less, but a small run needs many."""
    return int(np.clip(pixels / _LEAST_TASKS, BATCH_PIXELS, 8 * BATCH_PIXELS))


def has_room(tiles: Sequence[Tile], tile: Tile, limit: int) -> bool:
    """Whether a task with these tiles takes one more, within ``limit`` pixels."""
    if len(tiles) >= BATCH_TILES:
        return False
    return not tiles or tile.pixels + sum(one.pixels for one in tiles) <= limit
