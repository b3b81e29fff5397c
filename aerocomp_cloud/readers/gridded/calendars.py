"""A model's times, in any units and calendar, as dates of the real calendar."""

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Mask
from aerocomp_cloud.common.dates import Times, parse_times
from aerocomp_cloud.readers.gridded.files import attribute, described, units_of
from aerocomp_cloud.readers.gridded.values import unpack

DAY = np.timedelta64(86400, "s")
SECOND = np.timedelta64(1, "s")
ONE_MONTH = np.timedelta64(1, "M")
SHORTEST_MONTH = 27 * DAY
"""No monthly step is shorter, in any calendar."""
_MINUTE = np.timedelta64(60, "s")
# Dates written as one number, by their count of digits.
_ABSOLUTE = {
    4: r"years?( a\.?d\.?)?|yyyy|year as %y(\.%f)?",
    6: r"yyyymm|month as %y%m(\.%f)?",
    8: r"yyyymmdd|day as %y%m%d(\.%f)?",
    10: r"yyyymmddhh",
}


@dataclass(frozen=True)
class Dates:
    """Flat, to the nearest minute. A day that the real calendar lacks becomes its month's last."""

    times: Times
    real: Mask
    """False for such days as 30 February."""
    unit: Literal["M", "Y"] | None = None
    """Set if the file counts in months or years."""


def decode_dates(variable: xr.Variable, parent: xr.Variable | None = None) -> Dates:
    """Bounds take what they lack from their ``parent``. Raises ValueError for what is no date."""
    attrs = {**(described(parent) if parent is not None else {}), **described(variable)}
    if variable.dtype.kind in "fiu":
        return _from_numbers(unpack(variable).ravel(), attrs)
    values = np.ravel(variable.values)
    if values.dtype.kind in "OUS":
        if hasattr(values[0], "month"):
            return _from_calendar(values)
        values = parse_times(values.astype(str).tolist())
    if values.dtype.kind != "M" or np.isnat(values).any():
        raise ValueError("one is missing")
    nearest = (values + _MINUTE // 2).astype("datetime64[m]")
    return Dates(nearest.astype("datetime64[s]"), np.ones(len(values), dtype=bool))


def decode_bounds(bounds: xr.Variable, parent: xr.Variable) -> Times:
    """As (step, 2). A short step on a day that the real calendar lacks comes out empty."""
    dates = decode_dates(bounds, parent)
    next_month = (dates.times.astype("datetime64[M]") + ONE_MONTH).astype("datetime64[s]")
    start, end = np.sort(np.where(dates.real, dates.times, next_month).reshape(-1, 2), axis=1).T
    if (length := np.median(end - start)) <= DAY:
        # The step before a day that the model lacks, such as 29 February, does not stretch over it.
        over = (end == end.astype("datetime64[M]")) & (end - start == length + DAY)
        end = np.where(over & (length > 0 * DAY), end - DAY, end)
    return np.stack([start, end], axis=1)


def decode_leads(variable: xr.Variable) -> xr.Variable:
    """A forecast's lead times as durations."""
    if variable.dtype.kind in "fiu":
        unit = units_of(variable).lower()
        unit = {"h": "hours", "hr": "hours", "s": "seconds", "d": "days"}.get(unit, f"{unit.rstrip('s')}s")
        counted = xr.Dataset({"lead": (variable.dims, unpack(variable), {"units": unit})})
        variable = xr.decode_cf(counted, decode_timedelta=True)["lead"].variable
    if variable.dtype.kind != "m":
        raise ValueError("the lead times need units such as 'hours'")
    return xr.Variable(variable.dims, variable.values.astype("timedelta64[s]"))


def _from_numbers(values: NDArray, attrs: dict[Any, Any]) -> Dates:
    units = str(attribute(attrs, "units") or "").strip()
    if not (np.abs(values) < 9e18).all():
        raise ValueError("one is missing")
    if match := re.match(r"(?:calendar_|common_)?(month|year)s? since (\d{1,4})(?:-(\d\d?))?", units.lower()):
        first = np.datetime64(f"{int(match[2]):04}-{int(match[3] or 1):02}")
        return _from_months(first, values * (12 if match[1] == "year" else 1), match[1] == "year")
    if " since " in units.lower():
        if units.startswith("nanoseconds"):
            values, units = values // 1000, units.replace("nano", "micro")
        return _from_calendar(cftime.num2date(values, units, str(attribute(attrs, "calendar") or "standard")))
    for digits, spelling in _ABSOLUTE.items():
        year = values // 10 ** (digits - 4)
        unlabelled = units in ("", "1") and digits > 4 and ((year > 1700) & (year < 2200)).all()
        if unlabelled or re.fullmatch(spelling, units.lower()):
            return _from_digits(values, digits)
    raise ValueError(f"their units are {units!r}, where 'days since 2000-01-01' or the like is needed")


def _from_months(first: np.datetime64, months: NDArray, in_years: bool) -> Dates:
    times = (first + np.floor(months + 1e-3).astype(int) * ONE_MONTH).astype("datetime64[s]")
    whole_years = in_years and len(np.unique(times.astype("datetime64[Y]"))) == len(times)
    return Dates(times, np.ones(len(times), dtype=bool), "Y" if whole_years else "M")


def _from_digits(values: NDArray, digits: int) -> Dates:
    if digits == 4:
        return _from_months(np.datetime64("0000-01"), 12 * values, True)
    padded = np.floor(values).astype(np.int64) * 10 ** (10 - digits)
    year, month, day, hour = padded // 10**6, padded // 10**4 % 100, padded // 100 % 100, padded % 100
    if ((month < 1) | (month > 12) | (day > 31) | (day < (digits > 6)) | (hour > 24)).any():
        raise ValueError("one has no such month, day or hour")
    if digits == 6:
        return _from_months(np.datetime64("0000-01"), 12 * year + month - 1, False)
    return _from_parts(year, month, day, np.rint(60 * hour + values % 1 * (1440 if digits == 8 else 60)))


def _from_calendar(dates: Any) -> Dates:
    nearest = (date + timedelta(seconds=30) for date in dates)
    return _from_parts(*np.array([(d.year, d.month, d.day, 60 * d.hour + d.minute) for d in nearest]).T)


def _from_parts(year: NDArray, month: NDArray, day: NDArray, minutes: NDArray) -> Dates:
    first = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    named, last = first + (day - 1) * DAY, first + ONE_MONTH - DAY
    return Dates(np.minimum(named, last) + minutes.astype(np.int64) * _MINUTE, named <= last)
