"""Whether a granule's values can be what they claim to be, and if not, the likely cause.

The yardstick is the air, whose brightness and polarisation follow from the angles and the pressure alone.
Each test takes the median over a sample of pixels, so that no cloud, plume or glint decides it.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aerocomp_cloud.common.arrays import Floating, Mask
from aerocomp_cloud.common.observations import Observations, standard_pressure
from aerocomp_cloud.readers.ancillary.heights import ground_height
from aerocomp_cloud.readers.ancillary.landmask import land_fraction
from aerocomp_cloud.readers.satellite.cleaning.air import air_radiance
from aerocomp_cloud.readers.satellite.instruments import in_absorption_band
from aerocomp_cloud.transfer.geometry import air_depth

# Shares of the air's own radiance. Absorbing aerosol and a poor calibration can explain the first.
_DARK, _IMPOSSIBLY_DARK = 0.9, 0.6
# Reflectances of a pixel's darkest view. Fresh snow and thick cloud reach 1.
_BRIGHT, _IMPOSSIBLY_BRIGHT = 1.15, 2.0
# Shares of the air's polarised radiance, blue less infrared. Sound scenes give 0.5 to 1.15.
_POLARISED, _IMPOSSIBLY_POLARISED = 1.3, 2.2
_MOST_WITH_AEROSOL = 2.0
"""The same for the blue alone, to which ground and aerosol add."""
# Whatever hides the air's polarisation, to under the first share, brightens the blue beyond the second.
_FAINT, _VEILED = 0.8, 1.75
_BLUEST_WATER = 0.05
_STEEPEST_ANGSTROM = 2.0
_WINDOW_NM = (340, 1100)
_BLUE_NM = 520
_MIN_VIEWS = 4
_HIGHEST_KM = 9
_COSINE_TWICE = (
    "cos(sza) may have been applied twice: is a normalised radiance given as reflectance (rho for i)?"
)
_COSINE_MISSING = (
    "cos(sza) may not have been applied: is a reflectance given as normalised radiance (i for rho)?"
)


class Finding(NamedTuple):
    message: str
    impossible: bool = False
    """Rather than unlikely."""
    hides_frame: bool = False
    """Whether it makes another frame of Q and U fit better than the right one."""


def examine(sample: Observations) -> list[Finding]:
    """The first fault of the light and the first of the ground, since one fault fails several tests."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        seen = (sample.i > 0) & (sample.sza < 80) & (np.abs(sample.vza) < 80)
        sample = replace(sample, i=np.where(seen, sample.i, np.float32(np.nan)))
        light = (_radians, _darkness, _whiteness, _azimuth, _polarisation, _blue_sea)
        groups = [(found for test in tests for found in test(sample)) for tests in (light, (_altitude,))]
        return [found for group in groups if (found := next(group, None))]


def too_dark(pixels: Observations, brightest: Floating) -> Mask:
    """Pixels far darker than the air in their first band, whose ``brightest`` view is given."""
    dark, wavelength = np.zeros(len(pixels), bool), pixels.instrument.wavelengths_nm[0]
    # The air's brightest view gives about half its optical depth, so few pixels need a closer look.
    depth = air_depth([wavelength], pixels.pressure)[:, 0]
    rows = np.flatnonzero((brightest > 0) & (brightest < 0.3 * depth))
    if len(rows) and _is_window(wavelength):
        some = pixels.take(rows)
        dark[rows] = np.nansum(some.i[:, 0] - _IMPOSSIBLY_DARK * _air(some, 0)[0], axis=1) < 0
    return dark


def _is_window(wavelength_nm: float) -> bool:
    return _WINDOW_NM[0] <= wavelength_nm <= _WINDOW_NM[1] and not in_absorption_band(wavelength_nm)


def _bands(pixels: Observations, polarised: bool = False) -> dict[int, float]:
    """The wavelengths outside gas lines, by band, from the bluest."""
    instrument = pixels.instrument
    return {
        band: wavelength
        for band, wavelength in sorted(enumerate(instrument.wavelengths_nm), key=lambda pair: pair[1])
        if _is_window(wavelength) and (instrument.polarised[band] or not polarised)
    }


def _air(pixels: Observations, band: int, turn: float = 0) -> tuple[Floating, Floating]:
    angles = pixels.sza[:, band], pixels.vza[:, band], pixels.raa[:, band] + turn
    return air_radiance(pixels.instrument.wavelengths_nm[band], pixels.pressure, *angles)


