"""The frame of a result that holds a map for each season."""

from collections.abc import Sequence

import xarray as xr

from aerocomp_cloud import __version__
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.periods import SEASONS

_NO_GAPS = {"_FillValue": None}


def seasonal_dataset(cells: Cells, title: str, seasons: Sequence[str] = SEASONS) -> xr.Dataset:
    """A Dataset with only the coordinates ``season``, ``lat`` and ``lon``, and the cells' bounds."""
    source = f"aerocomp-cloud {__version__}"
    attrs = {"Conventions": "CF-1.11", "title": title, "source": source, "history": f"made by {source}"}
    dataset = xr.Dataset(coords={"season": ("season", list(seasons), {"long_name": "season"})}, attrs=attrs)
    for name, long_name, units, centres, bounds in (
        ("lat", "latitude", "degrees_north", cells.lat, cells.lat_bounds),
        ("lon", "longitude", "degrees_east", cells.lon, cells.lon_bounds),
    ):
        attrs = {"standard_name": long_name, "long_name": long_name, "units": units, "bounds": f"{name}_bnds"}
        dataset.coords[name] = xr.Variable(name, centres, attrs, _NO_GAPS)
        dataset.coords[f"{name}_bnds"] = xr.Variable((name, "bnds"), bounds.round(9), {}, _NO_GAPS)
    return dataset
