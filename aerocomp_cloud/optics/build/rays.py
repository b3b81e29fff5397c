"""Polarised rays through a randomly oriented spheroid with the volume of the unit sphere.

One trace serves every size and every k, because absorption depends on path length alone.
"""

from typing import Any

import numpy as np
from numba import njit

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.optics.build.optics import matrix_elements

ANGLE_BINS = 1440
PATH_LENGTHS = np.geomspace(0.02, 200.0, 64)

_MOST_REFLECTIONS = 200
_LEAST_ENERGY = 1e-4
# Steps of a Kronecker sequence, which fills the unit cube more evenly than random numbers do.
_STEPS = 1.2207440846057596 ** -np.arange(1.0, 4.0)

Vector = tuple[float, float, float]
Ray = tuple[Vector, Vector]  # a direction and an s vector
Jones = tuple[complex, complex, complex, complex]  # pp, ps, sp, ss: outgoing, then incoming


def semi_axes(axis_ratio: float) -> tuple[float, float]:
    """Equatorial and polar."""
    return axis_ratio ** (1 / 3), axis_ratio ** (-2 / 3)


def trace(n: float, axis_ratio: float, ray_count: int) -> Float64:
    """Shares of the refracted energy in (F11, F12, F22, F33), as (path length, 4, angle bin)."""
    histogram = _trace(n, *semi_axes(axis_ratio), ray_count).transpose(0, 2, 1)
    return np.asarray(histogram / histogram[:, 0].sum())


@njit(cache=True)
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@njit(cache=True)
def cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@njit(cache=True)
def mix(a: float, u: Vector, b: float, v: Vector) -> Vector:
    return a * u[0] + b * v[0], a * u[1] + b * v[1], a * u[2] + b * v[2]


@njit(cache=True)
def _stretched(u: Vector, equatorial: float, polar: float) -> Vector:
    return u[0] * equatorial, u[1] * equatorial, u[2] * polar


@njit(cache=True)
def unit(u: Vector, otherwise: Vector) -> Vector:
    length = np.sqrt(dot(u, u))
    return _stretched(u, 1 / length, 1 / length) if length > 1e-9 else otherwise


@njit(cache=True)
def turned(jones: Jones, direction: Vector, old: Vector, new: Vector) -> Jones:
    """In the basis of another s vector, with p = s x direction."""
    pp, ps, sp, ss = jones
    cos, sin = dot(new, old), dot(new, cross(old, direction))
    return cos * pp - sin * sp, cos * ps - sin * ss, sin * pp + cos * sp, sin * ps + cos * ss


@njit(cache=True)
def scaled(jones: Jones, p: complex, s: complex) -> Jones:
    return p * jones[0], p * jones[1], s * jones[2], s * jones[3]


@njit(cache=True)
def _power(amplitude: complex) -> float:
    return amplitude.real**2 + amplitude.imag**2


@njit(cache=True)
def interface(cos_in: float, ratio: float) -> tuple[complex, complex, float]:
    """Fresnel's r_p and r_s into a medium of relative index `ratio`, and the refracted cosine."""
    square = 1 - (1 - cos_in**2) / ratio**2
    cos_out = complex(np.sqrt(max(square, 0.0)), np.sqrt(max(-square, 0.0)))
    r_p = (ratio * cos_in - cos_out) / (ratio * cos_in + cos_out)
    r_s = (cos_in - ratio * cos_out) / (cos_in + ratio * cos_out)
    return r_p, r_s, cos_out.real


@njit(cache=True)
def transmitted(jones: Jones, r_p: complex, r_s: complex) -> Jones:
    """Scaled so that squared amplitudes are energies."""
    return scaled(jones, np.sqrt(max(1 - _power(r_p), 0.0)), np.sqrt(max(1 - _power(r_s), 0.0)))


@njit(cache=True)
def energy(jones: Jones) -> float:
    return _power(jones[0]) + _power(jones[1]) + _power(jones[2]) + _power(jones[3])


