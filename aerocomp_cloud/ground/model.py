"""Black-carbon absorption from the ground against a model's, as in Figure 8 of Shin et al. (2019)."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, redact
from aerocomp_cloud.evaluation.stations.statistics import STATISTICS, at_wavelength, pair_statistics
from aerocomp_cloud.ground import series
from aerocomp_cloud.ground.records import variable
from aerocomp_cloud.readers.photometer.aeronet import WAVELENGTHS_NM
from aerocomp_cloud.readers.photometer.aeronet_text import measurements

AOD_AGREEMENTS = (0.30, 0.10, 0.05)
# Black carbon's absorption, then its extinction: our names, then those of AeroCom, CAMS and MERRA-2.
_ABSORPTION = re.compile(r"aaod_bc_(\d+)|abs(\d+)bc")
_EXTINCTION = re.compile(r"aod_bc_(\d+)|od(\d+)bc|bcaod(\d+)|bcexttau")
_EXPECTED = "aaod_bc_550 or aod_bc_550 (or abs550bc, od550bc, bcaod550, BCEXTTAU)"
_GRIDDED = re.compile(r"\.(nc4?|zarr|h5|hdf)/?$|\*", re.IGNORECASE)


def add_model(result: xr.Dataset, model: Location, bc_ssa: Float64) -> xr.Dataset:
    """The result with a model's values, and its own at the model's wavelength, for each record.

    ``model`` is a CSV time series, or gridded NetCDF or Zarr. ``bc_ssa`` turns its extinction by black
    carbon into absorption, if it gives no absorption.
    """
    name, carbon, aod = (_from_grids if _GRIDDED.search(redact(model)) else _from_table)(result, model)
    nm = _wavelength(name)
    if not _ABSORPTION.fullmatch(name):
        carbon = carbon * (1 - np.interp(nm, WAVELENGTHS_NM, bc_ssa))
    found = {
        "model_aaod_bc": (carbon, "the model's absorption optical depth of black carbon"),
        "model_aod": (aod, "the model's aerosol optical depth"),
        "ground_aaod_bc": (at_wavelength(result["aaod_bc"].values, WAVELENGTHS_NM, nm), "aaod_bc"),
        "ground_aod": (at_wavelength(result["aod"].values, WAVELENGTHS_NM, nm), "aod"),
    }
    added = {key: variable(values, "1", f"{text} at {nm:g} nm") for key, (values, text) in found.items()}
    return result.assign(added).assign_attrs(model=redact(model), model_wavelength_nm=nm)


def model_pairs(result: xr.Dataset) -> pd.DataFrame:
    """The records without a fault for which the model has a value."""
    frame = result[["quality", "model_aaod_bc", "model_aod", "ground_aaod_bc", "ground_aod"]].to_dataframe()
    return frame[frame["quality"] == 0].dropna(subset=["model_aaod_bc", "ground_aaod_bc"])


def model_statistics(result: xr.Dataset) -> pd.DataFrame:
    """By site: for all pairs, and for those whose total AODs agree within 30, 10 and 5 %."""
    rows = []
    for site, pairs in model_pairs(result).groupby("site"):
        apart = np.abs(pairs["model_aod"] / pairs["ground_aod"] - 1)
        subsets = {"any": pairs} | {f"{limit:.0%}": pairs[apart <= limit] for limit in AOD_AGREEMENTS}
        for label, some in subsets.items():
            found = pair_statistics(some["ground_aaod_bc"], some["model_aaod_bc"])
            rows.append({"site": site, "aod_within": label, **found})
    return pd.DataFrame(rows, columns=["site", "aod_within", *STATISTICS])


def _carbon_name(names: list[str]) -> str | None:
    return next((name for kind in (_ABSORPTION, _EXTINCTION) for name in names if kind.fullmatch(name)), None)


def _wavelength(name: str) -> float:
    digits = re.search(r"\d+", name)
    return float(digits[0]) if digits else 550.0


def _from_table(result: xr.Dataset, path: Location) -> tuple[str, Float64, Float64]:
    table = series.read_series(path, _carbon_name, _EXPECTED)
    name = str(_carbon_name(list(table.cells)))
    nm = f"{_wavelength(name):g}"
    total = table.find(f"aod_{nm}", f"aod{nm}", f"od{nm}aer", "totexttau")
    sampled = []
    for column in (name, total):
        values = measurements(table, column) if column else np.full(len(table), np.nan)
        at_records, gap = series.sample(result, table, values)
        sampled.append(np.where(gap, np.nan, at_records))
    return name, sampled[0], sampled[1]


def _from_grids(result: xr.Dataset, path: Location) -> tuple[str, Float64, Float64]:
    from aerocomp_cloud.readers.gridded.fields import Grids

    times, lat, lon = (result[name].values for name in ("time", "lat", "lon"))
    sampled = {quantity: np.full(len(times), np.nan) for quantity in ("aaod", "aod")}
    with Grids(path) as grids:
        spelt = {name.lower(): name for name in grids.variable_names()}
        if not (name := _carbon_name(list(spelt))):
            raise InputError(f"{redact(path)}: no variable {_EXPECTED}. {grids.contents()}")
        # Black carbon's variable is read under the name of a quantity with the same units and range.
        for quantity, field in grids.fields(list(sampled), {"aaod": spelt[name]}).items():
            for layer in field.layers:
                rows = np.flatnonzero((times >= layer.start) & (times < layer.end) & np.isfinite(lat + lon))
                if len(rows):
                    cells = layer.cells.locate(lat[rows], lon[rows])
                    sampled[quantity][rows[cells >= 0]] = layer.read().ravel()[cells[cells >= 0]]
    return name, sampled["aaod"], sampled["aod"] if _wavelength(name) == 550 else sampled["aod"] * np.nan
