"""A sheet of maps, with a column for each season."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure

from aerocomp_cloud.figures.maps import Scale, draw_map
from aerocomp_cloud.geo.periods import SEASONS


def plot_seasons(fields: Sequence[xr.DataArray]) -> Figure:
    """Draw a row for each field of classes. Empty seasons are left out."""
    seasons = [s for s in SEASONS if any(field.sel(season=s).notnull().any() for field in fields)] or ["DJF"]
    shape = min(max(fields[0].sizes["lat"] / fields[0].sizes["lon"], 0.45), 1.2)
    size = (4.4 * len(seasons) + 2.2, (4 * shape + 0.7) * len(fields))
    figure = Figure(figsize=size, layout="constrained")
    for field, row in zip(fields, figure.subplots(len(fields), len(seasons), squeeze=False), strict=True):
        scale = Scale.categorical(field)
        for season, axes in zip(seasons, row, strict=True):
            mesh = draw_map(axes, field.sel(season=season), scale)
            axes.set_title(f"{season}, {field.attrs['long_name']}", fontsize="medium", parse_math=False)
        values, names = zip(*scale.categories, strict=True)
        bar = figure.colorbar(mesh, ax=row[-1], shrink=0.8)
        bar.set_ticks(values, labels=names, parse_math=False)
        bar.minorticks_off()
    return figure