@njit(cache=True)
def ray_matrix(jones: Jones, beam: Ray, ray: Ray) -> tuple[Any, ...]:
    """The six elements of a leaving ray, from the incident beam."""
    across = unit(cross(beam[0], ray[0]), beam[1])
    pp, ps, sp, ss = turned(jones, ray[0], ray[1], across)
    s2, s4, s3, s1 = turned((pp, sp, ps, ss), beam[0], beam[1], across)
    return matrix_elements(s2, s3, s4, s1)


@njit(cache=True)
def _record(histogram: Float64, weight: float, path: float, jones: Jones, beam: Ray, ray: Ray) -> None:
    elements = ray_matrix(jones, beam, ray)
    angle = np.arccos(min(max(dot(beam[0], ray[0]), -1.0), 1.0))
    column = min(int(angle / np.pi * ANGLE_BINS), ANGLE_BINS - 1)
    path = min(max(path, PATH_LENGTHS[0]), PATH_LENGTHS[-1])
    row = min(np.searchsorted(PATH_LENGTHS, path, "right"), PATH_LENGTHS.size - 1)
    longer = (path - PATH_LENGTHS[row - 1]) / (PATH_LENGTHS[row] - PATH_LENGTHS[row - 1])
    for element in range(4):
        histogram[row - 1, column, element] += weight * (1 - longer) * elements[element]
        histogram[row, column, element] += weight * longer * elements[element]


@njit(cache=True)
def _launch(index: int, a: float, c: float) -> tuple[Vector, Vector, float]:
    """A direction, the point where the ray strikes, and the projected area over pi."""
    cos_tilt = (0.5 + index * _STEPS[0]) % 1
    radius = np.sqrt((0.5 + index * _STEPS[1]) % 1)
    azimuth = np.pi * ((0.5 + index * _STEPS[2]) % 1)
    direction = np.sqrt(1 - cos_tilt**2), 0.0, cos_tilt
    # Squeezing the spheroid to a sphere keeps the rays parallel and evenly spread.
    squeezed = _stretched(direction, 1 / a, 1 / c)
    along = unit(squeezed, direction)
    point = mix(
        radius * np.cos(azimuth), (along[2], 0.0, -along[0]), radius * np.sin(azimuth), (0.0, 1.0, 0.0)
    )
    point = mix(1.0, point, -np.sqrt(1 - radius**2), along)
    return direction, _stretched(point, a, c), np.sqrt(dot(squeezed, squeezed))


@njit(cache=True)
def _trace(n: float, a: float, c: float, ray_count: int) -> Float64:
    histogram = np.zeros((PATH_LENGTHS.size, ANGLE_BINS, 4))
    for index in range(ray_count):
        direction, point, area = _launch(index, a, c)
        normal = unit(_stretched(point, a**-2, c**-2), direction)
        s = unit(cross(direction, normal), (0.0, 1.0, 0.0))
        beam = direction, s
        cos_in = -dot(direction, normal)
        r_p, r_s, cos_out = interface(cos_in, n)
        jones = transmitted((1 + 0j, 0j, 0j, 1 + 0j), r_p, r_s)
        direction = mix(1 / n, direction, cos_in / n - cos_out, normal)
        path = 0.0
        for _ in range(_MOST_REFLECTIONS):
            slope = _stretched(direction, a**-2, c**-2)
            chord = -2 * dot(point, slope) / dot(direction, slope)
            path += chord
            point = mix(1.0, point, chord, direction)
            normal = unit(_stretched(point, a**-2, c**-2), direction)
            previous, s = s, unit(cross(direction, normal), s)
            jones = turned(jones, direction, previous, s)
            cos_in = dot(direction, normal)
            r_p, r_s, cos_out = interface(cos_in, 1 / n)
            if cos_out > 0:
                leaving = mix(n, direction, cos_out - n * cos_in, normal)
                _record(histogram, area, path, transmitted(jones, r_p, r_s), beam, (leaving, s))
            jones = scaled(jones, r_p, r_s)
            if energy(jones) < _LEAST_ENERGY:
                break
            direction = mix(1.0, direction, -2 * cos_in, normal)
    return histogram
