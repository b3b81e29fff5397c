"""Plain tables with one row per view: reader and writer."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Int64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import read_bytes, redact
from aerocomp_cloud.common.observations import OPTIONAL_FIELDS, VIEW_FIELDS, Instrument, Observations
from aerocomp_cloud.common.text import Table, decode, parse_table
from aerocomp_cloud.readers.satellite.cleaning.gases import air_mass, vapour_from_910
from aerocomp_cloud.readers.satellite.cleaning.oxygen import apparent_pressure
from aerocomp_cloud.readers.satellite.formats.units import factor
from aerocomp_cloud.readers.satellite.instruments import (
    MAX_BANDS,
    MAX_VIEWS,
    PARASOL,
    from_bands,
    in_absorption_band,
)
from aerocomp_cloud.readers.satellite.model import (
    Granule,
    Measurements,
    Reader,
    Reading,
    blank,
    block_pixels,
    digest,
    number_overpasses,
    simulation_mark,
)
from aerocomp_cloud.readers.satellite.settings import IngestSettings

MAX_BYTES = 2**27
_BAND = re.compile(r"(rho|i|q|u|std)_?(\d{3,4}(?:\.\d+)?)(?:_?nm)?")
_NOISE = re.compile(r"noise_(i|qu)_?(\d{3,4}(?:\.\d+)?)(?:_?nm)?")
_NAME = "instrument_name"
_SURFACE = {
    "altitude": (-11000, 9000),  # Over water it may be the floor, which ingest replaces.
    "pressure": (250, 1150),
    "land_fraction": (0, 1),
    "oxygen_pressure": (0, 1500),
}
_ALIASES = {"lat": ("latitude",), "lon": ("longitude",), "altitude": ("elevation", "alt")}
_UNITS = {"altitude": "m", "pressure": "hPa", "oxygen_pressure": "hPa"}
_ANGLES = {"sza": (0, 180), "vza": (-90, 90), "raa": (-360, 360), "saa": (-360, 360), "vaa": (-360, 360)}
_LIMITS = {"lat": (-90, 90), "lon": (-180, 360), **_ANGLES, **_SURFACE}
_PASS_SECONDS = 1200
_MOST_BAD_ROWS = 0.1
_FILLS = (-999, -9999, -32767)


class _Content:
    """``rows`` has the place, angles, surface and `std`, and `i`, `q`, `u` and `gas_bands` as (row, band).

    ``pixels`` lists the rows of each pixel-overpass.
    """

    def __init__(self, url: str, reading: Reading) -> None:
        self.identity, table = _read_table(url)
        self.rows = rows = _read_places(table, reading)
        self.instrument = _as_described(table, _read_bands(table, rows), reading)
        clock, date = table.find("time_utc", "time", "datetime", "timestamp"), table.find("date", "date_utc")
        split = date and clock and not re.search(r"\d[-/.]\d+[-/.]\d", table.texts(clock)[0])
        time = table.times(date, clock) if date and split else table.times(clock or date or "time")
        seconds = time.astype("M8[s]").astype(np.int64)
        labels = table.texts("overpass") if table.find("overpass") else [""] * len(table)
        unique = _distinct_rows(table, rows, seconds, reading)
        self.pixels = _group(rows, unique, seconds, np.unique(labels, return_inverse=True)[1])
        if (most := max(self.pixels, key=len)).size > MAX_VIEWS:
            cause = f"{most.size} rows for one pixel; the limit is {MAX_VIEWS}"
            raise table.error(most[0], clock or "time", cause)
        self.times = np.array([seconds[pixel].min() for pixel in self.pixels]).astype("M8[s]")


class CsvReader(Reader):
    formats = ("csv",)
    swath = False

    def describe(self, url: str, head: bytes, settings: IngestSettings) -> Granule | None:
        text = head.replace(b"\0", b"").lower()
        marks = (rb"\bsza\b", rb"\bvza\b", rb"\b(rho|i)[_ ]?\d{3}")
        if sum(bool(re.search(mark, text)) for mark in marks) < 2 or head.startswith((b"\x89HDF", b"CDF")):
            return None
        content = _Content(url, Reading(settings))
        start, end, count = content.times.min(), content.times.max(), len(content.pixels)
        details = {"rows": len(content.rows["lat"]), **simulation_mark(head[: 2**14])}
        return Granule("csv", (url,), content.identity, content.instrument, start, end, count, details)

    def read(self, granule: Granule, reading: Reading) -> Iterator[Measurements]:
        content = _Content(granule.urls[0], reading)
        rows, first = content.rows, [pixel[0] for pixel in content.pixels]
        overpass = number_overpasses(content.times, rows["lat"][first], rows["lon"][first])
        views = max(map(len, content.pixels))
        size = block_pixels(len(content.instrument.wavelengths_nm), views)
        for start in range(0, len(first), size):
            part = slice(start, start + size)
            table = blank(content.instrument, len(first[part]), views)
            table.time[:], table.overpass[:] = content.times[part], overpass[part]
            source = np.concatenate(content.pixels[part])
            pixel = np.repeat(np.arange(len(table)), [len(each) for each in content.pixels[part]])
            view = np.concatenate([np.arange(len(each)) for each in content.pixels[part]])
            gas_bands = np.full((5, len(table), views), np.nan, np.float32)
            with np.errstate(all="ignore"):
                for name in ("lat", "lon", *_SURFACE):
                    values = getattr(table, name)
                    np.fmax.at(values, pixel, rows[name][source].astype(values.dtype))
                for name in VIEW_FIELDS:
                    getattr(table, name)[pixel, :, view] = rows[name][source].reshape(len(source), -1)
                gas_bands[:, pixel, view] = rows["gas_bands"][source].T
                i1020 = None if np.isnan(rows["gas_bands"][:, 2]).all() else gas_bands[2]
                mass = air_mass(table.sza[:, 0], table.vza[:, 0])
                vapour = vapour_from_910(gas_bands[0], gas_bands[1], i1020, mass)
                oxygen = apparent_pressure(gas_bands[3], gas_bands[4], mass)
                np.copyto(table.oxygen_pressure, oxygen, where=np.isnan(table.oxygen_pressure))
            spread = np.full((len(table), views), np.nan, np.float32)
            spread[pixel, view] = rows["std"][source]
            # The median spares views with glint, which varies across a pixel too.
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                variability = np.nanmedian(spread, axis=1)
            yield Measurements(table, water_vapour=vapour, variability=variability)


def _numbers(table: Table, column: str) -> Float64:
    values = table.numbers(column)
    return np.where(np.isin(values, _FILLS), np.nan, values)


def _within(table: Table, column: str, name: str, reading: Reading, scale: float = 1) -> Float64:
    """A few impossible values become missing ones. A column with many holds something else."""
    values, (low, high) = _numbers(table, column) * scale, _LIMITS[name]
    if (outside := (values < low) | (values > high)).any():
        row = int(outside.argmax())
        cause = f"{values[row]:g} is outside {low:g} to {high:g}"
        if outside.mean() > _MOST_BAD_ROWS:
            raise table.error(row, column, cause)
        reading.note(
            f"line {table.lines[row]}, column {column}: {cause}; {outside.sum()} such values ignored"
        )
    return np.where(outside, np.nan, values)


def _read_places(table: Table, reading: Reading) -> dict[str, Float64]:
    """Position, angles and surface."""

    def read(name: str) -> Float64:
        return _within(table, table.find(name, *_ALIASES.get(name, ())) or name, name, reading)

    rows = {name: read(name) for name in ("lat", "lon", "sza", "vza")}
    by_bearings = table.find("saa") and table.find("vaa") and not table.find("raa")
    rows["raa"] = (read("saa") - read("vaa") if by_bearings else read("raa")) % 360
    for name in _SURFACE:
        column, scale = _with_units(table, name)
        rows[name] = _within(table, column, name, reading, scale) if column else np.full(len(table), np.nan)
        if not column and (near := get_close_matches(name, table.cells.keys() - {"latitude"}, 1, 0.8)):
            reading.note(f"the column {near[0]} is not read; did you mean {name}?")
    return rows


def _with_units(table: Table, name: str) -> tuple[str | None, float]:
    """A column, which may state its units as in altitude_km or pressure (Pa), and the factor to ours."""
    names = (name, *_ALIASES.get(name, ()))
    if (column := table.find(*names)) or name not in _UNITS:
        return column, 1.0
    for key in table.cells:
        stated = re.fullmatch(rf"(?:{'|'.join(names)})[_(\[/]+([a-z]+)[)\]]?", key)
        if stated and (scale := factor(stated[1], _UNITS[name])):
            return key, scale
    return None, 1.0


def _read_table(url: str) -> tuple[str, Table]:
    name, raw = redact(url), read_bytes(url, MAX_BYTES)
    identity, text = digest(raw), decode(raw, name)
    del raw
    return identity, parse_table(text, name, ["sza", "vza"])


def _read_bands(table: Table, rows: dict[str, Float64]) -> Instrument:
    """Add the normalised radiances to ``rows``. Q and U are in the units of their band's intensity."""
    columns = {(m[1], float(m[2])): key for key in table.cells if (m := _BAND.fullmatch(key))}
    measured = sorted({wavelength for kind, wavelength in columns if kind in ("rho", "i")})
    bands = [wavelength for wavelength in measured if not in_absorption_band(wavelength)]
    if not 0 < len(bands) <= MAX_BANDS or bands[0] < 200:
        raise InputError(
            f"{table.name}: needs 1 to {MAX_BANDS} columns such as rho_443 or i_443, named in nm"
        )
    sun = np.cos(np.radians(rows["sza"]))

    def radiance(kind: str, wavelength: float) -> Float64:
        as_reflectance = ("i", wavelength) not in columns
        column = columns.get(("rho" if kind == "i" and as_reflectance else kind, wavelength))
        if column is None:
            return np.full(len(table), np.nan)
        values = _numbers(table, column)
        if kind == "i" and (values > 2).sum() > (values <= 2).sum():
            cause = "values must be ratios, not per cent or radiances"
            raise table.error(int((values > 2).argmax()), column, cause)
        return values * sun if as_reflectance else values

    for kind in "iqu":
        rows[kind] = np.column_stack([radiance(kind, wavelength) for wavelength in bands])
    rows["gas_bands"] = np.column_stack([radiance("i", band) for band in (865, 910, 1020, 763, 765)])
    infrared = min(bands, key=lambda band: abs(band - 865))
    spread = columns.get(("std", infrared)) if infrared > 650 else None
    rows["std"] = _numbers(table, spread) if spread else np.full(len(table), np.nan)
    return from_bands(bands, [bool(np.isfinite(band).any()) for band in (rows["q"] + rows["u"]).T])


