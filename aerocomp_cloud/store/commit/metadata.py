"""A store's root: its kind, format, recipe and code version, whether it is finished, and its seal.

The seal names the pages of the manifest and holds the root's own checksum. It is the attributes of the
child group ``manifest`` in the consolidated metadata, so that a copy which xarray saves has none.
"""

import json
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from aerocomp_cloud import __version__
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.store.formats import format_1
from aerocomp_cloud.store.objects.checksums import OWN_CHECKSUM, fingerprint, signed, unsigned
from aerocomp_cloud.store.objects.folder import DamagedStoreError, Folder

FORMAT_VERSION = 3
ROOT = "zarr.json"
MANIFEST = "manifest"
SPARE_ROOT = f"{MANIFEST}/spare.{ROOT}"
GROUP: dict[str, Any] = {"attributes": {}, "zarr_format": 3, "node_type": "group"}

Nodes = dict[str, dict[str, Any]]
"""The metadata of a store's arrays and groups, by name."""


def as_json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def store_attrs(kind: str, title: str, recipe: dict[str, Any], digest: str) -> dict[str, Any]:
    """The root attributes of a new store."""
    return {
        "Conventions": "CF-1.11",
        "title": title,
        "source": f"aerocomp-cloud {__version__}",
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "code_version": __version__,
        "recipe": json.dumps(recipe),
        "fingerprint": digest,
        "status": "partial",
    }


@dataclass(frozen=True)
class Root:
    attrs: dict[str, Any]
    nodes: Nodes
    seal: dict[str, Any] | None = None
    """``pages`` and ``spared`` give checksums, and ``objects`` and ``bytes`` the size of the store.

    Until it is settled, a store has ``writing``, ``incoming`` or ``withdrawn``, and names the arrays that it
    may still have to delete as ``retired``.
    """

    @property
    def is_ours(self) -> bool:
        """Whether this package wrote the store. xarray's copies keep the attributes, but add fill values."""
        return self.seal is not None or format_1.is_ours(self.attrs, self.nodes)

    @property
    def is_partial(self) -> bool:
        return self.attrs.get("status") == "partial"

    @property
    def withdrawn(self) -> list[str]:
        """The objects that a repair has left for the next run to make again."""
        return (self.seal or {}).get("withdrawn", [])

    @property
    def version(self) -> str:
        """It changes whenever anything that a reader sees does."""
        content = self.seal.get("pages") if self.seal else self.nodes
        return fingerprint(self.attrs, content)

    def document(self) -> bytes:
        attrs, seal, nodes = dict(self.attrs), dict(self.seal or {}), dict(sorted(self.nodes.items()))
        if "status" in attrs and (seal.get("incoming") or seal.get("withdrawn")):
            # Readers that do not check must keep away. Ours know which pieces are good.
            seal["status"], attrs["status"] = attrs["status"], "partial"
        if self.seal is not None:
            nodes[MANIFEST] = GROUP | {"attributes": unsigned(seal)}
        gathered = {"kind": "inline", "must_understand": False, "metadata": nodes}
        document = as_json(GROUP | {"attributes": attrs, "consolidated_metadata": gathered})
        return document if self.seal is None else signed(document)

    @classmethod
    def parse(cls, content: bytes) -> "Root":
        """Raises `ValueError` if the bytes are not what was written."""
        try:
            document = json.loads(content)
            attrs = dict(document.get("attributes", {}))
            nodes = dict((document.get("consolidated_metadata") or {}).get("metadata", {}))
            is_sealed = MANIFEST in nodes and "code_version" in attrs
            seal = nodes.pop(MANIFEST)["attributes"] if is_sealed else None
        except (ValueError, TypeError, AttributeError, KeyError):
            raise ValueError("is not valid") from None
        if (seal is not None or OWN_CHECKSUM in content) and signed(content) != content:
            raise ValueError("does not match its checksum")
        if seal is not None:
            del seal["own_checksum"]
            if "status" in seal:
                attrs["status"] = seal.pop("status")
        return cls(attrs, nodes, seal)


