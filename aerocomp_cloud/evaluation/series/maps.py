"""The trend of every cell."""

import logging
from collections.abc import Sequence
from itertools import product

import numpy as np
import xarray as xr

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, redact
from aerocomp_cloud.evaluation.series.record import TOO_SHORT, Record
from aerocomp_cloud.evaluation.series.trends import Trends, fit_trends
from aerocomp_cloud.geo.regions import gather_regions
from aerocomp_cloud.store.objects.folder import Folder, naming_damage

_MOST_VALUES = 10**7
_CELLS = ("lat", "lon")
_log = logging.getLogger(__name__)


def trend_map(
    run: Location,
    *,
    region: str | Sequence[str] = (),
    variables: str | Sequence[str] = (),
    period: str = "monthly",
    years: tuple[int, int] | None = None,
    coarse: bool = False,
) -> xr.Dataset:
    """Fit the trend of `series` in every cell.

    Parameters
    ----------
    run, variables, period, years, coarse
        As for `series`.
    region
        Fit only the cells whose centres lie in these regions. By default, all.

    Returns
    -------
    xarray.Dataset
        By ``lat`` and ``lon``: ``<name>_trend`` and ``<name>_trend_error``, in the variable's units per year,
        and ``<name>_trend_significant``. They are NaN where a cell's series is too short.
        ``local_time_drift`` is in hours, and the attribute ``note`` has any warning.

    Raises
    ------
    InputError
        If a region, period or variable is unknown, or no cell lies in the regions.

    Examples
    --------
    >>> ac.trend_map("demo", variables="mass_bc").mass_bc_trend.attrs["units"]
    'kg m-2 year-1'
    """
    record = Record(run, variables, period, years, coarse)
    cube = record.cube
    masks = [one.mask(cube["lat"].values, cube["lon"].values) for one in gather_regions(region)]
    inside = np.any(masks, axis=0) if masks else np.ones(cube["cell_area"].shape, bool)
    if not inside.any():
        raise InputError(f"{redact(run)}: no cell has its centre in the region")
    fits = {name: np.full((2, *inside.shape), np.nan, np.float32) for name in record.fields}
    drift, observed = np.full(inside.shape, np.nan, np.float32), np.zeros(len(record.time), bool)
    height, width = cube["count"].encoding["chunks"][1:]
    height = max(min(height, _MOST_VALUES // (len(record.time) * min(width, inside.shape[1]))), 1)
    for y, x in product(range(0, inside.shape[0], height), range(0, inside.shape[1], width)):
        rows, columns = slice(y, y + height), slice(x, x + width)
        if not (wanted := inside[rows, columns]).any():
            continue
        cells = cube.isel(lat=rows, lon=columns)
        with naming_damage(Folder(run)):
            for name, field in record.fields.items():
                values = record.read(cells, *field)[wanted]
                fits[name][:, rows, columns][:, wanted] = fit_trends(values, record.calendar)
                observed |= np.isfinite(values).any(axis=0)
            drift[rows, columns][wanted] = record.drift(record.read(cells, "local_time")[wanted])

    fitted = np.isfinite([fit[0] for fit in fits.values()]).any(axis=0)
    hours = np.median(known) if len(known := drift[fitted & np.isfinite(drift)]) else np.nan
    note = record.drift_note(float(hours), observed) if fitted.any() else TOO_SHORT
    first, last = record.calendar.year[[0, -1]].astype(int)
    attrs = {"title": f"Trends of {cube.attrs['period']} means, {first} to {last}", "note": note}
    attrs |= {key: cube.attrs[key] for key in ("instrument", "simulated") if key in cube.attrs}
    maps = xr.Dataset(attrs=attrs)
    for axis in _CELLS:
        maps[axis] = axis, cube[axis].values, cube[axis].attrs.copy()
        maps[axis].attrs.pop("bounds", None)
    for name, (stored, _) in record.fields.items():
        trend, what = Trends(*fits[name]), f"trend of {name}"
        units = f"{cube[stored].attrs['units']} year-1".removeprefix("1 ")
        found = np.where(np.isfinite(trend.slope), trend.is_significant, np.nan).astype(np.float32)
        for suffix, values, words, unit in (
            ("trend", trend.slope, what, units),
            ("trend_error", trend.error, f"standard error of the {what}", units),
            ("trend_significant", found, f"1 where the {what} exceeds twice its error", "1"),
        ):
            maps[f"{name}_{suffix}"] = _CELLS, values, {"long_name": words, "units": unit}
    told = {"long_name": "range of the yearly mean local time of the overpasses", "units": "h"}
    maps["local_time_drift"] = _CELLS, np.where(fitted, drift, np.nan), told
    if "simulated" in attrs:
        _log.warning("This run was made from SIMULATED data.")
    used = {axis: np.flatnonzero(inside.any(axis=1 - n)) for n, axis in enumerate(_CELLS)}
    return maps.isel({axis: slice(at[0], at[-1] + 1) for axis, at in used.items()})
