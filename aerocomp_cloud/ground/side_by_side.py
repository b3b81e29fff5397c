"""Black carbon and dust at one site, from each ground method and from the satellite."""

import os
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from aerocomp_cloud.common import files
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.common.text import read_table
from aerocomp_cloud.evaluation.stations.validation import pixels_near
from aerocomp_cloud.geo.periods import period_bounds, period_label, period_number
from aerocomp_cloud.store.output import as_text, to_frame
from aerocomp_cloud.store.tables.l2 import L2

# Ours, to turn the absorption method's optical depths into mass; docs/ground.md gives their origin.
BC_ABSORPTION_870 = 6.3  # m2 g-1
DUST_EXTINCTION_1020 = 0.5  # m2 g-1
SATELLITE_RADIUS_KM = 10

# The columns that give each method's black carbon, and those whose sum is its dust.
_COMPONENT_MODEL = ("mass_bc", ("mass_cnai", "mass_cai"))
_COLUMNS = {
    "sky": _COMPONENT_MODEL,
    "partition": ("mass_bc", ("mass_dust",)),
    "absorption": ("aaod_bc_870", ("aod_dust_1020",)),
}
METHODS = (*_COLUMNS, "satellite")
Result = Location | xr.Dataset


def ground_compare(
    results: Result | Iterable[Result],
    *,
    satellite: Location | None = None,
    site: str | None = None,
    period: Literal["daily", "monthly", "seasonal", "yearly"] = "monthly",
    include_flagged: bool = False,
    bc_absorption: float = BC_ABSORPTION_870,
    dust_extinction: float = DUST_EXTINCTION_1020,
) -> pd.DataFrame:
    """Set the black carbon and dust of the ground methods, and of a run, side by side.

    Parameters
    ----------
    results
        What the ground methods returned or wrote.
    satellite
        A run's folder, or its ``l2.zarr``.
    site
        Which site, if the results hold several.
    period
        Of the means. Each is a mean of daily means.
    include_flagged
        Also use records and pixels whose ``quality`` is not 0.
    bc_absorption, dust_extinction
        In m2 g-1, at 870 and at 1020 nm. They turn the absorption method's optical depths into mass.

    Returns
    -------
    pandas.DataFrame
        A row for each period, with ``mass_bc_<method>`` and ``mass_dust_<method>`` in kg m-2, and
        ``days_<method>``. If any method's data were simulated, a column ``simulated`` names it.

    Raises
    ------
    InputError
        If a result cannot be read, the site is ambiguous, or an argument is impossible.

    Examples
    --------
    >>> records = ac.read_aeronet("out/simulated.all")
    >>> results = [ac.ground_absorption(records), ac.ground_partition(records, rh=0.6)]
    >>> table = ac.ground_compare(results, satellite="demo")
    >>> sorted(table.filter(like="mass_bc"))
    ['mass_bc_absorption', 'mass_bc_partition', 'mass_bc_satellite']
    """
    if not all(0 < efficiency < np.inf for efficiency in (bc_absorption, dust_extinction)):
        raise InputError("the mass efficiencies must be positive numbers, in m2 g-1")
    if period not in ("daily", "monthly", "seasonal", "yearly"):
        raise InputError(f"the period must be daily, monthly, seasonal or yearly, not {period!r}")
    given = [results] if isinstance(results, str | os.PathLike | xr.Dataset) else list(results)
    if not given:
        raise InputError("no result of a ground method was named")
    records = pd.concat([_records(result) for result in given], ignore_index=True)
    per_kg = [1e3 * bc_absorption, 1e3 * dust_extinction]
    records.loc[records["method"] == "absorption", ["bc", "dust"]] /= per_kg
    site = _choose_site(records["site"], site)
    records = records[records["site"].isin([site, as_text(site), ""])].dropna(subset="time")
    lat, lon = (records[name].dropna().median() for name in ("lat", "lon"))
    methods = set(records["method"])
    if satellite is not None:
        records = pd.concat([records, _satellite(satellite, lat, lon)], ignore_index=True)
        methods.add("satellite")

    usable = records[include_flagged | (records["quality"] == 0)].dropna(subset=["bc", "dust"], how="all")
    daily = usable.groupby(["method", usable["time"].dt.floor("D")])[["bc", "dust"]].mean().reset_index()
    daily["number"] = period_number(daily["time"], period)
    numbers = np.unique(daily["number"])
    starts = period_bounds(numbers, period)[:, 0]
    labels = [period_label(start, period) for start in starts]
    table = pd.DataFrame(
        {"time": starts, "lat": lat, "lon": lon, "site": site, "period": labels}, index=numbers
    )
    groups = {
        method: daily[daily["method"] == method].groupby("number") for method in METHODS if method in methods
    }
    for component in ("bc", "dust"):
        for method, days in groups.items():
            table[f"mass_{component}_{method}"] = days[component].mean()
    for method, days in groups.items():
        table[f"days_{method}"] = days.size().reindex(numbers, fill_value=0)
    if simulated := [method for method in METHODS if usable["simulated"][usable["method"] == method].any()]:
        table["simulated"] = " ".join(simulated)
    table.attrs["mass_units"] = "kg m-2"
    return table.reset_index(drop=True)


