"""From a reader's measurements to clean observations: the steps that all formats share."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from aerocomp_cloud.common.arrays import Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import SEA_LEVEL_HPA, Observations, standard_pressure
from aerocomp_cloud.geo.sun import sun_position
from aerocomp_cloud.readers.ancillary.climatology import load_field
from aerocomp_cloud.readers.ancillary.heights import ground_height, water_level
from aerocomp_cloud.readers.ancillary.landmask import land_fraction
from aerocomp_cloud.readers.satellite.cleaning import kernels, plausibility, screening
from aerocomp_cloud.readers.satellite.cleaning.gases import Gases
from aerocomp_cloud.readers.satellite.cleaning.screening import CloudMap
from aerocomp_cloud.readers.satellite.cleaning.stokes import FrameTest, to_meridian
from aerocomp_cloud.readers.satellite.instruments import chosen_bands, configured
from aerocomp_cloud.readers.satellite.model import CLEAR, CLOUDY, Measurements, Reader, Reading
from aerocomp_cloud.readers.satellite.settings import Frame, IngestSettings

_PIXELS_PER_ROW = 1500
_SUN_TOLERANCE_DEGREES = 2.0
_SAMPLED_BLOCKS = 16


class _Sample:
    """A few hundred pixels from all along a granule, as the reader gave them."""

    def __init__(self) -> None:
        self.parts: list[Observations] = []
        self._blocks, self._step = 0, 1

    def add(self, pixels: Observations, usable: Mask) -> None:
        if not usable.any():
            return
        if self._blocks % self._step == 0:
            self.parts.append(pixels.take(_spread(usable)))
        self._blocks += 1
        if len(self.parts) > _SAMPLED_BLOCKS:
            self.parts, self._step = self.parts[::2], 2 * self._step


class Cleaner:
    """Screens and corrects one granule."""

    def __init__(self, reader: Reader, reading: Reading) -> None:
        self._reader, self._reading = reader, reading
        self._settings = settings = reading.settings
        self._gases = Gases(settings.gases) if self._applies(settings.gases.correct) else None
        self._sea_level = load_field("sea_level_pressure", settings.sea_level_pressure)
        self._buffer = settings.screening.cloud_buffer if reader.swath else 0
        self._clouds = CloudMap(self._buffer)
        self._frame: Frame = "meridian" if settings.stokes_frame == "auto" else settings.stokes_frame
        self._sample = _Sample()
        self._impossible_views = self._wild_views = 0
        self._measured: dict[str, bool] = {}

    def _applies(self, switch: bool | str) -> bool:
        return not self._reader.prepared if switch == "auto" else bool(switch)

    def clean(self, blocks: Iterable[Measurements]) -> Iterator[Observations]:
        # A block waits until the rows that could hold its nearest clouds have been seen.
        waiting: deque[tuple[Observations, Mask]] = deque()
        lead = (self._buffer + 1) * _PIXELS_PER_ROW if self._buffer else 0
        for block in blocks:
            with np.errstate(all="ignore"):
                waiting.append(self._screen_and_correct(block))
            while waiting and sum(len(pixels) for pixels, _ in waiting) - len(waiting[0][0]) >= lead:
                yield self._finish(*waiting.popleft())
        while waiting:
            yield self._finish(*waiting.popleft())
        if self._sample.parts:
            self._judge(_with_chosen_bands(Observations.concatenate(self._sample.parts), self._settings))
        note, impossible, wild = self._reading.note, self._impossible_views, self._wild_views
        if self._reader.swath and (empty := [name for name, seen in self._measured.items() if not seen]):
            note(f"no values of {', '.join(empty)} were found")
        if impossible:
            note(f"{impossible} values were left out for an impossible radiance or angle")
        if wild:
            note(f"{wild} values were left out as wild: far from those of the nearest views")

    def _judge(self, sample: Observations) -> None:
        """Refuse what is physically impossible, and warn of what is unlikely."""
        if not self._reader.prepared:
            self._check_sun(sample)
        findings = plausibility.examine(sample)
        for message, impossible, _ in findings:
            if impossible and self._settings.screening.impossible == "refuse":
                raise InputError(f"{message} (ingest.screening.impossible=warn reads it all the same)")
            self._reading.note(message)
        if not any(finding.hides_frame for finding in findings):
            screening.screen_views(sample, self._settings.screening)
            frames = FrameTest()
            frames.add(sample)
            if complaint := frames.complaint(self._frame):
                self._reading.note(complaint)

    def _screen_and_correct(self, block: Measurements) -> tuple[Observations, Mask]:
        # Our own readers deliver these forms already; a plug-in may not.
        pixels, limits = block.observations.map_views(kernels.contiguous), self._settings.screening
        pixels = replace(pixels, time=pixels.time.astype("datetime64[s]"))
        keep = np.ones(len(pixels), bool)
        drop = partial(self._reading.drop, keep)
        placed = (np.abs(pixels.lat) <= 90) & (np.abs(pixels.lon) <= 360) & ~np.isnat(pixels.time)
        drop("invalid", ~placed)
        pixels.lat[~placed] = pixels.lon[~placed] = 0
        pixels.time[~placed] = np.datetime64(0, "s")
        pixels.lon[pixels.lon >= 180] -= 360
        pixels.lon[pixels.lon < -180] += 360
        self._reading.drop_outside(keep, pixels)
        drop("invalid", ~self._complete_surface(pixels))

        if self._settings.azimuth_offset:
            pixels.raa[:] += np.where(pixels.raa > 0, -180, 180)
        # Before any test of ours, which wrong units would mislead.
        self._sample.add(pixels, keep if block.cloud is None else keep & (block.cloud != CLOUDY))
        solar_zenith = screening.highest_solar_zenith(pixels)
        impossible, wild = screening.screen_views(pixels, limits)
        self._impossible_views += impossible
        self._wild_views += wild
        cloudy, snowy = self._clouds_and_snow(pixels, block)
        if self._buffer:
            self._clouds.add(pixels.lat[cloudy & placed], pixels.lon[cloudy & placed])
        drop("low_sun", solar_zenith > limits.max_solar_zenith)
        drop("cloud", cloudy)
        if block.cloud is not None and limits.cloud_mask == "strict":
            drop("cloud_undetermined", block.cloud != CLEAR)
        drop("snow_or_ice", snowy)

        pixels = _with_chosen_bands(pixels, self._settings)
        enough, brightest = screening.enough_views_and_brightest(pixels, limits.min_views)
        drop("too_few_views", ~enough)
        if limits.impossible == "refuse":
            drop("darker_than_air", plausibility.too_dark(pixels, brightest))
        if not (self._measured and all(self._measured.values())):
            self._survey(pixels.take(_spread(keep)))
        to_meridian(self._frame, pixels)
        if self._gases:
            gain = self._gases.gain(pixels, block.water_vapour)
            for values in (pixels.i, pixels.q, pixels.u):
                values *= gain
        return pixels, keep

    def _survey(self, sample: Observations) -> None:
        """Note which channels hold values: damage can blank a whole variable."""
        if not len(sample):
            return
        instrument = sample.instrument
        for band, wavelength in enumerate(instrument.wavelengths_nm):
            for name, values in (("I", sample.i), ("Q and U", sample.q))[: 1 + instrument.polarised[band]]:
                key = f"{name} at {wavelength:g} nm"
                self._measured[key] = self._measured.get(key) or bool(np.isfinite(values[:, band]).any())

    def _complete_surface(self, pixels: Observations) -> Mask:
        """Supply what the format lacks, in place, and return where the surface is plausible."""
        altitude, land, pressure = pixels.altitude, pixels.land_fraction, pixels.pressure
        settings = self._settings
        if (unknown := np.isnan(land)).any():
            lat, lon, given = pixels.lat[unknown], pixels.lon[unknown], settings.land_fraction
            land[unknown] = land_fraction(lat, lon) if given is None else given
        unknown = np.isnan(altitude)
        if settings.altitude is None and (ashore := unknown & (land > 0)).any():
            altitude[ashore] = ground_height(pixels.lat[ashore], pixels.lon[ashore])
            self._reading.note(
                "land without an altitude got that of a coarse built-in map; set ingest.altitude if known"
            )
        np.fmax(altitude, water_level(pixels.lat, pixels.lon, land), out=altitude)
        if settings.altitude is not None:
            altitude[unknown] = settings.altitude
        plausible = (altitude >= -500) & (altitude <= 9000) & (land >= 0) & (land <= 1)
        standard = standard_pressure(altitude) * (self._sea_level(pixels) / SEA_LEVEL_HPA)
        np.copyto(pressure, standard, where=np.isnan(pressure))
        return plausible & (pressure >= 250) & (pressure <= 1150)

    def _check_sun(self, sample: Observations) -> None:
        solar_zenith = screening.highest_solar_zenith(sample)
        expected = sun_position(sample.time, sample.lat, sample.lon)[0]
        errors = np.abs(solar_zenith - expected)[solar_zenith >= 0]
        if len(errors) and (error := np.median(errors)) > _SUN_TOLERANCE_DEGREES:
            self._reading.note(
                f"the solar zenith angle is {error:.1f} degrees from the sun's position at that place and "
                "time; check that times are UTC and that the files belong together"
            )

    def _clouds_and_snow(self, pixels: Observations, block: Measurements) -> tuple[Mask, Mask]:
        limits = self._settings.screening
        masked = block.cloud is not None and limits.cloud_mask != "ignore"
        snowy = np.zeros(len(pixels), bool)
        cloudy = np.asarray(block.cloud) == CLOUDY if masked else snowy.copy()
        test_clouds = self._applies(limits.cloud_test) and not (masked and limits.cloud_test == "auto")
        test_snow = self._applies(limits.snow_test)
        if test_clouds and block.variability is not None:
            cloudy |= (pixels.land_fraction == 0) & (block.variability > limits.cloud_variability_sea)
        if not (test_clouds or test_snow):
            return cloudy, snowy
        if not (bands := screening.window_bands(pixels.instrument.wavelengths_nm)):
            self._reading.note("not tested for cloud or snow, which needs a blue and a red band")
            return cloudy, snowy
        land, sea, snow = limits.cloud_reflectance_land, limits.cloud_reflectance_sea, limits.snow_reflectance
        whiteness = screening.whiteness(pixels, bands, min(land, sea, snow) if test_clouds else snow)
        if test_clouds:
            cloudy |= whiteness > np.where(pixels.land_fraction > 0, land, sea)
        return cloudy, (whiteness > snow) & test_snow

    def _finish(self, pixels: Observations, keep: Mask) -> Observations:
        self._reading.drop(keep, "near_cloud", self._clouds.near(pixels.lat, pixels.lon))
        if not keep.all():
            pixels = pixels.take(np.flatnonzero(keep))
        limit = self._settings.max_views or pixels.i.shape[2]
        if limit < pixels.i.shape[2] or not self._reader.swath:
            pixels = screening.thin_views(pixels, limit)
        return pixels


def select(blocks: Iterable[Measurements], reading: Reading) -> Iterator[Observations]:
    """The recipe's region, period, bands and number of views, of observations that are clean already."""
    for block in blocks:
        keep, limit = np.ones(len(block.observations), bool), reading.settings.max_views
        reading.drop_outside(keep, block.observations)
        pixels = _with_chosen_bands(block.observations, reading.settings).take(keep)
        yield screening.thin_views(pixels, limit) if limit and limit < pixels.i.shape[2] else pixels


def _with_chosen_bands(pixels: Observations, settings: IngestSettings) -> Observations:
    bands = chosen_bands(pixels.instrument, settings)
    if len(bands) < pixels.i.shape[1]:
        pixels = pixels.map_views(lambda values: values.take(bands, 1))
    return replace(pixels, instrument=configured(pixels.instrument, settings))


def _spread(mask: Mask) -> np.ndarray:
    """Indices of a few dozen of the pixels in a mask."""
    indices = np.flatnonzero(mask)
    return indices[:: max(1, len(indices) // 32)]
