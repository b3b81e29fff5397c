"""Dust, non-dust and black-carbon absorption from depolarisation and lidar ratio (Shin et al. 2019)."""

from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.ground.model import add_model
from aerocomp_cloud.ground.records import (
    assemble,
    first_known,
    is_thin,
    require,
    spectral,
    variable,
    with_note,
)
from aerocomp_cloud.readers.photometer.aeronet import (
    WAVELENGTHS_NM,
    Sources,
    describe_columns,
    join_records,
    parse_aeronet,
    read_each,
)

# The paper's Table 1. Depolarisation and lidar ratio (sr) are at 1020 nm.
DUSTS = {"asian": (0.30, 44.0), "saharan": (0.31, 54.0)}
NONDUST_DEPOLARISATION = 0.02
DUST_ANGSTROM_EXPONENT = 0.06
DUST_SSA = np.array([0.94, 0.98, 0.99, 0.99])
BC_SSA = np.array([0.25, 0.17, 0.13, 0.07])

_NEEDED = ("depolarisation", "lidar_ratio")
_ROUNDING = 1e-9


def ground_absorption(
    sources: Sources | xr.Dataset,
    *,
    dust: Literal["asian", "saharan"] = "asian",
    model: Location | None = None,
    strict: bool = False,
) -> xr.Dataset:
    """Split each AERONET record's AOD and absorption AOD into dust, non-dust and black carbon.

    Equation numbers are those of Shin et al. (2019). Only the backscatter ratio is limited to 0..1, as there;
    any other value out of its physical range is kept and flagged.

    Parameters
    ----------
    sources
        AERONET's inversions: files, or what `read_aeronet` made of them.
    dust
        Chooses pure dust's depolarisation ratio and lidar ratio.
    model
        A CSV time series or a gridded file, whose values are added.
    strict
        Make a file that cannot be read an error. Otherwise it is named in ``attrs["notes"]``.

    Returns
    -------
    xarray.Dataset
        Optical depths such as ``aod_dust`` and ``aaod_bc`` (no unit), by ``record`` and ``wavelength`` (nm),
        and a ``quality`` that is 0 for a sound record.

    Raises
    ------
    InputError
        If ``dust`` is unknown, or the files lack depolarisation or lidar ratios.

    Examples
    --------
    >>> parts = ac.ground_absorption("out/simulated.all", dust="saharan")
    >>> bool(abs(parts.aod_dust + parts.aod_nondust - parts.aod).max() < 1e-6)
    True
    """
    if dust not in DUSTS:
        raise InputError(f"dust must be {' or '.join(DUSTS)}, not {dust!r}")
    parse = partial(parse_aeronet, inversion_for=_NEEDED)
    records = sources if isinstance(sources, xr.Dataset) else join_records(*read_each(sources, parse, strict))
    require(records, _NEEDED, "absorption")
    dust_depolarisation, dust_lidar_ratio = DUSTS[dust]
    depolarisation, lidar_ratio = (spectral(records, name)[:, -1] for name in _NEEDED)
    aod = first_known(spectral(records, "aod"), spectral(records, "aod_measured"))

    with np.errstate(divide="ignore", invalid="ignore"):
        ssa = first_known(spectral(records, "ssa"), 1 - spectral(records, "aaod") / aod)
        aaod = first_known((1 - ssa) * aod, spectral(records, "aaod"))  # Eq. 1
        limited = np.clip(depolarisation, NONDUST_DEPOLARISATION, dust_depolarisation)
        backscatter = (limited - NONDUST_DEPOLARISATION) * (1 + dust_depolarisation)  # Eq. 2
        backscatter /= (dust_depolarisation - NONDUST_DEPOLARISATION) * (1 + limited)
        ratio_1020 = np.where(backscatter == 0, 0, backscatter * dust_lidar_ratio / lidar_ratio)  # Eq. 10
        slope = (1020 / WAVELENGTHS_NM) ** DUST_ANGSTROM_EXPONENT
        aod_dust = (aod[:, -1] * ratio_1020)[:, None] * slope  # Eqs. 6 and 8
        ratio = np.column_stack([(aod_dust / aod)[:, :-1], ratio_1020])
        aod_nondust = aod - aod_dust  # Eq. 9
        aaod_dust = (1 - DUST_SSA) * aod_dust
        # Eq. 13 put into Eq. 14, which leaves nothing to divide by in pure dust.
        aaod_nondust = aaod - aaod_dust
        ssa_nondust = np.where(np.abs(1 - ratio) > _ROUNDING, (ssa - ratio * DUST_SSA) / (1 - ratio), np.nan)
        fine_fraction = spectral(records, "aod_fine") / aod
    aaod_bc = aaod_nondust * (1 - BC_SSA)  # Eq. 15

    if np.isnan(aod).all():
        records = with_note(records, f"No optical depths: no values of {describe_columns(['aod'])}")
    if np.isnan(ssa).all() and np.isnan(aaod).all():
        records = with_note(records, f"No absorption: no values of {describe_columns(['ssa', 'aaod'], 'or')}")
    outputs = {
        "depolarisation_1020": (depolarisation, "1", "particle linear depolarisation ratio"),
        "lidar_ratio_1020": (lidar_ratio, "sr", "lidar ratio"),
        "dust_backscatter_ratio_1020": (backscatter, "1", "dust's share of backscatter"),
        "dust_ratio": (ratio, "1", "dust's share of extinction"),
        "fine_fraction": (fine_fraction, "1", "the fine mode's share of extinction"),
        "aod": (aod, "1", "aerosol optical depth"),
        "aod_dust": (aod_dust, "1", "optical depth of dust"),
        "aod_nondust": (aod_nondust, "1", "optical depth of all but dust"),
        "ssa": (ssa, "1", "single-scattering albedo"),
        "ssa_nondust": (ssa_nondust, "1", "single-scattering albedo of all but dust"),
        "aaod": (aaod, "1", "absorption optical depth"),
        "aaod_dust": (aaod_dust, "1", "absorption optical depth of dust"),
        "aaod_nondust": (aaod_nondust, "1", "absorption optical depth of all but dust"),
        "aaod_bc": (aaod_bc, "1", "absorption optical depth of black carbon"),
    }
    impossible = (depolarisation < 0) | (depolarisation > 1) | (lidar_ratio <= 0)
    faults = {
        "missing_input": np.isnan(aaod_bc).any(axis=1),
        "thin_aerosol": is_thin(records),
        "unphysical_input": impossible | ((aod <= 0) | (ssa < 0) | (ssa > 1)).any(axis=1),
        "dust_exceeds_total": (ratio > 1 + _ROUNDING).any(axis=1),
        "negative_nondust_absorption": (aaod_nondust < -_ROUNDING).any(axis=1),
        "nondust_absorption_exceeds_extinction": (aaod_nondust > np.abs(aod_nondust) + _ROUNDING).any(axis=1),
    }
    remarks = {
        "depolarisation_below_nondust": depolarisation < NONDUST_DEPOLARISATION,
        "depolarisation_above_dust": depolarisation > dust_depolarisation,
    }
    variables = {
        name: variable(np.where(np.isinf(values), np.nan, values), units, long_name)
        for name, (values, units, long_name) in outputs.items()
    }
    result = assemble(records, variables, faults, remarks, method="absorption (Shin et al. 2019)", dust=dust)
    return result if model is None else add_model(result, model, BC_SSA)


def site_table(result: xr.Dataset) -> pd.DataFrame:
    """The paper's Table 2: each site's records with a depolarisation ratio, all at 1020 nm."""
    names = {"aod": "aod_1020", "depolarisation_1020": "depolarisation_1020"}
    names |= {name: f"{name}_1020" for name in ("fine_fraction", "dust_ratio", "aaod_bc")}
    frame = result[list(names)].sel(wavelength=1020).to_dataframe().dropna(subset="depolarisation_1020")
    columns = {name: (name, "first") for name in ("lat", "lon")}
    columns |= {"start": ("time", "min"), "end": ("time", "max"), "count": ("time", "size")}
    for name, label in names.items():
        columns |= {label: (name, "mean"), f"{label}_std": (name, "std")}
    return frame.groupby("site").agg(**columns).reset_index()
