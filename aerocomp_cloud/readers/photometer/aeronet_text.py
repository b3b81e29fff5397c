"""What every AERONET text file shares: its title lines, and each row's site, position and time."""

import html
import re
from collections.abc import Callable
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.text import Table, parse_table
from aerocomp_cloud.readers.satellite.model import simulation_mark

_DATE = re.compile(r"date_?\(dd.*|month")
_CLOCK = re.compile(r"time_?\(hh.*")
_DAY_OF_YEAR = ("day_of_year", "julian_day")
_SITE = ("aeronet_site_name", "aeronet_site", "aeronet_aeronet_site", "site")
_LEVEL = ("data_quality_level", "inversion_data_quality_level", "level", "data_type")
_LEVEL_NUMBER = re.compile(r"lev(?:el)?[ _]?([12])[.,]?([05])", re.IGNORECASE)
# Each coordinate's columns, its key in a Version 2 title, and its largest size.
_POSITION = {
    "lat": (("site_latitude(degrees)", "latitude(degrees)"), "lat", 90),
    "lon": (("site_longitude(degrees)", "longitude(degrees)"), "long", 360),
    "elevation": (("site_elevation(m)", "elevation(m)", "elevation(meters)"), "elev", 9000),
}
PHASE_MODE = "phase_function_mode"
_COMMON = {
    PHASE_MODE,
    *_DAY_OF_YEAR,
    *_SITE,
    *_LEVEL,
    *(key for keys, _, _ in _POSITION.values() for key in keys),
}
_COUNT = re.compile(r"n\[.*(440|500nm|0\.050).*")
_TAG = re.compile(r"</?(html|head|body|title|meta|pre|p|!doctype)\b[^<>]*>", re.IGNORECASE)
_WAVELENGTH_COLUMN = re.compile(r"nominal[_ ]wavelength ?\(nm\)|\bwavelength ?\(um\)", re.IGNORECASE)
_HEADER = re.compile(r'^(?:.{0,80}?date[ _]?\(dd|"?month"?[,;\t])', re.IGNORECASE | re.MULTILINE)
_NUMBER_CELL = re.compile(r'[,;\t] *"?-?\d+(?:[.,]\d*)?"?(?=[,;\t\n])')
_GLUED_TITLE = re.compile(r"(?<=\S)AERONET (Version|Data Download).*\n")
_MOST_TITLE_CHARACTERS = 100_000
_MISSING_BELOW = -998.0


def parse_aeronet_table(
    text: str, name: str, keep: Callable[[str], object], *, repeats: bool = False
) -> Table:
    """The table of any AERONET download. ``keep`` picks further columns by their lower-case key.

    With ``repeats``, such a key may name several columns, as the angles of a sky scan do.
    """
    if re.search(r"<(html|br)\b", text[:5000], re.IGNORECASE):
        text = html.unescape(_TAG.sub("", re.sub(r"<br\s*/?>\n?", "\n", text, flags=re.IGNORECASE)))
    if "aeronet data download" in text[:200].lower() and "\n" not in text.strip():
        raise InputError(f"{name}: the download holds no data; AERONET found none for that request")
    return parse_table(
        text,
        name,
        lambda keys: len(keys) > 2 and any(_DATE.fullmatch(key) for key in keys),
        expected="AERONET's column Date(dd:mm:yyyy) or Month; is this a file as downloaded?",
        keep=lambda key: (
            key in _COMMON or any(p.fullmatch(key) for p in (_DATE, _CLOCK, _COUNT)) or keep(key)
        ),
        number_repeats=lambda key: repeats and keep(key),
    )


def split_downloads(text: str, name: str) -> list[tuple[str, str]]:
    """The text and a name of each download in a file, which may be several joined end to end."""
    headers = [match.start() for match in _HEADER.finditer(text)]
    if len(headers) < 2:
        return [(text, name)]
    starts = [0]
    for previous, header in pairwise(headers):
        start = header
        for line in reversed(text[max(previous, header - _MOST_TITLE_CHARACTERS) : header].splitlines(True)):
            # A download that lacks its last line end runs into the next one's title.
            if glued := _GLUED_TITLE.search(line):
                start -= len(glued[0])
                break
            if len(_NUMBER_CELL.findall(line)) >= 2 or _HEADER.match(line):
                break
            start -= len(line)
        starts.append(start)
    downloads, number, titles = [], 1, ""
    for start, header, end in zip(starts, headers, [*starts[1:], len(text)], strict=True):
        titles = text[start:header] if text[start:header].strip() else titles
        downloads.append(
            (f"{titles}{text[header:end]}\n", f"{name} (from line {number} on)" if start else name)
        )
        number += text.count("\n", start, end)
    return downloads


