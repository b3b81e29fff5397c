"""NASA PACE Level-1C granules of the polarimeters HARP2 and SPEXone."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32, Float64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import base_name
from aerocomp_cloud.common.geometry import cos_scattering_angle
from aerocomp_cloud.common.observations import VIEW_FIELDS, Observations
from aerocomp_cloud.geo.sun import sun_distance, sun_position
from aerocomp_cloud.readers.satellite.cleaning.stokes import FrameTest, to_meridian
from aerocomp_cloud.readers.satellite.formats.hdf5 import SIGNATURE, Field, Hdf5File, attribute, open_hdf5
from aerocomp_cloud.readers.satellite.formats.spectra import Interpolation, is_sampled
from aerocomp_cloud.readers.satellite.formats.units import FLUX, RADIANCE, factor
from aerocomp_cloud.readers.satellite.instruments import (
    HARP2,
    MAX_VIEWS,
    SPEXONE,
    in_absorption_band,
    with_bands,
)
from aerocomp_cloud.readers.satellite.model import (
    Granule,
    Measurements,
    Reader,
    Reading,
    blank,
    block_pixels,
    simulation_mark,
)
from aerocomp_cloud.readers.satellite.settings import Frame, IngestSettings

BANDS, BINS, PLACE, DATA = "sensor_views_bands", "bin_attributes", "geolocation_data", "observation_data"
_MAX_ROWS, _MAX_COLUMNS, _MAX_SAMPLES, _MAX_ROW_VALUES = 20_000, 5_000, 2_000, 2**22
_CACHE_BYTES = 80 * 2**20
_SLAB_VALUES = 2**20
_ORBIT_SECONDS, _INCLINATION = 5904, np.radians(98)
_PASS_SECONDS = 5400
_LONGEST_DELAY = 400
_FILLS = (-32767, -999)
_NAMED_START = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)")
_A_BAND_NM = (735, 795)
"""SPEXone's polarisation spectrum is smoothed over tens of nanometres, so here it takes in the A band."""

_Bins = tuple[slice, Mask]
"""Some rows, and which of their bins are wanted."""


