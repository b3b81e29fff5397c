"""Finds which dimensions of a file's variable are latitude and longitude, and the cells along them."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from aerocomp_cloud.common.arrays import Float64, Int64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.geo.graticule import Cells, order_latitudes, order_longitudes
from aerocomp_cloud.readers.gridded.files import GridFile, attribute, described, units_of
from aerocomp_cloud.readers.gridded.values import unpack

MAX_CELLS = 200_000_000
_NAMES = {
    "latitude": ("lat", "latitude", "lats", "nav_lat", "ydim"),
    "longitude": ("lon", "longitude", "lons", "long", "nav_lon", "xdim"),
}
_DIRECTIONS = {"n": ("latitude", 1), "s": ("latitude", -1), "e": ("longitude", 1), "w": ("longitude", -1)}
_DIRECTED = re.compile(r"deg(?:rees?)?[ _]?(n|north|s|south|e|east|w|west)")
_NOT_GEOGRAPHIC = re.compile(r"grid_l(at|ong)itude|projection_[xy]_|rotated")
_LENGTHS = ("m", "km", "meter", "meters", "metre", "metres")


@dataclass(frozen=True)
class GridAxes:
    """How a variable's horizontal slab maps to `Cells`."""

    dims: tuple[str, str]
    rows: Int64
    columns: Int64
    cells: Cells


def leaf(path: str) -> str:
    return path.rsplit("/", 1)[-1]


def find_layout(file: GridFile, path: str) -> GridAxes:
    variable = file.variables[path]
    lat, lon = _find_axis(file, path, "latitude"), _find_axis(file, path, "longitude")
    if lat is None or lon is None:
        coordinates = (file.variables[str(dim)] for dim in variable.dims[-2:] if dim in file.variables)
        if _is_projected(file, path) or any(map(_is_foreign, coordinates)):
            raise InputError(
                f"{file.name}: {path} is on a rotated or projected grid, not on a regular latitude-longitude "
                "grid; regrid it first"
            )
        lat, lon = _from_span(file, path)
    if lat[0] == lon[0]:
        raise InputError(f"{file.name}: {path} is a list of points, not a latitude-longitude grid")
    if len(lat[1]) * len(lon[1]) > MAX_CELLS:
        raise InputError(f"{file.name}: {path} has more than the limit of {MAX_CELLS:,} cells")

    def stated_step(axis: str, short: str) -> float | None:
        names = (f"{axis}_resolution", f"geospatial_{short}_resolution")
        match = re.match(r"\d*\.?\d+", str(attribute({**file.attrs, **variable.attrs}, *names)))
        return float(match[0]) if match else None

    try:
        rows, lat_bounds = order_latitudes(lat[1], lat[2], stated_step("latitude", "lat"))
        columns, lon_bounds = order_longitudes(lon[1], lon[2], stated_step("longitude", "lon"))
    except ValueError as error:
        raise InputError(f"{file.name}: {path}: {error}") from None
    return GridAxes((lat[0], lon[0]), rows, columns, Cells(lat_bounds, lon_bounds))


def bounds_of(file: GridFile, path: str) -> xr.Variable | None:
    """The CF bounds of a coordinate, if the file has them."""
    coordinate = file.variables[path]
    named = attribute(described(coordinate), "climatology", "bounds")
    for name in (f"{path.removesuffix(leaf(path))}{named}", f"{path}_bnds", f"{path}_bounds"):
        if (bounds := file.variables.get(name)) is not None:
            if set(coordinate.dims) < set(bounds.dims):
                bounds = bounds.transpose(*coordinate.dims, ...)
            if bounds.shape == (*coordinate.shape, 2):
                return bounds
    return None


def nearest_first(file: GridFile, path: str) -> list[str]:
    """The file's variables, starting with those in the group of ``path``."""
    group = path.removesuffix(leaf(path))
    return sorted(file.variables, key=lambda name: name.removesuffix(leaf(name)) != group)


_Axis = tuple[str, Float64, Float64 | None]


