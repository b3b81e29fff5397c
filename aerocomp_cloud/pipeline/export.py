"""A store, or a part of it, as CSV or netCDF. It streams, so the store may be far larger than memory."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, product
from math import isqrt
from os import PathLike
from typing import Any, Literal

import numpy as np
import xarray as xr
from pydantic import ValidationError

from aerocomp_cloud.common.arrays import Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, redact
from aerocomp_cloud.cubes.contents import nearest
from aerocomp_cloud.evaluation.region_tables import why_absent
from aerocomp_cloud.geo.cells import footprint_size
from aerocomp_cloud.geo.extent import Box, Span, inside
from aerocomp_cloud.geo.points import Point, parse_point
from aerocomp_cloud.pipeline.writers.aerocom import write_aerocom
from aerocomp_cloud.pipeline.writers.assimilation import write_dart, write_ioda
from aerocomp_cloud.pipeline.writers.netcdf import CELLS_PER_PIECE, PIECE_BYTES, write_netcdf
from aerocomp_cloud.pipeline.writers.observations import model_cells, observations
from aerocomp_cloud.readers.gridded.files import Source
from aerocomp_cloud.recipe.selection import Period, parse_box
from aerocomp_cloud.store.commit.checked import StoreChangedError
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.inputs import refuse_inputs
from aerocomp_cloud.store.objects.folder import Folder, naming_damage, patiently, reaching
from aerocomp_cloud.store.opening import zarr_store
from aerocomp_cloud.store.output import check_target, write_csv
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.l3 import stretches
from aerocomp_cloud.store.tables.table import Table

_FOR_ASSIMILATION = {"ioda": write_ioda, "dart": write_dart}


def export(
    store: Location,
    file: Location,
    *,
    bbox: str | Sequence[float] | None = None,
    period: str | Sequence[str] | None = None,
    variables: Sequence[str] = (),
    convention: Literal["cf", "aerocom", "ioda", "dart"] = "cf",
    grid: float | Source | None = None,
) -> None:
    """Write a store to a ``.csv`` or ``.nc`` file, in the store's units, or in another convention.

    Parameters
    ----------
    store
        A store, or a run's folder. That stands for its ``l2.zarr``, or with ``aerocom`` for its monthly cube.
    file
        What to write. A cube's CSV has rows only for observed cells.
    bbox
        West, south, east and north in degrees, or a region's name. A cube keeps the cells whose centres lie
        in it. A latitude and a longitude keep the cell, or the pixels, at that point.
    period
        Such as ``2008``, ``2008-JJA`` or ``2008-01-15/2008-02``. A cube keeps the periods that overlap it.
    variables
        Keep just these, and the coordinates. A cube's details are exported only if they are named.
    convention
        With ``aerocom``, ``file`` is a folder that gets a file for each variable and year. ``ioda`` and
        ``dart`` write an ``l2.zarr``'s good pixels as observations for assimilation.
    grid
        For those two, average each overpass over the cells of a model's file, or of so many degrees.

    Returns
    -------
    None
        The result is in ``file``.

    Raises
    ------
    InputError
        If the store is absent, unfinished or damaged, a variable is unknown, or ``file`` cannot be written.

    Examples
    --------
    >>> ac.export("demo/l3-monthly.zarr", "out/carbon.nc", period="2008-02", variables=["mass_bc"])
    >>> xr.load_dataset("out/carbon.nc").mass_bc.units
    'kg m-2'
    """
    box, span = _selection(bbox, period)
    if convention in _FOR_ASSIMILATION:
        if convention == "ioda":
            check_target(file, (".nc", ".nc4", ".h5"))
        l2 = L2(store, quiet=True)
        refuse_inputs(file, [l2.store.url, *([grid] if isinstance(grid, str | PathLike) else [])])
        cells = None if grid is None else model_cells(grid)
        observe = partial(observations, l2, box=_of_pixels(box), span=span, cells=cells)
        _FOR_ASSIMILATION[convention](l2, file, variables, observe)
        return
    if convention not in ("cf", "aerocom"):
        raise InputError(f"the convention is cf, aerocom, ioda or dart, not {convention!r}")
    if grid is not None:
        raise InputError("a grid is for the super-observations of the conventions ioda and dart")
    if convention == "aerocom" and re.search(r"\.(nc|csv|zarr)/*$", redact(file), re.IGNORECASE):
        raise InputError(f"{redact(file)}: AeroCom has a file for each variable and year, so name a folder")
    as_csv = convention == "cf" and check_target(file, (".csv", ".nc")) == ".csv"
    folder, attrs = _find(store, "l2.zarr" if convention == "cf" else "l3-monthly.zarr")
    refuse_inputs(file, [folder.url])
    kind, cut = attrs.get("kind"), box is not None or span != (None, None)
    with naming_damage(folder):
        data = patiently(xr.open_zarr, zarr_store(folder), chunks=None, decode_cf=False)
        decoded = xr.decode_cf(data.copy())  # Decoding gives the bounds attributes, which CF advises against.
        if convention == "aerocom":
            cube = decoded.isel(_cells(folder, decoded, box, span)) if kind == "l3" else decoded
            write_aerocom(cube, str(folder), file, variables)
            return
        data = data.drop_vars(_unwanted(folder, decoded, variables, as_csv))
        if is_table := kind in ("l1", "l2"):
            table = Table(folder, attrs["kind"], quiet=True)
            if table.attrs != attrs:
                raise StoreChangedError(f"{folder}: changed while it was being read; repeat the command")
            pieces = _rows(table, data, _of_pixels(box), span)
        else:
            data = data.isel(_cells(folder, decoded, box, span))
            pieces = _observed_cells(data) if as_csv else iter([data] if all(data.sizes.values()) else [])
        if (first := next(pieces, None)) is None:
            raise InputError(f"{folder}: holds nothing{' in that box and period' if cut else ''}")
        if as_csv:
            write_csv(map(xr.decode_cf, chain([first], pieces)), file)
        else:
            write_netcdf(first, pieces, file, is_table, cut=cut)


def _find(store: Location, default: str) -> tuple[Folder, dict[str, Any]]:
    """A finished store, or a run's ``default`` one, and its attributes."""
    folder = Folder(store)
    with reaching(folder):
        attrs = read_attrs(folder)
    if attrs is None and (attrs := read_attrs(folder / default)) is not None:
        folder /= default
    if attrs is None:
        raise InputError(f"{folder}: not a Zarr store of aerocomp-cloud")
    if attrs.get("status") == "partial":
        raise InputError(f"{folder}: is not finished; repeat the command that was writing it")
    return folder, attrs


