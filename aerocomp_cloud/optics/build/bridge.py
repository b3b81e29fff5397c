"""One spheroid at every size: the T-matrix where it reaches, then rays corrected towards it.

Rays alone give about half the side scattering of the T-matrix at its largest sizes. The bridge
carries that difference on, and lets it fade as 1 / x and with the absorption along a diameter.
It is empirical: its constants were chosen by starting it early and comparing with the T-matrix.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.optics.build.geometric import geometric_optics, normalised
from aerocomp_cloud.optics.build.optics import Optics
from aerocomp_cloud.optics.grids import ANGLES_DEG

_OVERLAP = 4  # the last T-matrix sizes, which span a factor 1.4
_PEAK_WIDTH = 4.0  # x times the angle in radians
_ABSORBING_PATH = 2.0  # in radii
_ABSORPTION_EXPONENT = 0.8


def joined_optics(
    x: Float64, exact_x: Float64, exact: Optics, m: complex, axis_ratio: float, ray_count: int
) -> Optics:
    """The optics at ascending sizes x, given the T-matrix results `exact` at `exact_x`."""
    return joined(x, exact_x, exact, _bridged(x[x > exact_x[-1]], exact_x, exact, m, axis_ratio, ray_count))


def joined(x: Float64, exact_x: Float64, exact: Optics, beyond: Optics) -> Optics:
    """At ascending sizes x: interpolated as far as `exact_x` reach, and then those given as `beyond`."""
    x = x[x <= exact_x[-1]]

    def through(values: Float64, power: int) -> Float64:
        # Without its Rayleigh power law, an efficiency is smooth in x down to 0.
        reduced = np.log(values * (1 + exact_x**-2) ** (power / 2))
        return np.asarray(np.exp(CubicSpline(exact_x, reduced)(x)) / (1 + x**-2) ** (power / 2))

    scattering = through(exact.scattering, 4)
    absorption = through(exact.absorption, 1) if exact.absorption.any() else np.zeros_like(x)
    matrix = CubicSpline(exact_x, exact.matrix / exact.scattering[:, None, None])(x)
    within = scattering, absorption, matrix * scattering[:, None, None]
    return Optics(*(np.concatenate(parts) for parts in zip(within, beyond, strict=True)))


def outside_peak(x: float) -> Float64:
    """A weight by angle. The diffraction peak narrows with size, so what differs inside it does not carry."""
    return np.asarray(1 - np.exp(-((x * np.radians(ANGLES_DEG) / _PEAK_WIDTH) ** 4)))


def fading(x: Float64, centre: float, k: float) -> Float64:
    """The share (size, 1, 1) that is left of a difference in the matrix at the size `centre`."""
    return np.asarray(centre / x * np.exp(-2 * k * (x - centre) * _ABSORBING_PATH))[:, None, None]


def _bridged(
    x: Float64, exact_x: Float64, exact: Optics, m: complex, axis_ratio: float, ray_count: int
) -> Optics:
    last = slice(-_OVERLAP, None)
    overlap = geometric_optics(exact_x[last], m, axis_ratio, ray_count)
    rays = geometric_optics(x, m, axis_ratio, ray_count)
    centre = np.exp(np.log(exact_x[last]).mean())

    ratio = exact.absorption[last].sum() / overlap.absorption.sum() if m.imag else 1.0
    absorption = rays.absorption * (1 + (centre / x) ** _ABSORPTION_EXPONENT * (ratio - 1))
    difference = (exact.matrix[last] - overlap.matrix).mean(axis=0) * outside_peak(centre)
    matrix = rays.matrix + fading(x, centre, m.imag) * difference
    scattering = rays.scattering + rays.absorption - absorption
    return normalised(Optics(scattering, absorption, matrix), x, axis_ratio)
