"""A cube in the layout of AeroCom's phase III: a file for each variable and year, with every step of it."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.evaluation.models.ours import HOW_TO_MAKE
from aerocomp_cloud.geo.crs import with_crs
from aerocomp_cloud.geo.periods import period_bounds, period_number
from aerocomp_cloud.inversion.settings import suggest
from aerocomp_cloud.pipeline.writers.netcdf import new_file, put_map
from aerocomp_cloud.readers.gridded.formula import Formula
from aerocomp_cloud.store.objects.folder import patiently
from aerocomp_cloud.store.tables.l3 import stretches

_PERIODS = ("daily", "monthly", "yearly")
_TIME_UNITS = "days since 1970-01-01"
_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", "cell_methods", "comment")
_DEPTHS = ("od550aer", "od440aer", "od870aer", "abs550aer", "od550lt1aer", "od550dust", "od550ss")
# Not loadso4: our fine soluble matter holds more than sulfate.
_LOADS = {"mass_bc": "loadbc", "mass_dust": "loaddust", "mass_organic": "loadoa", "mass_sea_salt": "loadss"}
# The cube's variables behind each of AeroCom's. A derived one has its long name as its text.
_SOURCES = {
    **{name: Formula((name,)) for name in _DEPTHS},
    "od550gt1aer": Formula(
        ("od550aer", "od550lt1aer"), np.subtract, "optical depth at 550 nm of particles over 1 um across"
    ),
    "ang4487aer": Formula(
        ("od440aer", "od870aer"),
        lambda short, long: np.log(short / long) / np.log(870 / 440),
        "Angstrom exponent of the mean optical depths at 440 and 870 nm",
    ),
    "ssa550aer": Formula(
        ("abs550aer", "od550aer"),
        lambda absorbed, total: 1 - absorbed / total,
        "single-scattering albedo of the mean optical depths at 550 nm",
    ),
    **{name: Formula((ours,)) for ours, name in _LOADS.items()},
}

_log = logging.getLogger(__name__)


def write_aerocom(cube: xr.Dataset, store: str, folder: Location, variables: Sequence[str]) -> None:
    """``variables`` may have AeroCom's names or ours. Other files in the folder are left alone."""
    if (period := cube.attrs.get("period")) not in _PERIODS:
        raise InputError(
            f"{store}: AeroCom's files hold days, months or years; give l3-monthly.zarr or the run"
        )
    if "dre_toa" in cube:
        raise InputError(
            f"{store}: AeroCom's convention is not offered for the radiative effect; export to .nc"
        )
    if not all(cube.sizes.values()):
        raise InputError(f"{store}: holds nothing in that box and period")
    words = ["aerocomp", cube.attrs.get("instrument", ""), "SIMULATED" * ("simulated" in cube.attrs)]
    product = re.sub(r"[^A-Za-z0-9]+", "-", " ".join(words)).strip("-")
    numbers = period_number(cube["time"].values, period)
    names = _chosen(cube, store, variables)
    observed = cube["period_covered"].values > 0 if "period_covered" in cube else slice(None)
    if not len(years := np.unique(cube["time"].values[observed].astype("datetime64[Y]"))):
        raise InputError(f"{store}: holds nothing in that period")
    for year in years:
        steps = np.arange(*period_number(np.array([year, year + np.timedelta64(1, "Y")]), period))
        frame = _frame(cube, period_bounds(steps, period))
        part = cube.isel(time=np.isin(numbers, steps))
        for name in names:
            file = f"{str(folder).rstrip('/')}/aerocom3_{product}_{name}_Column_{year}_{period}.nc"
            _write_year(part, numbers[np.isin(numbers, steps)] - steps[0], frame, name, file)


def _write_year(cube: xr.Dataset, places: NDArray, frame: xr.Dataset, name: str, file: str) -> None:
    """``places`` says where in the ``frame`` of the whole year each of the cube's periods goes."""
    source, dims = _SOURCES[name], ("time", "lat", "lon")
    kept = {key: value for key, value in cube[source.names[0]].attrs.items() if key in _KEPT_ATTRIBUTES}
    attrs = {"units": "1", "long_name": source.text} if source.text else kept
    empty = np.broadcast_to(np.float32(np.nan), [frame.sizes[dim] for dim in dims])
    layout = with_crs(frame.assign({name: (dims, empty, attrs)}))
    with new_file(layout, file, "time", cut=True) as target, np.errstate(divide="ignore", invalid="ignore"):
        for axis in layout.variables.keys() - {name}:
            target[axis][...] = layout[axis].values
        for times in stretches(cube[source.names[0]], empty[0].size):
            maps = source.combine(*(patiently(cube[one][times].to_numpy) for one in source.names))
            for place, values in zip(places[times], maps, strict=True):
                put_map(target[name], (place,), values)


def _chosen(cube: xr.Dataset, store: str, variables: Sequence[str]) -> list[str]:
    # Not every set of components has sea salt, so its absence draws no warning.
    usual = [name for name in _SOURCES if "od550ss" in cube or name not in ("od550ss", "loadss")]
    names = list(dict.fromkeys(_LOADS.get(name, name) for name in variables or usual))
    for name in names:
        if name not in _SOURCES:
            hint = suggest(name, list(_SOURCES)) or f"; there are {', '.join(_SOURCES)}"
            raise InputError(f"{name!r} is not among the AeroCom variables that are written{hint}")
    lacking = [name for name in names if not all(part in cube for part in _SOURCES[name].names)]
    if lacking:
        message = f"{store}: lacks what is needed for {', '.join(lacking)}. {HOW_TO_MAKE}"
        if variables or lacking == names:
            raise InputError(message)
        _log.warning("%s", message)
    return [name for name in names if name not in lacking]


def _frame(cube: xr.Dataset, bounds: NDArray[np.datetime64]) -> xr.Dataset:
    """The axes, as they are stored."""
    days = bounds.astype("datetime64[D]").astype(np.float64)
    time = {**cube["time"].attrs, "units": _TIME_UNITS, "calendar": "standard", "bounds": "time_bnds"}
    axes = {"time": ("time", days.mean(axis=1), time), "time_bnds": (("time", "bnds"), days, {})}
    for axis in ("lat", "lon"):
        axes[axis] = (axis, cube[axis].values, {**cube[axis].attrs, "bounds": f"{axis}_bnds"})
        axes[f"{axis}_bnds"] = ((axis, "bnds"), cube[f"{axis}_bnds"].values, {})
    return xr.Dataset(axes, attrs=cube.attrs)
