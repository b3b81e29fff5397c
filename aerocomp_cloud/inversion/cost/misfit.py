"""The measurements' term of the cost, compiled. `function.measurement_term` states it, and is its twin."""

from math import log, sqrt
from typing import NamedTuple

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64
from aerocomp_cloud.common.jit import helper

DIMMEST = 0.1
"""Below this share of the measured I, the logarithm is continued by its tangent."""
POOLING = 12.0
"""The degrees of freedom of the prior that ties each band's variance factor to the others'."""
_SWEEPS, _SETTLED = 30, 0.01


class Measurements(NamedTuple):
    values: Float32
    """(pixel, band, view, 3): I, Q/I and U/I; NaN where missing."""
    precision: Float64
    """(band, 3): inverse standard deviations of the whole error."""
    sharing: Float64
    """By pixel: the error of ln I that a view's bands share, over the one that each has alone."""
    outlier: float


class Residuals(NamedTuple):
    """One pixel's, in standard deviations of the errors that bands do not share. Missing ones are NaN.

    The groups are I in each band, then the views' shared errors, and last the polarisation.
    """

    intensity: Float64
    """(group, view). A band's include the shared error."""
    polarisation: Float64
    """Q/I and U/I of each view of each band."""
    variance: Float64
    """By group: the factor on the noise's."""
    sums: Float64
    """(2, group): the count and the sum of squares."""


@helper
def own_precision(measurements: Measurements, pixel: int, band: int, component: int) -> float:
    whole = measurements.precision[band, component]
    return whole * sqrt(1 + measurements.sharing[pixel] ** 2) if component == 0 else whole


@helper
def weight_of(residual: float, variance: float, outlier: float) -> float:
    """The slope of the loss by the squared residual."""
    return 1 / max(variance, (residual / outlier) ** 2)


@helper
def fill_residuals(measurements: Measurements, pixel: int, stokes: Float64, out: Residuals) -> bool:
    """False if the model is not finite."""
    summed, measured = 0.0, measurements.values[pixel]
    for band in range(stokes.shape[0]):
        of_i, of_polarisation = own_precision(measurements, pixel, band, 0), measurements.precision[band, 1]
        for view in range(stokes.shape[1]):
            ratio = stokes[band, view, 0] / measured[band, view, 0]
            found = -log(ratio) if ratio > DIMMEST else 1 - log(DIMMEST) - ratio / DIMMEST
            out.intensity[band, view] = found * of_i
            summed += found if measured[band, view, 0] > 0 else 0.0
            per_intensity = 1 / max(stokes[band, view, 0], DIMMEST * measured[band, view, 0])
            for part in range(2):
                given = measured[band, view, part + 1]
                found = (given - stokes[band, view, part + 1] * per_intensity) * of_polarisation
                out.polarisation[2 * (band * stokes.shape[1] + view) + part] = found
                summed += found if given == given else 0.0
    return abs(summed) < np.inf


@helper
def _share_errors(sharing: float, outlier: float, residuals: Residuals) -> float:
    """One reweighted step for each view's shared error. Returns the largest, in its standard deviations."""
    intensity, variance = residuals.intensity, residuals.variance
    bands, largest = len(intensity) - 1, 0.0
    for view in range(intensity.shape[1]):
        before = intensity[bands, view]
        pull, stiffness, seen = 0.0, weight_of(before, variance[bands], outlier), False
        for band in range(bands):
            residual = intensity[band, view]
            if residual == residual:
                weight = sharing * weight_of(residual - sharing * before, variance[band], outlier)
                pull += weight * residual
                stiffness += weight * sharing
                seen = True
        intensity[bands, view] = pull / stiffness if seen and sharing > 0 else np.nan
        if seen and sharing > 0:
            largest = max(largest, abs(pull / stiffness - before) * sqrt(stiffness))
    return largest


@helper
def _add_squares(sharing: float, outlier: float, residuals: Residuals) -> float:
    """Fill ``residuals.sums``, with the squares Winsorised. Returns what the loss adds beyond that."""
    intensity, sums, bands, beyond = residuals.intensity, residuals.sums, len(residuals.intensity) - 1, 0.0
    polarisation = residuals.polarisation
    for group in range(bands + 2):
        limit, count, summed = outlier * outlier * residuals.variance[group], 0.0, 0.0
        for place in range(intensity.shape[1] if group <= bands else len(polarisation)):
            residual = intensity[group, place] if group <= bands else polarisation[place]
            if residual == residual:
                if group < bands and sharing > 0:
                    residual -= sharing * intensity[bands, place]
                squared = residual * residual
                count, summed = count + 1, summed + min(squared, limit)
                if squared > limit:
                    beyond += log(squared / limit)
        sums[0, group], sums[1, group] = count, summed
    return outlier * outlier * beyond


@helper
def minimise(sharing: float, outlier: float, residuals: Residuals) -> float:
    """The term, at its best shared errors and variance factors, which are left in ``residuals``."""
    variance, sums, last = residuals.variance, residuals.sums, len(residuals.variance) - 1
    for view in range(residuals.intensity.shape[1]):
        residuals.intensity[last - 1, view] = 0.0
    for group in range(last + 1):
        variance[group] = 1e30
    common = cost = 0.0
    for sweep in range(_SWEEPS):
        change = _share_errors(sharing, outlier, residuals)
        cost = _add_squares(sharing, outlier, residuals)
        if sweep == 0:
            common = max(sums[1, :last].sum() / max(sums[0, :last].sum(), 1), 1.0)
        precision = groups = 0.0
        for group in range(last + 1):
            count, pooling = sums[0, group], POOLING if group < last else 0.0
            if count:
                squares, before = sums[1, group] + pooling * common, variance[group]
                cost += squares / before + count * log(before) + pooling * (log(before / common) - 1)
                variance[group] = max(squares / (count + pooling), 1.0)
                change = max(change, abs(variance[group] / before - 1))
                precision, groups = precision + pooling / variance[group], groups + pooling
        if change < _SETTLED:
            break
        common = groups / precision
    return cost
