"""What a worker does for the retrieval: read tiles and their halos, solve them, and stage the outcome."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32, Int64, Mask
from aerocomp_cloud.common.memory import reuse_freed_memory
from aerocomp_cloud.common.observations import PIXEL_FIELDS, Instrument, Observations
from aerocomp_cloud.geo.extent import Box, Span, inside
from aerocomp_cloud.geo.sectors import place_codes
from aerocomp_cloud.inversion.products.variables import Quality, state_names
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.inversion.state.parameters import by_name
from aerocomp_cloud.inversion.state.prior_maps import count_gaps
from aerocomp_cloud.pipeline.retrieve.outcome import Outcome, Range, read_handed_on, stage_outcome
from aerocomp_cloud.pipeline.retrieve.priors import staged_prior_maps
from aerocomp_cloud.pipeline.retrieve.warm_up import ready_retrieval
from aerocomp_cloud.pipeline.runtime.cluster import Failure, attempt
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l1 import L1, unpack
from aerocomp_cloud.store.tables.l2 import L2, bounds_of, l2_records, result_schema
from aerocomp_cloud.store.tables.table import expand_runs, open_table
from aerocomp_cloud.tiling.halo import Carried, solve_tile
from aerocomp_cloud.tiling.pixels import canonical_order, originals, starting_states
from aerocomp_cloud.tiling.settings import TilingSettings
from aerocomp_cloud.tiling.tiles import Tile, pixel_keys

Earlier = tuple[NDArray[np.uint64], Float32]
"""The `place_codes` and the states of the run to start from."""
_PLACE = ("time", "lat", "lon")


@dataclass(frozen=True)
class Job:
    """What all tasks of a retrieval share. Stores are given by their `Table.address`."""

    settings: str
    """`RetrievalSettings` as JSON, which can be the key of a cache."""
    tiling: TilingSettings
    region: Box | None
    span: Span
    l1: tuple[str, str]
    warm_start: tuple[str, str] | None
    work: Work


@dataclass
class Order:
    """One tile, and where that lies which its sources have left."""

    tile: Tile
    name: str
    edges: list[Range]
    carried: list[Range]
    """Empty without an earlier window."""
    continued: bool


@dataclass
class Batch:
    """One task. Small tiles go together, since they share chunks of L1."""

    orders: list[Order]
    runs: Int64
    """First row, count and granule of the pieces of L1 that may hold the pixels that they need."""
    wanted: Mask
    """The runs that get results."""
    warm_runs: Int64 | None


def prepare_worker(job: Job) -> None:
    ready_retrieval(job.settings, open_table(L1, *job.l1).instrument)


def solve_batch(job: Job, batch: Batch) -> list[Outcome | Failure]:
    """One tile's failure does not cost the others of its batch."""
    reuse_freed_memory()
    l1: L1 = open_table(L1, *job.l1)
    earlier = _earlier_states(job, batch, l1.instrument)
    return [
        attempt(lambda given: _solve(job, *given, earlier), (order, *needed))
        for order, needed in zip(batch.orders, _needed(job, l1, batch), strict=True)
    ]


def _needed(job: Job, l1: L1, batch: Batch) -> Iterator[tuple[Observations, Mask]]:
    """The pixels that each tile needs, and those of them that get results.

    Places are read first, since only the rim of a neighbour is needed.
    """
    first, counts, granules = batch.runs.T
    rows, run = expand_runs(first, counts), np.repeat(np.arange(len(counts)), counts)
    place = l1.read(_PLACE, rows)
    when, lat, lon = (place[name] for name in _PLACE)
    keys = np.where(
        inside(lat, lon, when, job.region, job.span), pixel_keys(lat, lon, when, job.tiling.size), -1
    )
    members = [np.flatnonzero(one.tile.needs(keys, lat, lon, job.tiling.overlap)) for one in batch.orders]
    needed = np.unique(np.concatenate(members))
    records = l1.records(rows[needed], {name: values[needed] for name, values in place.items()})
    for order, chosen in zip(batch.orders, members, strict=True):
        chosen = chosen[canonical_order(when[chosen], lat[chosen], lon[chosen])]
        pixels = unpack(records[needed.searchsorted(chosen)], l1.instrument)
        if not (single := originals(pixels, granules[run[chosen]]) == np.arange(len(pixels))).all():
            pixels, chosen = pixels.take(single), chosen[single]
        yield pixels, order.tile.holds(keys[chosen]) & batch.wanted[run[chosen]]


def _earlier_states(job: Job, batch: Batch, instrument: Instrument) -> Earlier | None:
    if job.warm_start is None or batch.warm_runs is None or not len(batch.warm_runs):
        return None
    rows = expand_runs(batch.warm_runs[:, 0], batch.warm_runs[:, 1])
    earlier = open_table(L2, *job.warm_start)
    columns, held = earlier.read((*_PLACE, "state"), rows), earlier.root["unknown"].attrs["names"].split()
    ours = state_names(RetrievalSettings.model_validate_json(job.settings), instrument)
    return place_codes(*(columns[name] for name in _PLACE)), by_name(columns["state"], held, ours)


def _solve(job: Job, order: Order, pixels: Observations, wanted: Mask, earlier: Earlier | None) -> Outcome:
    retrieval, own = ready_retrieval(job.settings, pixels.instrument), pixels.take(wanted)
    start, tally = earlier and starting_states(pixels, *earlier), dict[str, Any](pixels=len(own))
    if start is not None:
        tally["warm_pixels"] = int(np.isfinite(start[wanted]).any(axis=1).sum())
    if maps := staged_prior_maps(job.work.url, job.settings):
        retrieval = retrieval.with_priors(maps)
        tally |= count_gaps(maps, own)
    edges = read_handed_on(job.work, order.edges)
    carried = Carried(*read_handed_on(job.work, order.carried)) if order.carried else None

    began = time.thread_time()
    solution = solve_tile(
        retrieval,
        order.tile,
        job.tiling.size,
        pixels,
        start,
        edges,
        carried,
        continued=order.continued,
        wanted=wanted,
    )
    tally |= {"kernel_seconds": time.thread_time() - began, "exact_pixels": solution.exact_pixels}
    columns = {name: getattr(own, name) for name in PIXEL_FIELDS} | solution.variables
    results, pieces = l2_records(result_schema(job.settings, pixels.instrument), columns)
    return stage_outcome(
        job.work,
        order.name,
        results,
        [solution.edge, *solution.carried],
        pieces=pieces,
        bounds=bounds_of(own.lat, own.lon) if len(own) else None,
        tally=tally | count_fits(results["quality"]),
    )


def count_fits(quality: NDArray[Any]) -> dict[str, int]:
    good, failed = quality == 0, quality & Quality.FAILED > 0
    return {"good_pixels": int(good.sum()), "failed_pixels": int(failed.sum())}
