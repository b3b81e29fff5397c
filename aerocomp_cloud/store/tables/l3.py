"""The cubes: ``l3-<period>.zarr``, in Zarr 3 with consolidated metadata.

A run writes several cubes of about a hundred arrays each. Through the zarr library each array costs 7 ms
however small, so whole chunks, and the metadata that zarr composes, are written here as plain objects.
Reading is left to zarr and xarray. The codec is gzip, which a browser decodes without a library.
"""

from __future__ import annotations

import gzip
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from math import ceil, prod
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from isal import igzip
from numpy.typing import NDArray
from zarr.codecs import BytesCodec, GzipCodec

from aerocomp_cloud.common.arrays import Int64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.common.variables import Variable
from aerocomp_cloud.geo.crs import CRS, WGS84
from aerocomp_cloud.geo.points import make_point
from aerocomp_cloud.store.commit.adapter import DETAILS, MAPS, CheckedStore
from aerocomp_cloud.store.commit.checked import Checked
from aerocomp_cloud.store.commit.manifest import Checksums, chunk_index
from aerocomp_cloud.store.commit.metadata import (
    GROUP,
    Nodes,
    Root,
    array_node,
    chunk_shape,
    plain_attrs,
    read_attrs,
)
from aerocomp_cloud.store.commit.revision import Draft
from aerocomp_cloud.store.objects.folder import Folder, naming_damage, patiently, reaching
from aerocomp_cloud.store.opening import zarr_store

if TYPE_CHECKING:
    import xarray as xr

Shape = tuple[int, int, int]
"""Along time, lat and lon."""
Coordinate = tuple[Variable, NDArray[Any]]

CHUNK_VALUES = 360 * 720
KIND = "l3"
_LEVEL = 1
_MOST_VALUES_READ = 20_000_000
_ZERO_IF_EMPTY = ("count", "weight", "days", "observed_fraction", CRS)
_MAP = ("lat", "lon")
_PLACED = {"cell_measures": "area: cell_area", "grid_mapping": CRS}
_STACK, _CRS = Variable(MAPS, "", "", ("map",)), Variable(CRS, "", "", (), "int32")


def cube_name(period: str, coarse_resolution: float | None = None) -> str:
    """For example ``l3-seasonal.zarr``, or for its coarse copy ``l3-seasonal-1deg.zarr``."""
    return f"l3-{period}.zarr" if coarse_resolution is None else f"l3-{period}-{coarse_resolution:g}deg.zarr"


def effects_name(period: str) -> str:
    """The cube of the radiative effect."""
    return f"effects-{period}.zarr"


def find_cube(url: Location | Folder, period: str = "seasonal", coarse: bool = False) -> Folder:
    """The finished cube at a URL, or a run's cube of a period. ``coarse`` prefers its coarse copy."""
    store = Folder(url)
    with reaching(store):
        attrs = read_attrs(store)
    if attrs is None:
        attrs = read_attrs(store / cube_name(period))
        if attrs is None:
            key = period.rpartition("-")[2]
            advice = "" if key in ("seasonal", "monthly") else f"; the recipe's reduce.{key} makes it"
            raise InputError(f"{store}: neither a cube nor a run that holds {cube_name(period)}{advice}")
        store /= attrs.get("coarse_copy", cube_name(period)) if coarse else cube_name(period)
    if attrs.get("kind") != KIND:
        raise InputError(f"{store}: not a cube of aerocomp-cloud")
    if attrs["status"] == "partial":
        raise InputError(f"{store}: is not finished; repeat the command that was writing it")
    return store


def open_cube(url: Location | Folder, period: str = "seasonal", coarse: bool = False) -> xr.Dataset:
    """Open what `find_cube` finds, lazily and without Dask."""
    return _dataset(url, zarr_store(find_cube(url, period, coarse)))


def open_point(url: Location | Folder, lat: float, lon: float, period: str = "monthly") -> xr.Dataset:
    """The cell that holds a point, lazily. A variable costs its own chunks, and none of the manifest."""
    point, store = make_point(lat, lon), zarr_store(folder := find_cube(url, period))
    if isinstance(store, CheckedStore) and MAPS in store.checked.root.nodes:
        store = CheckedStore(_SelfChecked(folder, store.checked.root))
    cube = _dataset(url, store)
    rows, columns = point.spans(cube["lat"].values, cube["lon"].values, cube.attrs["resolution"])
    if not (rows.any() and columns.any()):
        edges = (cube.attrs[f"geospatial_{axis}_{end}"] for axis in ("lat", "lon") for end in ("min", "max"))
        extent = "latitudes {:g} to {:g} and longitudes {:g} to {:g}".format(*edges)
        raise InputError(f"{folder}: the {point.name} lies outside the cube, which covers {extent}")
    return cube.isel(lat=rows.argmax(), lon=columns.argmax())