class PaceReader(Reader):
    formats = ("pace-harp2", "pace-spexone")

    def describe(self, url: str, head: bytes, settings: IngestSettings) -> Granule | None:
        if not head.startswith(SIGNATURE):
            return None
        with open_hdf5(url) as file:
            if not (file.has_group(DATA) and file.has_group(PLACE)):
                return None
            swath = _Swath(file, Reading(settings))
            pixels = sum(int(swath.located(rows).sum()) for rows in _slices(swath.shape[0], 256))
            details = {"bins": f"{swath.shape[0]} x {swath.shape[1]}", "views": swath.shape[2]}
            details |= simulation_mark(attribute(file.root, "title"))
            for key, name in (("version", "processing_version"), ("created", "date_created")):
                if text := attribute(file.root, name):
                    details[key] = str(text)
        kind = "pace-harp2" if swath.instrument.name == HARP2.name else "pace-spexone"
        start, end = swath.times.min(), swath.times.max()
        return Granule(kind, (url,), file.identity, swath.instrument, start, end, pixels, details)

    def read(self, granule: Granule, reading: Reading) -> Iterator[Measurements]:
        with open_hdf5(granule.urls[0], _CACHE_BYTES) as file:
            swath = _Swath(file, reading)
            overpass, frame = swath.overpass(), _settle_conventions(swath, reading)
            sign = _sign_of_delays(swath)
            for rows in _slices(swath.shape[0], max(1, _SLAB_VALUES // swath.row_values)):
                wanted = swath.located(rows)
                bins = rows, wanted
                wanted[wanted] = reading.worth_decoding(_at(swath.lat, bins), _at(swath.lon, bins))
                if not wanted.any():
                    continue
                pixels = swath.pixels(bins)
                pixels.overpass[:] = overpass
                if sign:  # At the swath's edges the views of a pixel may all lie on one side of the nadir.
                    delays = np.ma.masked_invalid(swath.delays(bins)).mean(axis=1).filled(0)
                    pixels.time[:] += np.rint(sign * delays).astype("timedelta64[s]")
                to_meridian(frame, pixels)
                for part in _slices(len(pixels), block_pixels(*pixels.i.shape[1:])):
                    yield Measurements(pixels.take(part))


def _slices(length: int, step: int) -> list[slice]:
    return [slice(first, first + step) for first in range(0, length, step)]


class _Swath:
    """The variables of one file, under their released or their pre-launch names."""

    def __init__(self, file: Hdf5File, reading: Reading) -> None:
        self._file, self._reading = file, reading
        self.half_turn = False
        name, level = (str(attribute(file.root, key) or "") for key in ("instrument", "processing_level"))
        if name and not re.search("harp|spex", name, re.IGNORECASE):
            raise InputError(f"a PACE file of the instrument {name}; only HARP2 and SPEXone can be read")
        if level and "1C" not in level.upper():
            raise InputError(f"a PACE file of level {level}; only L1C can be read")
        self.shape = shape = file.require(PLACE, "solar_zenith_angle", "solar_zenith").shape
        limits = (_MAX_ROWS, _MAX_COLUMNS, MAX_VIEWS)
        if len(shape) != 3 or not all(0 < size <= limit for size, limit in zip(shape, limits, strict=True)):
            raise InputError(f"corrupt: it claims {shape} bins and views; the limits are {limits}")
        self.lat, self.lon = (self._field(PLACE, key, shape=shape[:2]) for key in ("latitude", "longitude"))
        self._height = self._field(PLACE, "height", "altitude", shape=shape[:2], units="m")
        self._sza, self._vza, self._saa, self._vaa = (
            self._field(PLACE, f"{key}_angle", key, shape=shape, units="degree")
            for key in ("solar_zenith", "sensor_zenith", "solar_azimuth", "sensor_azimuth")
        )
        self.times = self._row_times()
        self.plane = str(attribute(file.root, "stokes_reference_plane")).lower()
        self.offsets = self.optional(BINS, "view_time_offsets", "view_time_offset")
        self._spectral = "spex" in name.lower() if name else file.find(DATA, "i_polsample") is not None
        self._open_radiances()

    def _field(self, group: str, *names: str, shape: tuple[int, ...] | None = None, units: str = "") -> Field:
        field = self._file.require(group, *names, shape=shape)
        if units:
            field.convert(units, self._reading)
        # In a packed variable -999 can be a real count.
        field.fills = [*field.fills, *_FILLS] if field.scale is None else field.fills or [_FILLS[0]]
        if units == "degree" and field.is_integer and field.scale is None:
            raise InputError(f"corrupt: {group}/{names[0]} holds integers without a scale_factor")
        return field

    def optional(self, group: str, *names: str) -> Field | None:
        """A variable by bin and view, if the file has it in that shape."""
        field = self._file.find(group, *names)
        return field if field and field.shape == self.shape else None

    def _row_times(self) -> NDArray[np.datetime64]:
        field = self._field(BINS, "nadir_view_time", shape=self.shape[:1])
        units, coverage = attribute(field.dataset, "units"), attribute(self._file.root, "time_coverage_start")
        since = re.search(r"(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d:\d\d))?", str(units))
        named = _NAMED_START.sub(r"\1-\2-\3T\4:\5:\6", base_name(self._file.name))
        start = re.search(r"(\d{4}-\d\d-\d\d)T\d\d:\d\d:\d\d", str(coverage) if coverage or since else named)
        seconds = field.read(dtype=np.float64) * (factor(str(units).partition(" since")[0], "seconds") or 1)
        known = (seconds >= 0) & (seconds < 4e9)
        if not (epoch := since or start) or not known.any():
            raise InputError("corrupt: nadir_view_time has no valid value, or no date in its units")
        origin = np.datetime64(f"{epoch[1]}T{(since and since[2]) or '00:00:00'}")
        # Rows without a time of their own lie between rows that have one.
        filled = np.interp(np.arange(len(seconds)), np.flatnonzero(known), seconds[known])
        times = origin + np.rint(filled).astype("timedelta64[s]")
        first, last = times.min(), times.max()
        if last - first > np.timedelta64(_ORBIT_SECONDS, "s"):
            raise InputError(f"corrupt: its times run from {first} to {last}")
        if start and abs(np.datetime64(start[0]) - first) > np.timedelta64(15, "m"):
            self._reading.note(f"time_coverage_start is {start[0]}, but the first row was seen at {first}")
        return times

    def _open_radiances(self) -> None:
        kind, name = ("polarization", "i_polsample") if self._spectral else ("intensity", "i")
        wavelengths, self._normaliser, self._i = self._open_spectrum(kind, name)
        self._relative = bool(self._file.find(DATA, "q_over_i") and self._file.find(DATA, "u_over_i"))
        suffix, units = ("_over_i", "") if self._relative else ("", RADIANCE)
        self._q, self._u = (self._field(DATA, key + suffix, shape=self._i.shape, units=units) for key in "qu")
        if self._spectral:
            self._choose_bands(wavelengths)
        else:
            self._group_views(wavelengths[:, 0])

    def _open_spectrum(self, kind: str, variable: str) -> tuple[Float64, Float32, Field]:
        """Wavelengths and the factor that normalises radiances, both (view, sample), and the radiances."""
        wavelength = self._field(BANDS, f"{kind}_wavelength", f"{kind}_wavelengths", units="nm")
        views, samples = self.shape[2], (*wavelength.shape, 1, 1)[1]
        self.row_values = self.shape[1] * views * samples
        most = _MAX_SAMPLES if self._spectral else 1
        if wavelength.shape not in ((views, samples), (views,)) or not 0 < samples <= most:
            raise InputError(f"corrupt: {kind}_wavelength has shape {wavelength.shape} for {views} views")
        if self.row_values > _MAX_ROW_VALUES:
            raise InputError(f"corrupt: it claims {self.row_values} values in each row of bins")
        wavelengths = wavelength.read(dtype=np.float64).reshape(views, samples)
        flux = self._field(BANDS, f"{kind}_f0", shape=wavelength.shape, units=FLUX).read().reshape(views, -1)
        usable = (wavelengths > 300) & (wavelengths < 2500) & (flux > 10) & (flux < 5000)
        if not usable.any():
            raise InputError(f"corrupt: no band has a wavelength in nm and a solar flux in {FLUX}")
        wavelengths[~usable] = np.nan
        radiances = self._field(DATA, variable, units=RADIANCE)
        if radiances.shape != (*self.shape, samples) and (samples > 1 or radiances.shape != self.shape):
            raise InputError(f"corrupt: the radiances have shape {radiances.shape}, the angles {self.shape}")
        normaliser = np.pi * self._sun_distance() ** 2 / np.where(usable, flux, np.nan)
        return wavelengths, normaliser.astype(np.float32), radiances

    def _sun_distance(self) -> float:
        expected, given = float(sun_distance(self.times[0])), attribute(self._file.root, "sun_earth_distance")
        if given is None or not 0.98 < float(given) < 1.02:
            self._reading.note(f"sun_earth_distance is {given}, so the date's {expected:.4f} AU was used")
            return expected
        if abs(float(given) - expected) > 0.002:
            self._reading.note(f"sun_earth_distance is {float(given):.4f} AU; the date gives {expected:.4f}")
        return float(given)

    def _group_views(self, wavelengths: Float64) -> None:
        """A HARP2 view is one band at one angle. Order each band's views along the track."""
        order = np.argsort(wavelengths)[: np.isfinite(wavelengths).sum()]
        gaps = np.flatnonzero(np.diff(wavelengths[order]) > 10) + 1
        groups = [np.sort(group) for group in np.split(order, gaps)]
        angle = self._file.find(BANDS, "sensor_view_angle", "view_angles")
        if angle and angle.shape == wavelengths.shape:
            groups = [group[np.argsort(-angle.read()[group], kind="stable")] for group in groups]
        bands = [round(wavelengths[group].mean()) for group in groups]
        self.instrument = with_bands(HARP2, bands, [True] * len(bands))
        self._views = groups

    def _choose_bands(self, coarse: Float64) -> None:
        """I comes from the fine spectrum, if there is one, and Q/I and U/I from the ``coarse`` one."""
        fine = self._open_spectrum("intensity", "i") if self._file.find(DATA, "i") else None

        def is_usable(band: float) -> bool:
            resolved = is_sampled(band, fine[0]) if fine else not _A_BAND_NM[0] < band < _A_BAND_NM[1]
            return resolved and is_sampled(band, coarse) and not in_absorption_band(band)

        usual = list(filter(is_usable, SPEXONE.wavelengths_nm))
        bands = sorted(set(self._reading.settings.bands or usual or SPEXONE.wavelengths_nm))
        for band in bands:
            if not is_usable(band):
                raise InputError(
                    f"no usable band at {band:g} nm; choose ingest.bands from "
                    f"{np.nanmin(coarse):.0f} to {np.nanmax(coarse):.0f} nm, outside the bands of oxygen and "
                    "water vapour"
                )
        self._to_bands = Interpolation(coarse, bands)
        self._fine = (Interpolation(fine[0], bands), *fine[1:]) if fine else None
        self.instrument = with_bands(SPEXONE, bands, [True] * len(bands))
        self._views = [np.arange(len(coarse))] * len(bands)

    def located(self, rows: slice) -> Mask:
        return np.isfinite(self.lat.read(rows)) & np.isfinite(self.lon.read(rows))

    @cached_property
    def samples(self) -> list[_Bins]:
        """Rows all along the granule, and their located bins."""
        rows = [slice(row, row + 1) for row in np.unique(np.linspace(0, self.shape[0] - 1, 7).astype(int))]
        return [(row, wanted) for row in rows if (wanted := self.located(row)).any()]

    def overpass(self) -> int:
        """The time of the orbit's ascending node, rounded down to 90 minutes so that granules agree."""
        count = self.shape[0]
        rows = sorted({0, max(count // 2 - 5, 0), count // 2, min(count // 2 + 5, count - 1), count - 1})
        lines = {row: self.lat.read(row) for row in rows}
        track = {row: np.nanmedian(lat) for row, lat in lines.items() if (np.abs(lat) <= 90).any()}
        rows = sorted(sorted(track, key=lambda row: abs(row - count // 2))[:3])
        node = float(self.times[count // 2].astype(np.int64))
        if rows:
            middle = rows[len(rows) // 2]
            angle = np.arcsin(np.clip(np.sin(np.radians(track[middle])) / np.sin(_INCLINATION), -1, 1))
            if track[rows[-1]] < track[rows[0]] and self.times[rows[-1]] > self.times[rows[0]]:
                angle = np.copysign(np.pi, angle) - angle
            node = self.times[middle].astype(np.int64) - angle / (2 * np.pi) * _ORBIT_SECONDS
        return int(node // _PASS_SECONDS * _PASS_SECONDS)

    def angles(self, bins: _Bins) -> list[Float32]:
        """sza, vza and raa as (pixel, view)."""
        return [_at(self._sza, bins), _at(self._vza, bins), _at(self._saa, bins) - _at(self._vaa, bins)]

    def delays(self, bins: _Bins) -> Float32:
        """The stated seconds between each view and its row's nadir view, as (pixel, view); NaN if unknown."""
        assert self.offsets
        seconds = _at(self.offsets, bins)
        return np.where(np.abs(seconds) <= _LONGEST_DELAY, seconds, np.float32(np.nan))

    @np.errstate(all="ignore")
    def pixels(self, bins: _Bins) -> Observations:
        rows, wanted = bins
        table = blank(self.instrument, int(wanted.sum()), max(map(len, self._views)))
        table.time[:] = np.broadcast_to(self.times[rows, None], wanted.shape)[wanted]
        for target, field in ((table.lat, self.lat), (table.lon, self.lon), (table.altitude, self._height)):
            target[:] = _at(field, bins)
        sza, vza, raa = self.angles(bins)
        raa += 180 * self.half_turn
        raa -= 360 * np.floor(raa / 360)
        i, q, u = (_at(field, bins).reshape(*sza.shape, -1) for field in (self._i, self._q, self._u))
        i *= self._normaliser
        stokes = [i, *(values * (i if self._relative else self._normaliser) for values in (q, u))]
        if self._spectral:
            stokes = [self._to_bands(values) for values in stokes]
            if self._fine:
                to_bands, normaliser, field = self._fine
                sharp = to_bands(_at(field, bins).reshape(*sza.shape, -1) * normaliser)
                stokes = [sharp, *(values * (sharp / stokes[0]) for values in stokes[1:])]
        for band, views in enumerate(self._views):
            sources = [sza, vza, raa, *(values[..., band if self._spectral else 0] for values in stokes)]
            for name, source in zip(VIEW_FIELDS, sources, strict=True):
                getattr(table, name)[:, band, : len(views)] = source[:, views]
        return table


def _at(field: Field, bins: _Bins) -> NDArray[Any]:
    rows, wanted = bins
    return field.physical(field.dataset[rows][wanted])


def _sign_of_delays(swath: _Swath) -> int:
    """No source settles it, but the sun moves between a pixel's views. 0 if they do not show that."""
    agreement = scale = 0.0
    for bins in swath.samples if swath.offsets else ():
        delays, sza, time = swath.delays(bins), swath.angles(bins)[0], swath.times[bins[0]]
        if (both := np.isfinite(delays + sza)).any():
            place = _at(swath.lat, bins), _at(swath.lon, bins)
            now, later = (sun_position(time + np.timedelta64(s, "s"), *place)[0] for s in (0, 60))
            expected, seen = (_anomaly(one, both) for one in (delays * (later - now)[:, None] / 60, sza))
            agreement, scale = agreement + (expected * seen).sum(), scale + (expected**2).sum()
    return int(np.sign(agreement)) if 0.5 * scale < abs(agreement) < 2 * scale else 0


def _anomaly(values: NDArray[Any], known: Mask) -> Float64:
    """Less the mean of each pixel's known views, and 0 for the others."""
    values = np.where(known, values, 0.0)
    return (values - values.sum(1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)) * known


@np.errstate(all="ignore")
def _settle_conventions(swath: _Swath, reading: Reading) -> Frame:
    """Turn the azimuths if they need it, and return the frame of Q and U: in the plane that is stated."""
    if reading.settings.azimuth_offset:
        return "meridian"
    if swath.samples and (field := swath.optional(PLACE, "scattering_angle")):
        field.convert("degree", reading)
        stated = np.concatenate([_at(field, bins) for bins in swath.samples])
        sza, vza, raa = np.concatenate([swath.angles(bins) for bins in swath.samples], axis=1)
        ours = np.degrees(np.arccos([cos_scattering_angle(sza, vza, raa + turn) for turn in (0, 180)]))
        errors = np.abs(ours - stated)[:, np.isfinite(ours[0] + stated)]
        as_given, turned = np.median(errors, axis=1) if errors.size else (0, 0)
        if as_given > 1:
            swath.half_turn = bool(turned < 1)
            outcome = "it agrees when the azimuth is turned by 180, which was done"
            outcome = outcome if swath.half_turn else "the others were used"
            reading.note(f"scattering_angle is {as_given:.1f} degrees off the other angles; {outcome}")
    if reading.settings.stokes_frame != "auto":
        return "meridian"
    test = FrameTest()
    for bins in swath.samples:
        test.add(swath.pixels(bins))
    plane = "meridian" if "meridi" in swath.plane else "scattering" if "scatt" in swath.plane else ""
    if (frame := test.best(plane)) != (plane or "meridian"):
        reading.note(f"Q and U fit the frame {frame} ({test.share(frame):.0%}) and were converted from it")
    elif swath.samples and np.isnan(test.share()):
        reading.note("the light is too little polarised to show the sign of U; set ingest.stokes_frame")
    return frame
