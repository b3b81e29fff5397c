"""What a reader is, and what it hands over."""

import hashlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32, Int64, Mask
from aerocomp_cloud.common.files import redact
from aerocomp_cloud.common.observations import Instrument, Observations
from aerocomp_cloud.geo.extent import Box, Span, inside
from aerocomp_cloud.readers.satellite.settings import IngestSettings

CLEAR, UNDETERMINED, CLOUDY = 0, 50, 100
SIMULATED = "simulated by aerocomp"
"""The mark that our writers leave in a granule."""
HEAD_BYTES = 2**16
BLOCK_PIXELS = 4096
"""Pixels of PARASOL's size in a block: few enough for the arrays to stay in the processor's cache."""


@dataclass(frozen=True)
class Granule:
    """A light description of one product, which may be several files."""

    format: str
    urls: tuple[str, ...] = field(repr=False)
    """The main file first. They may hold credentials: show and store `name`."""
    identity: str
    """From the content: the same wherever the files lie and however they are compressed."""
    instrument: Instrument
    start: np.datetime64
    end: np.datetime64
    pixels: int
    """Before screening."""
    details: dict[str, Any] = field(default_factory=dict)
    """Plain facts for ``aerocomp inspect``. A text under ``simulated`` labels all results as simulated."""

    @property
    def name(self) -> str:
        """A URL's query is hidden, but may be what names the file. The content then stands in for it."""
        has_query = "?" in self.urls[0].partition("://")[2]
        return redact(self.urls[0]) + f" [{digest(self.identity.encode())[:8]}]" * has_query


@dataclass(frozen=True)
class Measurements:
    """Pixels as a reader finds them, in our units and azimuth convention but unscreened and with gas in.

    Later steps change the arrays in place. NaN in ``altitude``, ``pressure`` or ``land_fraction`` asks them
    to supply the value.
    """

    observations: Observations
    cloud: NDArray[np.uint8] | None = None
    """The product's own mask: CLEAR, UNDETERMINED or CLOUDY."""
    water_vapour: Float32 | None = None
    """g cm-2, where the product measures it."""
    variability: Float32 | None = None
    """Standard deviation of near-infrared reflectance within the pixel, in its typical view."""


@dataclass
class Reading:
    """One pass through a granule: what is wanted of it, and what was noticed."""

    settings: IngestSettings
    bbox: Box | None = None
    period: Span | None = None
    screened: Counter[str] = field(default_factory=Counter)
    warnings: dict[str, str] = field(default_factory=dict)

    def count(self, reason: str, pixels: int | np.integer[Any]) -> None:
        if pixels:
            self.screened[reason] += int(pixels)

    def warn(self, kind: str, message: str) -> None:
        """Only the first warning of each kind is kept."""
        self.warnings.setdefault(kind, message)

    def note(self, message: str) -> None:
        """A warning that is a kind of its own."""
        self.warn(message, message)

    def drop(self, keep: Mask, reason: str, mask: Mask) -> None:
        """Take pixels out of ``keep``, so that each is counted under the first reason that applies to it."""
        self.count(reason, np.count_nonzero(mask & keep))
        keep &= ~mask

    def drop_outside(self, keep: Mask, pixels: Observations) -> None:
        self.drop(keep, "outside_region", ~inside(pixels.lat, pixels.lon, pixels.time, self.bbox, None))
        self.drop(keep, "outside_period", ~inside(pixels.lat, pixels.lon, pixels.time, None, self.period))

    def worth_decoding(self, lat: NDArray[Any], lon: NDArray[Any]) -> Mask:
        """The pixels in the box, or near enough for their clouds to matter. The others are counted."""
        if self.bbox is None:
            return np.ones(lat.shape, bool)
        west, south, east, north = self.bbox
        width = east - west if east >= west else east - west + 360
        margin = (self.settings.screening.cloud_buffer + 2) / 18
        slack = margin / np.maximum(np.cos(np.radians(np.minimum(np.abs(lat) + margin, 90))), 1e-9)
        near = (lat >= south - margin) & (lat <= north + margin)
        near &= (lon - west + slack) % 360 <= width + 2 * slack
        self.count("outside_region", (~near).sum())
        return near


class Reader(ABC):
    """One format. A plug-in names a subclass in the entry-point group ``aerocomp_cloud.readers``."""

    formats: tuple[str, ...]
    """The values of `Granule.format` that it gives."""
    swath = True
    """A granule is one pass, delivered in order along the track, so that clouds can have a buffer."""
    prepared = False
    """The format comes screened and corrected for gases."""

    @abstractmethod
    def describe(self, url: str, head: bytes, settings: IngestSettings) -> Granule | None:
        """None for a file of another format, `InputError` for a bad one. ``head`` is its first 64 KiB."""

    @abstractmethod
    def read(self, granule: Granule, reading: Reading) -> Iterator[Measurements]:
        """The granule's pixels, in blocks of bounded size."""


def digest(*parts: bytes) -> str:
    """An identity for `Granule`."""
    state = hashlib.sha256()
    for part in parts:
        state.update(part)
    return state.hexdigest()[:32]


def simulation_mark(text: object) -> dict[str, str]:
    """The entry for `Granule.details` if a title or comment calls the data simulated."""
    return {"simulated": "the file says so"} if "simulated" in str(text).lower() else {}


def block_pixels(bands: int, views: int) -> int:
    """How many pixels of this shape make a block."""
    return int(np.clip(BLOCK_PIXELS * 96 // max(bands * views, 1), 1, BLOCK_PIXELS))


def blank(instrument: Instrument, pixels: int, views: int) -> Observations:
    """A table of missing values, for a reader to fill in."""
    shape = (pixels, len(instrument.wavelengths_nm), views)
    return Observations(
        instrument,
        np.zeros(pixels, "datetime64[s]"),
        np.zeros(pixels, np.int64),
        *np.full((2, pixels), np.nan),
        *np.full((3, pixels), np.nan, np.float32),
        *np.full((6, *shape), np.nan, np.float32),
    )


def number_overpasses(time: NDArray[np.datetime64], lat: NDArray[Any], lon: NDArray[Any]) -> Int64:
    """The start of each pixel's pass, in seconds since 1970, for formats that do not record passes.

    A pass ends at a gap of 20 minutes, or when a place is seen again.
    """
    seconds = time.astype("datetime64[s]").astype(np.int64).tolist()
    places = list(zip(lat.tolist(), lon.tolist(), strict=True))
    overpass = np.empty(len(seconds), np.int64)
    seen: dict[tuple[float, float], int] = {}
    start = previous = -(2**62)
    for pixel in np.argsort(seconds, kind="stable").tolist():
        now = seconds[pixel]
        if now - previous > 1200 or seen.get(places[pixel], now) != now:
            start, seen = now, {}
            overpass[np.equal(seconds, now) if now == previous else pixel] = now
        overpass[pixel], seen[places[pixel]], previous = start, now, now
    return overpass