class _SelfChecked(Checked):
    """Relies on gzip's own checksum, since a global cube's manifest is far larger than a point's series."""

    def read(self, key: str) -> bytes | None:
        name, index = chunk_index(key) or ("", [])
        if "incoming" in (self.root.seal or {}) or name not in self.root.nodes:
            return super().read(key)
        node, content = self.root.nodes[name], self.store.read(key)
        if content is not None:
            size = prod(chunk_shape(node)) * np.dtype(node["data_type"]).itemsize
            with suppress(OSError, EOFError, zlib.error):
                if len(gzip.decompress(content)) == size:
                    return content
        elif len(index) >= 3:
            # Every variable of a slab is written, or none.
            other = "/".join(["weight" if name == "count" else "count", "c", *map(str, index[-3:])])
            if not self.store.stamp(other):
                return None
        return super().read(key)


def _dataset(url: Location | Folder, store: Any) -> xr.Dataset:
    import xarray as xr

    with naming_damage(Folder(url)):  # Opening reads the coordinates.
        return patiently(xr.open_zarr, store, chunks=None, consolidated=True, zarr_format=3)


def open_arrays(url: Location | Folder, period: str = "seasonal", coarse: bool = False) -> Any:
    """The same as a zarr group, for code that must start quickly: xarray brings pandas and Dask."""
    store = zarr_store(find_cube(url, period, coarse))
    return patiently(zarr.open_group, store, mode="r", use_consolidated=True, zarr_format=3)


