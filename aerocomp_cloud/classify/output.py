"""The classification as a CF Dataset and as a flat table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from aerocomp_cloud.classify.categories import GASES, NOT_ASSESSED, RULES, SOURCES, TYPES
from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.variables import Variable
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.season_maps import seasonal_dataset
from aerocomp_cloud.store.output import to_frame

MAP = ("season", "lat", "lon")
# As in the paper's Fig. 1: blue, green and red by absorption, and darker for larger particles.
_TYPE = TYPES, "#08408b #00602a #7f1d0c #3f8fcb #41ab5d #e0442b #b3d7ef #b8e3b0 #fdb462"
_SOURCE = SOURCES, "#882255 #e6b84f #117733 #332288 #44aa99 #ee6677 #88ccee #666666"
_RULE_COLOURS = (
    "#5c1138 #882255 #b5508a #dd99c2 #c98f12 #f0d58c #117733 #332288 #44aa99 #ee6677 #88ccee #666666"
)
_MISSING = {"flag_masks": 2 ** np.arange(len(GASES), dtype=np.int8), "flag_meanings": " ".join(GASES)}
_CALLED = {"no2": "tropospheric NO2", "hcho": "HCHO", "so2": "SO2", "co": "excess CO"}
_BY_TYPE, _BY_SOURCE = ("aerosol_type",), ("aerosol_source",)


def _category(name: str, long_name: str, meanings: Sequence[str], colours: str, *dims: str) -> Variable:
    values = np.arange(1, len(meanings) + 1, dtype=np.int8)
    flags = {"flag_values": values, "flag_meanings": " ".join(meanings), "flag_colors": colours}
    return Variable(name, "1", long_name, dims, "int8", extra=flags)


_VARIABLES = (
    _category("type", "dominant aerosol type", *_TYPE),
    _category("source", "dominant aerosol source", *_SOURCE),
    _category("rule", "rule that decided the source", tuple(RULES), _RULE_COLOURS),
    Variable("margin", "1", "distance from another source, as a fraction of the nearest threshold, up to 1"),
    Variable("type_share", "1", "share of the AOD that the dominant type accounts for"),
    Variable("count", "1", "months left after screening", dtype="int16"),
    Variable("aod", "1", "mean aerosol optical depth at 550 nm of the months left after screening"),
    Variable("aod_by_type", "1", "part of the mean AOD that each type accounts for", _BY_TYPE),
    Variable("aod_by_source", "1", "part of the mean AOD that each source accounts for", _BY_SOURCE),
    Variable("aod_not_assessed", "1", "part of the mean AOD in types too rare to be given a source"),
    _category("source_by_type", "source of each aerosol type on its own", *_SOURCE, *_BY_TYPE),
    Variable("gases_missing", "1", "gases with too few values in the box", dtype="int8", extra=_MISSING),
    *(Variable(f"mean_{gas}", "cm-2", f"mean column of {_CALLED[gas]} in the box") for gas in GASES),
    *(
        Variable(f"correlation_{name}", "1", f"correlation of AOD with {called} in the box")
        for name, called in {**_CALLED, "absorption": "absorption"}.items()
    ),
    _category("model_type", "dominant aerosol type in the model", *_TYPE),
    _category("model_source", "dominant aerosol source in the model", *_SOURCE),
)


def to_dataset(maps: Mapping[str, Float32], cells: Cells) -> xr.Dataset:
    dataset = seasonal_dataset(cells, "Dominant aerosol type and source (GACA)")
    dataset.attrs["references"] = "Penning de Vries et al. 2015, doi:10.5194/acp-15-10597-2015"
    dataset.coords["aerosol_type"] = ("aerosol_type", list(TYPES), {"long_name": "aerosol type"})
    dataset.coords["aerosol_source"] = ("aerosol_source", list(SOURCES), {"long_name": "aerosol source"})
    for variable in (variable for variable in _VARIABLES if variable.name in maps):
        values, attrs = maps[variable.name], variable.attrs
        encoding: dict[str, Any] = {"zlib": True, "complevel": 1}
        if "flag_meanings" in attrs:
            del attrs["units"]
        if "flag_values" in attrs:
            encoding |= {"dtype": variable.dtype, "_FillValue": NOT_ASSESSED}
        else:
            values = values.astype(variable.dtype, copy=False)
        dims = ("season", *variable.dims, "lat", "lon")
        dataset[variable.name] = xr.Variable(dims, values, attrs, encoding)
    return dataset


def to_table(classification: xr.Dataset) -> pd.DataFrame:
    """One row for each cell and season that has a type or a source, with categories by name."""
    kept = (classification["type"].notnull() | classification["source"].notnull()).values
    places = dict(zip(MAP, (xr.Variable("record", at) for at in np.nonzero(kept)), strict=True))
    maps = [name for name, one in classification.data_vars.items() if set(MAP) <= set(one.dims)]
    rows = classification[maps].isel(places)
    for name, one in rows.filter_by_attrs(flag_values=lambda values: values is not None).items():
        meanings = np.array(["", *one.attrs["flag_meanings"].split()], dtype=object)
        rows[name] = one.dims, meanings[np.nan_to_num(one.values).astype(int)]
    return to_frame(rows)
