"""An L2 store against AERONET: collocation in space and time, and the statistics of the pairs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.evaluation.stations.statistics import (
    STATISTICS,
    at_wavelength,
    gcos_fraction,
    pair_statistics,
)
from aerocomp_cloud.geo.grid import EARTH_RADIUS_KM, position_km
from aerocomp_cloud.readers.photometer.aeronet import (
    Sources,
    describe_columns,
    join_records,
    parse_aeronet,
    read_each,
)
from aerocomp_cloud.store.tables.l2 import L2

ALL_SITES = "all sites"
MAX_RADIUS_KM = 500
# The least AERONET AOD at 440 nm for which each is compared (Li et al. 2019, Sect. 3.2).
_LEAST_AOD_440 = {"angstrom_exponent": 0.2, "ssa": 0.4}
_SPECTRAL = ("aod", "aod_fine", "aod_coarse", "ssa")
_USABLE = ("aod_measured", "aod", "ssa", "sda_aod")
_CALENDAR = {"daily": "datetime64[D]", "monthly": "datetime64[M]"}
_PAIR_COLUMNS = (
    *("time", "lat", "lon", "site", "quantity", "aeronet", "satellite", "satellite_std"),
    *("records", "pixels", "averaging"),
)
_SITES_EXPLAINED = 10

_Pixels = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Validation:
    """What `validate` found. Both tables are empty if nothing collocates, and ``notes`` then says why."""

    statistics: pd.DataFrame
    """One row per quantity and site, and one for all sites."""
    pairs: pd.DataFrame
    """One row per quantity, site and overpass."""
    notes: list[str]


def validate(
    l2: Location,
    aeronet: Sources,
    *,
    wavelengths: Sequence[float] = (440, 550, 675, 870),
    radius_km: float = 10,
    minutes: float = 30,
    inversion_minutes: float = 180,
    include_flagged: bool = False,
    strict: bool = False,
) -> Validation:
    """Compare a run with AERONET.

    Each overpass's mean around a site is paired with the site's mean around that time. Daily and monthly
    averages are paired with the mean of the overpasses of that UTC day or month.

    Parameters
    ----------
    l2
        A run's folder, or its ``l2.zarr``.
    aeronet
        Files, as for `read_aeronet`.
    wavelengths
        At which to compare, in nm, from 300 to 2500.
    radius_km
        Pixels within this distance of a site are averaged.
    minutes
        Direct-sun records within this time of an overpass are averaged. At most 1440.
    inversion_minutes
        The same for the rarer sky scans.
    include_flagged
        Also use pixels whose ``quality`` is not 0.
    strict
        Make a file that cannot be read an error. Otherwise it is named in the notes.

    Returns
    -------
    Validation
        The tables ``statistics`` (by quantity and site) and ``pairs`` (by overpass too), and ``notes``. The
        quantities have no unit. If nothing collocates, the tables are empty and the notes say why.

    Raises
    ------
    InputError
        If an argument is out of its range, or the run or all the files cannot be read.

    Examples
    --------
    >>> found = ac.validate("demo", "out/simulated.lev20", wavelengths=[675])
    >>> found.pairs.empty, found.notes[0]
    (False, 'The run was made from SIMULATED data.')
    """
    if not 0 < radius_km <= MAX_RADIUS_KM:
        raise InputError(f"the radius must be above 0 and at most {MAX_RADIUS_KM} km, not {radius_km}")
    if not all(0 <= window <= 1440 for window in (minutes, inversion_minutes)):
        raise InputError("a time window must be from 0 to 1440 minutes")
    if not wavelengths or not all(300 <= wavelength <= 2500 for wavelength in wavelengths):
        raise InputError(f"wavelengths are in nm, from 300 to 2500; got {list(wavelengths)}")
    store = L2(l2)
    days = store.coverage()[2]
    records = _read(aeronet, days, strict)
    notes = records.attrs["notes"].splitlines()
    if "simulated" in records.attrs:
        notes.insert(0, f"These stations' files are SIMULATED: {records.attrs['simulated']}.")
    if "simulated" in store.attrs:
        notes.insert(0, "The run was made from SIMULATED data.")
    rows: list[tuple[Any, ...]] = []
    unmatched = []
    for site, lat, lon, own in _sites(records):
        pixels = pixels_near(store, lat, lon, radius_km, _SPECTRAL)
        good = {key: row[(pixels["quality"] == 0) | include_flagged] for key, row in pixels.items()}
        found = len(rows)
        for quantity, satellite, ground, inverted in _quantities(good, store, own, wavelengths):
            window = inversion_minutes if inverted else minutes
            for time, *pair in _collocate(good, satellite, own, ground, window):
                rows.append((time, lat, lon, site, quantity, *pair))
        if len(rows) == found:
            unmatched.append(f"{site}: {_why_not(pixels, good, own, lat, lon, radius_km)}")
    pairs = pd.DataFrame(rows, columns=_PAIR_COLUMNS).astype({"time": "datetime64[s]"})
    pairs.attrs = {key: store.attrs[key] for key in ("simulated",) if key in store.attrs}
    if pairs.empty:
        box = "longitudes {:.2f} to {:.2f} and latitudes {:.2f} to {:.2f}"
        held = f"{box.format(*np.take(store.bounds, [0, 2, 1, 3]))}, {_span(days)}" if len(store) else None
        notes.append(f"Nothing collocates. The run holds {held or 'no pixels'}.")
    notes += [f"No pairs at {reason}" for reason in unmatched[:_SITES_EXPLAINED]]
    if len(unmatched) > _SITES_EXPLAINED:
        notes.append(f"No pairs at {len(unmatched) - _SITES_EXPLAINED} more sites.")
    return Validation(_statistics(pairs), pairs, notes)


def pixels_near(store: L2, lat: float, lon: float, radius_km: float, names: Sequence[str]) -> _Pixels:
    """Time, overpass, quality and those of the named variables that the store has, around a point."""
    names = ["overpass", *(name for name in ("quality", *names) if name in store.variables)]
    kept = []
    if np.isfinite(lat + lon):
        reach = np.degrees(radius_km / EARTH_RADIUS_KM) * 1.01
        across = reach / np.cos(np.radians(min(abs(lat) + reach, 90)))
        sides = ((lon + side * across + 180) % 360 - 180 for side in (-1, 1))
        west, east = sides if across < 180 else (-180, 180)
        for batch in store.batches(names, (west, max(lat - reach, -90), east, min(lat + reach, 90))):
            apart = np.linalg.norm(position_km(batch["lat"], batch["lon"]) - position_km(lat, lon), axis=1)
            kept.append({name: values[apart <= radius_km] for name, values in batch.items()})
    kept = kept or [store.read(["time", *names], np.empty(0, np.int64))]
    pixels = {name: np.concatenate([batch[name] for batch in kept]) for name in kept[0]}
    return {"quality": np.zeros(len(pixels["time"]), int)} | pixels


def _read(aeronet: Sources, days: NDArray[np.datetime64], strict: bool) -> xr.Dataset:
    near = np.unique((days[:, None] + np.arange(-1, 2).astype("timedelta64[D]")).astype("datetime64[M]"))

    def parse(text: str, name: str) -> xr.Dataset:
        part = parse_aeronet(text, name)
        # The whole network's record would not fit in memory. Each site's ends stay, for the notes.
        times = pd.Series(part["time"].values).groupby(part["site"].values)
        wanted = np.isin(part["time"].values.astype("datetime64[M]"), near)
        wanted[[*times.idxmin(), *times.idxmax()]] = True
        return part.isel(record=wanted)

    records = join_records(*read_each(aeronet, parse, strict))
    if not any(name in records for name in _USABLE):
        raise InputError(f"{records.attrs['source']}: validate needs {describe_columns(_USABLE, 'or')}")
    return records


def _sites(records: xr.Dataset) -> Iterator[tuple[str, float, float, xr.Dataset]]:
    """Each site's records. A site that has moved by more than a kilometre comes once for each place."""
    places = pd.DataFrame({"site": records["site"], **{key: records[key].round(2) for key in ("lat", "lon")}})
    for (site, _, _), rows in places.groupby(list(places), dropna=False):
        own = records.isel(record=rows.index)
        yield site, float(own["lat"][0]), float(own["lon"][0]), own


