"""What the ground methods share: one output row per record, flags, and summaries by period."""

import re
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.geo.periods import SEASONS, season_of
from aerocomp_cloud.readers.photometer.aeronet import WAVELENGTHS_NM, describe_columns

THIN_AOD_440 = 0.4  # below it, AERONET's Level 2.0 withholds absorption and refractive index
_DIMS = ("record", "wavelength")


def require(records: xr.Dataset, names: Sequence[str], method: str) -> None:
    """Refuse input that lacks a product altogether, naming its columns."""
    if absent := [name for name in names if name not in records]:
        source = records.attrs.get("source", "input")
        lacking = f"{source}: {method} needs the columns {describe_columns(absent)}"
        raise InputError("\n".join(filter(None, [lacking, records.attrs.get("notes")])))


def with_note(records: xr.Dataset, note: str) -> xr.Dataset:
    return records.assign_attrs(notes="\n".join(filter(None, [records.attrs.get("notes"), note])))


def spectral(records: xr.Dataset, name: str) -> Float64:
    """A variable as (record, wavelength) at the four inversion bands; NaN if no file held it."""
    if name not in records or records[name].size == 0:
        return np.full((records.sizes["record"], len(WAVELENGTHS_NM)), np.nan)
    return records[name].reindex({records[name].dims[1]: WAVELENGTHS_NM}).values


def scalar(records: xr.Dataset, name: str) -> Float64:
    return records[name].values if name in records else np.full(records.sizes["record"], np.nan)


def first_known(*options: Float64 | float) -> Float64:
    """For each element, the first of the options that is not NaN."""
    return np.asarray(reduce(lambda known, other: np.where(np.isnan(known), other, known), options))


def is_thin(records: xr.Dataset, fallback_aod_440: Float64 | float = np.nan) -> Mask:
    known = (spectral(records, name)[:, 0] for name in ("aod_measured", "aod"))
    return first_known(scalar(records, "coincident_aod_440"), *known, fallback_aod_440) < THIN_AOD_440


def variable(values: NDArray[Any], units: str, long_name: str) -> xr.Variable:
    return xr.Variable(_DIMS[: values.ndim], values, {"units": units, "long_name": long_name})


def assemble(
    records: xr.Dataset,
    variables: Mapping[str, xr.Variable],
    faults: Mapping[str, Mask],
    remarks: Mapping[str, Mask],
    **attrs: Any,
) -> xr.Dataset:
    """A method's result. ``quality`` holds the faults as CF flags; ``flags`` spells out remarks too."""
    masks = 1 << np.arange(len(faults), dtype=np.int32)
    quality = (np.column_stack(list(faults.values())) @ masks).astype(np.int32)
    meanings = {"flag_masks": masks.tolist(), "flag_meanings": " ".join(faults)}
    if "simulated" in records.attrs and "simulated" not in remarks:
        remarks = {**remarks, "simulated": np.ones(len(quality), bool)}
    words = np.full(len(quality), "", dtype=object)
    for word, where in {**faults, **remarks}.items():
        words[where] += f" {word}"
    flags = np.array([text.strip() for text in words], dtype=object)
    coordinates = {name: item.variable for name, item in records.coords.items() if item.dims == ("record",)}
    return xr.Dataset(
        {
            "quality": ("record", quality, {"long_name": "faults; 0 is none", **meanings}),
            "flags": ("record", flags, {"long_name": "faults and remarks, in words"}),
            **variables,
        },
        {**coordinates, "wavelength": ("wavelength", WAVELENGTHS_NM, {"units": "nm"})},
        {**records.attrs, **attrs},
    )


def summarise(result: xr.Dataset) -> pd.DataFrame:
    """Statistics of each component's volume and mass, by site, for all data, each season and each year.

    ``subset`` is "all" for every record with a value, and "good" for those whose ``quality`` is 0.
    """
    names = [name for name in map(str, result) if re.fullmatch(r"(volume|mass)_.*(?<!_sigma)", name)]
    frame = result[[*names, "quality"]].to_dataframe().assign(period="all")
    dated = frame[frame["time"].notna()]
    seasons, years = season_of(dated["time"])[1], dated["time"].dt.strftime("%Y")
    every = pd.concat([frame, dated.assign(period=seasons), dated.assign(period=years)])
    every["period"] = pd.Categorical(every["period"], ["all", *SEASONS, *sorted(set(years))])
    both = pd.concat([every.assign(subset="all"), every[every["quality"] == 0].assign(subset="good")])
    keys = ["site", "subset", "period"]
    long = both.melt(keys, names, "quantity")
    groups = long.groupby([*keys, "quantity"], observed=True)["value"]
    table = groups.agg(["count", "mean", "std"])
    for percent in (25, 50, 75):
        table[f"p{percent}"] = groups.quantile(percent / 100)
    table = table.reset_index()
    table.insert(4, "units", table["quantity"].map({name: result[name].attrs["units"] for name in names}))
    return table
