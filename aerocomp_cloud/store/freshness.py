"""Whether a result is older than what it was made from, which is said wherever it is read."""

import logging
from collections.abc import Mapping
from typing import Any

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.formats import format_1
from aerocomp_cloud.store.layout import recorded
from aerocomp_cloud.store.objects.folder import Folder

_log = logging.getLogger(__name__)


def observations_of(run: Folder) -> Folder:
    """A run's own ``l1.zarr``, or the one that it borrows."""
    return Folder(recorded(run, "ingest", "l1") or run / "l1.zarr")


def behind_observations(l2: Mapping[str, Any], l1: Mapping[str, Any]) -> str | None:
    """Why an L2 store with these attributes does not cover an L1 store, if it does not."""
    if not l1.get("pixels") or l2.get("l1_fingerprint") in (None, l1.get("fingerprint")):
        return None
    if l2.get("lineage") == l1.get("lineage"):
        return "granules were added after l2.zarr was made"
    return "the observations were replaced after l2.zarr was made"


def behind_pixels(cube: Mapping[str, Any], l2: Mapping[str, Any]) -> str | None:
    """The same for a cube and an L2 store."""
    source = cube.get("l2_fingerprint") or format_1.source_of_cube(cube)
    if not source or l2.get("status", "partial") == "partial" or source == l2.get("fingerprint"):
        return None
    return "l2.zarr was made again after the cubes"


def staleness(store: Folder, attrs: Mapping[str, Any]) -> str | None:
    """Why a store is out of date. One that was copied away from its run has nothing to be compared with."""
    if attrs.get("kind") not in ("l2", "l3"):
        return None
    run = store.resolved().parent
    try:
        l2 = attrs if attrs["kind"] == "l2" else read_attrs(run / "l2.zarr") or {}
        if attrs["kind"] == "l3" and (why := behind_pixels(attrs, l2)):
            return why
        return behind_observations(l2, read_attrs(observations_of(run)) or {})
    except (InputError, PermissionError):  # The inputs' own readers name their damage.
        return None


def note_staleness(store: Folder, attrs: Mapping[str, Any]) -> None:
    if why := staleness(store, attrs):
        remedy = "'aerocomp run'" + ", and then 'aerocomp effects'," * store.name.startswith("effects-")
        _log.warning("%s is out of date: %s. %s brings it up to date.", store, why, remedy)
