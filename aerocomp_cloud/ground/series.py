"""Users' time series, such as humidity or a model's values, at the times of AERONET records."""

from collections.abc import Callable
from contextlib import suppress
from os import PathLike

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.common.text import Table, parse_number, read_table
from aerocomp_cloud.readers.photometer.aeronet_text import measurements

TIME_COLUMNS = ("time", "date", "datetime", "timestamp", "time_utc", "valid_time")
HUMIDITY_COLUMNS = ("rh", "relative_humidity", "humidity")
_HUMIDITY_RANGE = "humidity runs from 0 to 1 (write 65 % as 0.65)"
_NEAR_SECONDS = 6 * 3600
_MAX_BYTES = 64 * 2**20


def read_series(path: Location, has_values: Callable[[list[str]], object], expected: str) -> Table:
    def is_header(keys: list[str]) -> bool:
        return bool(has_values(keys) and set(keys) & set(TIME_COLUMNS))

    return read_table(path, is_header, expected=f"time and {expected}", limit=_MAX_BYTES)


def time_column(table: Table) -> NDArray[np.datetime64]:
    """Times from one column, or from a column of dates and one of clock times."""
    if table.find("date") and table.find("time") and len(table.texts("time")[0]) < len("2008-01-01T12"):
        return table.times("date", clock="time")
    return table.times(table.find(*TIME_COLUMNS) or TIME_COLUMNS[0])


def humidity_column(table: Table) -> Float64:
    column = table.find(*HUMIDITY_COLUMNS) or HUMIDITY_COLUMNS[0]
    return measurements(table, column, 0, 1, f"is impossible: {_HUMIDITY_RANGE}")


def humidity_at(records: xr.Dataset, source: float | Location | None) -> tuple[Float64, Mask]:
    """`sample` of the relative humidity, from one value, from a table, or else from the records."""
    no_gap = np.zeros(records.sizes["record"], bool)
    if source is None:
        if "relative_humidity" not in records:
            raise InputError("partition needs the relative humidity: give --rh a value from 0 to 1, or a CSV")
        return records["relative_humidity"].values, no_gap
    given = source
    if isinstance(source, str):
        with suppress(ValueError):
            given = parse_number(source.rstrip("% "), ".")
    if isinstance(given, str | PathLike):
        table = read_series(given, lambda keys: set(keys) & set(HUMIDITY_COLUMNS), "rh (0 to 1)")
        return sample(records, table, humidity_column(table))
    if not 0 <= given <= 1 or str(source).endswith("%"):
        raise InputError(f"rh is {source}, but {_HUMIDITY_RANGE}")
    return np.full(len(no_gap), float(given)), no_gap


def sample(records: xr.Dataset, table: Table, values: Float64) -> tuple[Float64, Mask]:
    """A column's values at each record, and whether they were interpolated across a long gap.

    Interpolation is linear in time. Beyond the ends the nearest value holds for six hours, and then there
    is none. Bare dates hold for their UTC day. A table without a column ``site`` serves every site.
    """
    times, sites = time_column(table), records["site"].values
    named = np.array([name.casefold() for name in table.texts("site")]) if table.find("site") else None
    found, gap = np.full(len(sites), np.nan), np.zeros(len(sites), bool)
    for site in set(sites):
        known = ~np.isnan(values) & (True if named is None else named == site.casefold())
        if known.any():
            rows = sites == site
            found[rows], gap[rows] = _interpolate(records["time"].values[rows], times[known], values[known])
    return found, gap


def _interpolate(
    wanted: NDArray[np.datetime64], times: NDArray[np.datetime64], values: Float64
) -> tuple[Float64, Mask]:
    known, place = np.unique(times.astype("datetime64[s]").astype(np.int64), return_inverse=True)
    means = np.bincount(place, values) / np.bincount(place)
    at = np.where(np.isnat(wanted), np.nan, wanted.astype("datetime64[s]").astype(np.int64))
    if not (known % 86400).any():
        at = np.where(np.isin(at - at % 86400, known), at - at % 86400, at)
    after = np.searchsorted(known, at).clip(0, len(known) - 1)
    nearest = np.minimum(np.abs(known[after] - at), np.abs(known[np.maximum(after - 1, 0)] - at))
    far = ~(nearest <= _NEAR_SECONDS)
    inside = (at >= known[0]) & (at <= known[-1])
    return np.where(far & ~inside, np.nan, np.interp(at, known, means)), far & inside