def stretches(array: Any, cells: int, steps: slice = slice(None)) -> Iterator[slice]:
    """A cube's periods, as many at a time as share a chunk and as fit in memory with so many ``cells`` each.

    ``array`` is one of zarr or xarray, with ``time`` first.
    """
    chunk = array.encoding.get("chunks", (1,)) if hasattr(array, "encoding") else array.chunks
    start, stop, _ = steps.indices(array.shape[0])
    depth = max(1, min(chunk[0], _MOST_VALUES_READ // max(cells, 1)))
    return (slice(first, min(first + depth, stop)) for first in range(start, stop, depth))


def stored_chunks(root: Root | None) -> tuple[list[int], Shape, list[Shape]] | None:
    """The ``origin``, chunk and ``retired`` chunks with which a cube of this format was finished."""
    if root is None or DETAILS not in root.nodes:
        return None
    attrs, (depth, height, width) = root.nodes[DETAILS]["attributes"], chunk_shape(root.nodes["count"])
    return attrs["origin"], (depth, height, width), [(t, y, x) for t, y, x in attrs["retired"]]


@dataclass(frozen=True)
class CubeStore:
    """One cube's objects. A *slab* is one chunk along time, lat and lon, of every variable."""

    draft: Draft
    chunk: Shape
    bands: int
    variables: Sequence[Variable]
    details: Sequence[Variable]

    @property
    def names(self) -> list[str]:
        return [*(variable.name for variable in self.variables), MAPS]

    def write_slab(self, slab: Shape, cells: Int64, fields: Iterable[tuple[str, NDArray[Any]]]) -> Checksums:
        """Write those fields that the cube holds: (cell, 1 or wavelength), at flat positions in the chunk."""
        declared, (first, maps) = {one.name: one for one in self.variables}, self._maps()
        # Every variable covers the same cells, so a buffer is cleared only once.
        buffers: dict[tuple[str, int, bool], NDArray[Any]] = {}

        def encoded(one: Variable, values: NDArray[Any]) -> Iterator[tuple[str, bytes]]:
            depth = self._together(len(values))
            for number, part in enumerate(values.reshape(-1, depth, len(cells))):
                key = "/".join(map(str, (one.name, "c", *[number] * len(one.dims), *slab)))
                if self.draft.wants(key):
                    if (kind := (one.dtype, depth, one.name in _ZERO_IF_EMPTY)) not in buffers:
                        buffers[kind] = _empty(one, (depth, prod(self.chunk)))
                    buffers[kind][:, cells] = part
                    yield key, _compressed(buffers[kind])

        def chunks() -> Iterator[tuple[str, bytes]]:
            details = np.full((maps, len(cells)), np.nan, np.float32)
            for name, values in fields:
                if name in first:
                    details[first[name] : first[name] + values.shape[1]] = values.T
                elif name in declared:
                    yield from encoded(declared[name], values.T)
            yield from encoded(_STACK, details)

        return self.draft.write(chunks())

    def encode_coordinate(self, variable: Variable, values: NDArray[Any]) -> Iterator[tuple[str, bytes]]:
        chunk = self.chunk[1:] if variable.dims == _MAP else values.shape
        for position in np.ndindex(*(ceil(n / size) for n, size in zip(values.shape, chunk, strict=True))):
            whole, part = _empty(variable, chunk), values[chunk_slices(position, chunk)]
            whole[tuple(map(slice, part.shape))] = part
            yield "/".join(map(str, (variable.name, "c", *position))), _compressed(whole)

    def nodes(self, coordinates: Sequence[Coordinate], placement: Mapping[str, Any]) -> Nodes:
        """All the metadata. `stored_chunks` reads ``placement``."""
        sizes = {dim: n for one, values in coordinates for dim, n in zip(one.dims, values.shape, strict=True)}
        first, sizes["map"] = self._maps()
        chunks = dict(zip(("time", *_MAP), self.chunk, strict=True))
        chunks |= {dim: self._together(sizes[dim]) for dim in ("wavelength", "map")}

        def node(one: Variable, dims: tuple[str, ...], cut: Mapping[str, int], attrs: Any) -> dict[str, Any]:
            shape, chunk = (tuple(along[dim] for dim in dims) for along in (sizes, cut))
            return _bare_array(dims, shape, chunk, one.dtype, _fill(one)) | {"attributes": _plain(attrs)}

        nodes = {DETAILS: GROUP | {"attributes": placement}, CRS: node(_CRS, (), {}, WGS84)}
        for one, _ in coordinates:
            cut, own = (chunks, {"grid_mapping": CRS}) if one.dims == _MAP else (sizes, {})
            nodes[one.name] = node(one, one.dims, cut, one.attrs | own)
        for one in self.variables:
            nodes[one.name] = node(one, (*one.dims, "time", *_MAP), chunks, one.attrs | _PLACED)
        details = {
            name: {"map": at, "spectral": bool(one.dims), "attributes": _plain(one.attrs | _PLACED)}
            for one, (name, at) in zip(self.details, first.items(), strict=True)
        }
        return nodes | {MAPS: node(_STACK, ("map", "time", *_MAP), chunks, {"variables": details})}

    def _maps(self) -> tuple[dict[str, int], int]:
        """Where each of the details starts among their maps, and how many maps there are."""
        *starts, total = np.cumsum([0, *(self.bands if one.dims else 1 for one in self.details)]).tolist()
        return {one.name: start for one, start in zip(self.details, starts, strict=True)}, total

    def _together(self, maps: int) -> int:
        """How many of an array's bands or maps share a chunk."""
        return maps if 0 < maps * prod(self.chunk) <= CHUNK_VALUES else 1


def slab_of(key: str) -> tuple[int, ...]:
    """The slab that an object belongs to. Coordinates have fewer than three numbers."""
    return tuple((chunk_index(key) or ("", []))[1][-3:])


def chunk_slices(position: Sequence[int], chunk: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(at * size, (at + 1) * size) for at, size in zip(position, chunk, strict=True))


def _fill(variable: Variable) -> float:
    return 0 if variable.name in _ZERO_IF_EMPTY else np.nan


def _empty(variable: Variable, shape: Sequence[int]) -> NDArray[Any]:
    return np.full(shape, _fill(variable), np.dtype(variable.dtype).newbyteorder("<"))


def _compressed(values: NDArray[Any]) -> bytes:
    return igzip.compress(values.data, _LEVEL, mtime=0)


def _plain(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return plain_attrs({key: value for key, value in attrs.items() if value != ""})


@lru_cache(maxsize=32)
def _bare_array(
    dims: tuple[str, ...], shape: tuple[int, ...], chunk: tuple[int, ...], dtype: str, fill: float
) -> dict[str, Any]:
    """A cube's many arrays are of a few kinds, and Zarr is slow to describe one."""
    codecs = [BytesCodec(endian="little"), GzipCodec(level=_LEVEL)]
    return array_node(dims, shape, chunk, dtype, fill, codecs, {})
