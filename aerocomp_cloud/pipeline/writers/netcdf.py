"""A store as netCDF, written piece by piece, and laid out for CDO and NCO: time comes first."""

from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud import __version__
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.geo.crs import CRS, with_crs
from aerocomp_cloud.store.objects.folder import patiently
from aerocomp_cloud.store.output import replacing

PIECE_BYTES = 64 * 2**20
CELLS_PER_PIECE = 360
# As in CMIP and AeroCom. NCO cannot tell gaps by NaN, which equals nothing.
_FILL = 1e20


def write_netcdf(
    first: xr.Dataset, rest: Iterable[xr.Dataset], file: Location, is_table: bool, cut: bool
) -> None:
    """Stored values go in as they are, packed or not, with the attributes that decode them."""
    record = "pixel" if is_table else "time"
    first = with_crs(first.transpose(record, ..., missing_dims="ignore"))
    with new_file(first, file, record, cut) as target:
        for name, variable in first.variables.items():
            if not (is_table and "pixel" in variable.dims):
                _copy(variable, target[str(name)])
        rows = 0
        for piece in chain([first], rest) if is_table else ():
            for name, variable in piece.variables.items():
                if "pixel" in variable.dims:
                    stored = target[str(name)]
                    stored[rows : rows + len(variable)] = _filled(variable.values, stored)
            rows += piece.sizes["pixel"]


@contextmanager
def new_file(layout: xr.Dataset, file: Location, record: str, cut: bool) -> Iterator[Any]:
    """An open file with the layout's variables declared. NCO joins and averages along ``record``."""
    import netCDF4

    stale = ("geospatial_", "time_coverage_") if cut else ()
    dropped = (*stale, "pixel", "good_pixels", "coordinates", "details")
    attrs = {key: value for key, value in layout.attrs.items() if not key.startswith(dropped)}
    history = [attrs.get("history"), f"exported by aerocomp-cloud {__version__}"]
    attrs["history"] = "\n".join(filter(None, history))
    with replacing(file) as draft, netCDF4.Dataset(draft, "w") as target:
        target.setncatts({key: _attribute(value) for key, value in attrs.items()})
        for dim, size in layout.sizes.items():
            target.createDimension(str(dim), None if dim == record else size)
        for name, variable in layout.variables.items():
            _declare(target, str(name), variable, layout.variables)
        yield target


def put_map(stored: Any, place: tuple[Any, ...], values: NDArray) -> None:
    """A block with nothing in it takes no room."""
    if values.dtype.kind != "f" or not np.isnan(values).all():
        stored[place] = _filled(values, stored)


def _filled(values: NDArray, stored: Any) -> NDArray:
    if values.dtype.kind != "f" or "_FillValue" not in stored.ncattrs():
        return values
    return np.where(np.isnan(values), stored.getncattr("_FillValue"), values)


def _attribute(value: Any) -> Any:
    return str(value) if isinstance(value, bool | dict | None) else value


def _declare(target: Any, name: str, variable: xr.Variable, written: Container[Any]) -> None:
    attrs, is_text = dict(variable.attrs), variable.dtype.kind in "OUT"
    fill = attrs.pop("_FillValue", None)
    fill = _FILL if variable.dtype.kind == "f" else fill
    for key in ("ancillary_variables", "coordinates"):
        if present := [other for other in attrs.pop(key, "").split() if other in written]:
            attrs[key] = " ".join(present)
    is_axis = variable.dims == (name,) or name.endswith("_bnds") or name in ("time", "lat", "lon", CRS)
    limits = {"lat": CELLS_PER_PIECE, "lon": CELLS_PER_PIECE, "time": 1, "pixel": 4096}
    limits |= {"wavelength": 1} if "lat" in variable.dims else {}
    chunks = [min(size, limits.get(str(dim), size)) for dim, size in variable.sizes.items()]
    packing = {} if is_text or not chunks else {"compression": "zlib", "complevel": 1, "chunksizes": chunks}
    dtype = str if is_text else variable.dtype.newbyteorder("=")
    fill = None if is_axis or is_text else fill
    stored = target.createVariable(name, dtype, variable.dims, fill_value=fill, **packing)
    stored.set_auto_maskandscale(False)
    stored.set_var_chunk_cache(size=2**20)
    for key in ("flag_masks", "flag_values"):
        if key in attrs:
            attrs[key] = np.array(attrs[key], variable.dtype)
    stored.setncatts({key: _attribute(value) for key, value in attrs.items()})


def _copy(variable: xr.Variable, stored: Any) -> None:
    """In bands of latitude if it is large, each with the periods that share its chunks."""
    if variable.dims[-2:] != ("lat", "lon") or variable.ndim < 3 or variable.nbytes < PIECE_BYTES / 4:
        stored[...] = _filled(patiently(variable.to_numpy), stored)
        return
    steps, *others, rows, _ = variable.shape
    depth = variable.encoding.get("preferred_chunks", {}).get(variable.dims[0], 1)
    firsts, bands = range(0, steps, depth), range(0, rows, CELLS_PER_PIECE)
    for other, first, row in product(np.ndindex(*others), firsts, bands):
        place = (*other, slice(row, row + CELLS_PER_PIECE), slice(None))
        for step, values in enumerate(patiently(variable[first : first + depth, *place].to_numpy), first):
            put_map(stored, (step, *place), values)
