"""Colour scales, coastlines and maps. Nothing here needs a network or a display."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from contourpy import contour_generator
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike, NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.geo.extent import Box
from aerocomp_cloud.geo.graticule import Cells, cell_edges
from aerocomp_cloud.readers.ancillary.landmask import land_grid

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh

NO_DATA = "#e9ecef"
UNOBSERVED = "0.75"
"""In maps of differences and trends, where zero is paler."""
_MOST_DOTS = 50
_WELL_OBSERVED = 0.8
_COAST_STEPS = ((25, 2), (120, 5), (np.inf, 15))
"""The land mask's coarsening for maps up to so many degrees across."""


@dataclass(frozen=True)
class Scale:
    """How values become colours. Share one between maps that are to be compared."""

    colours: Colormap
    norm: Normalize
    categories: tuple[tuple[float, str], ...] = ()
    """Value and name of each class, if the scale has classes."""

    @classmethod
    def continuous(cls, *fields: ArrayLike, from_zero: bool = True, colours: str = "viridis") -> Self:
        """A perceptually even scale up to the 98th percentile, lest one plume flatten the rest."""
        values = _finite(fields)
        low, high = np.percentile(values, [2, 98])
        low = min(low, 0.0) if from_zero else low
        high = high if high > low else values.max()
        return cls(colormaps[colours], Normalize(*_rounded_outward(low, high)))

    @classmethod
    def difference(cls, *fields: ArrayLike) -> Self:
        """Blue to red, symmetric about zero."""
        sizes = np.abs(_finite(fields))
        limit = _rounded_outward(0.0, np.percentile(sizes, 98) or sizes.max())[1]
        return cls(colormaps["RdBu_r"], Normalize(-limit, limit))

    @classmethod
    def categorical(cls, field: xr.DataArray) -> Self:
        """A colour for each of the ascending ``flag_values``, from ``flag_colors`` if given."""
        values = np.atleast_1d(field.attrs["flag_values"]).astype(float)
        names = [name.replace("_", " ") for name in field.attrs["flag_meanings"].split()]
        usual = colormaps["tab20"](np.arange(len(values)) % 20)
        colours = field.attrs.get("flag_colors", "").split() or usual
        norm = BoundaryNorm(cell_edges(values), len(values))
        return cls(ListedColormap(colours), norm, tuple(zip(values, names, strict=False)))


def _finite(fields: tuple[ArrayLike, ...]) -> Float64:
    values = np.concatenate([(array := np.asarray(field))[np.isfinite(array)] for field in fields])
    return values.astype(np.float64) if len(values) else np.zeros(1)


def _rounded_outward(low: float, high: float) -> tuple[float, float]:
    span = high - low or abs(high) / 10 or 1.0
    step = 10 ** np.floor(np.log10(span)) / 5
    low = np.floor(low / step) * step
    return float(low), float(max(np.ceil(high / step) * step, low + span))


def coastlines(box: Box) -> list[Float64]:
    """Lines of (longitude, latitude) that cover a box, in detail that suits its size."""
    west, south, east, north = box
    span = max(east - west, north - south)
    lat, lon, fraction = land_grid(next(step for widest, step in _COAST_STEPS if span <= widest))
    margin = 2 * (lon[1] - lon[0])
    rows = np.flatnonzero((lat >= south - margin) & (lat <= north + margin))
    around = np.concatenate([lon - 360, lon, lon + 360])
    columns = np.flatnonzero((around >= west - margin) & (around <= east + margin))
    land = fraction[np.ix_(rows, columns % len(lon))]
    lines: Any = contour_generator(around[columns], lat[rows], land, line_type="Separate").lines(0.5)
    return list(lines)


def draw_map(axes: Axes, field: xr.DataArray, scale: Scale) -> QuadMesh:
    """Draw a (lat, lon) field with coastlines."""
    field = field.transpose("lat", "lon").sortby(["lat", "lon"])
    return _draw_mesh(axes, cell_edges(field["lat"]), cell_edges(field["lon"]), field.values, scale)


def draw_bar(axes: Axes, mesh: QuadMesh, unit: str, **style: Any) -> None:
    """The colour bar of a continuous scale, with a point at each end that values may pass."""
    axes.figure.colorbar(mesh, ax=axes, extend="both" if mesh.norm.vmin else "max", label=unit, **style)


def stipple(axes: Axes, lat: NDArray, lon: NDArray, marked: NDArray) -> None:
    """A dot on each marked cell, or on every few if cells are smaller than a dot."""
    every = -(-max(marked.shape) // _MOST_DOTS)
    row, column = np.multiply(np.nonzero(marked[::every, ::every]), every)
    size = min(70 * every / max(marked.shape), 4) ** 2
    axes.scatter(lon[column], lat[row], size, "black", edgecolors="white", linewidths=size / 30)


def draw_cells(axes: Axes, cells: Cells, values: NDArray, scale: Scale, coverage: NDArray) -> QuadMesh:
    """Draw cells by their bounds. One that is observed only in part shrinks to that share of its area."""
    lat, lon = (np.unique(bounds.round(6)) for bounds in (cells.lat_bounds, cells.lon_bounds))
    whole = np.full((len(lat) - 1, len(lon) - 1), np.nan)
    places = np.ix_(np.searchsorted(lat, cells.lat) - 1, np.searchsorted(lon, cells.lon) - 1)
    whole[places] = np.where(coverage >= _WELL_OBSERVED, values, np.nan)
    row, column = np.nonzero(np.isfinite(values) & (coverage < _WELL_OBSERVED))
    centres = np.column_stack([cells.lon[column], cells.lat[row]])
    sides = np.hstack([np.diff(cells.lon_bounds)[column], np.diff(cells.lat_bounds)[row]])
    halves = sides * np.sqrt(coverage[row, column, None]) / 2
    corners = centres[:, None] + halves[:, None] * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    style = {"cmap": scale.colours, "norm": scale.norm, "linewidths": 0, "rasterized": True}
    axes.add_collection(PolyCollection(corners, array=values[row, column], **style))  # type: ignore[arg-type]
    return _draw_mesh(axes, lat, lon, whole, scale)


def label_degrees(axes: Axes) -> None:
    for axis, signs in ((axes.xaxis, "EW"), (axes.yaxis, "NS")):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 5, 6, 10]))
        axis.set_major_formatter(FuncFormatter(partial(_degrees, signs)))


def _degrees(signs: str, value: float, _: int) -> str:
    return f"{abs(value):g}°{signs[int(value < 0)] if value % 180 else ''}"


def _draw_mesh(axes: Axes, lat: NDArray, lon: NDArray, values: NDArray, scale: Scale) -> QuadMesh:
    mesh = axes.pcolormesh(lon, lat, values, cmap=scale.colours, norm=scale.norm, rasterized=True)
    coast = coastlines((lon[0], lat[0], lon[-1], lat[-1]))
    if coast:
        gap = np.full((1, 2), np.nan)
        axes.plot(*np.concatenate([part for line in coast for part in (line, gap)]).T, color="0.15", lw=0.5)
    axes.set(xlim=lon[[0, -1]], ylim=lat[[0, -1]], aspect="equal", facecolor=NO_DATA)
    axes.tick_params(labelsize="small")
    return mesh
