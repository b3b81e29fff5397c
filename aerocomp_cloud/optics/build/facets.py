"""Polarised rays through randomly oriented grains, each with the width of the beam that it belongs to.

Rays that meet the same faces form a beam, which the faces' edges cut narrower at every reflection.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.optics.build import rays
from aerocomp_cloud.optics.build.grains import Grain
from aerocomp_cloud.optics.build.rays import Vector, cross, dot, mix, unit

FACET_ANGLES = np.radians(np.arange(0.25, 180, 0.5))
# In radii. A ray counts towards the nearest of each.
FACET_PATHS = np.geomspace(0.05, 100.0, 48)
BEAM_WIDTHS = np.geomspace(0.02, 5.0, 14)

_MOST_REFLECTIONS = 60
_LEAST_ENERGY = 1e-3


def trace_grains(n: float, grains: Sequence[Grain], ray_count: int) -> Float64:
    """Shares of the refracted energy in the six elements, as (path, beam width, element, angle)."""
    histogram = np.zeros((FACET_PATHS.size, BEAM_WIDTHS.size, FACET_ANGLES.size, 6))
    random = np.random.default_rng(0)  # the same rays for every n, so that noise is smooth in n
    for grain in grains:
        radius = np.linalg.norm(grain.vertices, axis=1).max()
        # Rays are spread evenly over a disc that holds every shadow, and most miss.
        draws = random.normal(size=(round(ray_count / len(grains) * radius**2), 8))
        draws[:, 6:] = random.random((len(draws), 2)) ** [0.5, 1] * [radius, 2 * np.pi]
        _trace(histogram, n, np.c_[grain.normals, grain.distances], draws)
    return np.asarray(histogram.transpose(0, 1, 3, 2) / histogram[..., 0].sum())


@njit(cache=True)
def _chord(planes: Float64, point: Vector, along: Vector, skip: int) -> tuple[float, int, float, int]:
    """Where a line enters and leaves the grain, in multiples of `along`, and by which faces."""
    near, entrance, far, way_out = -np.inf, 0, np.inf, 0
    for face in range(len(planes)):
        normal = _normal(planes, face)
        slope = dot(normal, along)
        if face != skip and slope != 0:
            reach = (planes[face, 3] - dot(normal, point)) / slope
            if slope < 0 and reach > near:
                near, entrance = reach, face
            if slope > 0 and reach < far:
                far, way_out = reach, face
    return near, entrance, far, way_out


@njit(cache=True)
def _normal(planes: Float64, face: int) -> Vector:
    return planes[face, 0], planes[face, 1], planes[face, 2]


@njit(cache=True)
def _nearest(nodes: Float64, value: float) -> int:
    place = np.log(max(value, nodes[0]) / nodes[0]) / np.log(nodes[1] / nodes[0])
    return min(round(place), nodes.size - 1)


@njit(cache=True)
def _trace(histogram: Float64, n: float, planes: Float64, draws: Float64) -> None:
    for draw in draws:
        direction = unit((draw[0], draw[1], draw[2]), (0.0, 0.0, 1.0))
        # The beam's width is that of the rays at point + t * shift, with t from low to high.
        shift = unit(cross(direction, (draw[3], draw[4], draw[5])), (1.0, 0.0, 0.0))
        low, high = -np.inf, np.inf
        point = mix(draw[6] * np.cos(draw[7]), shift, draw[6] * np.sin(draw[7]), cross(direction, shift))
        reach, face, far, _ = _chord(planes, point, direction, -1)
        if reach >= far:
            continue
        s, beam, path = shift, (direction, shift), 0.0
        jones = 1 + 0j, 0j, 0j, 1 + 0j
        for step in range(_MOST_REFLECTIONS):
            point, normal = mix(1.0, point, reach, direction), _normal(planes, face)
            cos_in = dot(direction, normal)
            shift = mix(1.0, shift, -dot(shift, normal) / cos_in, direction)
            before, _, after, _ = _chord(planes, point, shift, face)
            low, high = max(low, before), min(high, after)
            previous, s = s, unit(cross(direction, normal), s)
            jones = rays.turned(jones, direction, previous, s)
            r_p, r_s, cos_out = rays.interface(abs(cos_in), 1 / n if step else n)
            if step == 0:
                jones = rays.transmitted(jones, r_p, r_s)
                direction = mix(1 / n, direction, -cos_in / n - cos_out, normal)
            else:
                path += reach
                if cos_out > 0:
                    leaving = mix(n, direction, cos_out - n * cos_in, normal)
                    width = (high - low) * np.sqrt(abs(dot(shift, shift) - dot(shift, leaving) ** 2))
                    angle = np.arccos(min(max(dot(beam[0], leaving), -1.0), 1.0))
                    column = min(int(angle / np.pi * FACET_ANGLES.size), FACET_ANGLES.size - 1)
                    cell = histogram[_nearest(FACET_PATHS, path), _nearest(BEAM_WIDTHS, width), column]
                    elements = rays.ray_matrix(rays.transmitted(jones, r_p, r_s), beam, (leaving, s))
                    for element in range(6):
                        cell[element] += elements[element]
                jones = rays.scaled(jones, r_p, r_s)
                if rays.energy(jones) < _LEAST_ENERGY:
                    break
                direction = mix(1.0, direction, -2 * cos_in, normal)
            _, _, reach, face = _chord(planes, point, direction, face)
