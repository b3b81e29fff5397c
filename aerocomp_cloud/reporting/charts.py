"""The report's charts, as numbers that the template draws in SVG. Positions are shares of a plot's sides."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.cubes.part import Part, Series
from aerocomp_cloud.cubes.view import View
from aerocomp_cloud.inversion.settings import AerosolSettings

Ticks = list[tuple[float, str]]
_MASS = "mg m⁻²"
_COLOURS = {
    **dict.fromkeys(("bc", "carbon"), "#212529"),
    **{"brc": "#8c510a", "fnai": "#5aae61", "fnas": "#9970ab", "cnas": "#d4b9da", "cawc": "#b3dcf2"},
    **dict.fromkeys(("fawc", "water"), "#4ba3d8"),
    **dict.fromkeys(("cai", "iron"), "#c1272d"),
    **dict.fromkeys(("cnai", "dust"), "#e8b84a"),
}
_SPARE_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#f0e442", "#56b4e9", "#999999")
_MOST_LABELS = 5


@dataclass(frozen=True)
class Chart:
    title: str
    units: str
    x_ticks: Ticks
    y_ticks: Ticks
    line: list[tuple[float, float]] = field(default_factory=list)
    band: list[tuple[float, float]] = field(default_factory=list)
    points: list[dict[str, Any]] = field(default_factory=list)


def colours(aerosol: AerosolSettings) -> dict[str, str]:
    spare = cycle(_SPARE_COLOURS)
    return {one.name: _COLOURS.get(one.name) or next(spare) for one in aerosol.all_components}


def composition(view: View, aerosol: AerosolSettings) -> Iterator[dict[str, Any]]:
    """Panels of the mass by component, and of the optical depths if the cube has them.

    Their ``rows`` are a bar for each season: its caption, its total, and its parts as name, length and value.
    """
    for stem, title, factor in (
        ("mass", f"Mass, {_MASS}", 1e6),
        ("od550", "Optical depth at 550 nm", 1),
        ("abs550", "Absorption optical depth at 550 nm", 1),
    ):
        names = [one.name for one in aerosol.all_components if f"{stem}_{one.name}" in view.cube]
        if not names:
            continue
        seasons = range(len(view.captions))
        means = [[view.average(view.mean(f"{stem}_{name}"), season) for season in seasons] for name in names]
        rows, amounts = [], factor * np.array(means).T
        widest = np.nan_to_num(amounts).sum(1).max() or 1
        for caption, parts in zip(view.captions, amounts, strict=True):
            places = zip(names, np.nan_to_num(parts) / widest, parts, strict=True)
            rows.append((caption, float(parts.sum()), list(places)))
        yield {"title": title, "rows": rows}


def size_distribution(aerosol: AerosolSettings, volumes: NDArray[Any]) -> Chart:
    """dV / d ln r of pixels' ``volumes`` (pixel, bin): the mean, and a band from 10 to 90 % of them."""
    centres, widths = np.array([(np.log(one.radius_um), one.ln_sigma) for one in aerosol.size_bins]).T
    ln_r = np.linspace((centres - 3 * widths).min(), (centres + 3 * widths).max(), 100)
    shapes = np.exp(-0.5 * ((ln_r[:, None] - centres) / widths) ** 2) / (np.sqrt(2 * np.pi) * widths)
    mean, x = shapes @ volumes.mean(0), np.linspace(0, 1, len(ln_r))
    low, high = np.percentile(volumes[:: len(volumes) // 1000 + 1] @ shapes.T, (10, 90), axis=0)
    top, y_ticks = _axis(max(high.max(), mean.max()))
    radii = [r for r in (0.03, 0.1, 0.3, 1, 3, 10, 30) if ln_r[0] <= np.log(r) <= ln_r[-1]]
    x_ticks = [(float(np.interp(np.log(r), ln_r, x)), f"{r:g} µm") for r in radii]
    band = [*zip(x, low / top, strict=True), *zip(x[::-1], high[::-1] / top, strict=True)]
    line = list(zip(x, mean / top, strict=True))
    return Chart("Volume by radius, dV/dln r", "mm³ m⁻²", x_ticks, y_ticks, line, band)


def monthly_series(part: Part, called: Mapping[str, str]) -> Iterator[Chart]:
    """Of the optical depth and three burdens. An older cube gives what it has, without errors."""
    cube = part.cube
    months = cube["time"][:].astype(np.int64).astype("datetime64[D]").astype("datetime64[M]")
    covered = cube["period_covered"][:] if "period_covered" in cube else np.ones(len(months))
    if "od550aer" in cube:
        yield _series("Optical depth at 550 nm", "", months, covered, part.series("od550aer"))
    else:
        band = int(np.abs((bands := cube["wavelength"][:]) - 550).argmin())
        yield _series(f"Optical depth at {bands[band]:g} nm", "", months, covered, part.series("aod", band))
    titles = {"dust": "dust", "organic": "organic matter", **called}
    wanted = dict.fromkeys(("bc", "dust", "organic", "cnai", "brc", *called))
    for name in [name for name in wanted if f"mass_{name}" in cube][:3]:
        series = Series(*(1e6 * one for one in part.series(f"mass_{name}")))
        yield _series(f"Mass of {titles[name]}", _MASS, months, covered, series)


def _series(title: str, units: str, months: NDArray[Any], covered: Float64, series: Series) -> Chart:
    span = np.arange(months[0], months[-1] + np.timedelta64(1, "M"))
    whole = np.hypot(*np.nan_to_num([series.error, series.sampling_error]))
    top, y_ticks = _axis(np.nan_to_num(series.mean + whole).max())

    def across(month: np.datetime64) -> float:
        return (int((month - span[0]).astype(int)) + 0.5) / len(span)

    def ends(mean: float, error: float) -> Sequence[float]:
        return (max(mean - error, 0) / top, (mean + error) / top) if error > 0 else ()

    points = [
        {"x": across(month), "y": mean / top, "inner": ends(mean, error), "outer": ends(mean, both)}
        | {"partial": share < 1, "month": str(month), "mean": mean, "error": error}
        for month, share, mean, error, both in zip(
            months, covered, series.mean, series.error, whole, strict=True
        )
        if np.isfinite(mean)
    ]
    labelled = span[:: -(-len(span) // _MOST_LABELS)]
    return Chart(title, units, [(across(month), str(month)) for month in labelled], y_ticks, points=points)


def _axis(highest: float) -> tuple[float, Ticks]:
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, highest or 1)
    return ticks[-1], [(tick / ticks[-1], f"{tick:g}") for tick in ticks]
