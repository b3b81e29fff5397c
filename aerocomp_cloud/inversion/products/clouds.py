"""Cloud that a mask missed: the evidence for it, and the one decision.

A cloud's fraction is an unknown of every pixel. Its prior holds it near 0, or it would trade with coarse
aerosol, and gives way to clear evidence. What it would be without that prior follows from the posterior.
"""

import numpy as np

from aerocomp_cloud.common.arrays import Float64, Int64, Mask
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.inversion.errors.posterior import Smoother
from aerocomp_cloud.inversion.products.quantities import angstrom_exponent
from aerocomp_cloud.inversion.solver.fit import Fit
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.cloud import REFLECTANCE

_CONVINCING, _SMALLEST_FRACTION = 3.0, 0.01  # in standard deviations; of the pixel
_LEAST_PRECISION = 0.01  # of the logit, for pixels that say nothing of a cloud
# Views differ by cloud if their white scatter is this many times the noise, and this large as a fraction.
_SCATTER, _SCATTER_FRACTION = 2.5, 0.006
# Clear land returns light from this many hPa above the ground, bare and green (Breon and Colzy 1999), and
# the last is allowed for thick aerosol aloft.
_OXYGEN_BARE, _OXYGEN_PER_NDVI, _OXYGEN_AEROSOL = 60, 120, 120
_DARKEST_FOR_OXYGEN = 0.15
# Aerosol this thick and this white is a cloud far more often than not.
_WHITE_AOD, _WHITE_EXPONENT, _WHITE_SSA, _THICKEST_AOD = 1.0, 0.5, 0.97, 7.0
# No bare ground or plant is this bright in the blue, so the fit has made a surface of a cloud or of snow.
_BRIGHTEST_LAND, _BLUE_NM, _GREEN_NM = 0.5, 450, 520
# Leaves are dark in the blue and soil is red, so green ground that is bright and grey is under a cloud.
_GREEN_NDVI, _BRIGHTEST_GREEN, _BLUE_PER_RED = 0.25, 0.1, 0.6
_HIDING_AOD = 2.0  # Under more, the fitted ground is no evidence of anything.
_BATCH = 512


def blank_evidence(observations: Observations) -> dict[str, Float64]:
    """By L2's names: the oxygen's, which needs no fit, and room for what `find_clouds` adds."""
    blank = {name: np.full(len(observations), np.nan) for name in ("cloud_evidence", "cloud_scatter")}
    return blank | {"cloud_oxygen": _oxygen_evidence(observations)}


def find_clouds(fit: Fit, pixels: Int64, evidence: dict[str, Float64]) -> Mask:
    """Which of a fit's pixels are cloudy, among some. Their ``evidence`` is renewed, unless that is empty."""
    cloudy = np.zeros(len(fit.state), bool)
    smoother = Smoother(fit, np.flatnonzero(~fit.failed & (fit.model.blocks.size > 0))) if evidence else None
    for start in range(0, len(pixels), _BATCH):
        some = pixels[start : start + _BATCH]
        cloudy[some] = _is_implausible(fit, some)
        if smoother:
            fraction, sigma = _free_estimate(fit, some, smoother.posterior(some).variance)
            scatter, size = _white_scatter(fit, some)
            evidence["cloud_evidence"][some], evidence["cloud_scatter"][some] = fraction / sigma, scatter
            # Two hints that each fall short can convince together.
            hints = np.maximum([fraction / sigma / _CONVINCING, (scatter - 1) / (_SCATTER - 1)], 0)
            white = (hints[0] > 1) & (fraction > _SMALLEST_FRACTION)
            high = evidence["cloud_oxygen"][some] > 1
            cloudy[some] |= white | (np.hypot(*hints) > 1) & (size > _SCATTER_FRACTION) | high
    return cloudy


