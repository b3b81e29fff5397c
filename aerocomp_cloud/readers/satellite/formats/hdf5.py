"""Careful access to HDF5 and netCDF-4 files that may be remote, compressed or damaged."""

import errno
import io
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.errors import InputError, naming
from aerocomp_cloud.common.files import open_file, redact
from aerocomp_cloud.readers.satellite.formats.units import factor
from aerocomp_cloud.readers.satellite.model import Reading, digest

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAX_CHUNK_BYTES = 2**30
_IDENTITY_BYTES = 2**20
_HEAP, _HEAP_HEADER, _MAX_HEAP_BYTES = b"GCOL\x01", struct.Struct("<H6xQ"), 2**26
_LIBRARY_FAULTS = (KeyError, RuntimeError, ValueError, TypeError, OverflowError, MemoryError)


class Hdf5File:
    """Names are looked up in any letter case."""

    def __init__(self, root: h5py.File, name: str, identity: str) -> None:
        self.root, self.name, self.identity = root, name, identity

    def has_group(self, group: str) -> bool:
        return _child(self.root, group) is not None

    def find(self, group: str, *names: str) -> "Field | None":
        parent = _child(self.root, group)
        if isinstance(parent, h5py.Group):
            for name in names:
                if isinstance(dataset := _child(parent, name), h5py.Dataset):
                    return Field(dataset)
        return None

    def require(self, group: str, *names: str, shape: tuple[int, ...] | None = None) -> "Field":
        if (field := self.find(group, *names)) is None:
            raise InputError(f"incomplete: it lacks {group}/{names[0]}")
        if shape is not None and field.shape != shape:
            raise InputError(f"corrupt: {group}/{names[0]} has shape {field.shape}, not {shape}")
        return field


def _child(group: h5py.Group, name: str) -> Any:
    """Links to other files are not followed."""
    keys = (key for key in group if str(key).lower() == name.lower())
    own = (key for key in keys if not isinstance(group.get(key, getlink=True), h5py.ExternalLink))
    return next((group[key] for key in own), None)


def attribute(owner: Any, name: str) -> Any:
    """A scalar or one-element attribute as a Python value; None if it is absent."""
    if name not in owner.attrs or isinstance(owner.attrs[name], h5py.Empty):
        return None
    values = np.ravel(owner.attrs[name]).tolist()
    value = values[0] if values else None
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


class Field:
    """A numeric dataset, read as physical values with NaN for its fill and missing values."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.shape: tuple[int, ...] = dataset.shape or ()
        self.is_integer = dataset.dtype.kind != "f"
        where = f"corrupt: {dataset.name}"
        if dataset.dtype.kind not in "iuf" or dataset.external or dataset.is_virtual:
            raise InputError(f"{where} is not an array of numbers stored in this file")
        if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > _MAX_CHUNK_BYTES:
            limit = f"over {_MAX_CHUNK_BYTES >> 20} MiB each"
            raise InputError(f"{where} claims chunks of {dataset.chunks}, {limit}")
        scale = attribute(dataset, "scale_factor")
        self.scale = None if scale is None else float(scale)
        self.offset = float(attribute(dataset, "add_offset") or 0)
        if self.scale == 0 or not math.isfinite((self.scale or 1) + self.offset):
            raise InputError(f"{where} has a scale factor of {scale} and an offset of {self.offset}")
        marks = (attribute(dataset, name) for name in ("_FillValue", "missing_value"))
        self.fills = [mark for mark in marks if isinstance(mark, int | float)]
        self._to_ours = 1.0

    def convert(self, ours: str, reading: Reading) -> None:
        """Read in these units from now on. Warns if the stated ones cannot be converted."""
        stated = str(attribute(self.dataset, "units") or "").strip()
        found = factor(stated, ours) if stated else 1.0
        self._to_ours = found or 1.0
        if not found:
            message = f"{self.dataset.name} states the units {stated[:40]!r}, and was read as {ours}"
            reading.warn(f"units {ours}", message)

    def physical(self, counts: NDArray[Any], dtype: type = np.float32) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            values: NDArray[Any] = counts.astype(dtype)
            if self.scale not in (None, 1) or self.offset:
                values = values * dtype(self.scale or 1) + dtype(self.offset)
            if self._to_ours != 1:
                values *= dtype(self._to_ours)
            for fill in self.fills:
                values[counts == fill] = np.nan
        return values

    def read(self, key: Any = (), dtype: type = np.float32) -> NDArray[Any]:
        return self.physical(np.atleast_1d(self.dataset[key]), dtype)


class _HeapGuard(io.RawIOBase):
    """Checks each heap of strings that HDF5 fetches: it has no checksum, and damage can hang HDF5."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream: Any = stream

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), self._stream.readinto(buffer)
        head = bytes(memoryview(buffer)[: _HEAP_HEADER.size])
        if head.startswith(_HEAP) and len(head) == _HEAP_HEADER.size:
            self.seek(start)
            _check_heap(self._stream.read(min(_HEAP_HEADER.unpack(head)[1], _MAX_HEAP_BYTES)))
            self.seek(start + count)
        return count


def _check_heap(heap: bytes) -> None:
    """Its objects must lie end to end. Object 0 is the free space, and counts its own header."""
    at = _HEAP_HEADER.size
    while at + _HEAP_HEADER.size <= len(heap):
        index, size = _HEAP_HEADER.unpack_from(heap, at)
        step = _HEAP_HEADER.size + -(-size // 8) * 8 if index else size
        if not 0 < step <= len(heap) - at:
            raise ValueError("a heap of attributes is damaged")
        at += step


@contextmanager
def open_hdf5(url: str, cache_bytes: int = 2**20) -> Iterator[Hdf5File]:
    """Errors get the file's name. Each dataset keeps up to ``cache_bytes`` of its decompressed chunks."""
    name = redact(url)
    with open_file(url, random_access=True) as stream, naming(name):
        head = stream.read(_IDENTITY_BYTES)
        size = stream.seek(0, 2)
        stream.seek(max(0, size - _IDENTITY_BYTES))
        identity = digest(str(size).encode(), head, stream.read())
        try:
            with h5py.File(_HeapGuard(stream), "r", rdcc_nbytes=cache_bytes, rdcc_nslots=10007) as root:
                yield Hdf5File(root, name, identity)
        except InputError:
            raise
        except (OSError, *_LIBRARY_FAULTS) as error:
            # Network faults are subclasses of OSError or carry their own number, and deserve a retry.
            is_plain = type(error) is OSError and error.errno in (None, errno.EINVAL)
            if isinstance(error, OSError) and not is_plain:
                raise
            fault = "truncated" if "truncated" in str(error) else "corrupt"
            raise InputError(f"{fault} HDF5 file ({error})") from None
