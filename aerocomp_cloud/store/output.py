"""The one writer of results as CSV, NetCDF or Zarr. A reader sees the old file or the new, never half."""

import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from aerocomp_cloud import __version__
from aerocomp_cloud.common import files
from aerocomp_cloud.common.errors import InputError, RunError
from aerocomp_cloud.common.faults import is_the_machines
from aerocomp_cloud.common.files import Location, redact
from aerocomp_cloud.geo.crs import CRS, with_crs
from aerocomp_cloud.store.commit.checked import open_checked
from aerocomp_cloud.store.commit.manifest import Listing
from aerocomp_cloud.store.commit.revision import Revision, seal_store
from aerocomp_cloud.store.layout import refuse_published
from aerocomp_cloud.store.objects.folder import Folder, patiently

FORMAT_VERSION = 1
SUFFIXES = (".csv", ".nc", ".zarr")
_KIND = "result"
_LEADING_COLUMNS = ("time", "lat", "lon")


def check_target(target: Location, suffixes: Iterable[str] = SUFFIXES) -> str:
    """The suffix of an output's name. Call it before long work, to refuse a bad name early."""
    suffixes = tuple(suffixes)
    suffix = os.path.splitext(redact(target).rstrip("/"))[1].lower()
    if suffix not in suffixes:
        raise InputError(f"{redact(target)}: the output's name must end in {' or '.join(suffixes)}")
    filesystem, path = files.filesystem(target)
    with _explaining(target):
        if suffix != ".zarr" and filesystem.isdir(path):
            raise InputError(f"{redact(target)}: this is a folder")
        if suffix == ".zarr" and not _replaceable(filesystem, path):
            raise InputError(f"{redact(target)}: holds other data, which is kept; choose another name")
    return suffix


def write(data: xr.Dataset | pd.DataFrame, target: Location) -> None:
    """Write to a path or URL in the format that its suffix names, replacing an earlier result."""
    suffix = check_target(target)
    if suffix == ".csv":
        write_csv([data], target)
        return
    dataset = _stamped(data if isinstance(data, xr.Dataset) else _to_dataset(data))
    with replacing(target) as draft:
        if suffix == ".nc":
            dataset.to_netcdf(draft, engine="netcdf4")
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Consolidated metadata")
            dataset.drop_encoding().to_zarr(draft, zarr_format=3, consolidated=True)
        seal_store(Folder(draft))


def write_csv(pieces: Iterable[xr.Dataset | pd.DataFrame], target: Location) -> int:
    """Write pieces with the same columns under one header, holding one at a time. Returns the row count."""
    columns, rows = None, 0
    with replacing(target) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        for piece in pieces:
            frame = to_frame(piece)
            first = columns is None
            columns = list(frame.columns) if columns is None else columns
            if set(frame.columns) != set(columns):
                raise ValueError("the pieces of one CSV have different columns")
            spelt = pd.DataFrame({as_text(str(name)): _spelt(frame[name]) for name in columns})
            spelt.to_csv(file, header=first, index=False, lineterminator="\n")
            rows += len(frame)
    return rows


def to_frame(data: xr.Dataset | pd.DataFrame) -> pd.DataFrame:
    """A flat table that starts with time, lat and lon.

    Rows run along ``pixel`` or ``record`` if there is such a dimension, or else along every dimension
    except ``wavelength``. Other dimensions become suffixes (``aod_443``). Cell bounds are left out.
    """
    if isinstance(data, pd.DataFrame):
        return data.reset_index(drop=not any(name is not None for name in data.index.names))
    bounds = {item.attrs.get(key) for item in data.variables.values() for key in ("bounds", "climatology")}
    data = data.drop_vars([name for name in data.variables if name in (*bounds, CRS)])
    along = [dim for dim in ("pixel", "record") if dim in data.dims][:1] or [
        str(dim) for item in data.data_vars.values() for dim in item.dims if dim != "wavelength"
    ]
    sizes = {dim: data.sizes[dim] for dim in sorted(dict.fromkeys(along), key=_rank)}
    columns = {}
    for name in sorted([*data.coords, *data.data_vars], key=_rank):
        variable = data.variables[name]
        across = [dim for dim in variable.dims if dim not in sizes]
        if across and name in data.coords and len(across) == variable.ndim:
            continue
        shape = {dim: data.sizes[dim] for dim in across}
        every: dict[Any, int] = dict([*shape.items(), *sizes.items()])
        values = variable.set_dims(every).values
        for place in np.ndindex(*shape.values()):
            labels = [data[dim].values[index] for dim, index in zip(across, place, strict=True)]
            suffixes = [f"{label:g}" if isinstance(label, np.floating) else str(label) for label in labels]
            columns["_".join([str(name), *suffixes])] = np.ravel(values[place])
    return pd.DataFrame(columns)


