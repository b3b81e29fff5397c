"""Writing a store, or some pieces of one, so that our readers see the old version or the new.

A new store is written in place, under a root that says ``partial``. A revision of a finished store goes to
``manifest/incoming-<digest>/``. One write of the root then commits it, and `settle` moves it into place.
"""

import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from aerocomp_cloud.common.errors import RunError
from aerocomp_cloud.store.commit.checked import Checked
from aerocomp_cloud.store.commit.manifest import (
    SOURCES,
    Checksums,
    Listing,
    chunk_index,
    page_name,
    page_of,
    spare_name,
)
from aerocomp_cloud.store.commit.metadata import (
    GROUP,
    MANIFEST,
    ROOT,
    SPARE_ROOT,
    Nodes,
    Root,
    as_json,
    read_root,
)
from aerocomp_cloud.store.formats import format_1
from aerocomp_cloud.store.objects.checksums import checksum, fingerprint, problem_of, size_of
from aerocomp_cloud.store.objects.folder import Folder, patiently_as_a_whole

LEASE_SECONDS = 10.0
"""How long a task goes on writing in place before it looks again whether it may."""
_INCOMING = re.compile(r"incoming-[0-9a-f]{20}")
_NAMED_BY_CONTENT = re.compile(
    rf"{MANIFEST}/((page|spare)-[0-9a-f]{{8}}-\d+|{_INCOMING.pattern}/.*)|coverage/[0-9a-f]{{20}}\.(npz|json)"
)
_LOCAL_DRAFT = re.compile(r"(.*/)?\.[^/]+\.[0-9a-f]{32}\.partial")
_SETTLED = ("pages", "spared", "objects", "bytes", "withdrawn")


@dataclass
class Draft:
    """Where tasks write a revision's objects. If ``only`` is given, they write no others."""

    store: Folder
    digest: str
    in_place: bool
    only: frozenset[str] | None = None
    beyond: str | None = None
    """The version of a finished table past whose end it writes in place."""
    _checked: float = field(default=0.0, init=False, compare=False)

    @property
    def folder(self) -> Folder:
        return self.store if self.in_place else self.store / f"{MANIFEST}/incoming-{self.digest}"

    def wants(self, key: str) -> bool:
        return self.only is None or key in self.only

    def write(self, objects: Iterable[tuple[str, bytes]]) -> Checksums:
        folder = self.folder

        def write(key: str, content: bytes) -> tuple[str, str]:
            self._check_writer()
            if not self.in_place:
                folder.write(key, content)
            # A client repeats a request for minutes, so only the server can stop one that is late.
            elif not folder.create(key, content) and folder.read(key) != content:
                self._checked = 0.0
                self._check_writer()
                folder.write(key, content)
            return key, checksum(content)

        self._check_writer()  # Once here, or every thread would ask.
        wanted = (named for named in objects if self.wants(named[0]))
        return dict(folder.each(lambda named: patiently_as_a_whole(lambda: write(*named)), wanted))

    def _check_writer(self) -> None:
        """Stop a task that was cut off, or whose driver was replaced, from writing into a later store."""
        now = time.time()  # Unlike the monotonic clock, it goes on while a machine is suspended.
        if not self.in_place or abs(now - self._checked) < LEASE_SECONDS:
            return
        root = read_root(self.store)
        if not root or not (root.version == self.beyond or (root.seal or {}).get("writing") == self.digest):
            raise RunError(f"{self.store}: another driver has taken over this store, or it is finished")
        self._checked = now

    def holds(self, checksums: Mapping[str, str]) -> bool:
        """Whether what a task wrote for an earlier driver is still there, unharmed."""
        folder = self.folder
        return not any(folder.each(lambda key: problem_of(folder.read(key), checksums[key]), checksums))


