"""Gas columns and sea-level pressure by place and date: built in, a constant, or from the user's file."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import redact
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.common.text import read_table
from aerocomp_cloud.readers.gridded.units import AVOGADRO, DOBSON, Quantity

Field = Callable[[Observations], Float64]

_MAX_BYTES = 2**28
_PERIODS = {"month": 12, "lon": 360}
_AXES = {"month": "month", "time": "time", "lat": "lat", "latitude": "lat", "lon": "lon", "longitude": "lon"}
_RELABEL = "correct the variable's attribute 'units'"
# A Dobson unit is 10 um of pure gas, and 1 mm of rain is 0.1 g cm-2.
_QUANTITIES = {
    "ozone": Quantity("DU", (0, 1000), 50, equivalents=(("g cm-2", AVOGADRO / 47.998 / DOBSON), ("m", 1e5))),
    "no2": Quantity("DU", (-1, 50), 1e-3, equivalents=(("g cm-2", AVOGADRO / 46.006 / DOBSON),)),
    "water_vapour": Quantity("g cm-2", (-0.1, 12), equivalents=(("cm", 1.0), ("cm-2", 18.015 / AVOGADRO))),
    "sea_level_pressure": Quantity("hPa", (850, 1100)),
}
# Columns of the AFGL atmospheres (Anderson et al. 1986): sub-arctic, mid-latitude and tropical.
_NO2_DOBSON = 0.21
_VAPOUR_LATITUDES = (-60, -45, -15, 15, 45, 60)
_VAPOUR_IN_JANUARY = (2.14, 2.98, 4.20, 4.20, 0.87, 0.42)
_VAPOUR_SCALE_HEIGHT_M = 2000


@cache
def gas_tables() -> dict[str, NDArray[Any]]:
    with (files(__package__) / "data/gases.npz").open("rb") as stream:
        return dict(np.load(stream))


@dataclass(frozen=True)
class Climatology:
    """Values on ascending axes, among month (1 is mid-January), time (seconds since 1970), lat and lon."""

    axes: dict[str, NDArray[Any]]
    values: NDArray[Any]

    def __call__(self, pixels: Observations) -> Float64:
        """Linear interpolation. Months and longitudes wrap round; other axes hold their last value."""
        sides = []
        for name, axis in self.axes.items():
            place = _coordinate(pixels, name)
            if name in _PERIODS:
                place = place - np.floor((place - axis[0]) / _PERIODS[name]) * _PERIODS[name]
            nodes = np.append(axis, axis[0] + _PERIODS[name]) if name in _PERIODS else axis
            index = np.interp(place, nodes, np.arange(len(nodes)))
            lower = index.astype(np.intp)
            sides.append([(lower % len(axis), 1 - (index - lower)), ((lower + 1) % len(axis), index - lower)])
        result = np.zeros(len(pixels))
        for corner in product(*sides):
            result += self.values[tuple(index for index, _ in corner)] * math.prod(w for _, w in corner)
        return result


def _coordinate(pixels: Observations, name: str) -> Float64:
    if name in ("lat", "lon"):
        return getattr(pixels, name)
    return _seconds(pixels.time) if name == "time" else _months(_seconds(pixels.time))


def load_field(quantity: str, source: float | str | None) -> Field:
    """A quantity as a recipe gives it: None for the built-in climatology, a number, or a file."""
    if source is None and quantity == "ozone":
        axes = {"month": np.arange(1, 13), "lat": gas_tables()["ozone_latitude"]}
        return Climatology(axes, gas_tables()["ozone_dobson"])
    if source is None and quantity == "water_vapour":
        seasons = np.array([_VAPOUR_IN_JANUARY, _VAPOUR_IN_JANUARY[::-1]])
        at_sea_level = Climatology({"month": np.array([1, 7]), "lat": np.array(_VAPOUR_LATITUDES)}, seasons)
        return lambda pixels: at_sea_level(pixels) * np.exp(-pixels.altitude / _VAPOUR_SCALE_HEIGHT_M)
    if not isinstance(source, str):
        return Climatology({}, np.array(_NO2_DOBSON if source is None else source))

    from aerocomp_cloud.readers.gridded.files import holds_grids  # xarray is slow to import.

    wanted = replace(_QUANTITIES[quantity], advice=_RELABEL)
    return (_from_grids if holds_grids(source) else _from_table)(source, quantity, wanted)


def _from_table(url: str, quantity: str, wanted: Quantity) -> Climatology:
    table = read_table(url, [quantity], limit=_MAX_BYTES)
    axes, indices = {}, []
    for column, axis in _AXES.items():
        if table.find(column) and axis not in axes:
            places = _seconds(table.times(column)) if axis == "time" else table.numbers(column, required=True)
            low, high = {"month": (1, 12), "lat": (-90, 90)}.get(axis, (-np.inf, np.inf))
            if (outside := (places < low) | (places > high)).any():
                raise table.error(int(outside.argmax()), column, f"must lie from {low} to {high}")
            axes[axis], index = np.unique(places, return_inverse=True)
            indices.append(index)
    shape = tuple(len(axis) for axis in axes.values())
    has_repeats = axes and len(set(zip(*indices, strict=True))) < len(table)
    if math.prod(shape) != len(table) or has_repeats:
        over = ", ".join(axes) or "month, time, lat or lon (found none)"
        raise InputError(
            f"{table.name}: {len(table)} rows do not make a full grid, each point once, over {over}"
        )
    values = np.empty(len(table))
    values[np.ravel_multi_index(indices, shape) if axes else 0] = table.numbers(quantity, required=True)
    if values.min() < wanted.valid[0] or values.max() > wanted.valid[1] or 0 < values.max() < wanted.least:
        span = f"{values.min():g} to {values.max():g}"
        raise InputError(f"{table.name}: {quantity} runs from {span}; it must be in {wanted.units}")
    return Climatology(axes, values.reshape(shape).clip(0))


def _from_grids(url: str, quantity: str, wanted: Quantity) -> Climatology:
    from aerocomp_cloud.readers.gridded.axes import add_missing_axes
    from aerocomp_cloud.readers.gridded.fields import Grids
    from aerocomp_cloud.readers.gridded.weather import read_maps

    with Grids(url, "middle") as grids:
        for file in grids.files:
            add_missing_axes(file)
        maps = read_maps(grids, quantity, wanted)
    if np.isnan(maps.values).any():
        raise InputError(
            f"{redact(url)}: {maps.field.origin} has gaps, or values outside {wanted.valid[0]:g} to "
            f"{wanted.valid[1]:g} {wanted.units}; it needs a value at every point of its grid"
        )
    cells, time = maps.field.layers[0].cells, _seconds(maps.field.middles)
    when = {"month": _months(time)} if maps.every_year else {"time": time}
    return Climatology(when | {"lat": cells.lat, "lon": cells.lon}, maps.values.clip(0, out=maps.values))


def _months(seconds: Float64) -> Float64:
    return seconds / (365.2425 * 86400) * 12 + 0.5


def _seconds(time: NDArray[np.datetime64]) -> Float64:
    return time.astype("datetime64[s]").astype(np.float64)
