"""The syntax of SDATA 2.0, for any kind of measurement: satellite, aircraft or ground photometer."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.text import decode, parse_number

TOTAL_DEPTH, AEROSOL_DEPTH, I, Q, U = 11, 12, 41, 42, 43
_TYPES = {11, 12, 13, *range(21, 29), *range(31, 37), 39, *range(41, 47)}
_SIGNATURE = re.compile(r"^\W*SDATA\W+version\W+([\d.,]*\d)", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Channel:
    """The values of one type at one wavelength, with their angles in degrees as the file gives them."""

    band: int
    kind: int
    vza: Float64
    raa: Float64
    values: Float64


@dataclass(frozen=True)
class Pixel:
    line: int
    clear: bool
    lon: float
    lat: float
    altitude: float
    land_percent: float
    wavelengths_um: Float64
    sza: Float64
    """One per wavelength."""
    gas_depth: Float64
    """One per wavelength; zero if the file gives none."""
    channels: list[Channel]


@dataclass(frozen=True)
class Cell:
    """The pixels of one time."""

    line: int
    time: np.datetime64
    observer_height: float
    """m."""
    pixels: list[Pixel]


def looks_like_sdata(head: bytes) -> bool:
    """Dropping zero bytes lets UTF-16 and UTF-32 pass as well."""
    text = head[:4096].replace(b"\0", b"").decode("ascii", "ignore")
    return bool(_SIGNATURE.search(text.replace("\r", "\n")))


def parse_content(content: bytes, name: str) -> list[Cell]:
    from aerocomp_cloud.common.dates import DateError, parse_times  # pandas is slow to import.

    text = decode(content, name)
    if not (signature := _SIGNATURE.search(text[:4096])):
        raise InputError(f"{name}: not an SDATA file, which starts with 'SDATA version 2.0'")
    line = _Cursor(_lines(text, text.count("\n", 0, signature.end()) + 1), name)
    cells: list[tuple[int, str, float, list[Pixel]]] = []
    while True:
        if signature[1] not in ("2", "2.0", "2,0"):
            raise InputError(f"{name}: SDATA version {signature[1]} is not supported, only 2.0")
        line.start("the line NX NY NT")
        sizes_at, (nx, ny, times) = line.number, line.integers(3, "NX NY NT", 0, 2**31)
        cells += [_cell(line, number, times, nx * ny) for number in range(1, times + 1)]
        if not line.ahead:
            break
        line.start("a further file")  # Files may have been joined end to end.
        if not (signature := _SIGNATURE.search(" ".join(line.tokens[:4]))):
            raise line.error(f"more data follow the {times} cells that line {sizes_at} announces")
    try:
        moments = parse_times([stamp for _, stamp, _, _ in cells]).astype("datetime64[s]")
    except DateError as error:
        raise InputError(f"{name}, line {cells[error.row][0]}: in the timestamp, {error}") from None
    return [
        Cell(at, time, height, pixels) for (at, _, height, pixels), time in zip(cells, moments, strict=True)
    ]


def _cell(line: "_Cursor", number: int, cells: int, most: int) -> tuple[int, str, float, list[Pixel]]:
    line.start(f"cell {number} of {cells}")
    (count,) = line.integers(1, "NPIXELS", 0, most)
    header, stamp = line.number, line.timestamp()
    (height,) = line.reals(1, "the observer height")
    (surface,) = line.integers(1, "NSURF", 0, 1000)
    (gas,) = line.integers(1, "IFGAS", 0, 1)
    pixels = []
    for k in range(count):
        line.start(f"pixel {k + 1} of {count} in cell {number}", runs_on=True)
        pixels.append(_pixel(line, surface, gas))
        while line.ahead and not any(token.strip("0.,") for token in line.ahead):
            line.start("the padding of a pixel")
    return header, stamp, float(height), pixels


def _lines(text: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    """The numbers and the values of the lines that hold anything, after the first ``skip``."""
    for number, line in enumerate(text.split("\n")[skip:], skip + 1):
        # A comment starts at a colon that is not part of a time.
        line = re.split(r"\s:", line, maxsplit=1)[0] if ":" in line else line
        # Spreadsheets leave their separators and quotes behind.
        tokens = line.replace(";", " ").replace('"', " ").replace(", ", " ").strip(", \t\0").split()
        if len(tokens) == 1:
            tokens = tokens[0].split(",")
        if tokens and not tokens[0].startswith("#"):
            yield number, tokens


class _Cursor:
    """Hands out the values of each line in order. No count is trusted beyond the values that are there."""

    def __init__(self, lines: Iterator[tuple[int, list[str]]], name: str) -> None:
        self._lines, self._name = lines, name
        self._next, self.ahead = next(lines, (0, []))

    def start(self, what: str, runs_on: bool = False) -> None:
        """Go to the next line. If it ``runs_on``, the counts and not a line break decide where it ends."""
        if not self.ahead:
            raise InputError(f"{self._name}: truncated: the file ends before {what}")
        self.number, self.tokens, self.used, self._runs_on = self._next, list[str](), 0, runs_on
        self._add_line()

    def _add_line(self) -> None:
        self._last = self._next
        self.tokens += self.ahead
        self._next, self.ahead = next(self._lines, (0, []))

    def error(self, cause: str) -> InputError:
        if self._last != self.number:
            cause = f"truncated or malformed: its counts were followed to line {self._last}, where {cause}"
        return InputError(f"{self._name}, line {self.number}: {cause}")

    def _take(self, count: int, what: str) -> list[str]:
        while self.used + count > len(self.tokens):
            if not (self._runs_on and self.ahead):
                raise self.error(
                    f"truncated or malformed: the line ends after {len(self.tokens)} values, within {what}"
                    if self._last == self.number
                    else f"the file ends within {what}"
                )
            self._add_line()
        self.used += count
        return self.tokens[self.used - count : self.used]

    def reals(self, count: int, what: str) -> Float64:
        tokens = self._take(count, what)
        try:
            return np.array(tokens, np.float64)
        except ValueError:
            # Fortran's D exponents, decimal commas, or the colon that starts a comment.
            plain = [re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", token.split(":")[0]) for token in tokens]
            try:
                return np.array([parse_number(token or ":", "," if "," in token else ".") for token in plain])
            except ValueError as error:
                raise self.error(f"in {what}, {error}") from None

    def integers(self, count: int, what: str, low: int, high: int) -> list[int]:
        values = self.reals(count, what).tolist()
        for value in values:
            if not (low <= value <= high and value.is_integer()):
                raise self.error(f"{what} must be a whole number from {low} to {high}, not {value:g}")
        return [int(value) for value in values]

    def timestamp(self) -> str:
        (text,) = self._take(1, "the timestamp")
        if ":" not in text and re.match(r"\d+:\d", "".join(self.tokens[self.used : self.used + 1])):
            text += " " + self._take(1, "the timestamp")[0]
        return text


def _pixel(line: _Cursor, surface_parameters: int, has_gas: int) -> Pixel:
    line.reals(2, "ix and iy")
    (clear,) = line.integers(1, "the cloud flag", 0, 1)
    _, _, lon, lat, altitude, land = line.reals(6, "the position").tolist()
    (bands,) = line.integers(1, "the number of wavelengths", 1, 10_000)
    wavelengths = line.reals(bands, "the wavelengths")
    if not ((wavelengths >= 0.2) & (wavelengths <= 20)).all():
        span = f"{wavelengths.min():g} to {wavelengths.max():g}"
        raise line.error(f"wavelengths must be in micrometres, but are {span}")
    types = line.integers(bands, "the number of types", 1, len(_TYPES))
    band_of = np.repeat(np.arange(bands), types).tolist()
    kinds = line.integers(len(band_of), "a measurement type", min(_TYPES), max(_TYPES))
    if unknown := set(kinds) - _TYPES:
        raise line.error(f"unknown measurement type {min(unknown)}")
    counts = line.integers(len(kinds), "the number of views", 0, max(len(line.tokens), 10_000))
    sza = line.reals(bands, "the solar zenith angles")
    vza = line.reals(sum(counts), "the view zeniths")
    raa = line.reals(sum(counts), "the azimuths")
    values = line.reals(sum(counts), "the measurements")
    line.reals(surface_parameters * bands, "the surface parameters")
    gas = line.reals(bands, "the gas optical depths") if has_gas else np.zeros(bands)
    for what in ("covariance", "profile"):
        flags = line.integers(len(kinds), f"a {what} flag", 0, 1)
        line.reals(int(np.dot(flags, counts)), f"the {what} values")
    # Real files pad the line with zeros. Anything else means that the counts do not describe it.
    if line.reals(len(line.tokens) - line.used, "the end of the line").any():
        raise line.error("malformed: the line holds more values than its counts announce")
    spans = (slice(start, end) for start, end in pairwise(accumulate(counts, initial=0)))
    channels = [
        Channel(band, kind, vza[span], raa[span], values[span])
        for band, kind, span in zip(band_of, kinds, spans, strict=True)
    ]
    return Pixel(line.number, bool(clear), lon, lat, altitude, land, wavelengths, sza, gas, channels)


def format_numbers(values: Any, digits: int = 7) -> str:
    """Numbers as they stand in a pixel line."""
    return " ".join(f"{value:.{digits}g}" for value in np.ravel(values).tolist())
