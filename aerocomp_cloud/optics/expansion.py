"""Scattering matrices as series of Wigner functions (de Rooij and van der Stap 1984; Siewert 2000)."""

from math import exp, lgamma, log

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.optics.grids import piecewise_gauss


def half_range_gauss(count: int) -> tuple[Float64, Float64]:
    """Gauss-Legendre nodes and weights from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def wigner_recurrence(m: int, n: int, terms: int) -> tuple[float, Float64]:
    """The lowest function's factor, and (a, b, c) of ``d[l+1] = (a mu - b) d[l] - c d[l-1]`` by l.

    The lowest function, at l = max(m, |n|), is the factor times
    (1 - mu)^(|m-n|/2) (1 + mu)^(|m+n|/2): Mishchenko et al. (2002), Eqs. B.22 to B.24.
    """
    lowest = max(m, abs(n))
    factor = exp(
        (lgamma(2 * lowest + 1) - lgamma(abs(m - n) + 1) - lgamma(abs(m + n) + 1)) / 2 - lowest * log(2)
    )
    steps = np.zeros((terms, 3))
    l = np.arange(lowest, terms, dtype=np.float64)
    safe = np.maximum(l, 1)
    below = np.sqrt(((l + 1) ** 2 - m * m) * ((l + 1) ** 2 - n * n))
    steps[lowest:, 0] = (2 * l + 1) * (l + 1) / below
    steps[lowest:, 1] = (2 * l + 1) * m * n / (safe * below)
    steps[lowest:, 2] = (l + 1) * np.sqrt((l * l - m * m) * (l * l - n * n)) / (safe * below)
    return (factor if n >= m else factor * (-1) ** (m - n)), steps


def wigner(m: int, n: int, terms: int, mu: ArrayLike) -> Float64:
    """d^l_mn for l below ``terms``, at cosines ``mu``; l is the first axis."""
    cosine = np.asarray(mu, dtype=np.float64)
    factor, steps = wigner_recurrence(m, n, terms)
    functions = np.zeros((terms, *cosine.shape))
    previous = 0 * cosine
    current = factor * (1 - cosine) ** (abs(m - n) / 2) * (1 + cosine) ** (abs(m + n) / 2)
    for l in range(max(m, abs(n)), terms):
        functions[l] = current
        previous, current = current, (steps[l, 0] * cosine - steps[l, 1]) * current - steps[l, 2] * previous
    return functions


class Expansion:
    """Turns matrices on a grid of angles into the coefficients alpha1, alpha2, alpha3 and beta1."""

    def __init__(self, angles_deg: Float64, terms: int) -> None:
        angles = np.radians(angles_deg)
        fine, weights = piecewise_gauss(angles)
        measure = weights * np.sin(fine) / 2
        spline = CubicSpline(angles, np.eye(len(angles)), bc_type="clamped")(fine) * measure[:, None]
        self._degeneracy = 2.0 * np.arange(terms) + 1
        self._weights = {
            pair: (self._degeneracy[:, None] * wigner(*pair, terms, np.cos(fine)) @ spline).T
            for pair in ((0, 0), (2, 2), (2, -2), (0, 2))
        }

    def __call__(self, matrix: NDArray[np.floating], scattering: Float64) -> Float64:
        """(..., term, 4) from (..., 4, angle), which holds F11, F12, F22 and F33 times ``scattering``.

        What the grid misses of ``scattering`` is put in the exact forward direction.
        """
        f11, f12, f22, f33 = np.moveaxis(matrix, -2, 0)
        alpha1 = f11 @ self._weights[0, 0]
        plus, minus = (f22 + f33) @ self._weights[2, 2], (f22 - f33) @ self._weights[2, -2]
        found = np.stack([alpha1, (plus + minus) / 2, (plus - minus) / 2, f12 @ self._weights[0, 2]], -1)
        return found + (scattering - alpha1[..., 0])[..., None, None] * forward_peak(len(self._degeneracy))


def forward_peak(terms: int) -> Float64:
    """The coefficients (term, 4) of scattering straight ahead."""
    l = np.arange(terms)
    return (2.0 * l + 1)[:, None] * np.stack([l >= 0, l >= 2, l >= 2, l < 0], -1)
