"""The axes and chunks of cubes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, product
from math import ceil, floor, prod

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Int64
from aerocomp_cloud.common.variables import Variable
from aerocomp_cloud.cubes.settings import Frequency
from aerocomp_cloud.geo.cells import Window, cell_areas, footprint_size
from aerocomp_cloud.geo.extent import Box
from aerocomp_cloud.geo.graticule import cell_bounds
from aerocomp_cloud.geo.periods import base_period, period_bounds, period_number
from aerocomp_cloud.store.tables.l3 import CHUNK_VALUES, Coordinate, Shape

_CHUNK_ROWS = 360
_SERIES_ROWS = 90
_PARALLEL_DEGREES = 36
_PERIODS_IN_A_YEAR = {"daily": 366, "monthly": 12, "seasonal": 4, "yearly": 1}
_EPOCH, _CALENDAR = "days since 1970-01-01", {"calendar": "proleptic_gregorian"}
_AUXILIARY = {"coverage_content_type": "auxiliaryInformation"}
_BAND = Variable("wavelength", "nm", "wavelength", ("wavelength",), "float64", "radiation_wavelength")
_AREA = Variable(
    "cell_area", "m2", "area of the cell", ("lat", "lon"), "float32", "cell_area", extra=_AUXILIARY
)
_SHARE = "share of the period that lies within the run's first and last day, in months with pixels"
_COVERED = Variable("period_covered", "1", _SHARE, ("time",), extra=_AUXILIARY)


def with_footprints(box: Box, poleward: float = 90.0) -> Box:
    """A box widened by half a pixel, counting on no pixel lying further from the equator than ``poleward``.

    Longitudes may then lie beyond the date line.
    """
    west, south, east, north = box
    height, _ = footprint_size(0.0)
    south, north = max(south - height / 2, -90), min(north + height / 2, 90)
    _, width = footprint_size(min(max(-south, north), poleward + height))
    return west - float(width) / 2, south, east + float(width) / 2, north


def enclosing_window(box: Box, resolution: float) -> Window:
    """The whole degrees that hold the footprints of a box's pixels; the globe if that is over half of it."""
    west, south, east, north = with_footprints(box)
    west, east = (-180, 180) if west < -180 or east > 180 else (west, east)
    globe = Window.globe(resolution)

    def cells(low: float, high: float) -> range:
        return range(floor(floor(low) / globe.resolution + 1e-6), ceil(ceil(high) / globe.resolution - 1e-6))

    window = Window(globe.global_rows, cells(south + 90, north + 90), cells(west + 180, east + 180))
    return globe if 2 * window.size > globe.size else window


@dataclass(frozen=True, eq=False)
class CubeLayout:
    """Where each period and cell lies in one cube."""

    name: str
    period: Frequency
    window: Window
    numbers: Int64
    """The periods along ``time``, as `period_number` counts them. None is left out."""
    bounds: NDArray[np.datetime64]
    """(time, 2). In a climatology, from the start in the first year to the end in the last."""
    chunk: Shape
    lengths: Float64
    """The days in each observed period; in a climatology, in all its observed years."""
    covered: Float64
    """The share of them that the run covers."""
    retired: tuple[Shape, ...] = ()
    """The chunks of earlier versions in which a position meant another period or cell."""

    @property
    def shape(self) -> Shape:
        return len(self.numbers), *self.window.shape

    def steps(self, time: NDArray[np.datetime64]) -> Int64:
        """Positions along ``time``."""
        return np.searchsorted(self.numbers, period_number(time, self.period))

    def slabs(self, time: NDArray[np.datetime64]) -> Int64:
        """Positions of chunks along ``time``."""
        return self.steps(time) // self.chunk[0]

    def blocks(self) -> Iterator[tuple[tuple[int, int], Window]]:
        """The chunks of one map: their positions and their cells."""
        (_, height, width), rows, columns = self.chunk, self.window.rows, self.window.columns
        for y, x in product(range(ceil(len(rows) / height)), range(ceil(len(columns) / width))):
            part = rows[y * height : (y + 1) * height], columns[x * width : (x + 1) * width]
            yield (y, x), Window(self.window.global_rows, *part)

    @property
    def origin(self) -> list[int]:
        """The period and the cell at position 0."""
        return [int(self.numbers[0]), self.window.global_rows, self.window.rows[0], self.window.columns[0]]

    def succeeding(self, origin: Sequence[int], chunk: Shape, retired: Sequence[Shape]) -> "CubeLayout":
        """This layout, in place of a stored one, such that the readers of no earlier version are misled.

        Zarr finds chunks by position alone, and a reader keeps the axes that it opened. If positions change
        their meaning, the chunks get a size that no earlier version had, so that it fails to decode them.
        """
        depth, height, width = self.chunk
        for rows in count(height):
            only_longer = (list(origin), chunk[1:]) == (self.origin, (rows, width)) and chunk[0] <= depth
            gone = tuple(retired) if only_longer else (*retired, chunk)
            # While its axis was shorter, a version's chunks were less deep.
            if all(depth * rows * width not in range(0, prod(one) + 1, prod(one[1:])) for one in gone):
                break
        return replace(self, chunk=(depth, rows, width), retired=gone)

    def described(self, variable: Variable) -> Variable:
        """With cell methods as CF spells them for a climatology, if this is one."""
        if base_period(self.period) == self.period:
            return variable
        how = variable.extra["cell_methods"].split()[-1]
        methods = f"time: {how} within years time: {how} over years"
        comment = f"{variable.extra.get('comment', '')} All years' pixels are pooled.".lstrip()
        return replace(variable, extra=variable.extra | {"cell_methods": methods, "comment": comment})

    def coordinates(self, wavelengths: Float64) -> list[Coordinate]:
        """The axes, their bounds and the cells' areas."""
        days, base = self.bounds.astype("datetime64[D]").astype(np.float64), base_period(self.period)
        shown, link, bounds = days, "bounds", _bounds("time")
        if base != self.period:  # The first year stands for them all.
            january = period_number(self.bounds[:, 1].min().astype("datetime64[Y]"), base)
            shown = period_bounds(january + self.numbers, base).astype("datetime64[D]").astype(np.float64)
            # Bounds inherit their axis's attributes, but xarray passes none on to those of a climatology.
            link, bounds = "climatology", replace(bounds, units=_EPOCH, extra=_CALENDAR)
        extra = {"axis": "T", link: bounds.name, **_CALENDAR, "units_metadata": "leap_seconds: none"}
        time = Variable("time", _EPOCH, "middle of the period", ("time",), "float64", "time", extra=extra)
        lat, lon = self.window.lat_edges, self.window.lon_edges
        return [
            (_BAND, wavelengths),
            (time, shown.mean(axis=1)),
            (bounds, days),
            *_axis("lat", "degrees_north", "latitude", "Y", lat),
            *_axis("lon", "degrees_east", "longitude", "X", lon),
            (_COVERED, self.covered),
            (_AREA, np.broadcast_to(cell_areas(lat, lon[:2]), self.window.shape)),
        ]