class Revision:
    """The driver's side of writing a store. Making one again with the same digest resumes it.

    With ``patch``, objects that are not written again stay. ``only`` makes it a patch of just those objects.
    """

    def __init__(
        self, store: Folder, digest: str, *, patch: bool = False, only: Iterable[str] | None = None
    ) -> None:
        self.store, self.old = store, settle(store)
        self.patch, keys = patch or only is not None, None if only is None else frozenset(only)
        attrs = self.old.attrs if self.old else {"status": "partial"}
        in_place = attrs.get("status") == "partial" and not format_1.is_growing(attrs)
        self.draft = Draft(store, fingerprint(digest, keys and sorted(keys)), in_place, keys)

    def begin(self, attrs: Mapping[str, Any], arrays: Iterable[str]) -> None:
        """Mark a new store as partial. A finished one stays as it is."""
        if self.draft.in_place and not (
            self.old and (self.old.seal or {}).get("writing") == self.draft.digest
        ):
            seal = {"writing": self.draft.digest, "retired": sorted({*arrays, *_arrays(self.old)})}
            unfinished = {key: value for key, value in attrs.items() if key != "pixels"}
            self.old = Root(unfinished | {"status": "partial"}, {}, seal)
            _write_root(self.store, self.old)

    def commit(
        self,
        attrs: Mapping[str, Any],
        nodes: Nodes,
        listing: Listing,
        small: Mapping[str, bytes] | None = None,
        dropped: Iterable[str] = (),
    ) -> None:
        """Make the revision the store. ``small`` objects are written twice. A patch loses ``dropped``."""
        store, dropped, old = self.store, set(dropped), self.old
        base = Checked(store, old) if self.patch and old else None
        kept = (base.root.seal or {}) if base else {}
        pages, objects, size = dict(kept.get("pages", {})), kept.get("objects", 0), kept.get("bytes", 0)
        written = self.draft.write(small.items()) if small else {}
        listing.add(written)
        for key, one in written.items():
            store.write(spare_name(one), (small or {})[key])
        spared = {key: one for key, one in kept.get("spared", {}).items() if key not in dropped} | written
        withdrawn = set(kept.get("withdrawn", ())) - dropped
        for page, checksums in _pages(listing, dropped):
            before = base.page(page) if base else {}
            withdrawn -= checksums.keys()
            after = {key: one for key, one in before.items() if key not in dropped} | checksums
            objects += len(after) - len(before)
            size += sum(map(size_of, after.values())) - sum(map(size_of, before.values()))
            if not after:
                pages.pop(page, None)
                continue
            content = as_json(dict(sorted(after.items())))
            pages[page] = checksum(content)
            store.write(page_name(pages[page]), content)
            store.write(spare_name(pages[page]), content)
        seal = {
            "pages": dict(sorted(pages.items(), key=lambda item: int(item[0]))),
            "spared": dict(sorted(spared.items())),
            "objects": objects,
            "bytes": size,
            **({"withdrawn": sorted(withdrawn)} if withdrawn else {}),
            "incoming": f"{MANIFEST}/incoming-{self.draft.digest}",
        }
        if base:
            seal["dropped"] = sorted(dropped | (twins(base.root).keys() - twins(Root({}, {}, seal)).keys()))
        else:
            seal["retired"] = _arrays(old)
        root = Root({key: value for key, value in attrs.items() if value is not None}, nodes, seal)
        if not self.draft.in_place:
            _write_root(store, root)
        _settle(store, root)


def _pages(listing: Listing, dropped: set[str]) -> Iterator[tuple[str, Checksums]]:
    others = {page_of(listing.kind, key) for key in dropped}
    for page, checksums in listing.pages():
        others.discard(page)
        yield page, checksums
    yield from ((page, {}) for page in sorted(others))


def twins(root: Root) -> Checksums:
    """The objects that a store keeps twice, and their second copies: the two have one checksum."""
    seal = root.seal or {}
    first = {page_name(one): one for one in seal.get("pages", {}).values()} | seal.get("spared", {})
    return first | {spare_name(one): one for one in first.values()}


def documents(root: Root) -> dict[str, bytes]:
    """The metadata beside each array and group, for readers that do not use the root's copy of it."""
    return {f"{name}/{ROOT}": as_json(node) for name, node in (root.nodes | {MANIFEST: GROUP}).items()}


def settle(store: Folder) -> Root | None:
    """Finish a revision that was committed by a driver that died. Returns the store's root."""
    root = read_root(store)
    return _settle(store, root) if root and root.seal and "incoming" in root.seal else root


