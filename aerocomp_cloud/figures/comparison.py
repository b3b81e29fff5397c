"""A comparison's figures: maps side by side, scatter plots and series."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.evaluation.models.ours import INTENSIVE
from aerocomp_cloud.evaluation.models.scores import SIGNIFICANT_ERRORS
from aerocomp_cloud.figures.labels import readable_units, title_of
from aerocomp_cloud.figures.maps import UNOBSERVED, Scale, draw_bar, draw_cells, label_degrees, stipple
from aerocomp_cloud.figures.validation import frame_pairs, legend_below, panels, plain
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.periods import SEASONS
from aerocomp_cloud.geo.regrid import areas

MAX_PANELS = 120
_SEASON_COLOURS = dict(zip(SEASONS, ("#0072b2", "#009e73", "#d55e00", "#cc79a7"), strict=True))
_MOST_ERROR_BARS = 300


class _Shown:
    """A quantity as it is printed."""

    def __init__(self, comparison: xr.Dataset, name: str) -> None:
        ours = comparison[f"{name}_ours"]
        band = f", {ours.attrs['wavelength']:g} nm" if "wavelength" in ours.attrs else ""
        self.name, self.title = name, title_of(name) + band
        self.factor, self.unit = readable_units(ours.attrs["units"], ours)

    def label(self, text: str) -> str:
        return f"{text} ({self.unit})" if self.unit else text

    def maps(self, comparison: xr.Dataset, season: str) -> list[NDArray]:
        """Ours, the model's, our error and the observed share of each cell."""
        *sides, coverage = (
            comparison[f"{self.name}_{side}"].sel(season=season).transpose("lat", "lon").values
            for side in ("ours", "model", "error", "coverage")
        )
        return [*(self.factor * side for side in sides), coverage]


def plot_comparison(
    comparison: xr.Dataset,
    kind: Literal["maps", "scatter", "series"] = "maps",
    *,
    quantities: str | Sequence[str] = (),
    regions: str | Sequence[str] = (),
    season: str = "all",
) -> Figure:
    """Draw a comparison, with masses in g, mg or µg m⁻² as suits them.

    Parameters
    ----------
    comparison
        What `compare` returned, or its ``.nc`` file opened again.
    kind
        ``maps`` sets ours, the model and their difference side by side. ``scatter`` has a point for each cell
        and season. ``series`` gives the regional means of each month, with our error.
    quantities
        By default, all.
    regions
        Of a series: names from ``comparison.region``. By default, all.
    season
        Of maps and scatter plots: ``DJF``, ``MAM``, ``JJA``, ``SON`` or ``all``.

    Returns
    -------
    matplotlib.figure.Figure
        A Matplotlib figure, which ``savefig`` writes as PNG, PDF or SVG.

    Raises
    ------
    InputError
        If the comparison has no such quantity, region or season.

    Examples
    --------
    >>> model = 1.5 * xr.open_zarr("demo/l3-monthly.zarr")[["mass_bc"]].drop_attrs()
    >>> comparison = ac.compare("demo", model, regions="global", sampling="cube")
    >>> ac.plot_comparison(comparison, "series").savefig("series.png")
    """
    shown = [_Shown(comparison, name) for name in _among(comparison, "quantity", quantities)]
    _among(comparison, "season", season)
    if kind == "series":
        figure = _series(comparison, shown, _among(comparison, "region", regions))
    elif kind in ("maps", "scatter"):
        shown = [one for one in shown if comparison[f"{one.name}_ours"].sel(season=season).notnull().any()]
        if not shown:
            raise InputError(f"the comparison has no pairs in {season}")
        figure = (_maps if kind == "maps" else _scatter)(comparison, shown, season)
    else:
        raise InputError(f"the kind of figure is maps, scatter or series, not {kind!r}")
    if "simulated" in comparison.attrs:
        figure.suptitle("SIMULATED data", fontsize="medium")
    return figure


def _among(comparison: xr.Dataset, dim: str, given: str | Sequence[str]) -> list[str]:
    known = np.atleast_1d(comparison[dim].values).tolist()
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in known:
            raise InputError(f"the comparison has no {dim} {name!r}, only {', '.join(known)}")
    return names or known


def _maps(comparison: xr.Dataset, shown: Sequence[_Shown], season: str) -> Figure:
    y, x = np.nonzero(np.any([np.isfinite(one.maps(comparison, season)[0]) for one in shown], axis=0))
    comparison = comparison.isel(lat=slice(y.min(), y.max() + 1), lon=slice(x.min(), x.max() + 1))
    cells = Cells(comparison["lat_bnds"].values, comparison["lon_bnds"].values)
    shape = np.clip(np.ptp(cells.lat_bounds) / np.ptp(cells.lon_bounds), 0.4, 1.3)
    figure = Figure(figsize=(11.5, (2.9 * shape + 0.15) * len(shown) + 1.1), layout="compressed")
    rows = figure.subplots(len(shown), 3, squeeze=False, sharex=True, sharey=True)
    when, marks = "" if season == "all" else f", {season}", set()
    for one, row in zip(shown, rows, strict=True):
        ours, model, error, coverage = one.maps(comparison, season)
        amounts = Scale.continuous(ours, model, from_zero=one.name not in INTENSIVE)
        sides = {"Retrieved": ours, "Model": model, "Model − retrieved": model - ours}
        for axes, (side, values) in zip(row, sides.items(), strict=True):
            scale = Scale.difference(values) if axes is row[2] else amounts
            mesh = draw_cells(axes, cells, values, scale, coverage)
            label_degrees(axes)
            axes.set_facecolor(UNOBSERVED)
            if axes is not row[0]:
                draw_bar(axes, mesh, one.unit, aspect=14)
            if one is shown[0]:
                axes.set_title(side + when)
        row[0].set_ylabel(one.title)
        stipple(row[2], cells.lat, cells.lon, np.abs(model - ours) > SIGNIFICANT_ERRORS * error)
        if np.isfinite(error).any():
            marks.add(f"Dots: the difference exceeds {SIGNIFICANT_ERRORS} errors of the retrieved mean.")
    marks.add("Grey: not observed. A cell observed only in part is drawn smaller.")
    figure.supxlabel(" ".join(sorted(marks)), fontsize="small")
    return figure