def _sun(pixels: Observations, band: int) -> Floating:
    return np.cos(np.radians(pixels.sza[:, band]))


def _typical(values: Floating) -> float:
    """The median pixel's median view."""
    return float(np.nanmedian(np.nanmedian(values, axis=1)))


def _radians(pixels: Observations) -> Iterator[Finding]:
    widest = [np.nanmax(np.abs(angle + 0 * pixels.i)) for angle in (pixels.sza, pixels.vza, pixels.raa)]
    if 0 < widest[1] < 1.6 and widest[0] < 1.6 and widest[2] < 6.3:
        yield Finding("no zenith angle reaches 1.6, so the angles are in radians, not degrees", True)


def _darkness(pixels: Observations) -> Iterator[Finding]:
    shares = {band: pixels.i[:, band] / _air(pixels, band)[0] for band in _bands(pixels)}
    typical = {band: _typical(share) for band, share in shares.items()}
    if dark := [band for band, share in typical.items() if share < _DARK]:
        band = min(dark, key=typical.__getitem__)
        if _typical(shares[band] / _sun(pixels, band)) > _DARK:
            cause = f"{_COSINE_TWICE} Else check the altitude and the band's calibration"
        else:
            cause = "check their units and scale factor, the solar flux, and the altitude"
        yield Finding(
            f"the radiances at {pixels.instrument.wavelengths_nm[band]:g} nm are darker than the air alone "
            f"({typical[band]:.2g} of it); {cause}",
            typical[band] < _IMPOSSIBLY_DARK,
        )


def _whiteness(pixels: Observations) -> Iterator[Finding]:
    for band, wavelength in _bands(pixels).items():
        darkest = np.nanmedian(np.nanmin(pixels.i[:, band] / _sun(pixels, band), axis=1))
        if darkest > _BRIGHT:
            explained = np.nanmedian(np.nanmin(pixels.i[:, band], axis=1)) < _BRIGHT
            cause = _COSINE_MISSING if explained else "they must be pi L / E0: check their units"
            yield Finding(
                f"the radiances at {wavelength:g} nm are brighter than white in every view (a reflectance of "
                f"{darkest:.3g}); {cause}",
                darkest > _IMPOSSIBLY_BRIGHT,
            )


def _slope(values: Floating, shape: Floating) -> Floating:
    """Each pixel's least-squares factor from ``shape`` to ``values``."""
    return np.nansum(values * shape, axis=1) / np.nansum(shape**2 + 0 * values, axis=1)


def _azimuth(pixels: Observations) -> Iterator[Finding]:
    """The amount of polarisation follows the scattering angle, whatever the frame of Q and U."""
    polarised = [band for band, nm in _bands(pixels, True).items() if nm < _BLUE_NM]
    blue = [band for band, nm in _bands(pixels).items() if nm < _BLUE_NM]
    if not blue:
        return
    band = (polarised or blue)[0]
    misfits = []
    for turn in (0, 180):
        air, air_polarised = _air(pixels, band, turn)
        values = np.hypot(pixels.q[:, band], pixels.u[:, band]) if polarised else pixels.i[:, band]
        values = values + 0 * (pixels.i[:, band] + air)
        fitted = _slope(values, air_polarised)[:, None] * air_polarised if polarised else air
        misfit = np.nanstd(values - fitted, axis=1) / np.nanmean(values if polarised else air, axis=1)
        misfits.append(np.where(np.isfinite(values).sum(1) >= _MIN_VIEWS, misfit, np.nan))
    given, turned = np.nanmedian(misfits, axis=1)
    # Intensity also carries the ground's and the aerosol's own shapes, so one pixel of it proves little.
    margin = 2.0 if polarised or np.isfinite(misfits[0]).sum() < 8 else 1.3
    if given > max(margin * turned, 0.15):
        yield Finding(
            f"the relative azimuth looks to be off by 180 degrees: turned, it fits the air's "
            f"{'polarisation' if polarised else 'brightness'} {given / turned:.1f} times better. 0 must be "
            "backscatter; change ingest.azimuth_offset (0 or 180)",
            hides_frame=True,
        )