def _quantities(
    pixels: _Pixels, store: L2, records: xr.Dataset, wavelengths: Sequence[float]
) -> Iterator[tuple[str, Float64, Float64, bool]]:
    """Each quantity's name, its values in the pixels and in the records, and whether a sky scan gave it."""
    absent = np.full(records.sizes["record"], np.nan)

    def satellite(name: str, nm: float) -> Float64:
        if name not in pixels:
            return np.full(len(pixels["time"]), np.nan)
        return at_wavelength(pixels[name], store.labels["wavelength"], nm)

    def ground(name: str, nm: float) -> Float64:
        if name not in records:
            return absent
        return at_wavelength(records[name].values, records[records[name].dims[1]].values, nm)

    def aod(nm: float) -> Float64:
        measured = ground("aod_measured", nm)
        return np.where(np.isnan(measured), ground("aod", nm), measured)

    def thick_enough(name: str, values: Float64) -> Float64:
        depth = aod(440)
        if "coincident_aod_440" in records:
            depth = np.where(np.isnan(depth), records["coincident_aod_440"], depth)
        # AERONET itself has withheld Level 2.0 albedos of thin aerosol.
        screened = np.isnan(depth) & (records["level"].values == 2)
        return np.where((depth >= _LEAST_AOD_440[name]) | screened, values, np.nan)

    for nm in dict.fromkeys(wavelengths):
        yield f"aod_{nm:g}", satellite("aod", nm), aod(nm), False
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = satellite("aod", 440) / satellite("aod", 870), aod(440) / aod(870)
        ours, theirs = (np.log(ratio) / np.log(870 / 440) for ratio in ratios)
    yield "angstrom_exponent", ours, thick_enough("angstrom_exponent", theirs), False
    for nm in dict.fromkeys(wavelengths):
        yield f"ssa_{nm:g}", satellite("ssa", nm), thick_enough("ssa", ground("ssa", nm)), True
    for name in ("aod", "aod_fine", "aod_coarse"):
        sda = records[f"sda_{name}"].values if f"sda_{name}" in records else absent
        is_measured = name == "aod" and 500 in wavelengths and "aod_measured" in records
        if not np.isnan(sda).all() and not is_measured:
            yield f"{name}_500", satellite(name, 500), sda, False
        elif name != "aod":
            yield f"{name}_500", satellite(name, 500), ground(name, 500), True


