"""The figures of each method, and of the methods side by side."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from aerocomp_cloud.figures.validation import draw_pairs, notice, panels, plain
from aerocomp_cloud.geo.periods import SEASONS, season_of
from aerocomp_cloud.ground.absorption import BC_SSA
from aerocomp_cloud.ground.chemistry import COARSE, FINE
from aerocomp_cloud.ground.model import model_pairs
from aerocomp_cloud.ground.side_by_side import METHODS
from aerocomp_cloud.inversion.products.variables import MOSTLY_PRIOR
from aerocomp_cloud.store.output import to_frame

_MG = 1e6  # per kg
_COMPONENT_COLOURS = ("#222222", "#8c510a", "#5aae61", "#d6604d", "#92c5de", "#e0b040", "#9970ab", "#2166ac")
_GOOD, _FLAGGED = "C0", "0.7"
_GUIDE: dict[str, Any] = {"color": "0.3", "linewidth": 0.8}


def plot_sky(result: xr.Dataset) -> Figure:
    """The paper's Figure 10 for the mean of the scans, and its Figure 9's optical depths."""
    fitted = result.isel(record=result["residual"].notnull())
    if not fitted.sizes["record"]:
        return notice("No scan could be fitted")
    good = fitted["quality"] == 0
    chosen, frame = fitted.isel(record=good) if good.any() else fitted, to_frame(fitted)
    which = f"mean of {chosen.sizes['record']} " + ("scans of quality 0" if good.any() else "flagged scans")
    figure, (sizes, volumes, depths, albedo) = panels(4, 2, (5.2, 3.8))
    radii = result["size_bin"].values
    per_ln_radius = 1e-3 * chosen["size_distribution"].values / np.gradient(np.log(radii))
    sizes.fill_between(radii, *np.percentile(per_ln_radius, [10, 90], 0), color="0.9", label="10 to 90 %")
    sizes.semilogx(radii, per_ln_radius.mean(axis=0), ".-", label=which)
    sizes.set(xlabel="radius (µm)", ylabel="dV/dln r (µm$^3$ µm$^{-2}$)")
    sizes.legend(frameon=False)
    names = [name.removeprefix("prior_share_") for name in frame.filter(regex="^prior_share_")]
    volume, sigma, prior = (
        np.array([chosen[pattern.format(name)].mean() for name in names])
        for pattern in ("volume_{}", "volume_{}_sigma", "prior_share_{}")
    )
    volumes.bar(names, volume, yerr=sigma, color=np.where(prior > MOSTLY_PRIOR, _FLAGGED, _GOOD))
    volumes.set(
        yscale="log", ylabel="volume (mm$^3$ m$^{-2}$)", xlabel="grey: its fraction is mostly the prior"
    )
    _scatter(depths, frame, "aod_measured_440", "aod_440", "direct-sun AOD at 440 nm", "fitted AOD at 440 nm")
    depths.axline((frame["aod_440"].median(),) * 2, slope=1, **_GUIDE)
    depths.legend(frameon=False)
    _scatter(albedo, frame, "time", "ssa_675", "", "single-scattering albedo at 675 nm")
    figure.suptitle(_title(frame, "components after Li et al. 2019"))
    return figure


def plot_partition(result: xr.Dataset) -> Figure:
    """Mean masses by season and by year, and the components' index against AERONET's."""
    frame = to_frame(result)
    figure, (seasons, years, real, imaginary) = panels(4, 2, (5.2, 3.8))
    masses = frame.set_index("time")[[f"mass_{one.name}" for one in (*FINE, *COARSE)]].dropna() * _MG
    masses = masses[masses.index.notna()]
    by_season = masses.groupby(season_of(masses.index)[1]).mean().reindex(list(SEASONS))
    for axes, means in ((seasons, by_season), (years, masses.groupby(masses.index.strftime("%Y")).mean())):
        base = np.zeros(len(means))
        for component, colour, name in zip((*FINE, *COARSE), _COMPONENT_COLOURS, means, strict=True):
            heights = means[name].fillna(0).to_numpy()
            axes.bar(list(means.index), heights, bottom=base, color=colour, label=component.long_name)
            base = base + heights
        axes.set_ylabel("mean mass of all records (mg m$^{-2}$)")
    years.tick_params(axis="x", rotation=60)
    figure.legend(*seasons.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    for axes, part in ((real, "n"), (imaginary, "k")):
        theirs, ours = f"{part}_aeronet_675", f"{part}_recomputed_675"
        _scatter(axes, frame, theirs, ours, f"AERONET's {part} at 675 nm", f"{part} of the components")
        axes.axline((frame[theirs].fillna(0).median(),) * 2, slope=1, **_GUIDE)
    real.legend(frameon=False)
    figure.suptitle(_title(frame, "components after Zhang et al. 2020"))
    return figure


def plot_absorption(result: xr.Dataset) -> Figure:
    """The paper's Figures 5 and 7, a time series, and its Figure 8 if there is a model."""
    frame = to_frame(result)
    pairs = model_pairs(result) if "model_aaod_bc" in result else pd.DataFrame()
    figure, (ratio, carbon, series, *last) = panels(3 + bool(len(pairs)), 4, (4.2, 3.6))
    labels = "depolarisation ratio at 1020 nm", "dust ratio at 1020 nm"
    _scatter(ratio, frame, "depolarisation_1020", "dust_ratio_1020", *labels)
    ratio.legend(frameon=False)
    labels = "absorption AOD at 440 nm (line: no dust)", "black carbon's at 440 nm"
    _scatter(carbon, frame, "aaod_440", "aaod_bc_440", *labels)
    carbon.axline((0, 0), slope=1 - BC_SSA[0], **_GUIDE)
    _scatter(series, frame, "time", "aaod_bc_440", "", "black carbon's absorption AOD at 440 nm")
    for axes in last:
        sites, nm = pairs["site"], result.model_wavelength_nm
        draw_pairs(axes, pairs["ground_aaod_bc"], pairs["model_aaod_bc"], sites, sorted(set(sites)))
        axes.set(xlabel=f"black carbon's absorption AOD at {nm:g} nm", ylabel="the model's")
    figure.suptitle(_title(frame, f"absorption after Shin et al. 2019, {result.dust.title()} dust"))
    return figure


