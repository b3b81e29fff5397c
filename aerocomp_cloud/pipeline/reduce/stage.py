"""The reduce stage: from ``l2.zarr`` to the cubes and their coarse copies."""

import json
import logging
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aerocomp_cloud.common.errors import RunError
from aerocomp_cloud.cubes.spread import FEWEST, LEAST_OBSERVED, spread_variables
from aerocomp_cloud.inversion.products.variables import Quality
from aerocomp_cloud.pipeline.reduce.plan import Plan
from aerocomp_cloud.pipeline.reduce.revisions import CubeRevision
from aerocomp_cloud.pipeline.reduce.tasks import (
    Cube,
    Job,
    merge_coarse,
    refuse_failures,
    run_marked,
    spread_slab,
)
from aerocomp_cloud.pipeline.runtime.cluster import Failure, Runner
from aerocomp_cloud.pipeline.runtime.pace import SECONDS_TO_REDUCE
from aerocomp_cloud.pipeline.runtime.progress import Outlook
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.l3 import Shape, find_cube

_log = logging.getLogger(__name__)

_SECONDS_PER_SLAB = 0.1


def write_cubes(plan: Plan, runner: Runner, work: Folder, digest: str, renew: bool = False) -> list[str]:
    """Bring a plan's cubes up to date, and return their names. A repeated call resumes.

    ``renew`` replaces those of an earlier release, even if they are up to date.
    """
    l2, reduction, work, stores = plan.l2, plan.reduction, Work(work) / f"cubes-{digest}", {}
    for layout in (*plan.fine, *plan.coarse):
        by_area = reduction.area_means.variables if layout in plan.coarse else []
        contents = reduction.variables, reduction.details + by_area
        stores[layout.name] = CubeRevision(plan, layout, plan.sources(layout), contents, digest, renew)
    fine, coarse = ([stores[one.name].cube for one in layouts] for layouts in (plan.fine, plan.coarse))
    monthly = next(stores[one.name] for one in plan.fine if one.period == "monthly")
    for store in stores.values():
        store.begin()

    def lacks(cube: Cube, slab: Shape) -> bool:
        return stores[cube.layout.name].lacks(slab)

    tasks = plan.prepared(list(plan.block_tasks(fine, coarse, work, lacks)), runner, work)
    seconds = int(l2.pieces["count"][plan.pieces_read(tasks)].sum(dtype="i8")) * SECONDS_TO_REDUCE
    seconds += sum(len(task.slabs) for task in tasks) * _SECONDS_PER_SLAB
    parts: dict[tuple[int, int], list[str]] = defaultdict(list)
    runner.outlook = Outlook(0, runner.outlook.fits)
    jobs = [Job(task.name, fine + coarse, task.run) for task in tasks]
    for task, marker in zip(tasks, _run(jobs, stores, runner, work, "Reduce", seconds), strict=True):
        monthly.tallies |= {(slab, *task.block): counts for slab, counts in marker["tallies"]}
        for index, slab in marker["coarse"]:
            parts[index, slab].append(task.part_name(index, slab))
    jobs = []
    for (index, slab), names in sorted(parts.items()):
        if lacks(cube := coarse[index], (slab, 0, 0)):
            merge = partial(merge_coarse, cube, slab, reduction, work, names)
            jobs.append(Job(f"{cube.layout.name}-{slab}", [cube], merge))
    _run(jobs, stores, runner, work, "", 0)

    copies = {one.name: {"coarse_copy": copy.name} for one, copy in zip(plan.fine, plan.coarse, strict=False)}
    counts = monthly.tally()
    tally = {"pixel_tally": json.dumps(dict(sorted(counts.items())))}
    for name, store in stores.items():
        store.finish(tally | copies.get(name, {}) | plan.described(store.layout))
    if not (counts["averaged"] or all(store.made for store in stores.values())):
        _warn_of_empty_cubes(len(l2), counts)
    return list(stores)


def write_spread(
    sets: dict[str, Folder], recipe: Recipe, runner: Runner, work: Folder, digest: str, renew: bool = False
) -> None:
    """Write ``spread-<period>.zarr`` of index sets' cubes, beside the first's. A repeated call resumes."""
    plans = [Plan(L2(folder, quiet=True), recipe, folder) for folder in sets.values()]
    base, means, stores, jobs = plans[0], plans[0].reduction.means, {}, []
    listed = [one for one in means if one.rank == "main" or one.name in base.reduction.requested]
    others = spread_variables([one for one in means if one not in listed])
    contents = [FEWEST, LEAST_OBSERVED, *spread_variables(listed)], others
    for layout, *rest in zip(*(plan.fine for plan in plans), strict=True):
        cubes = [find_cube(folder / layout.name) for folder in sets.values()]
        for cube, other in zip(cubes[1:], rest, strict=True):
            if layout.window != other.window or not np.array_equal(layout.bounds, other.bounds):
                raise RunError(f"{cube}: covers other pixels than the first set; finish every set")
        spread = base.in_place_of_stored(replace(layout, name=f"spread-{layout.period}.zarr", retired=()))
        of_sets = [plan.sources(spread) for plan in plans]
        sources = {slab: fingerprint([one.get(slab) for one in of_sets]) for slab in of_sets[0]}
        store = stores[spread.name] = CubeRevision(base, spread, sources, contents, digest, renew)
        for slab in filter(store.lacks, sources):
            name = "-".join(map(str, (spread.name, *slab)))
            jobs.append(Job(name, [store.cube], partial(spread_slab, store.cube, slab, cubes, means)))
    for store in stores.values():
        store.begin()
    seconds = len(jobs) * len(sets) * _SECONDS_PER_SLAB
    _run(jobs, stores, runner, Work(work) / f"spread-{digest}", "Spread", seconds)
    title = "Aerosol composition: mean and spread across refractive-index sets"
    for store in stores.values():
        store.finish({"title": title, "index_sets": " ".join(sets)})


def _run(
    jobs: list[Job], stores: dict[str, CubeRevision], runner: Runner, work: Work, label: str, seconds: float
) -> list[Any]:
    """Every job's result, in order."""
    results, failures, run = {}, [], partial(run_marked, work)
    for job, result in runner.map(run, jobs, label=label, seconds=seconds, total=len(jobs)):
        if isinstance(result, Failure):
            failures.append(f"{job.name}: {result.reason}")
            continue
        for name, checksums in result.pop("written").items():
            stores[name].listing.add(checksums)
        results[job.name] = result
    refuse_failures(failures, len(jobs), "reduction")
    runner.check()
    return [results[job.name] for job in jobs]


def _warn_of_empty_cubes(pixels: int, counts: Counter[str]) -> None:
    names = (str(flag.name).lower() for flag in Quality)
    flags = ", ".join(f"{counts[name]:,} {name}" for name in names if counts[name])
    _log.warning(
        "The cubes are empty: none of the %s pixels passed the filters of `reduce` (%s).",
        f"{pixels:,}",
        f"{flags}; see reduce.allow_flags" if flags else "none was flagged",
    )