def _collocate(
    pixels: _Pixels, satellite: Float64, records: xr.Dataset, ground: Float64, minutes: float
) -> Iterator[tuple[Any, ...]]:
    """Pairs from the finest averaging that gives any, so that no measurement counts twice."""
    known = np.isfinite(satellite)
    if not known.any():
        return
    seconds = pixels["time"][known].astype("datetime64[s]").astype(np.int64)
    frame = pd.DataFrame({"value": satellite[known], "second": seconds, "pixels": 1})
    statistics = {"value": ("value", "mean"), "std": ("value", "std"), "pixels": ("pixels", "sum")}
    passes = frame.groupby(pixels["overpass"][known]).agg(second=("second", "mean"), **statistics)
    for averaging in ("none", *_CALENDAR):
        usable = np.isfinite(ground) & (records["averaging"].values == averaging)
        times, values = records["time"].values[usable], ground[usable]
        unit, window, means = "datetime64[s]", round(minutes * 60), passes.set_index("second")
        if averaging in _CALENDAR:
            unit, window = _CALENDAR[averaging], 0
            period = passes["second"].to_numpy(np.int64).astype("datetime64[s]").astype(unit).astype(np.int64)
            means = passes.groupby(period).agg(**statistics)
        at, ticks = np.rint(means.index.to_numpy()).astype(np.int64), times.astype(unit).astype(np.int64)
        starts, ends = np.searchsorted(ticks, at - window), np.searchsorted(ticks, at + window, side="right")
        for time, start, end, mean in zip(at.astype(unit), starts, ends, means.itertuples(), strict=True):
            if end > start:
                reference = values[start:end].mean()
                yield time, reference, mean.value, mean.std, end - start, mean.pixels, averaging
        if (ends > starts).any():
            return


def _statistics(pairs: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for quantity, every in pairs.groupby("quantity", sort=False):
        for site, some in [(ALL_SITES, every), *every.groupby("site")]:
            gcos = gcos_fraction(str(quantity), some["aeronet"], some["satellite"])
            found = pair_statistics(some["aeronet"], some["satellite"])
            rows.append({"site": site, "quantity": quantity, **found, "gcos_fraction": gcos})
    return pd.DataFrame(rows, columns=["site", "quantity", *STATISTICS, "gcos_fraction"])


def _span(times: NDArray[np.datetime64]) -> str:
    first, last = times.min().astype("datetime64[D]"), times.max().astype("datetime64[D]")
    return str(first) if first == last else f"{first} to {last}"


def _why_not(
    pixels: _Pixels, good: _Pixels, records: xr.Dataset, lat: float, lon: float, radius_km: float
) -> str:
    if np.isnan(lat + lon):
        return "its files give no position."
    if not len(pixels["time"]):
        return f"no pixel lies within {radius_km:g} km of latitude {lat:.2f}, longitude {lon:.2f}."
    if not len(good["time"]):
        return f"all {len(pixels['time'])} pixels near it are flagged; --include-flagged would use them."
    return (
        f"no usable record ({_span(records['time'].values)}) is close enough in time "
        f"to an overpass ({_span(good['time'])})."
    )
