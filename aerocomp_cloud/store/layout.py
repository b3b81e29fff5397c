"""The names in a run's folder. Patterns serve to find and to skip; what is deleted, a record must list."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.store.commit.metadata import ROOT
from aerocomp_cloud.store.objects.folder import Folder

RECORD = "aerocomp-run.json"
"""The file that marks a run's folder."""
WORK = "aerocomp-work"
REPORT = "report.html"
INDEX = "index.html"
VIEWER = "aerocomp-viewer"
PUBLICATION = "aerocomp-publication.json"
"""The file that marks a published version."""
SUMS = "SHA256SUMS"
CITATION = "CITATION.cff"
CUBE = re.compile(r"(l3|spread|effects)-[-.\w]+\.zarr")
_PRODUCT = re.compile(
    rf"/(l[12]\.zarr/|{CUBE.pattern}/|stac/{CUBE.pattern.removesuffix('zarr')}json$"
    rf"|{VIEWER}/|(report|index)\.html$|collection\.json$)"
)


def without_runs(files: Iterable[str], output: Folder | None = None) -> list[str]:
    """The files, less those that any run wrote: an output may lie inside an input folder."""

    @cache
    def is_run(url: str) -> bool:
        return (output is not None and output.is_same(Folder(url))) or Folder(url).read(RECORD) is not None

    def is_written(url: str) -> bool:
        if url.endswith(f"/{RECORD}") or f"/{WORK}/" in url:
            return True
        return any(is_run(url[: found.start()] or "/") for found in _PRODUCT.finditer(url))

    return [url for url in files if "::" in url or not is_written(url)]


def recorded(run: Folder, stage: str, key: str) -> Any:
    """An entry of a run's record, unchecked; an empty list if there is none."""
    record = run.read_json(RECORD)
    return record.get("stages", {}).get(stage, {}).get(key, []) if isinstance(record, dict) else []


def names_in(run: Folder) -> set[str]:
    """What a run's folder holds. Where nothing can be listed, what its record implies is asked for."""
    if run.is_listable:
        return run.names()
    cubes = [name for key in ("stores", "spread_stores", "owned") for name in recorded(run, "reduce", key)]
    cubes += recorded(run, "effects", "stores")
    marks = {name: f"{name}/{ROOT}" for name in ("l1.zarr", "l2.zarr", *cubes)}
    return {name for name in (*marks, RECORD, REPORT, ROOT, PUBLICATION) if run.stamp(marks.get(name, name))}


def sets_in(run: Folder) -> list[str]:
    """The names of a run's index sets."""
    return sorted((run / "sets").names() if run.is_listable else recorded(run, "retrieve", "index_sets"))


def refuse_published(place: Folder) -> None:
    """Raise if writing to a folder would change a published version."""
    folder = place.resolved()
    while folder.url != "/" and not folder.url.endswith((":", ":/")):
        with suppress(PermissionError):  # One's rights may end below the top of a bucket.
            if folder.read(PUBLICATION) is not None:
                raise InputError(f"{folder}: is a published version, which nothing changes; write elsewhere")
        folder = folder.parent
