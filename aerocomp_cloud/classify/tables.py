"""Tables by source: agreement with a model, and the mean composition that we retrieve."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud.classify.categories import SOURCES
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.periods import SEASONS, period_number
from aerocomp_cloud.geo.regrid import areas, integrate, ratio
from aerocomp_cloud.readers.gridded.fields import Grids
from aerocomp_cloud.readers.gridded.presets import component_names

_AMOUNTS = {"volume": "mm3 m-2", "mass": "kg m-2"}


def agreement(maps: Mapping[str, NDArray], cells: Cells) -> xr.Dataset:
    """How the area that both the observations and the model classify is shared out, in each season."""
    area = areas(cells)
    pairs = np.zeros((len(SEASONS), len(SOURCES), len(SOURCES)))
    for season, (observed, modelled) in enumerate(zip(maps["source"], maps["model_source"], strict=True)):
        both = np.isfinite(observed + modelled)
        np.add.at(pairs[season], (observed[both].astype(int) - 1, modelled[both].astype(int) - 1), area[both])
    table = xr.Dataset(coords={"model_aerosol_source": list(SOURCES)})
    table["model_aerosol_source"].attrs["long_name"] = "aerosol source in the model"
    table["agreement"] = (
        ("season", "aerosol_source", "model_aerosol_source"),
        ratio(pairs, pairs.sum(axis=(1, 2), keepdims=True)),
        {"units": "1", "long_name": "share of the area with this observed and this modelled source"},
    )
    for name in ("type", "source"):
        gap = maps[name] - maps[f"model_{name}"]
        share = ratio((area * (gap == 0)).sum(axis=(1, 2)), (area * np.isfinite(gap)).sum(axis=(1, 2)))
        attrs = {"units": "1", "long_name": f"share of the area where the model has the observed {name}"}
        table[f"{name}_agreement"] = ("season", share, attrs)
    return table


def composition(source: NDArray, cells: Cells, run: Grids) -> xr.Dataset:
    """Each component's mean under each source, weighted by the area and time that we observed."""
    components = component_names(run.files[0].variables)
    table = xr.Dataset(coords={"component": ("component", components, {"long_name": "aerosol component"})})
    for kind, units in _AMOUNTS.items():
        sums = np.zeros((2, len(SEASONS), len(SOURCES) + 1, len(components)))
        for index, field in enumerate(run.fields([f"{kind}_{name}" for name in components]).values()):
            seasons = period_number(field.middles, "seasonal-climatology")
            for layer, season in zip(field.layers, seasons, strict=True):
                values, days = layer.read(), (layer.end - layer.start) / np.timedelta64(1, "D")
                code = np.nan_to_num(source[season]).astype(int).ravel()
                for total, term in zip(sums, (np.nan_to_num(values), np.isfinite(values)), strict=True):
                    in_cells = days * integrate(term, layer.cells, cells).ravel()
                    total[season, :, index] += np.bincount(code, in_cells, len(SOURCES) + 1)
        attrs = {"units": units, "long_name": f"mean column {kind} of each component under each source"}
        table[f"composition_{kind}"] = (("season", "aerosol_source", "component"), ratio(*sums)[:, 1:], attrs)
    return table


def area_shares(classification: xr.Dataset) -> pd.DataFrame:
    """Each source's share of the classified area, with a column for each season."""
    area = areas(Cells(classification["lat_bnds"].values, classification["lon_bnds"].values)).ravel()
    codes = np.nan_to_num(classification["source"].values).astype(int)
    sums = np.array([np.bincount(season.ravel(), area, len(SOURCES) + 1)[1:] for season in codes]).T
    return pd.DataFrame(ratio(sums, sums.sum(axis=0)), index=list(SOURCES), columns=list(SEASONS))