def _as_described(table: Table, instrument: Instrument, reading: Reading) -> Instrument:
    """With the name and the noise that the table gives. Each is one value, on any or all of the rows."""

    def only(column: str, cells: NDArray[Any], given: Mask) -> Any:
        if (differs := given & (cells != cells[given.argmax()])).any():
            raise table.error(int(differs.argmax()), column, "must be the same on every row that gives it")
        return cells[given.argmax()].item() if given.any() else None

    bands = instrument.wavelengths_nm
    noise = {"i": list(instrument.noise_intensity), "qu": list(instrument.noise_polarisation)}
    for match in filter(None, map(_NOISE.fullmatch, table.cells)):
        column, kind, wavelength = match[0], match[1], float(match[2])
        if wavelength not in bands:
            reading.note(f"the column {column} is not read: no band at {wavelength:g} nm is fitted")
            continue
        values = _numbers(table, column)
        if (impossible := (values <= 0) | (values > 1)).any():
            raise table.error(int(impossible.argmax()), column, "must be a ratio above 0 and up to 1")
        if sigma := only(column, values, ~np.isnan(values)):
            noise[kind][bands.index(wavelength)] = sigma
    names = np.array(table.texts(_NAME) if table.find(_NAME) else [""])
    return replace(
        instrument,
        name=only(_NAME, names, names != "") or instrument.name,
        noise_intensity=tuple(noise["i"]),
        noise_polarisation=tuple(noise["qu"]),
    )