def is_raw_scan(text: str) -> bool:
    """Whether the file holds sky radiances, with one row per wavelength."""
    return bool(_WAVELENGTH_COLUMN.search(text[:50_000]))


def measurements(
    table: Table, column: str, low: float = -np.inf, high: float = np.inf, fault: str = ""
) -> Float64:
    """A column with NaN for AERONET's -999. ``fault`` is said of a value outside the limits."""
    values = table.numbers(column)
    values[values < _MISSING_BELOW] = np.nan
    if (outside := (values < low) | (values > high)).any():
        raise table.error(int(outside.argmax()), column, f"{values[outside][0]:g} {fault}")
    return values


def record_coordinates(table: Table) -> dict[str, NDArray[Any]]:
    """Each row's time (UTC), site, lat, lon, elevation (m), level and averaging."""
    titles = "\n".join(line.replace('"', "").strip(",;\t ") for line in table.titles)
    if "month" in table.cells:
        averaging = "monthly"
    elif "daily average" in titles.lower() or any(map(_COUNT.fullmatch, table.cells)):
        averaging = "daily"
    else:
        averaging = "none"
    return {
        "time": _times(table, averaging),
        "site": _sites(table, titles),
        **{name: _position(table, titles, *where) for name, where in _POSITION.items()},
        "level": _levels(table, titles),
        "averaging": np.full(len(table), averaging, dtype=object),
    }


def provenance(table: Table) -> dict[str, str]:
    """The ``investigators`` whom the file credits, unless its titles call it ``simulated``."""
    titles = "\n".join(table.titles)
    found = re.search(r"\bPI=([^,;\t\n\"]+)", titles)
    return simulation_mark(titles) or {"investigators": found[1].strip().replace("_", " ") if found else ""}


def _times(table: Table, averaging: str) -> NDArray[np.datetime64]:
    if averaging == "monthly":
        # A spreadsheet saves 1998-AUG as Aug-98.
        table.cells["month"] = [
            re.sub(r"^(?=[^\W\d]+[- ]\d\d$)", "1-", cell) for cell in table.texts("month")
        ]
        return table.times("month").astype("datetime64[M]").astype("datetime64[ns]")
    day = next(key for key in table.cells if _DATE.fullmatch(key))
    clock = next((key for key in table.cells if _CLOCK.fullmatch(key)), None)
    if clock is None and averaging == "none":
        raise InputError(f"{table.name}: no column Time(hh:mm:ss)")
    if day_of_year := table.find(*_DAY_OF_YEAR):
        table.cells[day] = list(map(_restored_date, table.texts(day), table.numbers(day_of_year).tolist()))
    return table.times(day, clock, day_of_year)


def _restored_date(text: str, day_of_year: float) -> str:
    """Undo a spreadsheet's reading of 06:09:2005 as 6 h, 9 min and 2005 s. Only one year fits the day."""
    if re.fullmatch(r"[01][.,]\d+", text):
        seconds = round(float(text.replace(",", ".")) * 86400)
    elif clock := re.fullmatch(r"(\d\d?):(\d\d):(\d\d)", text):
        seconds = int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3])
    else:
        return text
    if not 1 <= day_of_year < 367:
        return text
    days = (date(year, 1, 1) + timedelta(int(day_of_year) - 1) for year in range(1990, 2050))
    fitting = [day for day in days if (day.day * 3600 + day.month * 60 + day.year - seconds) % 86400 == 0]
    # With fewer than five decimals the fraction of a day no longer tells one year from the next.
    return fitting[0].isoformat() if len(fitting) == 1 and len(text) >= 7 else text


def _sites(table: Table, titles: str) -> NDArray[np.object_]:
    if column := table.find(*_SITE):
        return np.array(table.texts(column), dtype=object)
    found = re.search(r"Locations?=([^,;\t\n]+)", titles) or re.search(
        r"^(?!AERONET )(.+)\nVersion 3:", titles, re.M
    )
    if not found:
        raise InputError(f"{table.name}: no column AERONET_Site, and no title line names the site")
    return np.full(len(table), found[1].strip(), dtype=object)


def _position(table: Table, titles: str, columns: tuple[str, ...], key: str, limit: float) -> Float64:
    if column := table.find(*columns):
        return measurements(table, column, -limit, limit, "is not on Earth")
    found = re.search(rf"\b{key}=\s*([-+]?\d+(?:[.,]\d+)?)", titles)
    return np.full(len(table), float(found[1].replace(",", ".")) if found else np.nan)


def _levels(table: Table, titles: str) -> Float64:
    column = table.find(*_LEVEL)
    texts = table.texts(column) if column else [titles] * len(table)
    found = {text: _LEVEL_NUMBER.search(text) for text in set(texts)}
    known = {text: float(".".join(match.groups())) for text, match in found.items() if match}
    return np.array([known.get(text, np.nan) for text in texts])