def _polarisation(pixels: Observations) -> Iterator[Finding]:
    """Ground and glint polarise all bands alike, so the blue's excess over the infrared is the air's."""
    bands = list(_bands(pixels, True))
    if not bands or pixels.instrument.wavelengths_nm[bands[0]] > _BLUE_NM:
        return
    blue, red = bands[0], bands[-1]
    amount = np.hypot(pixels.q, pixels.u) + 0 * pixels.i
    # HARP2's bands look in directions of their own, and cannot be subtracted.
    apart = np.abs(pixels.vza[:, blue] - pixels.vza[:, red])
    paired = red != blue and _typical(apart) < 3

    air = _air(pixels, blue)[1]
    # Near backscatter there is too little to tell from noise.
    air[~(air > 0.03 * pixels.i[:, blue])] = np.nan

    def share(values: Floating) -> float:
        alone = _typical(values[:, blue] / air) / _MOST_WITH_AEROSOL
        excess = _slope(values[:, blue] - values[:, red], air - _air(pixels, red)[1])
        return float(np.fmax(alone, np.nanmedian(excess))) if paired else alone

    faint, dim = _typical(amount[:, blue] / air), _typical(pixels.i[:, blue] / _air(pixels, blue)[0])
    if dim < _VEILED and faint < _FAINT < faint / _typical(_sun(pixels, blue)):
        yield Finding(
            f"Q and U at {pixels.instrument.wavelengths_nm[blue]:g} nm are only {faint:.2f} of the air's, "
            f"and I is too low for cloud or dust to hide the air; {_COSINE_TWICE}",
        )
    if not (found := share(amount)) > _POLARISED:
        return
    causes = {
        "Q/I and U/I may be given as Q and U: multiply them by I": share(amount * pixels.i),
        _COSINE_MISSING: share(amount * np.cos(np.radians(pixels.sza))),
    }
    cause = min(causes, key=lambda cause: abs(np.log(abs(causes[cause]) / 0.9)))
    yield Finding(
        f"Q and U at {pixels.instrument.wavelengths_nm[blue]:g} nm are {found:.1f} times what the air can "
        f"polarise; {cause if causes[cause] < _POLARISED else 'they must be in the units of I'}",
        found > _IMPOSSIBLY_POLARISED,
    )


def _blue_sea(pixels: Observations) -> Iterator[Finding]:
    """At sea the blue is at most the air, the bluest water, and the aerosol that the infrared shows."""
    bands, sea = _bands(pixels), pixels.take(pixels.land_fraction == 0)
    if not (len(sea) and bands and min(bands.values()) < _BLUE_NM and max(bands.values()) > 800):
        return
    blue, infrared = next(iter(bands)), min(bands, key=lambda band: abs(bands[band] - 865))
    excess = {band: np.nanmedian(sea.i[:, band] - _air(sea, band)[0], axis=1) for band in (blue, infrared)}
    aerosol = excess[infrared].clip(0) * (bands[infrared] / bands[blue]) ** _STEEPEST_ANGSTROM
    water = np.nanmedian((excess[blue] - aerosol) / np.nanmean(_sun(sea, blue), axis=1))
    if water > _BLUEST_WATER:
        yield Finding(
            f"the sea is brighter at {bands[blue]:g} nm than air, aerosol and water can make it; "
            f"{_COSINE_MISSING}",
        )


def _altitude(pixels: Observations) -> Iterator[Finding]:
    land = pixels.take(pixels.land_fraction > 0.5)
    if not len(land):
        return
    altitude, mapped = np.median(land.altitude), np.median(ground_height(land.lat, land.lon))
    stated = np.median(land.pressure - standard_pressure(land.altitude))
    differs = f"the land's altitude is {altitude:g} m where the built-in map has {mapped:.0f} m"
    if abs(stated) > 80:
        yield Finding(
            f"a pressure of {np.median(land.pressure):.0f} hPa does not go with an altitude of "
            f"{altitude:g} m; the pressure was used, and must be the surface's, not the sea level's",
        )
    elif altitude > 0 and land.altitude.max() <= _HIGHEST_KM:
        steps = (-0.25, 0, 0.25)
        around = [ground_height((land.lat + y).clip(-90, 90), land.lon + x) for y in steps for x in steps]
        if mapped >= 100 or not land_fraction(land.lat, land.lon).any():
            is_upland = np.median(np.min(around, axis=0)) >= 150
            yield Finding(f"{differs}; the altitude may be in km, and must be in m", is_upland)
    elif altitude - mapped > 1000 and 2.7 * mapped < altitude < 4 * mapped:
        yield Finding(f"{differs}; the altitude may be in feet, and must be in m")
