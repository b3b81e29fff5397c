"""Series with their anomalies and trends, and maps of trends."""

import textwrap

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.figures.labels import readable_units
from aerocomp_cloud.figures.maps import UNOBSERVED, Scale, draw_bar, draw_map, label_degrees, stipple
from aerocomp_cloud.figures.validation import panels, plain

MAX_PANELS = 40


def plot_series(result: pd.DataFrame | xr.Dataset) -> Figure:
    """Draw series beside their anomalies and trends, or maps of trends. Masses are in g, mg or µg m⁻².

    Parameters
    ----------
    result
        What `series` or `trend_map` returned.

    Returns
    -------
    matplotlib.figure.Figure
        It carries the result's notes, and says if the data are simulated.

    Raises
    ------
    InputError
        If there are more than 40 series or maps.

    Examples
    --------
    >>> len(ac.plot_series(ac.series("demo", region="sahel", variables="mass_bc")).axes)
    2
    """
    if isinstance(result, xr.Dataset):
        names = [str(name).removesuffix("_trend") for name in result if str(name).endswith("_trend")]
        shape = min(max(result.sizes["lat"] / result.sizes["lon"], 0.3), 1.2)
        figure, every = panels(_few(len(names)), 1 if len(names) < 4 else 2, (8, 6.4 * shape + 0.7))
        for axes, name in zip(every, names, strict=True):
            _draw_trends(axes, result, name)
        notes = [
            f"{result.attrs['title']}. Dots mark trends of over twice their error.",
            result.attrs["note"],
        ]
        is_simulated = "simulated" in result.attrs
    else:
        groups = result.groupby(["place", "variable"], sort=False)
        figure, every = panels(2 * _few(groups.ngroups), 2, (5.6, 2.7))
        for left, right, (_, rows) in zip(every[::2], every[1::2], groups, strict=True):
            _draw_series(left, right, rows)
        notes, is_simulated = list(result["note"].unique()), result["simulated"].any()
    lines = textwrap.wrap(" ".join(notes), round(14 * figure.get_figwidth()))
    figure.supxlabel(plain("\n".join(lines)), fontsize="small")
    if is_simulated:
        figure.suptitle("SIMULATED data", fontweight="bold")
    return figure


def _few(count: int) -> int:
    if count > MAX_PANELS:
        raise InputError(f"a figure shows at most {MAX_PANELS} series or maps, not {count}; write a table")
    return count


def _draw_series(left: Axes, right: Axes, rows: pd.DataFrame) -> None:
    first, time = rows.iloc[0], dates.date2num(rows["time"])
    factor, unit = readable_units(first["units"], rows["mean"])
    mean, error = factor * rows["mean"], factor * rows["error"]
    left.errorbar(time, mean, error, fmt=".-", lw=0.9, ecolor="#9ecae1", label="mean")
    left.plot(time, factor * rows["climatology"], color="0.5", lw=0.8, ls="--", label="climatology")
    left.margins(y=0.2)
    left.legend(fontsize="small", frameon=False, ncols=2, loc="upper right")
    left.set_title(plain(f"{first['variable']}, {first['place']}"), fontsize="medium")
    right.axhline(0, color="0.7", lw=0.6)
    right.plot(time, factor * rows["anomaly"], ".-", lw=0.9)
    words = "Anomaly"
    if np.isfinite(first["trend"]):
        years = (time - time[rows["mean"].notna()].mean()) / 365.2425
        slope, error = factor * first["trend"], factor * first["trend_error"]
        right.plot(time, slope * years, color="#d55e00")
        low, high = (slope - 2 * error) * years, (slope + 2 * error) * years
        right.fill_between(time, low, high, color="#d55e00", alpha=0.15, lw=0)
        words += f"; trend {slope:+.2g} ± {error:.2g} a year"
        words += "" if first["trend_significant"] else " (not significant)"
    right.set_title(words, fontsize="medium")
    for axes in (left, right):
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=9))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        axes.set(ylabel=unit, xlim=(time[0] - 20, time[-1] + 20))


def _draw_trends(axes: Axes, maps: xr.Dataset, name: str) -> None:
    trend = maps[f"{name}_trend"]
    factor, unit = readable_units(trend.attrs["units"].removesuffix("year-1").strip() or "1", trend)
    mesh = draw_map(axes, factor * trend, Scale.difference(factor * trend))
    draw_bar(axes, mesh, f"{unit} per year".strip(), shrink=0.8)
    stipple(axes, maps["lat"].values, maps["lon"].values, maps[f"{name}_trend_significant"].values == 1)
    axes.set(title=f"Trend of {name}", facecolor=UNOBSERVED)
    label_degrees(axes)