def damaged(place: Folder | str, problem: str) -> DamagedStoreError:
    return DamagedStoreError(
        f"{place}: {problem}. It was harmed, or changed by another program. "
        "'aerocomp verify --repair' on the run's folder lets the next run make it again"
    )


def read_root(store: Folder) -> Root | None:
    """The checked root of a Zarr 3 store, or None if there is no store. It takes one request."""
    content = store.read(ROOT)
    if content is None:
        marks = (f"{MANIFEST}/{ROOT}", f"coverage/{ROOT}") if store.url.endswith(".zarr") else ()
        if any(store.read(mark) is not None for mark in marks):
            raise damaged(store, f"its {ROOT} is damaged (it is missing)")
        return None
    later = _later_format(content)
    try:
        root = _parsed(content)
    except ValueError as error:
        if later and _later_format(store.read(SPARE_ROOT) or b""):
            raise InputError(f"{store}: {later}") from None
        hint = f"; unless it {later}" if later else ""
        raise damaged(store, f"its {ROOT} is damaged (it {error}{hint})") from None
    if later:
        raise InputError(f"{store}: {later}")
    needs_seal = root.attrs.get("format_version") in range(2, FORMAT_VERSION + 1)
    if root.seal is None and needs_seal and store.read(SPARE_ROOT) is not None:
        raise damaged(store, f"its {ROOT} is damaged (it has lost its seal)")
    return Root(deepcopy(root.attrs), root.nodes, deepcopy(root.seal))


_parsed = lru_cache(maxsize=16)(Root.parse)
"""A run looks at each root many times, and a cube's describes hundreds of arrays."""


def _later_format(content: bytes) -> str | None:
    digits = content.partition(b'"format_version":')[2][:12].partition(b",")[0].strip(b" }\n")
    found = int(digits) if digits.isdigit() else 0
    if found > FORMAT_VERSION:
        return f"has format {found}, and this release reads up to {FORMAT_VERSION}; upgrade aerocomp-cloud"
    return None


def read_attrs(store: Folder) -> dict[str, Any] | None:
    """The root attributes of a Zarr 3 store, or None if there is none."""
    root = read_root(store)
    return root.attrs if root else None


def is_outdated(attrs: Mapping[str, Any]) -> bool:
    """Whether an earlier release wrote a store."""
    return (attrs.get("code_version"), attrs.get("format_version")) != (__version__, FORMAT_VERSION)


def plain_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Without NumPy's types, which JSON lacks."""
    return {key: one.tolist() if hasattr(one, "tolist") else one for key, one in attrs.items()}


def chunk_shape(node: Mapping[str, Any]) -> list[int]:
    return node["chunk_grid"]["configuration"]["chunk_shape"]


def array_node(
    dims: Sequence[str],
    shape: Sequence[int],
    chunk: Sequence[int],
    dtype: str,
    fill: Any,
    codecs: Sequence[Any],
    attrs: Mapping[str, Any],
) -> dict[str, Any]:
    """An array's metadata. Unlike creating the array through Zarr, this takes no request."""
    from zarr.buffer import default_buffer_prototype
    from zarr.core.metadata import ArrayV3Metadata
    from zarr.dtype import parse_dtype

    metadata = ArrayV3Metadata(
        shape=tuple(shape),
        data_type=parse_dtype(dtype, zarr_format=3),
        chunk_grid={"name": "regular", "configuration": {"chunk_shape": tuple(chunk)}},
        chunk_key_encoding={"name": "default", "configuration": {"separator": "/"}},
        fill_value=fill,
        codecs=codecs,
        dimension_names=dims,
        attributes=plain_attrs(attrs),
    )
    return json.loads(metadata.to_buffer_dict(default_buffer_prototype())[ROOT].to_bytes())