def _scatter(comparison: xr.Dataset, shown: Sequence[_Shown], season: str) -> Figure:
    figure, every = panels(len(shown), 4, (3.4, 3.6))
    area = areas(Cells(comparison["lat_bnds"].values, comparison["lon_bnds"].values))
    legend = {}
    for axes, one in zip(every, shown, strict=True):
        points = []
        for name in SEASONS if season == "all" else [season]:
            maps = [*one.maps(comparison, name), area]
            x, y, error, coverage, size = (values[np.isfinite(maps[0])] for values in maps)
            if len(x):
                colour, few = _SEASON_COLOURS[name], len(x) <= _MOST_ERROR_BARS
                if few:
                    axes.errorbar(x, y, xerr=error, fmt="none", ecolor=colour, elinewidth=0.5, alpha=0.4)
                sizes = (28 if few else 4) * coverage.clip(0.25)
                axes.scatter(x, y, sizes, colour, alpha=0.75, linewidths=0, rasterized=not few)
                legend[name] = axes.plot([], "o", color=colour)[0]
                points.append([x, y, coverage * size])
        _annotate(axes, *np.concatenate(points, axis=1))
        axes.set(title=one.title, xlabel=one.label("Retrieved"), ylabel=one.label("Model"))
    legend_below(figure, legend)
    return figure


def _annotate(axes: Axes, x: NDArray, y: NDArray, weights: NDArray) -> None:
    """The statistics of the points as drawn."""
    bias, squared = np.average([y - x, (y - x) ** 2], axis=1, weights=weights)
    lines = [f"N = {len(x)}", f"bias = {bias:.2g}", f"RMSE = {np.sqrt(squared):.2g}"]
    if len(x) > 2 and np.ptp(x) and np.ptp(y):
        covariance = np.cov(x, y, aweights=weights)
        lines.append(f"R = {covariance[0, 1] / np.sqrt(np.prod(np.diag(covariance))):.2f}")
    frame_pairs(axes, x, y, lines, bias)


def _series(comparison: xr.Dataset, shown: Sequence[_Shown], regions: Sequence[str]) -> Figure:
    chosen = [(one, region) for one in shown for region in regions]
    if len(chosen) > MAX_PANELS:
        raise InputError(f"{len(chosen)} series pass the limit of {MAX_PANELS}; choose quantities or regions")
    figure, every = panels(len(chosen), len(regions) if 1 < len(regions) <= 4 else 3, (4.2, 3.1))
    starts, ends = comparison["time"].values, comparison["time_end"].values
    # No line is drawn across a period that is missing.
    gaps = np.flatnonzero(starts[1:] > ends[:-1]) + 1
    times = np.insert(starts + (ends - starts) // 2, gaps, starts[gaps])
    legend: dict[str, Any] = {}
    label = "Retrieved" + " ± 1 error" * bool(comparison["series_error"].notnull().any())
    for axes, (one, region) in zip(every, chosen, strict=True):
        names = ("mean_ours", "mean_model", "error", "significant")
        ours, model, error, significant = (
            np.insert(comparison[f"series_{name}"].sel(quantity=one.name, region=region).values, gaps, np.nan)
            for name in names
        )
        ours, model, error = (one.factor * values for values in (ours, model, error))
        legend[label] = axes.errorbar(times, ours, error, fmt="o-", color="black", ms=4, lw=1, capsize=2)
        legend["Model"] = axes.plot(times, model, "s-", color="#d55e00", mfc="white", ms=5, lw=1)[0]
        if (apart := significant == 1).any():
            marked = axes.plot(times[apart], model[apart], "s", color="#d55e00", ms=5)[0]
            legend[f"Model, over {SIGNIFICANT_ERRORS} errors away"] = marked
        if one.name not in INTENSIVE:
            axes.set_ylim(min(0, axes.dataLim.y0), 1.1 * axes.dataLim.y1 or None)
        axes.set(title=f"{plain(region)}, where observed", ylabel=one.label(one.title))
        axes.set_xlim(starts[0], ends[-1])
        _label_months(axes, (ends[-1] - starts[0]) / np.timedelta64(30, "D"))
    legend_below(figure, legend)
    return figure


def _label_months(axes: Axes, months: float) -> None:
    if months > 30:
        axes.xaxis.set_major_locator(dates.YearLocator(int(months // 72) + 1))
        axes.xaxis.set_major_formatter(dates.DateFormatter("%Y"))
    else:
        step = next(step for step in (1, 2, 3, 6) if months <= 6 * step)
        axes.xaxis.set_major_locator(dates.MonthLocator(range(1, 13, step), bymonthday=15))
        axes.xaxis.set_major_formatter(dates.DateFormatter("%b\n%Y"))
