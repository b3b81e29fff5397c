"""Geometric optics of randomly oriented spheroids: diffraction, reflection and refracted rays."""

from functools import cache, lru_cache

import numpy as np
from scipy.special import j1

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.optics.build.optics import Optics, matrix_elements
from aerocomp_cloud.optics.build.rays import ANGLE_BINS, PATH_LENGTHS, semi_axes, trace
from aerocomp_cloud.optics.expansion import wigner
from aerocomp_cloud.optics.grids import ANGLES_DEG, angle_weights

_ANGLES = np.radians(ANGLES_DEG)
_DIRECTIONS = angle_weights(ANGLES_DEG)
_DEGREES = np.arange(400)
# Our assumption: a ray leaves a particle of finite size spread by a Gaussian of about 1 / x radians.
# The floor smooths the noise of the trace.
_SPREAD = 1.0
_LEAST_SPREAD = np.radians(0.6)
_UNPOLARISING = np.array([1.0, 0.0, 1.0, 1.0, 0.0, 1.0])[:, None]


def geometric_optics(x: Float64, m: complex, axis_ratio: float, ray_count: int) -> Optics:
    """The optics of each size."""
    surviving = np.exp(-2 * m.imag * np.outer(x, PATH_LENGTHS))
    moments = _refracted_moments(m.real, axis_ratio, ray_count)
    variance = (_SPREAD / x) ** 2 + _LEAST_SPREAD**2
    spreading = np.exp(-np.outer(variance, _DEGREES * (_DEGREES + 1)) / 2) * (2 * _DEGREES + 1)
    f11, f12, plus, minus = (surviving @ moments * spreading) @ TABLE_WIGNER
    refracted = np.stack([f11, f12, (plus + minus) / 2, (plus - minus) / 2], axis=1)
    absorbed = (1 - surviving) @ moments[0, :, 0]
    return ray_optics(x, m, mean_area(axis_ratio), axis_ratio, absorbed, refracted)


def ray_optics(
    x: Float64, m: complex, area: float, axis_ratio: float, absorbed: Float64, refracted: Float64
) -> Optics:
    """Add reflection and diffraction to the shares of the entering light that are absorbed and refracted.

    `area` is the mean shadow over the sphere's, and diffracts as a spheroid's of `axis_ratio` does. Energy
    that the edge adds to extinction goes to the forward peak.
    """
    # The edge term of a sphere (Nussenzveig & Wiscombe 1980), applied at equal projected area.
    extinction = area * (2 + 1.99 * (x * np.sqrt(area)) ** (-2 / 3))
    elements = slice(refracted.shape[1])
    reflected = _reflection(m)[elements]
    entering = area * (1 - mean_over_directions(reflected[0]))
    shadow = _diffraction(x, axis_ratio, extinction / (2 * mean_area(axis_ratio)))
    matrix = entering * refracted + area * reflected + shadow[:, None] * _UNPOLARISING[elements]
    return normalised(Optics(extinction - entering * absorbed, entering * absorbed, matrix), x, axis_ratio)


def normalised(optics: Optics, x: Float64, axis_ratio: float) -> Optics:
    """Make F11 average to 1 through the diffraction peak, which leaves side scattering alone."""
    peak = _diffraction(x, axis_ratio, np.ones_like(x))
    missing = (optics.scattering - mean_over_directions(optics.matrix[:, 0])) / mean_over_directions(peak)
    added = (missing[:, None] * peak)[:, None] * _UNPOLARISING[: optics.matrix.shape[1]]
    return optics._replace(matrix=optics.matrix + added)


def mean_over_directions(values: Float64) -> Float64:
    return np.asarray(values @ _DIRECTIONS)


def mean_area(axis_ratio: float) -> float:
    """The mean projected area over that of the sphere of equal volume."""
    a, b, weights = _shadows(axis_ratio)
    return float(a * b @ weights)


@cache
def _shadows(axis_ratio: float) -> tuple[float, Float64, Float64]:
    """The semi-axes of the elliptical shadow at each tilt, and the tilts' weights."""
    a, c = semi_axes(axis_ratio)
    cosines, weights = (part[32:] for part in np.polynomial.legendre.leggauss(64))
    return a, np.sqrt((a * cosines) ** 2 + c**2 * (1 - cosines**2)), weights


@cache
def _diffraction_pattern(axis_ratio: float) -> tuple[Float64, Float64]:
    """ln(x q), and the logarithm of Fraunhofer's (a b 2 J1(z) / z)^2 averaged over the shadows."""
    a, b, weights = _shadows(axis_ratio)
    azimuths = (np.arange(24) + 0.5) * np.pi / 48
    widths = np.hypot(a * np.cos(azimuths), np.outer(b, np.sin(azimuths)))
    transfer = np.geomspace(0.01, 3000, 1000)
    z = transfer[:, None, None] * widths
    # The outer rings wash out over size and tilt, so their mean stands in for them.
    rings = np.exp(-((z / 30) ** 4))
    airy = rings * (2 * j1(z) / z) ** 2 + (1 - rings) * 4 / (np.pi * z**3)
    return np.log(transfer), np.log(airy.mean(axis=2) @ ((a * b) ** 2 * weights))


def _diffraction(x: Float64, axis_ratio: float, enlargement: Float64) -> Float64:
    """Q F11 as (size, angle), of shadows whose areas are multiplied by `enlargement`."""
    transfer = np.outer(x * np.sqrt(enlargement), 2 * np.sin(_ANGLES / 2))
    pattern = np.exp(np.interp(np.log(transfer + 1e-30), *_diffraction_pattern(axis_ratio)))
    return np.asarray(((x * enlargement) ** 2)[:, None] * pattern * np.cos(_ANGLES / 2) ** 4)


def _reflection(m: complex) -> Float64:
    """Fresnel reflection per unit area, which is a sphere's for any randomly oriented convex body."""
    cos_in = np.sin(_ANGLES / 2)
    inside = np.sqrt(m**2 - 1 + cos_in**2 + 0j)
    r_p = (m**2 * cos_in - inside) / (m**2 * cos_in + inside)
    r_s = (cos_in - inside) / (cos_in + inside)
    return np.array(matrix_elements(r_p, 0j, 0j, r_s))


@lru_cache(maxsize=32)
def _refracted_moments(n: float, axis_ratio: float, ray_count: int) -> Float64:
    """Wigner moments of F11, F12, F22 + F33 and F22 - F33, as (4, path length, degree)."""
    f11, f12, f22, f33 = trace(n, axis_ratio, ray_count).transpose(1, 0, 2)
    return np.asarray(np.array([f11, f12, f22 + f33, f22 - f33]) @ _wigner_at_bins().mT)


@cache
def _wigner_at_bins() -> Float64:
    return wigner_d((np.arange(ANGLE_BINS) + 0.5) * np.pi / ANGLE_BINS)


def wigner_d(angles: Float64) -> Float64:
    """d^l_00, d^l_02, d^l_22 and d^l_2,-2 as (4, degree, angle)."""
    pairs = (0, 0), (0, 2), (2, 2), (2, -2)
    return np.array([wigner(m, n, _DEGREES.size, np.cos(angles)) for m, n in pairs])


TABLE_WIGNER = wigner_d(_ANGLES)
