"""Stored numbers as physical values, with NaN wherever a file marks a gap (CF 2.5.1 and 8.1)."""

from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.readers.gridded.files import attribute, described

_CUSTOMARY_FILLS = (-999.0, -9999.0)


def unpack(variable: xr.Variable) -> Float64:
    """A whole variable, unpacked but not masked, as suits a coordinate."""
    return _unpack(np.asarray(variable.values), variable.attrs)


def decode(raw: NDArray, variable: xr.Variable) -> Float64:
    """Part of a variable. xarray's decoding knows neither valid ranges nor netCDF's default fills."""
    values = _unpack(raw, variable.attrs)
    # In a Dataset that xarray has decoded, the packing has moved to the encoding and the limits have not.
    attrs, stored = described(variable), np.dtype(variable.encoding.get("dtype", raw.dtype))
    scale, offset, unsigned = _packing(attrs)
    slack = abs(scale) / 2 if stored.kind in "iu" else 0.0

    fills = [_numbers(attrs, name) for name in ("_FillValue", "missing_value", "MissingValue")]
    if stored.itemsize > 1 and (stored.kind == "f" or not (len(fills[0]) or unsigned)):
        fills.append(np.array([default_fillvals.get(stored.str[1:], np.nan)]))
    # With an offset, packed values use the whole range of their type.
    if not offset and stored.kind != "u" and stored.itemsize > 1:
        fills.append(np.array(_CUSTOMARY_FILLS))
    gaps = np.isinf(values)
    for fill in np.concatenate([_unpack(_as_stored(some, stored), attrs) for some in fills]):
        gaps |= np.abs(values - fill) <= slack

    limits = _numbers(attrs, "valid_range")
    ends = (_numbers(attrs, "valid_min")[:1], _numbers(attrs, "valid_max")[:1])
    lows, highs = (limits[:1], limits[1:]) if len(limits) == 2 else ends
    given = [*lows, *highs]
    in_stored_units = bool(given) and _in_stored_units(np.array(given), stored, attrs)
    sign = np.sign(scale) if in_stored_units else 1
    for side, some in ((-sign, lows), (sign, highs)):
        for limit in _unpack(_as_stored(some, stored), attrs) if in_stored_units else some:
            gaps |= side * (values - limit) > slack
    values[gaps] = np.nan
    return values


def _packing(attrs: dict[Any, Any]) -> tuple[float, float, bool]:
    """The scale, the offset, and whether signed integers stand for unsigned ones."""
    scale, offset = attribute(attrs, "scale_factor", "ScaleFactor"), attribute(attrs, "add_offset", "Offset")
    return float(scale or 1), float(offset or 0), str(attribute(attrs, "_Unsigned")).lower() == "true"


def _unpack(raw: NDArray, attrs: dict[Any, Any]) -> Float64:
    scale, offset, unsigned = _packing(attrs)
    values = (raw.astype(f"u{raw.itemsize}") if unsigned and raw.dtype.kind == "i" else raw).astype(float)
    return values if (scale, offset) == (1, 0) else values * scale + offset


def _numbers(attrs: dict[Any, Any], name: str) -> NDArray:
    given = np.ravel(attribute(attrs, name))
    if given.dtype.kind in "US":
        try:
            return np.array(" ".join(given.astype(str)).replace(",", " ").split(), dtype=np.float64)
        except ValueError:
            return np.empty(0)
    return given if given.dtype.kind in "fiu" else np.empty(0)


def _as_stored(numbers: NDArray, stored: np.dtype) -> NDArray:
    """A single-precision variable may declare its fill in double precision."""
    with np.errstate(over="ignore"):
        return numbers.astype(stored) if stored.kind == "f" else numbers


def _in_stored_units(limits: NDArray, stored: np.dtype, attrs: dict[Any, Any]) -> bool:
    """CF says so, but some packed files give real limits in physical units, within what the type can hold."""
    if limits.dtype.kind != "f" or stored.kind == "f":
        return True
    reach = _unpack(np.array([np.iinfo(stored).min, np.iinfo(stored).max], dtype=np.float64), attrs)
    return bool((limits == np.rint(limits)).all() and np.abs(limits).max() > 4 * np.abs(reach).max())