def _find_axis(file: GridFile, path: str, axis: str) -> _Axis | None:
    variable = file.variables[path]
    projected = _is_projected(file, path)
    names = sorted(nearest_first(file, path), key=lambda name: _stated_axis(file.variables[name]) is None)
    for name in names:
        candidate = file.variables[name]
        if candidate.ndim not in (1, 2) or not _is_axis(name, candidate, axis):
            continue
        if projected and candidate.ndim == 1 and attribute(candidate.attrs, "standard_name") != axis:
            continue
        degrees = _degrees_per_unit(candidate)
        if candidate.ndim == 2:
            if candidate.shape != variable.shape[-2:]:
                continue
            values = degrees * unpack(candidate)
            for along, line in ((0, values[:, :1]), (1, values[:1])):
                if np.allclose(values, line, rtol=0, atol=1e-4):
                    return str(variable.dims[along - 2]), line.ravel(), None
            raise InputError(f"{file.name}: {path} is not on a regular latitude-longitude grid")
        # Plain HDF5 names no dimensions, so there the length decides.
        alike = [dim for dim, size in variable.sizes.items() if size == candidate.size]
        if candidate.dims[0] in alike:
            alike = [candidate.dims[0]]
        if alike and str(alike[0]).startswith(("phony_dim", "fakeDim")):
            alike = alike[:1] if axis == "latitude" else alike[-1:]
        elif alike != [candidate.dims[0]]:
            continue
        bounds = bounds_of(file, name)
        edges = None if bounds is None else degrees * unpack(bounds)
        return str(alike[0]), degrees * unpack(candidate), edges
    return None


def _is_axis(name: str, variable: xr.Variable, axis: str) -> bool:
    """A coordinate's attributes decide, and its name only if they say nothing."""
    if name.endswith(("bnds", "bounds")) or variable.dtype.kind not in "fiu" or _is_foreign(variable):
        return False
    stated = _stated_axis(variable)
    return stated == axis if stated else leaf(name).lower() in _NAMES[axis]


def _stated_axis(variable: xr.Variable) -> str | None:
    if (standard := attribute(variable.attrs, "standard_name")) in tuple(_NAMES):
        return str(standard)
    return _DIRECTIONS[match[1][0]][0] if (match := _DIRECTED.fullmatch(units_of(variable).lower())) else None


def _degrees_per_unit(variable: xr.Variable) -> float:
    """Towards the north or the east."""
    if match := _DIRECTED.fullmatch(units_of(variable).lower()):
        return _DIRECTIONS[match[1][0]][1]
    return 180 / np.pi if units_of(variable).lower() in ("rad", "radian", "radians") else 1.0


def _is_foreign(coordinate: xr.Variable) -> bool:
    """Whether it belongs to a rotated pole or a map projection."""
    names = str(attribute(coordinate.attrs, "standard_name", "long_name")).lower()
    return bool(_NOT_GEOGRAPHIC.search(names)) or units_of(coordinate).lower() in _LENGTHS


def _is_projected(file: GridFile, path: str) -> bool:
    variable = file.variables[path]
    named = str(attribute(described(variable), "grid_mapping")).partition(":")[0]
    mapping = file.variables.get(f"{path.removesuffix(leaf(path))}{named}", file.variables.get(named))
    kind = None if mapping is None else attribute(mapping.attrs, "grid_mapping_name")
    return kind not in (None, "latitude_longitude")


def _from_span(file: GridFile, path: str) -> tuple[_Axis, _Axis]:
    """OMI's HDF-EOS5 grids have no coordinates, only (west, east, south, north). They start in the south."""
    variable = file.variables[path]
    span = re.findall(r"-?\d+\.?\d*", str(attribute(file.attrs, "GridSpan")))
    if len(span) != 4 or variable.ndim < 2:
        raise InputError(f"{file.name}: {path} has no latitude and longitude coordinates")
    west, east, south, north = map(float, span)

    def centres(low: float, high: float, count: int) -> Float64:
        return low + (high - low) * (np.arange(count) + 0.5) / count

    (lat, rows), (lon, columns) = list(variable.sizes.items())[-2:]
    return (str(lat), centres(south, north, rows), None), (str(lon), centres(west, east, columns), None)


def add_missing_axes(file: GridFile) -> None:
    """Give a file without longitudes, such as one of zonal means, a single one; likewise for latitudes."""
    for axis in _NAMES if attribute(file.attrs, "GridSpan") is None else ():
        if not any(one.ndim and _is_axis(name, one, axis) for name, one in file.variables.items()):
            for name, one in file.variables.items():
                if one.ndim and leaf(name) not in one.dims and not name.endswith(("bnds", "bounds")):
                    file.variables[name] = one.set_dims([*one.dims, axis])
            file.variables[axis] = xr.Variable(axis, [0.0])
