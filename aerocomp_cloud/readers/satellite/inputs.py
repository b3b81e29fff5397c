"""What ``--input`` takes: granules, observations that were saved again or are in memory, or a run's store."""

import logging
from collections.abc import Sequence
from os import PathLike, fspath
from os.path import isdir
from typing import TYPE_CHECKING, Any, Union
from uuid import uuid4

import numpy as np

from aerocomp_cloud.common.arrays import Int64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, absolute, redact
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.geo.extent import Box, Span
from aerocomp_cloud.readers.satellite.admission import (
    Entry,
    admit,
    compact,
    listed,
    most_views,
    run_instrument,
    staged_rows,
)
from aerocomp_cloud.readers.satellite.formats.saved import describe_dataset, describe_store, is_saved_store
from aerocomp_cloud.readers.satellite.granules import list_files
from aerocomp_cloud.readers.satellite.intake import Found, recognise, stage
from aerocomp_cloud.readers.satellite.model import Granule
from aerocomp_cloud.readers.satellite.settings import IngestSettings
from aerocomp_cloud.store.layout import RECORD, without_runs
from aerocomp_cloud.store.objects.folder import Folder, patiently, reaching
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l1 import L1, l1_schema, unpack
from aerocomp_cloud.store.tables.staging import gather_all

if TYPE_CHECKING:
    import xarray as xr

Inputs = Union[Location, "xr.Dataset", Sequence[Union[Location, "xr.Dataset"]]]

_log = logging.getLogger(__name__)


def sort_inputs(inputs: Inputs, settings: IngestSettings) -> tuple[list[str | Granule], L1 | None]:
    """The inputs that stand for granules, or else the store of observations that is the only input."""
    is_one = isinstance(inputs, str | PathLike) or hasattr(inputs, "dims")
    given: list[Any] = [inputs] if is_one else list(inputs)  # type: ignore[arg-type]
    names = list(dict.fromkeys(fspath(one) for one in given if isinstance(one, str | PathLike)))
    granules: list[str | Granule] = [
        describe_dataset(one, settings) for one in given if not isinstance(one, str | PathLike)
    ]
    if "" in names:
        raise InputError("an input's name is empty")
    alone = len(names) + len(granules) == 1
    for name in names:
        folder = Folder(name)
        held = folder.names() if folder.is_local and isdir(folder.url) else set()
        is_store = folder.url.endswith(".zarr") or "zarr.json" in held
        if not (is_store or (alone and held >= {"l1.zarr", RECORD} and not _holds_its_granules(folder))):
            granules.append(name)
            continue
        with reaching(folder):
            if is_store and is_saved_store(folder):
                granules.append(describe_store(folder, settings))
            elif alone:
                return [], L1(folder)
            else:
                raise InputError(
                    f"{folder}: a store must be the only input; add granules to it with 'aerocomp ingest'"
                )
    return granules, None


def _holds_its_granules(run: Folder) -> bool:
    """Whether a run's folder was its input too. It then stands for the granules, which may have grown."""
    return bool(((run.read_json(RECORD) or {}).get("stages", {}).get("ingest") or {}).get("own_input"))


def named_files(
    inputs: Sequence[str | Granule], output: Folder | None = None
) -> tuple[list[str], list[Entry]]:
    """The files that the inputs name, apart from those that runs wrote, and the inputs that name none."""
    files: dict[str, None] = {}
    absent = []
    for given in (one for one in inputs if isinstance(one, str)):
        try:
            files |= dict.fromkeys(patiently(list_files, given))
        except InputError as error:
            absent.append({"name": redact(absolute(given)), "reason": str(error)})
    return without_runs(files, output), absent


def described(inputs: Sequence[str | Granule]) -> list[Found]:
    """The inputs that are no files, and need no recognising."""
    return [Found(one, one.identity) for one in inputs if isinstance(one, Granule)]


def ingest_in_memory(
    inputs: Sequence[str | Granule], settings: IngestSettings, region: Box | None, span: Span
) -> tuple[Observations, Int64, list[Entry]]:
    """The rows that ingest would store, the granule of each, and the granules. Bad inputs are logged."""
    files, set_aside = named_files(inputs)
    recognised = [*described(inputs), *recognise(settings, files)]
    set_aside += [{"reason": one} for one in recognised if isinstance(one, str)]
    found = {one.stamp: one for one in recognised if isinstance(one, Found)}
    work = Work(f"memory://aerocomp-{uuid4().hex}")
    try:
        staged = [compact(stage(settings, region, span, work, one)) for one in found.values()]
        set_aside += [entry for entry in staged if "reason" in entry]
        usable = [entry for entry in staged if "reason" not in entry]
        instrument = run_instrument(usable)
        fresh, unfit, skipped = admit(usable, instrument, None, work)
        set_aside += unfit
        if not fresh:
            raise InputError(listed("no usable input", [*set_aside, *skipped.values()]))
        schema = l1_schema(instrument, most_views(fresh))
        parts, pieces = staged_rows(fresh)
        pixels = unpack(gather_all(work, pieces, parts, schema), instrument)
    finally:
        work.remove()
    for entry in set_aside:
        _log.warning("Set aside: %s", entry["reason"])
    for entry in fresh:
        for warning in entry["warnings"]:
            _log.warning("%s: %s", entry["name"], warning)
    return pixels, np.repeat(pieces["source"], pieces["count"]).astype(np.int64), fresh
