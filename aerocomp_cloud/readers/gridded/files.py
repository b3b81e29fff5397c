"""Opens NetCDF, Zarr, HDF5 and HDF4 files alike, as flat tables of variables that are read on demand."""

import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, absolute, expand, filesystem, members, open_file, redact
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.opening import zarr_store

Source = Location | xr.Dataset

_ZARR_ROOTS = ("zarr.json", ".zgroup")
_CUBES_OF_A_RUN = ("l3-monthly.zarr", "l3-seasonal.zarr")
_HDF4, _HDF5, _CLASSIC = b"\x0e\x03\x13\x01", b"\x89HDF", b"CDF"
# Decoding waits for the one variable that is wanted, so that a flaw in another does no harm.
_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords")
_RAW: dict[str, Any] = {**dict.fromkeys(_DECODERS, False), "chunks": None, "cache": False}


@dataclass(frozen=True, eq=False)
class GridFile:
    """Undecoded variables by their path in the file, and the attributes of all its groups."""

    name: str
    variables: dict[str, xr.Variable]
    attrs: dict[str, Any]

    @property
    def is_ours(self) -> bool:
        """Whether it is one of our cubes, or an export of one."""
        return "code_version" in self.attrs and "volume_fine" in self.variables


def attribute(attrs: Mapping[Any, Any], *names: str) -> Any:
    """The first of the named attributes, in any letter case and out of HDF's wrapping; or None."""
    lowered = {str(key).lower(): value for key, value in attrs.items()}
    for name in names:
        if (value := lowered.get(name.lower())) is not None:
            if isinstance(value, np.ndarray | list) and np.size(value) == 1:
                value = np.ravel(value)[0]
            return value.decode(errors="replace") if isinstance(value, bytes) else value
    return None


def described(variable: xr.Variable) -> dict[Any, Any]:
    """Its attributes, with those that xarray's decoding has moved to the encoding."""
    return {**variable.encoding, **variable.attrs}


def units_of(variable: xr.Variable) -> str:
    return str(attribute(described(variable), "units") or "").strip()


def open_sources(sources: Iterable[Source], stack: ExitStack, notes: list[str]) -> list[GridFile]:
    """The grids in Datasets, files, stores, runs, folders, globs and archives, until ``stack`` closes."""
    files, seen = [], set()
    for source in sources:
        if isinstance(source, xr.Dataset):
            files.append(_flatten(redact(source.encoding.get("source", "the dataset")), {"/": source}))
            continue
        urls = _list(absolute(source).rstrip("/"))
        for url in (url for url in urls if url not in seen):
            seen.add(url)
            if (file := _open_zarr(url) if urls[url] else _open_single(url, stack)) is not None:
                files.append(file)
            elif len(urls) == 1:
                raise InputError(f"{redact(url)}: not a NetCDF, Zarr or HDF file")
            else:
                notes.append(f"{redact(url)} is not a NetCDF, Zarr or HDF file, so it is left out")
    return files


