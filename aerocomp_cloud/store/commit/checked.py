"""The one reader of our stores. It gives what was written, or names the damage or the change."""

import json
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.store.commit.manifest import Checksums, chunk_index, page_name, page_of
from aerocomp_cloud.store.commit.metadata import ROOT, Root, damaged, read_root
from aerocomp_cloud.store.formats import format_1
from aerocomp_cloud.store.objects.checksums import problem_of
from aerocomp_cloud.store.objects.folder import DamagedStoreError, Folder


class StoreChangedError(InputError):
    """A store was replaced while it was being read."""


class Checked:
    """One version of a store. Format 1 has no manifest, and gets the checks that it allows."""

    def __init__(self, store: Folder, root: Root) -> None:
        self.store, self.root, self.kind = store, root, root.attrs.get("kind", "")
        self.pages: Checksums = (root.seal or {}).get("pages", {})
        self.page = lru_cache(maxsize=8)(self._page)
        self._stamp: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.store, self.root)

    @cached_property
    def version(self) -> str:
        return self.root.version

    def read(self, key: str) -> bytes | None:
        """An object's bytes, or None if the store is meant to have no such object."""
        content, problem = self.examine(key)
        if problem is None:
            return content
        self.refuse_if_changed()
        if key in self.root.withdrawn:
            raise DamagedStoreError(
                f"{self.store}/{key}: was damaged and is withdrawn; 'aerocomp run' makes it again"
            )
        if index := chunk_index(key):
            raise damaged(self.store / index[0], f"a chunk is damaged ({key} {problem})")
        raise damaged(self.store, f"{key} is damaged (it {problem})")

    def examine(self, key: str) -> tuple[bytes | None, str | None]:
        """An object's bytes, and what is wrong with them."""
        if self.root.seal is None:
            content = self.store.read(key)
            if (stamp := self.store.stamp(ROOT)) != self._stamp:
                self.refuse_if_changed()
                self._stamp = stamp
            chunk = chunk_index(key)
            return content, chunk and format_1.problem_of(
                self.store, self.kind, self.root.nodes, *chunk, content
            )
        expected = self.page(page_of(self.kind, key)).get(key)
        if expected is None:
            return None, None
        # In this order, because a revision's objects move from the one place to the other.
        if incoming := self.root.seal.get("incoming"):
            content = self.store.read(f"{incoming}/{key}")
            if problem_of(content, expected) is None:
                return content, None
        content = self.store.read(key)
        return content, problem_of(content, expected)

    def refuse_if_changed(self) -> None:
        now = read_root(self.store)
        if now is None or now.version != self.version:
            raise StoreChangedError(f"{self.store}: changed while it was being read; repeat the command")

    def checksums(self) -> Iterator[tuple[str, str]]:
        for page in self.pages:
            yield from self.page(page).items()

    def read_record(self, name: str, expected: str) -> bytes:
        """One of the manifest's own objects, whose checksum the root gives."""
        content = self.store.read(name)
        if problem := problem_of(content, expected):
            self.refuse_if_changed()
            raise damaged(self.store, f"its manifest is damaged ({name} {problem})")
        return content or b""

    def _page(self, page: str) -> Checksums:
        expected = self.pages.get(page)
        return json.loads(self.read_record(page_name(expected), expected)) if expected else {}


def open_checked(store: Folder) -> Checked:
    """A finished store."""
    root = read_root(store)
    if root is None:
        raise InputError(f"{store}: not a Zarr store of aerocomp-cloud")
    if root.is_partial:
        raise InputError(f"{store}: is not finished; repeat the command that was writing it")
    return Checked(store, root)