def _is_implausible(fit: Fit, pixels: Int64) -> Mask:
    """Whether the aerosol or the land has taken the place of a cloud."""
    space, bands = fit.space, fit.space.composition.wavelengths_nm
    depths = fit.lineariser.physics.exact.optical_depths(space.forward_parameters(fit.state[pixels]))
    (aod, scattered), blue, red = np.moveaxis(depths.sum(3), 2, 0), np.argmin(bands), np.argmax(bands)
    is_flat = angstrom_exponent(aod, bands) < _WHITE_EXPONENT
    white = is_flat & (scattered[:, blue] > _WHITE_SSA * aod[:, blue])
    land = space.values(fit.state[pixels])[space.brightness]
    is_land = fit.lineariser.scenes.land_fraction[pixels] > 0
    thick = white & (aod[:, red] > _WHITE_AOD) | (aod[:, red] > _THICKEST_AOD)
    return thick | is_land & (aod[:, red] < _HIDING_AOD) & _too_bright_for_land(land, bands)


def _too_bright_for_land(reflectance: Float64, wavelengths_nm: tuple[float, ...]) -> Mask:
    """For reflectances by (pixel, band). Without a blue band none is."""
    nearest = [np.abs(np.subtract(wavelengths_nm, one)).argmin() for one in (_BLUE_NM, 670, 865)]
    blue, red, infrared = reflectance[:, nearest].T
    is_green = infrared - red > _GREEN_NDVI * (infrared + red)
    limit = np.where(is_green, np.maximum(_BRIGHTEST_GREEN, _BLUE_PER_RED * red), _BRIGHTEST_LAND)
    return (blue > limit) & (wavelengths_nm[nearest[0]] < _GREEN_NM)


def _free_estimate(fit: Fit, pixels: Int64, variance: Float64) -> tuple[Float64, Float64]:
    """The cloud fraction and its standard deviation by the measurements alone, to first order."""
    space, state, place = fit.space, fit.state[pixels], fit.space.places["cloud_fraction"].start
    whole, prior = 1 / variance[:, place], fit.constraints.prior_share[pixels, place]
    measured = np.maximum(whole - prior * space.prior_precision[place, place], _LEAST_PRECISION)
    fraction, slope = space.physical(state)[:, place], space.slopes(state)[:, place]
    return fraction * whole / measured, slope / np.sqrt(measured)


def _white_scatter(fit: Fit, pixels: Int64) -> tuple[Float64, Float64]:
    """How much the views differ in cloud: over what the noise would give, and as a fraction.

    A cloud above the ground moves through the pixel from view to view.
    """
    measurements = fit.lineariser.measurements
    mu_sun = fit.lineariser.scenes.geometry[pixels, :, layout.MU_SUN]
    measured, modelled = measurements.values[pixels, ..., 0], fit.lineariser.fitted[pixels, ..., 0]
    noise = 1 / measurements.precision[:, 0]
    with np.errstate(invalid="ignore", divide="ignore"):
        pattern = (REFLECTANCE * mu_sun - modelled) / (measured * noise[:, None])
        misfit = (measured - modelled) / (measured * noise[:, None])
        precision = np.nansum(pattern**2, 1)
        squares = np.nansum(np.nansum(pattern * misfit, 1) ** 2 / precision, 1)
        return np.sqrt(squares / (precision > 0).sum(1)), np.sqrt(squares / precision.sum(1))


def _oxygen_evidence(observations: Observations) -> Float64:
    """The height that the light came back from, over the most that clear land allows. NaN if unknown."""
    bands = np.array(observations.instrument.wavelengths_nm)
    reflectance = observations.i / np.cos(np.radians(observations.sza))
    darkest = np.fmin.reduce(reflectance, 2)
    red, infrared = (darkest[:, np.abs(bands - one).argmin()] for one in (670, 865))
    ndvi = np.clip((infrared - red) / (infrared + red), 0, 1)
    limit = _OXYGEN_BARE + _OXYGEN_PER_NDVI * ndvi + _OXYGEN_AEROSOL
    bright = (observations.land_fraction == 1) & (infrared > _DARKEST_FOR_OXYGEN)
    return np.where(bright, (observations.pressure - observations.oxygen_pressure) / limit, np.nan)
