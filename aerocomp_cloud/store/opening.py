"""Any Zarr folder as a store for zarr or xarray to read."""

from typing import Any

from aerocomp_cloud.common.files import filesystem
from aerocomp_cloud.store.commit.checked import Checked
from aerocomp_cloud.store.commit.metadata import read_root
from aerocomp_cloud.store.freshness import note_staleness
from aerocomp_cloud.store.objects.folder import Folder


def zarr_store(folder: Folder) -> Any:
    """One of our own stores is checked as it is read."""
    from zarr.storage import FsspecStore, LocalStore

    from aerocomp_cloud.store.commit.adapter import CheckedStore

    if (root := read_root(folder)) and root.is_ours:
        note_staleness(folder, root.attrs)
        return CheckedStore(Checked(folder, root))
    if folder.is_local:
        return LocalStore(folder.url, read_only=True)
    fs, path = filesystem(folder.url)
    return FsspecStore.from_mapper(fs.get_mapper(path), read_only=True)
