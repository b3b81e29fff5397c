"""What a dense global year asks of the driver, the scheduler and the bucket, and where that stops scaling.

    python -m benchmarks.dense_year [--orbit FOLDER]

The year is an l1.zarr with a made-up coverage table and no pixels. It is planned whole, and its sweep is
played through. Then the real driver and a real scheduler sweep a band of it, with workers that only pretend
to solve. With --orbit, a folder of one full-size orbit (see benchmarks/ingest.py --keep), 5,300 links to it
are planned too.
"""

import argparse
import heapq
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil

from aerocomp_cloud import load_recipe
from aerocomp_cloud.pipeline.retrieve import executor
from aerocomp_cloud.pipeline.retrieve.census import plan_tiles
from aerocomp_cloud.pipeline.retrieve.flush import first_keys
from aerocomp_cloud.pipeline.retrieve.outcome import Outcome
from aerocomp_cloud.pipeline.retrieve.task import Batch, Job
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.pipeline.runtime.ledger import Ledger
from aerocomp_cloud.pipeline.runtime.pace import SECONDS_PER_PIXEL
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.store.commit.manifest import Listing
from aerocomp_cloud.store.commit.metadata import store_attrs
from aerocomp_cloud.store.commit.revision import Revision
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables import l1
from aerocomp_cloud.store.tables.encoding import commit_table
from aerocomp_cloud.store.tables.table import BLOCKS, PIECE, expand_runs, month_keys, row_order
from aerocomp_cloud.tiling.sweep import Sweep, longest_chains, readers_first
from aerocomp_cloud.tiling.tiles import Tiling
from benchmarks.processes import aerocomp, show

ORBITS = 5300
FIRST_DAY, DAYS = int(np.datetime64("2008-01-01").astype(int)), 366
# What Amazon's S3 user guide promises for each prefix of a bucket.
READS_PER_SECOND, WRITES_PER_SECOND = 5500, 3500
_AS_IN_THE_CHART = os.environ | {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}


def write_coverage_only(store: Folder, south: float, north: float) -> None:
    """Each block on four days out of five, with up to a quarter of its cells clear: 5e8 pixels in all."""
    random, blocks = np.random.default_rng(0), BLOCKS.touching((-180, south, 180, north))
    block, day = np.nonzero(random.random((len(blocks), DAYS)) < 0.8)
    pieces = np.empty(len(day), PIECE)
    pieces["block"], pieces["day"] = blocks[block], FIRST_DAY + day
    pieces["count"], pieces["source"] = random.integers(1, 270, len(day)), day * ORBITS // DAYS
    attrs = store_attrs("l1", "A made-up coverage table", load_recipe().record(), "year") | {
        "status": "complete",
        "pixels": int(pieces["count"].sum(dtype=np.int64)),
        "views": 16,
        "instrument_description": l1.instrument_text(PARASOL),
    }
    attrs["instrument"], schema = PARASOL.name, l1.l1_schema(PARASOL, 16)
    revision = Revision(store, "year")
    revision.begin(attrs, [])
    commit_table(
        revision, schema, attrs, Listing("l1"), pieces[row_order(pieces["block"], pieces["day"])], []
    )


