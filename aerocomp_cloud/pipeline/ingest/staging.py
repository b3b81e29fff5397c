"""Ingest's first pass on the cluster: recognise files, and stage their granules' rows."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from aerocomp_cloud import __version__
from aerocomp_cloud.common.errors import RunError
from aerocomp_cloud.common.files import redact
from aerocomp_cloud.common.servers import connection_limit, is_on_a_server
from aerocomp_cloud.pipeline.runtime.cluster import Failure, Runner
from aerocomp_cloud.pipeline.runtime.ledger import Ledger
from aerocomp_cloud.pipeline.runtime.resume import stage_settings
from aerocomp_cloud.readers.satellite.admission import Entry, compact, listed, parts_of
from aerocomp_cloud.readers.satellite.intake import Found, recognise, stage
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.work import Work

PIXELS_PER_SECOND = 1e5
_FILES_PER_TASK = 16


def staging_folder(ledger: Ledger, recipe: Recipe) -> Work:
    return ledger.work("ingest") / fingerprint(stage_settings(recipe, "ingest"), __version__)


def _at_once(urls: Iterable[str]) -> int | None:
    """An archive's server turns away a whole cluster. A disk or a bucket does not."""
    return connection_limit() if any(map(is_on_a_server, urls)) else None


def recognise_all(
    files: list[str], recipe: Recipe, runner: Runner, set_aside: list[Entry]
) -> dict[str, Found]:
    """The granules by stamp. The two files of a CNES product give one."""
    batches = [files[first : first + _FILES_PER_TASK] for first in range(0, len(files), _FILES_PER_TASK)]
    found = {}
    results = runner.map(
        partial(recognise, recipe.ingest),
        batches,
        label="Recognise files" * (len(batches) > 1),
        seconds=sum(0.03 if "://" in url else 0.005 for url in files),
        total=len(batches),
        at_once=_at_once(files),
    )
    for urls, result in results:
        if isinstance(result, Failure):
            raise RunError(f"{urls[0]}: could not be examined: {result.reason}")
        for url, one in zip(urls, result, strict=True):
            if isinstance(one, Found):
                found[one.stamp] = one
            elif all(entry["reason"] != one for entry in set_aside):
                set_aside.append({"name": redact(url), "stamp": "", "reason": one})
    return found


def stage_all(wanted: list[Found], recipe: Recipe, work: Work, runner: Runner) -> Iterator[Entry]:
    """Each granule's marker, from an interrupted run or from a new task."""
    names, parts, done = (work / "granules").names(), (work / "rows").sizes(), set()
    with ThreadPoolExecutor(8) as pool:
        stored = (f"granules/{one.stamp}" for one in wanted if one.stamp in names)
        for marker in pool.map(lambda name: compact(work.read_json(name)), stored):
            if marker and all(parts.get(part.name) == size for part, size in parts_of(marker)):
                done.add(marker["stamp"])
                yield marker
    waiting = [one for one in wanted if one.stamp not in done]
    waiting.sort(key=lambda one: -(one.granule.pixels or 0))
    results = runner.map(
        partial(stage, recipe.ingest, recipe.region, recipe.period.span, work),
        waiting,
        label="Ingest",
        seconds=sum(0.02 + (one.granule.pixels or 0) / PIXELS_PER_SECOND for one in waiting),
        total=sum(one.granule.pixels or 1 for one in waiting),
        pixels=lambda one: one.granule.pixels or 1,
        at_once=_at_once(url for one in waiting for url in one.granule.urls),
    )
    failures = []
    for one, result in results:
        if isinstance(result, Failure):
            failures.append({"reason": f"{one.granule.name}: {result.reason}"})
        else:
            yield compact(result)
    if failures:
        heading = "ingest failed, through no fault of the files; repeat the command to resume"
        raise RunError(listed(heading, failures))
