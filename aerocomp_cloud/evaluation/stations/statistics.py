"""Spectral interpolation, and the statistics of paired values."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.readers.gridded.bands import interpolate

STATISTICS = ("count", "slope", "intercept", "r", "rmse", "rmse_fit", "bias", "mae", "sd")
_REACH = 1.05  # how far beyond its outermost band, as a ratio of wavelengths, a spectrum is extended


def at_wavelength(values: NDArray[Any], bands_nm: ArrayLike, wavelength_nm: float) -> Float64:
    """Each row of (record, band) at one wavelength, from the nearest measured band on either side."""
    result = np.full(len(values), np.nan)
    if not values.size:
        return result
    patterns, which = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    for number, measured in enumerate(patterns):
        rows, nm = which.ravel() == number, np.asarray(bands_nm, dtype=np.float64)[measured]
        if wavelength_nm in nm or (len(nm) > 1 and nm.min() / _REACH < wavelength_nm < nm.max() * _REACH):
            bands = values[np.ix_(rows, measured)].T.astype(np.float64)
            result[rows] = interpolate(bands.__getitem__, nm, wavelength_nm)
    return result


def pair_statistics(reference: ArrayLike, value: ArrayLike) -> dict[str, float]:
    """The columns of Table 4 of Li et al. (2019), for ``value`` against ``reference``.

    That table's "MAE" has a sign, so it is ``bias`` here. Its "RMSE" is often smaller than that, so it
    can only be the scatter about the fitted line: ``rmse_fit``. A line needs three pairs.
    """
    x, y = np.asarray(reference, dtype=np.float64), np.asarray(value, dtype=np.float64)
    found = dict.fromkeys(STATISTICS, np.nan) | {"count": len(x)}
    error = y - x
    if len(x):
        found |= {"rmse": np.sqrt(np.mean(error**2)), "bias": error.mean(), "mae": np.abs(error).mean()}
    if len(x) > 1:
        found["sd"] = error.std(ddof=1)
    if len(x) > 2 and np.ptp(x) > 0:
        slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
        found |= {"slope": slope, "intercept": y.mean() - slope * x.mean(), "rmse_fit": (y - slope * x).std()}
        found["r"] = np.corrcoef(x, y)[0, 1] if np.ptp(y) > 0 else np.nan
    return found


def gcos_envelope(quantity: str, reference: ArrayLike) -> Float64:
    """The error that GCOS allows: the larger of 0.03 and 10 % for AOD, 0.03 for SSA, NaN for the rest."""
    reference = np.asarray(reference, dtype=np.float64)
    if quantity.startswith("aod"):
        return np.maximum(0.03, 0.1 * reference)
    return np.full(reference.shape, 0.03 if quantity.startswith("ssa") else np.nan)


def gcos_fraction(quantity: str, reference: ArrayLike, value: ArrayLike) -> float:
    """The share of pairs inside `gcos_envelope`; NaN for a quantity that has none."""
    allowed = gcos_envelope(quantity, reference)
    error = np.abs(np.asarray(value, dtype=np.float64) - np.asarray(reference, dtype=np.float64))
    return np.nan if np.isnan(allowed).all() else float(np.mean(error <= allowed))