def requests_of(batch: Batch) -> dict[str, int]:
    """What a task asks of a bucket if all its chunks hold a pixel that it needs, as in a dense year.

    tests/cloud/test_run_requests.py checks it against what s3fs sends.
    """
    chunks = len(np.unique(expand_runs(batch.runs[:, 0], batch.runs[:, 1]) // l1.CHUNK))
    return {
        "l1_reads": chunks * len(l1.VARIABLES),
        "staging_reads": sum(bool(order.carried) + len(order.edges) for order in batch.orders),
        "writes": len(batch.orders),
    }


def pretend_to_solve(job: Job, batch: Batch) -> list[Outcome]:
    """Outcomes of the real size, with the requests that the real task would make."""
    tally = {name: count / len(batch.orders) for name, count in requests_of(batch).items()}
    tally |= {"tasks": 1 / len(batch.orders), "good_pixels": 0, "pixels": 0}
    return [
        Outcome(
            one.name,
            [1] * 20,
            [1] * 3,
            np.zeros((3, one.tile.last_day - one.tile.first_day + 1)),
            None,
            tally,
        )
        for one in batch.orders
    ]


def costs_of_a_task(folder: Path) -> dict[str, object]:
    from benchmarks.dense_year import pretend_to_solve as importable

    write_coverage_only(Folder(folder / "l1.zarr"), 0, 5)
    recipe, store = load_recipe(), l1.L1(folder)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"tcp://127.0.0.1:{free.getsockname()[1]}"
    with ExitStack() as stack:

        def start(*words: str) -> psutil.Popen:
            command = [sys.executable, "-m", "dask", *words, "--dashboard-address=127.0.0.1:0"]
            process = stack.enter_context(
                psutil.Popen(command, env=_AS_IN_THE_CHART, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", f"--host={address}")
        start("worker", address, "--host=127.0.0.1", "--nthreads=4", "--no-nanny")
        runner = stack.enter_context(Runner(scheduler=address))
        stack.enter_context(patch.object(executor, "solve_batch", importable))
        stack.enter_context(patch.object(executor, "prepare_worker", repr))
        tiling = plan_tiles(store, recipe, runner)
        settings = recipe.retrieval_settings().model_dump_json()
        job = Job(settings, recipe.tiling, None, (None, None), ("", ""), None, Work(folder / "work"))
        list(runner.map(abs, [1, 2]))
        solver = executor.Executor(job, tiling, store, None, runner)
        began = time.process_time(), sum(scheduler.cpu_times()[:2])
        solver.solve(Ledger(Folder(folder)))
        driver, scheduling = time.process_time() - began[0], sum(scheduler.cpu_times()[:2]) - began[1]
    tally, tasks = solver.tally, solver.tally["tasks"]
    work, reads = tiling.pixels * SECONDS_PER_PIXEL, tally["l1_reads"] + tally["staging_reads"]
    return {
        "tasks driven": tasks,
        "assumed core-seconds of a task": work / tasks,
        "scheduler, ms per task": 1e3 * scheduling / tasks,
        "driver, ms per task": 1e3 * driver / tasks,
        **{f"{name} per task": tally[name] / tasks for name in ("l1_reads", "staging_reads", "writes")},
        "cores that the scheduler can feed": round(work / scheduling),
        "cores that the driver can feed": round(work / driver),
        "cores that S3 can feed if all is under one prefix": round(
            work / max(reads / READS_PER_SECOND, tally["writes"] / WRITES_PER_SECOND)
        ),
        "the same with a prefix for each array": round(
            work * READS_PER_SECOND * len(l1.VARIABLES) / tally["l1_reads"]
        ),
    }


def played(tiling: Tiling, cores: int) -> str:
    """The sweep in the driver's order, if a tile's time follows its pixels and nothing else takes any."""
    sweep, turns, tiles = Sweep(tiling), executor.turns(tiling), tiling.tiles
    pixels, ended, ready, running, now = (
        np.array([one.pixels for one in tiles]),
        np.zeros(len(tiles)),
        [],
        [],
        0,
    )
    while sweep.due or ready or running:
        while sweep.due:
            heapq.heappush(ready, (turns[number := sweep.due.pop()], number))
        while ready and len(running) < cores:
            number = heapq.heappop(ready)[1]
            heapq.heappush(running, (now + tiles[number].pixels, number))
        now, number = heapq.heappop(running)
        ended[number] = now
        sweep.finish(number)
    # As in `retrieve.flush`, a tile stays staged until its readers, and all that may precede its rows, end.
    first = np.array(first_keys(tiling))
    last = month_keys(first % len(BLOCKS), np.array([one.last_day for one in tiles]))
    order = np.argsort(first)
    released = np.maximum.accumulate(ended[order])[first[order].searchsorted(last, "right") - 1]
    for reader, source in readers_first(tiling):
        released[source] = max(released[source], ended[reader])
    staged = np.cumsum(np.r_[pixels, -pixels][np.argsort(np.r_[ended, released], kind="stable")])
    return f"{tiling.pixels / now / cores:.2f}; {staged.max() / tiling.pixels:.2f}"


def critical_path(source: Path) -> dict[str, object]:
    with Runner() as runner:
        tiling = plan_tiles(l1.L1(source), load_recipe(), runner)
    longest = max(longest_chains(tiling, [tile.pixels for tile in tiling.tiles]))
    return {
        "longest chain of tiles, seconds": longest * SECONDS_PER_PIXEL,
        "cores that the sweep can keep busy": round(tiling.pixels / longest),
        **{
            f"on {n} cores, the share that is busy; that is staged": played(tiling, n)
            for n in (100, 1000, 5000)
        },
    }


def dry_run(source: Path, what: str) -> dict[str, object]:
    run = aerocomp("run", "--input", source, "--output", source.parent / "unused", "--dry-run")
    return {f"plan from {what}: {key}": run.report[key] for key in ("pixels", "tiles", "core_hours")} | {
        f"plan from {what}: CPU seconds": run.cpu_seconds,
        f"plan from {what}: peak, MB": run.driver_mb,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--orbit", type=Path)
    orbit = parser.parse_args().orbit
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        write_coverage_only(Folder(scratch / "l1.zarr"), -75, 75)
        show(dry_run(scratch / "l1.zarr", "l1.zarr"))
        show(critical_path(scratch / "l1.zarr"))
        if orbit:
            for number in range(ORBITS):
                (scratch / f"orbits/{number}").mkdir(parents=True)
                for file in orbit.iterdir():
                    os.symlink(file.resolve(), scratch / f"orbits/{number}" / file.name)
            show(dry_run(scratch / "orbits", f"{ORBITS} orbits"))
        show(costs_of_a_task(scratch / "band"))
