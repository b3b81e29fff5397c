"""Finding a store's damaged objects, saying where and when they lie, and mending those that can be."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from math import ceil
from typing import Any

import numpy as np

from aerocomp_cloud.store.commit.adapter import open_group
from aerocomp_cloud.store.commit.checked import Checked
from aerocomp_cloud.store.commit.manifest import chunk_index, page_of
from aerocomp_cloud.store.commit.metadata import ROOT, SPARE_ROOT, Root, chunk_shape, read_root
from aerocomp_cloud.store.commit.revision import documents, twins
from aerocomp_cloud.store.objects.checksums import checksum, problem_of, size_of
from aerocomp_cloud.store.objects.folder import DamagedStoreError, Folder
from aerocomp_cloud.store.tables.table import BLOCKS, Table

Problems = dict[str, str]
"""What is wrong with each damaged object, by its name in its store."""

GLANCE_OBJECTS = 20_000
GLANCE_BYTES = 2**26
STRAY = "is not in the manifest"


def examine(checked: Checked, keys: Iterable[str]) -> tuple[Problems, int, int]:
    """The problems of some objects, and the objects and bytes that were read. None is kept in memory."""

    def one(key: str) -> tuple[str, str | None, int]:
        content, problem = checked.examine(key)
        return key, problem, len(content or b"")

    found = checked.store.each(one, keys)
    problems = {key: problem for key, problem, _ in found if problem}
    if problems:
        checked.refuse_if_changed()
    return problems, sum(size > 0 for *_, size in found), sum(size for *_, size in found)


def examine_records(store: Folder, root: Root) -> Problems:
    """The problems of the manifest, of the spare copies and of the arrays' own metadata."""
    if root.seal is None:
        kind, coverage = root.attrs["kind"], f"coverage/{root.attrs['fingerprint']}"
        problems = {f"{name}/{ROOT}": "is missing" for name in root.nodes if not (store / name).read(ROOT)}
        if kind != "l3":
            try:
                Table(store, kind, quiet=True).pieces  # noqa: B018
            except DamagedStoreError:
                problems[f"{coverage}.npz"] = "cannot be decoded"
        if kind == "l1" and not store.read_json(f"{coverage}.json"):
            problems[f"{coverage}.json"] = "cannot be decoded"
        return problems
    expected = twins(root) | {key: checksum(content) for key, content in documents(root).items()}
    found = store.each(lambda key: (key, problem_of(store.read(key), expected[key])), expected)
    problems = {key: problem for key, problem in found if problem}
    if spare_root(store) is None:
        problems[SPARE_ROOT] = "is missing or does not match its checksum"
    return problems


def strays(checked: Checked) -> Problems:
    """Chunks of a cube that should be empty. We ignore them, but plain xarray would take them for data."""
    if checked.kind != "l3" or checked.root.seal is None or not checked.store.is_listable:
        return {}
    keys = (f"{name}/{key}" for name in checked.root.nodes for key in (checked.store / name).walk())
    chunks = sorted((page_of("l3", key), key) for key in keys if chunk_index(key))
    return {key: STRAY for page, key in chunks if key not in checked.page(page)}


def spare_root(store: Folder) -> Root | None:
    with suppress(ValueError):
        if (root := Root.parse(store.read(SPARE_ROOT) or b"")).seal is not None:
            return root
    return None


def restore(store: Folder, root: Root, keys: Iterable[str]) -> set[str]:
    """Write again those of some objects of which the store has a second copy. Returns their names."""
    copies, known, restored = twins(root), documents(root) | {SPARE_ROOT: root.document()}, set()
    for key in keys:
        others = (store.read(name) for name, one in copies.items() if one == copies.get(key))
        content = known.get(key) or next((one for one in others if not problem_of(one, copies[key])), None)
        if content is not None:
            store.write(key, content)
            restored.add(key)
    return restored


def glance(store: Folder) -> str | None:
    """The first damage that is cheap to see. A small store is listed; a very small one on disk is read."""
    root = read_root(store) if store.is_listable else None
    seal = (root and root.seal) or {}
    if not root or not 0 < seal.get("objects", 0) <= GLANCE_OBJECTS or "incoming" in seal:
        return None
    checked, withdrawn = Checked(store, root), set(root.withdrawn)
    try:
        keys = {key: one for key, one in checked.checksums() if key not in withdrawn}
        if not (store.is_local and seal["bytes"] <= GLANCE_BYTES):
            sizes = store.walk()
            keys = {key: one for key, one in keys.items() if sizes.get(key) != size_of(one)}
        for key in keys:
            checked.read(key)
    except DamagedStoreError as error:
        return str(error)
    return None


def whereabouts(checked: Checked, keys: Iterable[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The ``bbox``, ``start`` and ``end`` of what some chunks hold, as far as the store can still tell."""
    place: Any = None
    with suppress(DamagedStoreError):
        if checked.kind in ("l1", "l2"):
            place = Table(checked.store, checked.kind, quiet=True)
    for key in keys:
        name, index = chunk_index(key) or ("", [])
        dims, found = checked.root.nodes.get(name, {}).get("dimension_names", ()), {}
        with suppress(DamagedStoreError):
            if place and "pixel" in dims:
                found = _in_table(place, key)
            elif checked.kind == "l3" and list(dims[-3:]) == ["time", "lat", "lon"]:
                found = _in_cube(checked, name, index[-3:])
        yield key, found


def _in_table(table: Table, key: str) -> dict[str, Any]:
    pieces = table.pieces[table.pieces_in([key])]
    boxes, days = BLOCKS.boxes(np.unique(pieces["block"])), pieces["day"].astype("datetime64[D]")
    return _extent([*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0)], days.min(), days.max())


def _in_cube(checked: Checked, name: str, index: list[int]) -> dict[str, Any]:
    cube, chunk, edges = open_group(checked), chunk_shape(checked.root.nodes[name]), []
    for axis, at, size in zip(("time", "lat", "lon"), index, chunk[-3:], strict=True):
        attrs = cube[axis].attrs
        bounds = cube[attrs.get("bounds") or attrs["climatology"]][at * size : (at + 1) * size]
        if not bounds.size:
            return {}
        edges.append((bounds.min(), bounds.max()))
    (start, end), (south, north), (west, east) = edges
    epoch = np.datetime64(cube["time"].attrs["units"].split()[2], "D")
    first, last = (epoch + np.timedelta64(day, "D") for day in (int(start), ceil(end) - 1))
    return _extent([west, south, east, north], first, last)


def _extent(box: list[Any], start: Any, end: Any) -> dict[str, Any]:
    return {"bbox": [round(float(edge), 2) for edge in box], "start": str(start), "end": str(end)}