def is_zarr(url: Location) -> bool:
    fs, path = filesystem(url)
    with reading(redact(url)):
        return any(fs.isfile(f"{path.rstrip('/')}/{root}") for root in _ZARR_ROOTS)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report a library's complaint about a file as that file's fault."""
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(redact(f"{name}: cannot be read ({cause})")) from None


def holds_grids(url: Location) -> bool:
    """Whether it is anything but a single file of another kind, such as a table."""
    (first, is_store), *others = _list(absolute(url).rstrip("/")).items()
    if is_store or others:
        return True
    with open_file(first) as stream:
        return stream.read(4).startswith((_HDF4, _HDF5, _CLASSIC))


def _list(url: str) -> dict[str, bool]:
    """Files and Zarr stores, each with whether it is a store. A run stands for its monthly cube."""
    for store in (url, *(f"{url}/{cube}" for cube in _CUBES_OF_A_RUN)):
        if is_zarr(store):
            return {store: True}
    inside, found = re.compile(r"(.*?\.zarr)/"), dict[str, bool]()
    for one in sorted({match[1] if (match := inside.match(file)) else file for file in expand(url)}):
        found |= {one: True} if is_zarr(one) else dict.fromkeys(members(one), False)
    return found


def _open_zarr(url: str) -> GridFile:
    with reading(redact(url)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*onsolidated metadata")
        store = xr.open_dataset(zarr_store(Folder(url)), engine="zarr", **_RAW)
    if store.attrs.get("status") == "partial":
        raise InputError(f"{redact(url)}: this store is unfinished; repeat the command that began it")
    return _flatten(redact(url), {"/": store})


def _open_single(url: str, stack: ExitStack) -> GridFile | None:
    name = redact(url)
    with open_file(url) as stream:
        magic = stream.read(4)
        if not magic.startswith((_HDF4, _HDF5, _CLASSIC)):
            return None
        path = Path(url)
        if not _starts_with(path, magic):
            # The HDF libraries seek all over a file, so a remote or compressed one is copied first.
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="aerocomp-"))) / "grid"
            with path.open("wb") as copy:
                copy.write(magic)
                shutil.copyfileobj(stream, copy)
    with reading(name):
        if magic == _HDF4:
            return _open_hdf4(name, path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Duplicate dimension names")
            try:
                groups = xr.open_groups(path, engine="netcdf4", **_RAW)
            except (OSError, RuntimeError, AttributeError, ValueError):
                if magic != _HDF5:
                    raise
                groups = xr.open_groups(path, engine="h5netcdf", phony_dims="sort", **_RAW)
    for group in groups.values():
        stack.callback(group.close)
    # The classic library would hand back zeros for the part that is missing.
    if magic.startswith(_CLASSIC) and path.stat().st_size < groups["/"].nbytes:
        raise InputError(f"{name}: the file is cut short")
    return _flatten(name, groups)


def _starts_with(path: Path, magic: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(magic)) == magic
    except OSError:
        return False


def _flatten(name: str, groups: Mapping[str, xr.Dataset]) -> GridFile:
    variables, attrs = {}, {}
    for path, group in groups.items():
        attrs.update({str(key): value for key, value in group.attrs.items() if key not in attrs})
        for key, variable in group.variables.items():
            variables[f"{path.strip('/')}/{key}".lstrip("/")] = variable
    return GridFile(name, variables, attrs)


def _open_hdf4(name: str, path: Path) -> GridFile:
    try:
        import pyhdf  # noqa: F401
    except ImportError:
        raise InputError(f"{name}: HDF4 needs another package: pip install 'aerocomp-cloud[hdf4]'") from None
    variables = {}
    with _hdf4(path) as file:
        for key, (dims, shape, _, _) in file.datasets().items():
            attrs = file.select(key).attributes()
            if "add_offset" in attrs:  # HDF4 subtracts the offset before scaling, where CF adds it after.
                attrs["add_offset"] *= -attrs.get("scale_factor", 1)
            lazy = indexing.LazilyIndexedArray(_Hdf4Array(path, key, shape))
            variables[key] = xr.Variable(dims, lazy, attrs)
        attrs = file.attributes()
    inventory = str(attribute(attrs, "CoreMetadata.0") or "")
    dates = re.findall(r'\bOBJECT\s*=\s*(RANGE\w+DATE).*?VALUE\s*=\s*"(.*?)"', inventory, re.DOTALL)
    return GridFile(name, variables, {**dict(dates), **attrs})


@contextmanager
def _hdf4(path: Path) -> Iterator[Any]:
    from pyhdf.error import HDF4Error
    from pyhdf.SD import SD

    try:
        file = SD(str(path))
        try:
            yield file
        finally:
            file.end()
    except HDF4Error as error:
        raise OSError(str(error)) from None


class _Hdf4Array(xr.backends.BackendArray):
    """Opens its file for each read, since the library allows few open files."""

    def __init__(self, path: Path, key: str, shape: tuple[int, ...]) -> None:
        self.path, self.key, self.shape, self.dtype = path, key, tuple(shape), np.dtype(np.float64)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple) -> Any:
        with _hdf4(self.path) as file:
            return np.asarray(file.select(self.key).get(), dtype=self.dtype)[key]
