"""The checking reader as a store for zarr and xarray.

A cube's details are shown as if each were an array of the root. They are stored as the maps of one array,
which keeps them out of the root's listing and, in a small cube, makes them one object.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from functools import lru_cache
from math import prod
from typing import Any

import zarr
from isal import igzip
from zarr.abc.store import Store
from zarr.storage import MemoryStore

from aerocomp_cloud.store.commit.checked import Checked
from aerocomp_cloud.store.commit.manifest import chunk_index
from aerocomp_cloud.store.commit.metadata import ROOT, Root, as_json, chunk_shape

DETAILS = "details"
MAPS = f"{DETAILS}/maps"


class CheckedStore(Store):
    """Read only. All metadata comes from the root that was checked on opening."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, checked: Checked) -> None:
        super().__init__(read_only=True)
        self.checked, self.nodes = checked, dict(checked.root.nodes)
        self._decoded = lru_cache(maxsize=8)(self._decode)
        self.details: dict[str, Any] = {}
        if stack := self.nodes.pop(MAPS, {}):
            self.details = stack["attributes"]["variables"]
            del self.nodes[DETAILS]
        for name, detail in self.details.items():
            bands = self.nodes["wavelength"]["shape"] if detail["spectral"] else []
            chunk = [1] * len(bands) + chunk_shape(stack)[1:]
            self.nodes[name] = stack | {
                "shape": bands + stack["shape"][1:],
                "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
                "codecs": stack["codecs"][:1],
                "dimension_names": ["wavelength"] * len(bands) + stack["dimension_names"][1:],
                "attributes": detail["attributes"],
            }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and other.checked is self.checked

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedStore, (self.checked,)

    def _read(self, key: str) -> bytes | None:
        if key == ROOT:
            return Root(self.checked.root.attrs, self.nodes).document()
        if node := self.nodes.get(key.removesuffix(f"/{ROOT}")):
            return as_json(node)
        name, index = chunk_index(key) or ("", [])
        if name not in self.details:
            return self.checked.read(key) if name else None
        depth, *slab = chunk_shape(self.checked.root.nodes[MAPS])
        chunk, place = divmod(self.details[name]["map"] + sum(index[:-3]), depth)
        maps, size = self._decoded("/".join(map(str, (MAPS, "c", chunk, *index[-3:])))), 4 * prod(slab)
        return maps and maps[place * size : (place + 1) * size]

    def _decode(self, key: str) -> bytes | None:
        content = self.checked.read(key)
        return content and igzip.decompress(content)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        """Only a whole object can be checked, so a range is cut from that."""
        content = await asyncio.to_thread(self._read, key)
        whole = {} if content is None else {key: prototype.buffer.from_bytes(content)}
        return await MemoryStore(whole).get(key, prototype, byte_range)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._read, key) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in [ROOT] if prefix.strip("/") else [ROOT, *self.nodes]:
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for key in self.list():
            if key.startswith(prefix):
                yield key

    async def list(self) -> AsyncIterator[str]:
        for key in (ROOT, *(f"{name}/{ROOT}" for name in self.nodes)):
            yield key
        for key, _ in self.checked.checksums():
            yield key


def open_group(checked: Checked) -> Any:
    return zarr.open_group(CheckedStore(checked), mode="r", zarr_format=3, use_consolidated=True)
