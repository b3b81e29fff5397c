"""Finds what a file says about the times of a variable's maps. The coordinate that CF names comes first."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud.common.dates import Times, parse_times
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import base_name
from aerocomp_cloud.readers.gridded.axes import bounds_of, leaf, nearest_first
from aerocomp_cloud.readers.gridded.calendars import (
    DAY,
    ONE_MONTH,
    SECOND,
    Dates,
    decode_bounds,
    decode_dates,
    decode_leads,
)
from aerocomp_cloud.readers.gridded.files import GridFile, attribute, described, units_of

Position = Literal["start", "middle", "end"]
"""Where in its period a step is stamped."""

_NAMES = ("valid_time", "time", "time_counter", "times", "t", "date")
_REFERENCE_NAMES = ("forecast_reference_time", "reftime", "reference_time", "init_time")
_LEAD_NAMES = ("forecast_period", "step", "leadtime", "lead_time", "leadtime_hour", "forecast_hour")
_COVERAGE = (
    ("start_time", "end_time"),
    ("time_coverage_start", "time_coverage_end"),
    ("RangeBeginningDate", "RangeEndingDate"),
    ("StartUTC", "EndUTC"),
    ("StartDateTime", "StopDateTime"),
)
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_m]?(0[1-9]|1[0-2])(?:[-_]?([0-3]\d))?(?!\d)")


@dataclass(frozen=True)
class Timing:
    """What one file says about one variable's times. Periods are (step, 2), with their ends excluded."""

    file: str
    sizes: dict[str, int] = field(default_factory=dict)
    """The dimensions along which time runs: two for a forecast. Steps are counted through them in order."""
    stamps: Dates | None = None
    bounds: Times | None = None
    climatological: bool = False
    leads: NDArray[np.timedelta64] | None = None
    coverage: Times | None = None
    coverage_from: str = "attributes"
    whole_months: bool = False
    """Whether the file says that it covers whole months, whatever its stamps."""
    position: Position | None = None
    """The custom of the model that wrote the file."""
    instants: bool = False
    lost_bounds: str | None = None


def find_timing(file: GridFile, path: str, horizontal: Collection[str]) -> Timing:
    """Raises InputError if the variable has a time that cannot be read."""
    variable, stated = file.variables[path], _stated_coverage(file)
    dims = [str(dim) for dim in variable.dims if dim not in horizontal]
    beside = [
        name
        for name in nearest_first(file, path)
        if name != path and (set(file.variables[name].dims) <= set(dims) or file.variables[name].size == 1)
    ]
    whole_months = stated is not None and bool((stated == stated.astype("datetime64[M]")).all())
    whole_months |= bool(re.search(r"(tavg|inst)U_", f"{file.name} {attribute(file.attrs, 'Filename')}"))
    complaint = None
    candidates = [name for name in beside if _is_time(file, name, variable)]
    for name in sorted(candidates, key=lambda name: _rank(file, name)):
        time = file.variables[name]
        if time.size == 0:
            raise InputError(f"{file.name}: {path} has no time steps")
        try:
            timing = _read(file, name, variable, dims, beside)
            return replace(timing, coverage=stated if time.size == 1 else None, whole_months=whole_months)
        except (ValueError, OverflowError, TypeError) as error:
            is_placeholder = time.size == 1 and not units_of(time) and np.ravel(time.values)[0] in (0, 1)
            if not is_placeholder and not (time.size == 1 and stated is not None):
                complaint = complaint or f"{file.name}: cannot read the dates in {name}: {error}"
    if complaint:
        raise InputError(complaint)
    if stated is not None:
        return Timing(file.name, coverage=stated)
    return Timing(file.name, coverage=_named_coverage(file), coverage_from="name")


def _has_role(file: GridFile, name: str, names: Collection[str]) -> bool:
    """By the standard name, which is the first of ``names``, or else by the variable's own."""
    standard = attribute(file.variables[name].attrs, "standard_name")
    return standard == next(iter(names)) if standard else leaf(name).lower() in names


def _is_time(file: GridFile, name: str, variable: xr.Variable) -> bool:
    time = file.variables[name]
    if _has_role(file, name, _LEAD_NAMES) or name.endswith(("bnds", "bounds")):
        return False
    listed = str(attribute(described(variable), "coordinates") or "").split()
    is_coordinate = time.dims == (leaf(name),) or leaf(name) in listed
    holds_dates = time.dtype.kind == "M" or re.search(r" since | as %|^yyyy", units_of(time).lower())
    is_cftime = time.dtype.kind == "O" and time.size and hasattr(time.values.flat[0], "month")
    return (
        leaf(name).lower() in (*_NAMES, *_REFERENCE_NAMES)
        or attribute(time.attrs, "standard_name") in ("time", _REFERENCE_NAMES[0])
        or (is_coordinate and bool(holds_dates or is_cftime or attribute(time.attrs, "axis") == "T"))
    )


