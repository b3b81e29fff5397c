"""Bands out of the spectra that SPEXone measures in each view."""

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64

_REACH_NM = 10


def is_sampled(band: float, wavelengths: Float64) -> bool:
    """Whether a spectrum can be interpolated to this band."""
    offsets = wavelengths[np.isfinite(wavelengths)] - band
    return bool(offsets.min() <= 0 <= offsets.max() and np.abs(offsets).min() <= _REACH_NM)


class Interpolation:
    """Linear, from ``wavelengths`` (view, sample), which are NaN for unusable samples."""

    def __init__(self, wavelengths: Float64, bands: list[float]) -> None:
        self._samples = np.zeros((2, len(wavelengths), len(bands)), np.intp)
        self._share = np.full(self._samples.shape[1:], np.nan, np.float32)
        for view, grid in enumerate(wavelengths):
            order = np.argsort(grid)[: np.isfinite(grid).sum()]
            if len(order):
                place = np.interp(bands, grid[order], np.arange(len(order)), np.nan, np.nan).round(4)
                sides = np.nan_to_num([np.floor(place), np.ceil(place)]).astype(np.intp)
                self._samples[:, view] = order[sides]
                self._share[view] = place % 1

    def __call__(self, spectra: Float32) -> Float32:
        """From (pixel, view, sample) to (pixel, view, band)."""
        view = np.arange(spectra.shape[1])[:, None]
        below, above = self._samples
        return spectra[:, view, below] * (1 - self._share) + spectra[:, view, above] * self._share