def _unwanted(folder: Folder, data: xr.Dataset, variables: Sequence[str], as_csv: bool) -> list[str]:
    """Details, and in a CSV the state and the kernels, go only where they are named."""
    names = list(map(str, data.data_vars))
    for name in variables:
        if name not in data.variables:
            hint = (nearest if data.attrs.get("kind") == "l1" else why_absent)(name, names)
            raise InputError(f"{folder}: has no variable {name!r}{hint}")
    kernels = [name for name in names if as_csv and name.startswith("species_")]
    usual = set(names) - {*data.attrs.get("details", "").split(), *kernels}
    wanted = {*(variables or usual), "count", "cell_area", "observed_fraction"}
    state = ["state", "unknown"] if as_csv and "state" in data and "state" not in variables else []
    return [*(name for name in names if name not in wanted), *state]


def _selection(bbox: Any, period: Any) -> tuple[Box | Point | None, Span]:
    try:
        text = ",".join(map(str, bbox)) if isinstance(bbox, list | tuple) else str(bbox)
        box = None if bbox is None else parse_point(text) or parse_box(bbox)
        return box, Period.model_validate(period or {}).span
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        examples = "2008, 2008-JJA, 2008-01-15/2008-02"
        raise InputError(f"period {period!r}: {cause}. Examples: {examples}") from None
    except ValueError as error:
        raise InputError(str(error)) from None