def _records(result: Result) -> pd.DataFrame:
    name = "a Dataset" if isinstance(result, xr.Dataset) else files.redact(result)
    frame = to_frame(result) if isinstance(result, xr.Dataset) else _read(result)
    for method, (bc, dust) in _COLUMNS.items():
        if {"time", bc, dust[0]} <= set(frame):
            found = frame.reindex(columns=["time", "lat", "lon"]).assign(
                site=frame.get("site", ""), quality=frame.get("quality", 0), method=method, bc=frame[bc]
            )
            found["simulated"] = frame["flags"].str.contains("simulated") if "flags" in frame else False
            found["dust"] = frame.filter(dust).sum(axis=1, skipna=False)
            return found.astype({"bc": float, "dust": float})
    raise InputError(f"{name}: not a result of ground sky, partition or absorption; run those first")


def _read(url: Location) -> pd.DataFrame:
    suffix = os.path.splitext(files.base_name(url))[1].lower()
    try:
        if suffix == ".zarr":
            return to_frame(xr.open_dataset(os.fspath(url), engine="zarr"))
        if suffix == ".nc":
            with files.open_file(url) as stream:
                return to_frame(xr.load_dataset(stream, engine="h5netcdf"))
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(files.redact(f"{url}: cannot be opened as {suffix} ({error})")) from None
    carbon = {bc for bc, _ in _COLUMNS.values()}
    expected = "mass_bc or aaod_bc_870; give what ground sky, partition or absorption wrote"
    table = read_table(url, lambda keys: "time" in keys and bool(carbon & set(keys)), expected=expected)
    numbers = {"lat", "lon", "quality", *carbon, *(name for _, dust in _COLUMNS.values() for name in dust)}
    frame = pd.DataFrame({name: table.numbers(name) for name in numbers if table.find(name)})
    texts = {name: table.texts(name) if table.find(name) else "" for name in ("site", "flags")}
    return frame.assign(time=table.times("time"), **texts)


def _choose_site(sites: pd.Series, wanted: str | None) -> str:
    """The site's own name, without the apostrophe that guards it in a CSV."""
    names = sorted({name[1:] if name == as_text(name[1:]) else name for name in set(sites)} - {""}) or [""]
    matching = [name for name in names if wanted is None or name.casefold() == wanted.casefold()]
    if len(matching) != 1:
        cause = "the results hold several sites" if wanted is None else f"the results hold no site {wanted}"
        raise InputError(f"{cause}; choose with --site from {', '.join(names[:30])}")
    return str(matching[0])


def _satellite(url: Location, lat: float, lon: float) -> pd.DataFrame:
    bc, dust = _COMPONENT_MODEL
    store = L2(url)
    pixels = pd.DataFrame(pixels_near(store, lat, lon, SATELLITE_RADIUS_KM, [bc, *dust, "mass_dust"]))
    if not {bc, dust[0]} <= set(pixels):
        raise InputError(
            f"{files.redact(url)}: the run has no {bc} and {dust[0]}; it used another component set"
        )
    # Fine dust is booked under another component, so the coarse ones serve only a store without the total.
    pixels["dust"] = pixels.get("mass_dust", pixels.filter(dust).sum(axis=1, skipna=False))
    return pixels.assign(method="satellite", simulated="simulated" in store.attrs, bc=pixels[bc])