def _description(instrument: Instrument) -> dict[str, str]:
    """The columns that `_as_described` reads. PARASOL is known by its bands."""
    if instrument == PARASOL:
        return {}
    return {_NAME: instrument.name} | {
        f"noise_{kind}_{band:g}": str(sigma)
        for kind, sigmas in (("i", instrument.noise_intensity), ("qu", instrument.noise_polarisation))
        for band, sigma in zip(instrument.wavelengths_nm, sigmas, strict=True)
    }


def _distinct_rows(
    table: Table, rows: dict[str, Float64], seconds: Int64, reading: Reading
) -> NDArray[np.intp]:
    """The first row of each time, place, direction and set of bands."""
    import pandas as pd

    def first_of(*columns: NDArray[Any]) -> NDArray[np.intp]:
        code = np.zeros(len(seconds), np.uint64)
        for column in columns:
            code = pd.util.hash_array(code) ^ pd.util.hash_array(np.nan_to_num(column + 0.0, nan=-1e30))
        _, first, which = np.unique(code, return_index=True, return_inverse=True)
        return first[which]

    view = [rows[name] for name in ("lat", "lon", "sza", "vza", "raa")]
    first = first_of(seconds, *view, *np.isnan(rows["i"]).T)
    again = np.flatnonzero(first != np.arange(len(first)))
    differs = again[(np.abs(rows["i"][again] - rows["i"][first[again]]) > 0).any(1)]
    if len(differs):
        reading.note(
            f"line {table.lines[differs[0]]} repeats the view of line {table.lines[first[differs[0]]]} with "
            f"other values; {len(differs)} such rows were left out"
        )
    return np.unique(first)