def _of_pixels(point: Box | Point | None) -> Box | None:
    """A point becomes the box of the pixels whose footprints hold it."""
    if not isinstance(point, Point):
        return point
    height, width = footprint_size(point.lat)
    west, east = ((point.lon + side * float(width) / 2 + 180) % 360 - 180 for side in (-1, 1))
    return west, max(point.lat - height / 2, -90), east, min(point.lat + height / 2, 90)


def _rows(table: Table, data: xr.Dataset, box: Box | None, span: Span) -> Iterator[xr.Dataset]:
    """A table's rows as stored, a few chunks at a time."""
    names = [str(name) for name, variable in data.variables.items() if "pixel" in variable.dims]
    chunk = table.root["time"].chunks[0]
    size = chunk * max(1, int(PIECE_BYTES / 4 / (chunk * data.nbytes / max(len(table), 1))))
    labels = data.drop_vars(names)
    for batch in table.batches(names, box, span, size):
        batch["time"] = batch["time"].view(np.int64)
        columns = {name: (data[name].dims, batch[name], data[name].attrs) for name in names}
        yield labels.assign(columns)


def _cells(folder: Folder, data: xr.Dataset, box: Box | Point | None, span: Span) -> dict[str, Mask]:
    """The places along time, lat and lon that a selection keeps."""
    chosen: dict[str, Mask] = {}
    if box:
        if not {"lat", "lon"} <= data.sizes.keys():
            raise InputError(
                f"{folder}: is not a grid of latitude and longitude, so a box cannot be cut from it"
            )
        lat, lon = data["lat"].values, data["lon"].values
        if not isinstance(box, Point):
            rows = (lat >= box[1]) & (lat <= box[3])
            columns = inside(np.full(len(lon), box[1]), lon, lon, box, None)
        elif "resolution" in data.attrs:
            rows, columns = box.spans(lat, lon, data.attrs["resolution"])
        else:
            raise InputError(f"{folder}: is not a cube, so give a box and not a point")
        chosen |= {"lat": rows, "lon": columns}
    if span != (None, None):
        if "time" not in data.sizes:
            raise InputError(f"{folder}: has no time dimension, so a period cannot be cut from it")
        time = data["time"]
        bounds = time.attrs.get("bounds") or time.attrs.get("climatology") or time.encoding.get("bounds")
        first = last = time.values
        if bounds:
            first, last = data[bounds].values[:, 0], data[bounds].values[:, 1] - np.timedelta64(1, "s")
        start, end = span
        chosen["time"] = (last >= (last if start is None else start)) & (end is None or first < end)
    return chosen


def _observed_cells(data: xr.Dataset) -> Iterator[xr.Dataset]:
    """A cube's cells with a count, as rows. Other stores go whole."""
    if "count" not in data or data["count"].dims != ("time", "lat", "lon"):
        yield data
        return
    data = data.drop_vars([name for name in data.variables if str(name).endswith("_bnds")])
    # Rows come a square at a time, and all the periods that share its chunks are read at once.
    depth = data["count"].encoding.get("chunks", (1,))[0]
    side = max(CELLS_PER_PIECE // isqrt(depth), 1)
    starts = [range(0, data.sizes[dim], side) for dim in ("lat", "lon")]
    for times, south, west in product(stretches(data["count"], side**2), *starts):
        block = data.isel(time=times, lat=slice(south, south + side), lon=slice(west, west + side))
        found = np.nonzero(patiently(block["count"].to_numpy) > 0)
        if len(found[0]):
            cells = {dim: xr.Variable("pixel", at) for dim, at in zip(data["count"].dims, found, strict=True)}
            yield patiently(block.load).isel(cells)
