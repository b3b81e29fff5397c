"""SDATA 2.0 files of satellite and high-altitude aircraft pixels: reader and writer."""

from collections.abc import Iterator

import numpy as np

from aerocomp_cloud.common.arrays import Float64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import read_bytes, redact
from aerocomp_cloud.common.observations import VIEW_FIELDS, Observations
from aerocomp_cloud.geo import grid
from aerocomp_cloud.readers.satellite.cleaning.gases import air_mass
from aerocomp_cloud.readers.satellite.formats.sdata_text import (
    AEROSOL_DEPTH,
    TOTAL_DEPTH,
    Cell,
    Channel,
    I,
    Pixel,
    Q,
    U,
    format_numbers,
    looks_like_sdata,
    parse_content,
)
from aerocomp_cloud.readers.satellite.instruments import MAX_BANDS, MAX_VIEWS, from_bands
from aerocomp_cloud.readers.satellite.model import (
    CLEAR,
    CLOUDY,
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

MAX_BYTES = 2**28
# The model puts the observer above the atmosphere. 7 % of the air lies above 18 km, and 0.3 % above 40 km.
_LOWEST_OBSERVER_M = 18_000
_ABOVE_THE_AIR_M = 40_000
_SAME_VIEW_DEGREES = 0.5


class _Content:
    def __init__(self, url: str) -> None:
        name, raw = redact(url), read_bytes(url, MAX_BYTES)
        cells = [cell for cell in parse_content(raw, name) if cell.pixels]
        if not cells:
            raise InputError(f"{name}: the file holds no pixels")
        self.identity, self.pixels = digest(raw), [pixel for cell in cells for pixel in cell.pixels]
        self.times = np.array([cell.time for cell in cells for _ in cell.pixels])
        self.observer_height = min(cell.observer_height for cell in cells)
        measured: set[tuple[float, int]] = set()
        for pixel in self.pixels:
            wavelengths = _nanometres(pixel)
            own = {(wavelengths[channel.band], channel.kind) for channel in pixel.channels}
            if len(own) < len(pixel.channels):
                raise InputError(f"{name}, line {pixel.line}: one type is given twice at one wavelength")
            measured |= own
        for cell in cells:
            _require_view_from_above(cell, name)
        bands = sorted(wavelength for wavelength, kind in measured if kind == I)
        self.views = max(len(channel.values) for pixel in self.pixels for channel in pixel.channels)
        if not bands or not self.views:
            raise InputError(f"{name}: no radiances (measurement type {I})")
        if len(bands) > MAX_BANDS or self.views > MAX_VIEWS:
            limits = f"the limits are {MAX_BANDS} and {MAX_VIEWS}"
            raise InputError(f"{name}: {len(bands)} bands and {self.views} views; {limits}")
        self.instrument = from_bands(bands, [{(band, Q), (band, U)} <= measured for band in bands])


class SdataReader(Reader):
    formats = ("sdata",)
    swath = False
    prepared = True

    def describe(self, url: str, head: bytes, settings: IngestSettings) -> Granule | None:
        if not looks_like_sdata(head):
            return None
        content = _Content(url)
        details = {"observer_height_m": content.observer_height, **simulation_mark(head[:300])}
        start, end, count = content.times.min(), content.times.max(), len(content.pixels)
        return Granule("sdata", (url,), content.identity, content.instrument, start, end, count, details)

    def read(self, granule: Granule, reading: Reading) -> Iterator[Measurements]:
        content = _Content(granule.urls[0])
        if content.observer_height < _ABOVE_THE_AIR_M:
            reading.note(f"the observer at {content.observer_height:g} m is treated as above all the air")
        lat, lon = np.array([(pixel.lat, pixel.lon) for pixel in content.pixels]).T
        overpass = number_overpasses(content.times, lat, lon)
        places = np.column_stack([overpass, lat, lon])
        _, first, which = np.unique(places, axis=0, return_index=True, return_inverse=True)
        earliest = first[which.ravel()]
        for again in np.flatnonzero(earliest != np.arange(len(lat))):
            _compare(content.pixels[earliest[again]], content.pixels[again], reading)
        reading.count("duplicate", len(lat) - len(first))
        first.sort()
        size = block_pixels(len(content.instrument.wavelengths_nm), content.views)
        for part in np.split(first, range(size, len(first), size)):
            table = blank(content.instrument, len(part), content.views)
            table.time[:], table.overpass[:] = content.times[part], overpass[part]
            table.lat[:], table.lon[:] = lat[part], lon[part]
            with np.errstate(all="ignore"):
                for row, index in enumerate(part):
                    _fill(table, row, content.pixels[index], reading)
            cloud = np.array([CLEAR if content.pixels[index].clear else CLOUDY for index in part], np.uint8)
            yield Measurements(table, cloud)


def _compare(kept: Pixel, again: Pixel, reading: Reading) -> None:
    ours, theirs = (np.concatenate([one.values for one in pixel.channels]) for pixel in (kept, again))
    if not np.array_equal(ours, theirs, equal_nan=True):
        reading.warn(
            "twice",
            f"line {again.line} repeats the pixel of line {kept.line} with other values, and was left out",
        )


def _nanometres(pixel: Pixel) -> list[float]:
    return np.round(pixel.wavelengths_um * 1000, 1).tolist()


def _require_view_from_above(cell: Cell, name: str) -> None:
    place = f"{name}, line {cell.line}"
    depths = (TOTAL_DEPTH, AEROSOL_DEPTH)
    if all(any(channel.kind in depths for channel in pixel.channels) for pixel in cell.pixels):
        raise InputError(f"{place}: these are ground photometer measurements; see `aerocomp ground --help`")
    if not cell.observer_height >= _LOWEST_OBSERVER_M:
        raise InputError(
            f"{place}: the observer is at {cell.observer_height:g} m, inside the atmosphere; "
            f"the retrieval needs one above {_LOWEST_OBSERVER_M} m (the height is in metres, not km)"
        )


def _fill(table: Observations, row: int, pixel: Pixel, reading: Reading) -> None:
    table.altitude[row], table.land_fraction[row] = pixel.altitude, pixel.land_percent / 100
    channels = {(channel.band, channel.kind): channel for channel in pixel.channels}
    if unused := {kind for _, kind in channels} - {I, Q, U}:
        message = f"measurement type {min(unused)} is not used; only I, Q and U ({I}, {Q}, {U}) are"
        reading.warn("types", message)
    for index, wavelength in enumerate(_nanometres(pixel)):
        if not (intensity := channels.get((index, I))):
            continue
        band = table.instrument.wavelengths_nm.index(wavelength)
        at = np.s_[row, band, : len(intensity.values)]
        table.sza[at], table.vza[at], table.raa[at] = pixel.sza[index], intensity.vza, intensity.raa
        gain = 1.0
        # A recipe that turns our own correction on or off overrides the file's.
        if pixel.gas_depth[index] and reading.settings.gases.correct == "auto":
            gain = np.exp(pixel.gas_depth[index] * air_mass(table.sza[at], table.vza[at]))
        table.i[at] = intensity.values * gain
        for kind, target in ((Q, table.q), (U, table.u)):
            if channel := channels.get((index, kind)):
                target[at] = _at_views(channel, intensity, reading) * gain


def _at_views(channel: Channel, views: Channel, reading: Reading) -> Float64:
    """A channel's values at the views of another, NaN where it lacks one."""
    if np.array_equal(channel.vza, views.vza) and np.array_equal(channel.raa, views.raa):
        return channel.values
    if not len(channel.values):
        return np.full(len(views.values), np.nan)
    ours, theirs = (each.vza * np.exp(1j * np.radians(each.raa)) for each in (views, channel))
    distance = np.nan_to_num(np.abs(ours[:, None] - theirs), nan=np.inf)
    matched = distance.min(1) <= _SAME_VIEW_DEGREES
    if matched.sum() < len(theirs):
        reading.note("values of Q or U whose angles match no view of I were left out")
    return np.where(matched, channel.values[distance.argmin(1)], np.nan)


def format_sdata(pixels: Observations, cloudy: Mask, comment: str = "") -> str:
    """The text of a file with one cell per time. The format keeps one solar zenith angle per band."""
    row, column = grid.locate(pixels.lat, pixels.lon)
    _, ix = np.unique(column, return_inverse=True)
    _, iy = np.unique(-row, return_inverse=True)
    seen = np.isfinite(pixels.i).any((1, 2))
    times, counts = np.unique(pixels.time[seen], return_counts=True)
    ny = int(iy.max()) + 1
    nx = max(int(ix.max()) + 1, -(-int(counts.max(initial=0)) // ny))
    lines = ["SDATA version 2.0", f"{nx} {ny} {len(times)} : NX NY NT {comment}".rstrip()]
    for time, count in zip(times.astype("datetime64[s]"), counts, strict=True):
        lines += ["", f"{count} {time}Z 705000.0 0 0 : NPIXELS TIMESTAMP HOBS NSURF IFGAS"]
        for k in np.flatnonzero(seen & (pixels.time == time)).tolist():
            place = f"{ix[k] + 1} {iy[k] + 1} {int(not cloudy[k])} {column[k] + 1} {row[k] + 1}"
            surface = [pixels.altitude[k], pixels.land_fraction[k] * 100]
            position = format_numbers([pixels.lon[k], pixels.lat[k]], 10)
            lines.append(f"{place} {position} {format_numbers(surface)} {_format_channels(pixels, k)}")
    return "\n".join(lines) + "\n"


def _format_channels(pixels: Observations, k: int) -> str:
    wavelengths, types, sza, channels = [], [], [], []
    for band in np.flatnonzero(np.isfinite(pixels.i[k]).any(1)).tolist():
        own_sza, vza, raa, i, q, u = (getattr(pixels, name)[k, band] for name in VIEW_FIELDS)
        seen, polarised = np.isfinite(i), np.isfinite(i) & np.isfinite(q + u)
        found = [(I, i, seen), (Q, q, polarised), (U, u, polarised)] if polarised.any() else [(I, i, seen)]
        channels += [Channel(band, kind, vza[views], raa[views], one[views]) for kind, one, views in found]
        wavelengths.append(pixels.instrument.wavelengths_nm[band] / 1000)
        types.append(len(found))
        sza.append(own_sza[seen].mean())
    kinds, counts = [one.kind for one in channels], [len(one.values) for one in channels]
    head = [[len(wavelengths)], wavelengths, types, kinds, counts, sza]
    body = [getattr(channel, name) for name in ("vza", "raa", "values") for channel in channels]
    return format_numbers(np.concatenate([*head, *body, np.zeros(2 * len(channels))]))