def _group(
    rows: dict[str, Float64], unique: NDArray[np.intp], seconds: Int64, label: NDArray[np.intp]
) -> list[NDArray[np.intp]]:
    """The ``unique`` rows by place and pass, in the file's order; pixels in order of time."""
    lat, lon = np.nan_to_num([rows["lat"], rows["lon"]], nan=999)
    order = unique[np.lexsort((label[unique], seconds[unique], lon[unique], lat[unique]))]
    moved = (np.diff(lat[order]) != 0) | (np.diff(lon[order]) != 0)
    gap = np.diff(seconds[order])
    breaks = moved | (gap > _PASS_SECONDS) | ((np.diff(label[order]) != 0) & (gap > 0))
    pixels = [np.sort(pixel) for pixel in np.split(order, np.flatnonzero(breaks) + 1)]
    return sorted(pixels, key=lambda pixel: seconds[pixel].min())


def format_csv(pixels: Observations, origin: str = "") -> str:
    """One row per view, or per view and band where the bands' angles differ."""
    instrument = pixels.instrument
    columns = [("i", band) for band in range(len(instrument.polarised))]
    columns += [(kind, band) for kind in "qu" for band in np.flatnonzero(instrument.polarised).tolist()]
    names = [f"{kind}_{instrument.wavelengths_nm[band]:g}" for kind, band in columns]
    constants = _description(instrument) | {"origin": origin}
    absent = [name for name in OPTIONAL_FIELDS if not np.isfinite(getattr(pixels, name)).any()]
    known = [name for name in _SURFACE if name not in absent]
    lines = [",".join(["time", "lat", "lon", *known, "sza", "vza", "raa", *names, *constants])]
    for k, time in enumerate(pixels.time.astype("datetime64[s]")):
        surface = ",".join(f"{getattr(pixels, name)[k]:.7g}" for name in known)
        place = f"{time}Z,{pixels.lat[k]:.10g},{pixels.lon[k]:.10g},{surface}"
        angles = np.stack([pixels.sza[k], pixels.vza[k], pixels.raa[k]], -1).tolist()
        values = np.array([getattr(pixels, kind)[k, band] for kind, band in columns]).T.tolist()
        bands_of: dict[tuple[float, ...], list[int]] = {}
        for view, band in np.argwhere(np.isfinite(pixels.i[k].T)).tolist():
            bands_of.setdefault((view, *angles[band][view]), []).append(band)
        for (slot, *direction), bands in bands_of.items():
            cells = [
                f"{value:.7g}" if band in bands and value == value else ""
                for (_, band), value in zip(columns, values[int(slot)], strict=True)
            ]
            view_angles = (f"{angle:.7g}" for angle in direction)
            lines.append(",".join([place, *view_angles, *cells, *constants.values()]))
    return "\n".join(lines) + "\n"