def plot_side_by_side(table: pd.DataFrame) -> Figure:
    """Each method's black carbon above its dust, through time."""
    if table.empty:
        return notice("No usable values")
    figure, both = panels(2, 1, (9, 3))
    for axes, component, label in zip(both, ("bc", "dust"), ("black carbon", "dust"), strict=True):
        for place, method in enumerate(METHODS):
            if (name := f"mass_{component}_{method}") in table:
                style: dict[str, Any] = {"color": f"C{place}", "markersize": 4, "alpha": 0.8, "label": method}
                axes.plot(table["time"].to_numpy(), table[name].to_numpy() * _MG, "os^D"[place], **style)
        axes.set_ylabel(f"{label} (mg m$^{{-2}}$)")
        axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        _date_axis(axes)
    both[0].legend(frameon=False, ncols=len(METHODS))
    simulated = f" (simulated: {table['simulated'].iloc[0]})" if "simulated" in table else ""
    figure.suptitle(_title(table, f"black carbon and dust by method{simulated}"))
    return figure


def _scatter(axes: Axes, frame: pd.DataFrame, x: str, y: str, xlabel: str, ylabel: str) -> None:
    for good, colour, label in ((False, _FLAGGED, "flagged"), (True, _GOOD, "quality 0")):
        some = frame[(frame["quality"] == 0) == good]
        axes.plot(x, y, ".", data=some, markersize=4, alpha=0.6, color=colour, label=label)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    if x == "time":
        _date_axis(axes)


def _date_axis(axes: Axes) -> None:
    locator = AutoDateLocator(maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _title(frame: pd.DataFrame, subject: str) -> str:
    sites = sorted(set(frame["site"]) - {""})
    where = plain(", ".join(sites)) if len(sites) <= 3 else f"{len(sites)} sites"
    if "flags" in frame and frame["flags"].str.contains("simulated").any():
        subject += ", from simulated data"
    return f"{where}: {subject}" if where else subject
