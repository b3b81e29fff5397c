"""Scatter plots of paired values, and the writing of a figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.evaluation.stations.statistics import gcos_envelope, gcos_fraction, pair_statistics
from aerocomp_cloud.store.output import check_target, replacing

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_MOST_COLOURS = 10


def plain(text: object) -> str:
    """Users' text, which Matplotlib then does not take for mathematics or hide from a legend."""
    return str(text).replace("$", r"\$").lstrip("_")


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` axes of ``size`` inches each."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def legend_below(figure: Figure, entries: Mapping[str, Any]) -> None:
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)


def notice(text: str) -> Figure:
    """A figure that says why there is none, so that no earlier one is left standing."""
    figure = Figure(figsize=(4, 1))
    figure.text(0.5, 0.5, text, ha="center")
    return figure


def save_figure(figure: Figure, target: Location, dpi: int = 130) -> None:
    check_target(target, PLOT_SUFFIXES)
    with replacing(target) as draft:
        figure.savefig(draft, dpi=dpi)


def frame_pairs(axes: Axes, x: Any, y: Any, lines: Sequence[str], bias: float) -> Float64:
    """Equal axes with the 1:1 line, and text in the corner that the bias leaves free. Returns their ends."""
    ends = np.array([min(x.min(), y.min()), max(x.max(), y.max())])
    ends += np.array([-1, 1]) * (0.08 * np.ptp(ends) or 0.1 * abs(ends[0]) or 1)
    axes.plot(ends, ends, color="0.3", linewidth=0.8)
    place, side, level = ((0.96, 0.04), "right", "bottom") if bias > 0 else ((0.04, 0.96), "left", "top")
    text = "\n".join(lines).replace("= -", "= −")
    axes.text(*place, text, transform=axes.transAxes, ha=side, va=level, fontsize=8)
    axes.set(xlim=ends, ylim=ends, aspect="equal")
    axes.locator_params(nbins=5)
    return ends


def draw_pairs(axes: Axes, x: pd.Series, y: pd.Series, sites: pd.Series, names: Sequence[str]) -> None:
    """Points coloured by site, the line fitted to ``y`` against the reference ``x``, and the statistics."""
    for colour, name in enumerate(names if len(names) <= _MOST_COLOURS else [None]):
        own = sites == name if name is not None else slice(None)
        axes.scatter(x[own], y[own], s=12, alpha=0.7, linewidths=0, color=f"C{colour}", label=plain(name))
    found = pair_statistics(x, y)
    lines = [f"N = {found['count']}", f"bias = {found['bias']:.3f}", f"RMSE = {found['rmse']:.3f}"]
    if np.isfinite(found["slope"]):
        lines += [f"R = {found['r']:.2f}", f"y = {found['slope']:.2f} x {found['intercept']:+.3f}"]
    ends = frame_pairs(axes, x, y, lines, found["bias"])
    axes.plot(ends, found["slope"] * ends + found["intercept"], "--", color="C3", linewidth=1)


def plot_validation(pairs: pd.DataFrame) -> Figure:
    """One panel per quantity, with the GCOS envelope in grey."""
    if pairs.empty:
        return notice("Nothing collocates")
    groups = pairs.groupby("quantity", sort=False)
    figure, every = panels(groups.ngroups, 4, (3.3, 3.55))
    names = sorted(set(pairs["site"]))
    satellite = "satellite (SIMULATED)" if "simulated" in pairs.attrs else "satellite"
    for axes, (quantity, some) in zip(every, groups, strict=False):
        draw_pairs(axes, some["aeronet"], some["satellite"], some["site"], names)
        along = np.linspace(*axes.get_xlim(), 200)
        allowed = gcos_envelope(str(quantity), along)
        axes.fill_between(along, along - allowed, along + allowed, color="0.9", zorder=0)
        share = gcos_fraction(str(quantity), some["aeronet"], some["satellite"])
        within = f"\n{100 * share:.0f} % inside GCOS" if np.isfinite(share) else ""
        axes.set(title=f"{quantity}{within}", xlabel="AERONET", ylabel=satellite)
    if len(names) <= _MOST_COLOURS:
        legend_below(figure, dict(zip(map(plain, names), every[0].collections, strict=False)))
    return figure