def _settle(store: Folder, root: Root) -> Root:
    seal, checked = root.seal or {}, Checked(store, root)
    incoming, metadata, copies = seal["incoming"], documents(root), twins(root)

    def is_listed(key: str) -> bool:
        return key in checked.page(page_of(checked.kind, key))

    def by_page(keys: Iterable[str]) -> list[str]:
        return sorted(keys, key=lambda key: page_of(checked.kind, key))

    def describe(key: str) -> None:
        # Most revisions leave the shapes alone. A new store, which has nothing to move, is not asked.
        if not moving or store.read(key) != metadata[key]:
            store.write(key, metadata[key])

    moving = list(filter(is_listed, by_page((store / incoming).walk())))
    store.each(lambda key: store.move(f"{incoming}/{key}", key), moving)
    store.each(describe, metadata)
    if "dropped" in seal:
        store.delete(seal["dropped"])
        store.remove(incoming)
    else:
        ours = filter(_written_by_us({*root.nodes, *seal["retired"]}), store.walk())
        store.delete(
            [key for key in by_page(ours) if not (key in metadata or key in copies or is_listed(key))]
        )
    settled = replace(root, seal={key: seal[key] for key in _SETTLED if key in seal})
    _write_root(store, settled)
    return settled


def abandon_drafts(store: Folder) -> None:
    """Delete revisions that were begun and then not wanted."""
    settle(store)
    for name in filter(_INCOMING.fullmatch, (store / MANIFEST).names()):
        store.remove(f"{MANIFEST}/{name}")


def withdraw(store: Folder, root: Root, keys: Iterable[str]) -> None:
    """Leave some objects for the next run to make again."""
    seal = (root.seal or {}) | {"withdrawn": sorted({*root.withdrawn, *keys})}
    _write_root(store, replace(root, seal=seal))


def withdraw_all(store: Folder, root: Root) -> None:
    """Leave the whole store for the next run to make again. Its chunks stay until then."""
    attrs = {key: value for key, value in root.attrs.items() if key not in ("pixels", "writing")}
    if attrs.get("kind") == "l1" and root.attrs.get(
        "pixels"
    ):  # Ingest must not replace them by fewer unasked.
        attrs["withdrawn_pixels"] = root.attrs["pixels"]
    _write_root(store, Root(attrs | {"status": "partial"}, {}, {"retired": _arrays(root)}))


def remove_store(store: Folder) -> None:
    """Delete what the store's own root lists. Anything else in its folder stays."""
    root = read_root(store)
    if root is None or not root.is_ours:
        return
    withdraw_all(store, root)
    store.delete(list(filter(_written_by_us({*_arrays(root), MANIFEST, "coverage"}), store.walk())))
    store.delete([ROOT])


def seal_store(store: Folder) -> None:
    """Give a manifest to a small store that xarray has written and consolidated."""
    root = Root.parse(store.read(ROOT) or b"")
    listing = Listing(root.attrs.get("kind", ""))
    listing.add({key: checksum(store.read(key) or b"") for key in store.walk() if chunk_index(key)})
    Revision(store, listing.digest()).commit(root.attrs, root.nodes, listing)


def _arrays(root: Root | None) -> list[str]:
    return sorted({*root.nodes, *(root.seal or {}).get("retired", ())}) if root else []


def _written_by_us(arrays: set[str]) -> Callable[[str], bool]:
    def is_ours(key: str) -> bool:
        folder, _, name = key.rpartition("/")
        if (folder if name == ROOT else (chunk_index(key) or ("", []))[0]) in arrays:
            return True
        return key == SOURCES or bool(_NAMED_BY_CONTENT.fullmatch(key) or _LOCAL_DRAFT.fullmatch(key))

    return is_ours


def _write_root(store: Folder, root: Root) -> None:
    """The spare comes first, so it is never the older one. A partial store has nothing to restore."""
    content = root.document()
    if root.is_partial:
        store.write(ROOT, content)
        store.delete([SPARE_ROOT])
    else:
        store.write(SPARE_ROOT, content)
        store.write(ROOT, content)