def as_text(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would take it for a formula."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith("\t") else text


@contextmanager
def replacing(target: Location) -> Iterator[Path]:
    """A local path to write a file or a Zarr folder to. It becomes ``target`` only if the block succeeds."""
    filesystem, path = files.filesystem(target)
    local = "file" in filesystem.protocol
    with _explaining(target):
        refuse_published(Folder(target).resolved().parent)
        if local:
            path = os.path.realpath(path)
            os.makedirs(os.path.dirname(path), exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".aerocomp-", dir=os.path.dirname(path) if local else None))
    try:
        draft = scratch / f"draft{os.path.splitext(path)[1].lower()}"
        try:
            yield draft
        except (OSError, RuntimeError) as error:
            # netCDF's library reports a full disk as an "HDF error".
            if is_the_machines(error) or (type(error) is RuntimeError and str(error).startswith("NetCDF")):
                cause = getattr(error, "strerror", None) or f"{error}; is the disk full?"
                raise RunError(f"{redact(target)}: cannot be written ({cause})") from None
            raise
        with _explaining(target):
            if draft.is_dir() and (not local or os.path.exists(path)):
                _revise(Folder(draft), Folder(target))
            elif local:
                os.replace(draft, path)
            else:
                patiently(filesystem.put_file, str(draft), path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _explaining(target: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or type(error).__name__
        raise InputError(f"{redact(target)}: cannot be written ({cause})") from None


def _revise(draft: Folder, target: Folder) -> None:
    """Make a store what a sealed draft is. Files in it that we did not write stay."""
    source = open_checked(draft)
    revision, listing = Revision(target, source.version), Listing(source.kind)
    revision.begin(source.root.attrs, source.root.nodes)
    listing.add(revision.draft.write((key, source.read(key) or b"") for key, _ in source.checksums()))
    revision.commit(source.root.attrs, source.root.nodes, listing)


def _replaceable(filesystem: Any, path: str) -> bool:
    """Whether the place is free or holds a result of this writer: a run's stores are never overwritten."""
    if not filesystem.exists(path) or (filesystem.isdir(path) and not filesystem.ls(path)):
        return True
    try:
        return json.loads(filesystem.cat_file(f"{path}/zarr.json"))["attributes"]["aerocomp_kind"] == _KIND
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _rank(name: object) -> int:
    return _LEADING_COLUMNS.index(name) if name in _LEADING_COLUMNS else len(_LEADING_COLUMNS)


def _spelt(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if column.dtype.kind == "M":
        stamps = np.datetime_as_string(column.to_numpy(), unit="s", timezone="UTC")
        return pd.Series(np.where(column.isna(), "", stamps), index=column.index)
    if column.dtype.kind in "biuf":
        return column
    return column.astype(object).map(lambda value: as_text(value) if isinstance(value, str) else value)


def _to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    columns = {}
    for name, column in to_frame(frame).items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(None)
        is_text = column.dtype.kind not in "biufM"
        values = column.astype(object).fillna("").to_numpy(str) if is_text else column.to_numpy()
        columns[str(name)] = "record", values
    return xr.Dataset(columns, attrs=frame.attrs)


def _stamped(dataset: xr.Dataset) -> xr.Dataset:
    """With its versions and coordinate system, and with text of variable length, as Zarr 3 specifies."""
    dataset = with_crs(dataset).copy()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind == "U":
            dataset[name] = variable.astype(object)
    versions = {"format_version": FORMAT_VERSION, "code_version": __version__}
    dataset.attrs = {**versions, **dataset.attrs, "aerocomp_kind": _KIND}
    return dataset