def _axis(name: str, units: str, text: str, letter: str, edges: Float64) -> list[Coordinate]:
    extra = {"axis": letter, "bounds": f"{name}_bnds"}
    axis = Variable(name, units, text, (name,), "float64", text, extra=extra)
    return [(axis, np.round((edges[1:] + edges[:-1]) / 2, 10)), (_bounds(name), cell_bounds(edges))]


def _bounds(axis: str) -> Variable:
    return Variable(f"{axis}_bnds", "", "", (axis, "bnds"), "float64")


def lay_out(
    name: str,
    period: Frequency,
    window: Window,
    days: NDArray[np.datetime64],
    parallel: bool = False,
    whole_maps: bool = False,
) -> CubeLayout:
    """A cube for every period from the first of the given days to the last.

    A chunk is about 1 MB: part of one map if maps are large, or else as many whole maps as fit, which makes
    a series cheap too. It holds at most a year's maps, and a full one keeps its shape as the axis grows, so
    that added days leave the earlier chunks alone. Months of several years are read as series, so their
    chunks hold a year of a small square, unless ``whole_maps`` are asked for.
    With ``parallel`` even a coarse map is cut up, so that many tasks can write it.
    """
    base, observed = base_period(period), period_number(days, period)
    year, spans = _PERIODS_IN_A_YEAR[base], period_bounds(own := period_number(days, base), base)
    if base == period:
        numbers = np.arange(observed.min(), observed.max() + 1)
        bounds = period_bounds(numbers, period)
    else:
        numbers = np.arange(year)
        bounds = period_bounds(own.min() + (numbers - own.min()) % year, base)
        for number in np.unique(observed):
            bounds[number] = spans[observed == number].min(), spans[observed == number].max()

    most = min(_CHUNK_ROWS, ceil(_PARALLEL_DEGREES / window.resolution)) if parallel else _CHUNK_ROWS
    sides = (most, 2 * most)
    if period == "monthly" and len(numbers) > year and not whole_maps:
        sides = (min(most, _SERIES_ROWS), min(2 * most, _SERIES_ROWS))
    height, width = _even(len(window.rows), sides[0]), _even(len(window.columns), sides[1])
    chunk = min(len(numbers), year, max(1, CHUNK_VALUES // (height * width))), height, width
    return CubeLayout(name, period, window, numbers, bounds, chunk, *_coverage(period, numbers, days))


def _coverage(period: Frequency, numbers: Int64, days: NDArray[np.datetime64]) -> tuple[Float64, Float64]:
    """`CubeLayout.lengths` and `CubeLayout.covered`, from the days that have pixels."""
    base, days = base_period(period), days.astype("datetime64[D]")
    observed = np.unique(period_number(days, base))
    calendar = np.concatenate([np.arange(*ends) for ends in period_bounds(observed, base).astype(days.dtype)])
    months = calendar.astype("datetime64[M]"), days.astype("datetime64[M]")
    within = (calendar >= days.min()) & (calendar <= days.max()) & np.isin(*months)
    step = np.searchsorted(numbers, period_number(calendar, period))
    lengths = np.bincount(step, minlength=len(numbers)).astype(np.float64)
    return lengths, np.bincount(step, within, len(numbers)) / np.maximum(lengths, 1)


def _even(length: int, most: int) -> int:
    """The size of the fewest near-equal parts, of at most ``most`` each."""
    return ceil(length / ceil(length / most))