def _rank(file: GridFile, name: str) -> tuple[bool, ...]:
    time = file.variables[name]
    return (
        _has_role(file, name, _REFERENCE_NAMES),
        not any(dim in file.variables or time.size > 1 for dim in time.dims),
        bounds_of(file, name) is None,
        leaf(name).lower() != "valid_time",
        time.dims != (leaf(name),),
        attribute(time.attrs, "standard_name") != "time",
        leaf(name).lower() == "date",
    )


def _read(file: GridFile, name: str, variable: xr.Variable, dims: list[str], beside: list[str]) -> Timing:
    time, attrs = file.variables[name], described(file.variables[name])
    stamps = decode_dates(time)
    if leaf(name) == "date" and (seconds := file.variables.get(f"{name}sec")) is not None:
        stamps = replace(stamps, times=stamps.times + np.ravel(seconds.values).astype(np.int64) * SECOND)
    bounds = bounds_of(file, name)
    periods = None if bounds is None else decode_bounds(bounds, time)
    sizes = {str(dim): size for dim, size in time.sizes.items() if dim in dims}

    leads = None
    if lead_name := next((other for other in beside if _has_role(file, other, _LEAD_NAMES)), None):
        lead = file.variables[lead_name]
        # A time that does not run along the leads can only be the forecast's start.
        is_start = _has_role(file, name, _REFERENCE_NAMES) or bool(set(lead.dims) & set(dims) - set(sizes))
        if is_start or leaf(name).lower() == "valid_time" or lead.dtype.kind == "m" or units_of(lead):
            step = xr.Variable(tuple(sizes), np.arange(time.size).reshape(tuple(sizes.values())))
            sizes |= {str(dim): size for dim, size in lead.sizes.items() if dim in dims}
            lead = decode_leads(lead).squeeze([dim for dim in lead.dims if dim not in sizes])
            steps, leads = (part.set_dims(sizes).values.ravel() for part in (step, lead))
            stamps = Dates(stamps.times[steps] + leads * is_start, stamps.real[steps])
            periods = None if periods is None or is_start else periods[steps]

    if periods is not None and (periods[:, 0] == periods[:, 1]).all() and stamps.real.all():
        periods = None
    methods = " ".join(str(attribute(variable.attrs, key)) for key in ("cell_methods", "averaging_method"))
    instants = bool(re.search(r"time: point|instantaneous", methods)) or leads is not None
    return Timing(
        file.name,
        sizes,
        stamps,
        periods,
        climatological=periods is not None and ("climatology" in attrs or "within years" in methods),
        leads=leads,
        position=None if instants else _custom(file, methods),
        instants=instants,
        lost_bounds=attribute(attrs, "bounds", "climatology") if bounds is None else None,
    )


def _custom(file: GridFile, methods: str) -> Position | None:
    """GEOS-Chem stamps a mean at its start, and CAM at its end."""
    if "time-averaged" in methods:
        return "start"
    return "end" if attribute(file.attrs, "source") == "CAM" or "datesec" in file.variables else None


def _stated_coverage(file: GridFile) -> Times | None:
    for names in _COVERAGE:
        texts = [str(attribute(file.attrs, name)).strip() for name in names]
        try:
            start, end = parse_times(texts).tolist()
        except ValueError:
            continue
        if ":" not in texts[1] and not (end.day == 1 and end > start):
            end += timedelta(days=1)  # A bare last day is included.
        period = np.array([[start, end]], dtype="datetime64[s]")
        if end - start > timedelta(hours=20):
            return (period + DAY // 2).astype("datetime64[D]").astype("datetime64[s]")
        if end > start:
            return period
    return None


def _named_coverage(file: GridFile) -> Times | None:
    if not (match := _DATE_IN_NAME.search(base_name(file.name))):
        return None
    try:
        first = datetime(int(match[1]), int(match[2]), int(match[3] or 1))
    except ValueError:
        return None
    start = np.datetime64(first, "D") if match[3] else np.datetime64(first, "M")
    return np.array([[start, start + (DAY if match[3] else ONE_MONTH)]]).astype("datetime64[s]")
