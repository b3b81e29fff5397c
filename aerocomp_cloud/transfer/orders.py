"""Successive orders of scattering for one Fourier term, on the quadrature's directions.

Radiance is carried as three channels, I, Q + U and Q - U, in which the addition theorem for the phase
matrix (Siewert 2000, Eq. 13) needs one Wigner function each. In each layer the source is linear in optical
depth and radiance is integrated exactly along each direction, which conserves energy however thick the
layer is (the linear characteristic scheme of Alcouffe et al. 1979).
"""

from math import sqrt

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.jit import helper
from aerocomp_cloud.transfer.atmosphere import decay
from aerocomp_cloud.transfer.dual import Number, Numbers, constant, in_vectors, reciprocal, value
from aerocomp_cloud.transfer.layout import Quadrature, SurfaceTable, Work
from aerocomp_cloud.transfer.surface import diffuse_from_beam, reflect_diffuse

_MAX_ORDERS = 300
# The mean and the slope of something that is linear across a layer.
Line = tuple[Number, Number]


@helper
def first_degree(m: int, channel: int) -> int:
    return m if channel == 0 else max(m, 2)


@helper
def multiply(
    matrix: Float32, rows: tuple[int, int], inner: tuple[int, int], right: Numbers, out: Numbers
) -> None:
    """``out[rows] = matrix[rows, inner] @ right[inner]``, for an even number of rows.

    This is the solver's hottest loop. The sums of two rows of duals fill half the registers of AVX2.
    """
    vectors, sums, first = in_vectors(right), in_vectors(out), max(inner[0], 0)
    for row in range(max(rows[0] >> 1, 0), (rows[1] + 1) >> 1):
        upper, lower = matrix[2 * row], matrix[2 * row + 1]
        for column in range(vectors.shape[1]):
            a, b = vectors[first, column] * upper[first], vectors[first, column] * lower[first]
            for k in range(first + 1, inner[1]):
                a += vectors[k, column] * upper[k]
                b += vectors[k, column] * lower[k]
            sums[2 * row, column], sums[2 * row + 1, column] = a, b


@helper
def layer_passage(quadrature: Quadrature, mu_sun: float, sun_mass: float, work: Work) -> Number:
    """Fill ``work.passage`` and ``work.sunbeam``, and return the beam's irradiance on the ground.

    With D the entering radiance less the mean source S0, and S1 the source's slope along the path,
    the six numbers give: leaving = S0 + D p0 + S1 p1, mean = S0 + D p2 + S1 p3, slope = D p4 + S1 p5.
    """
    beam = constant(work.depth[0], 1.0)
    for layer in range(work.passage.shape[0]):
        thickness = work.depth[layer + 1] - work.depth[layer] + 1e-12
        per_depth = reciprocal(thickness)
        for node in range(work.passage.shape[1]):
            mu, out = quadrature.mu[node], work.passage[layer, node]
            left, mean, tilt = decay(thickness, 1 / mu)
            out[0], out[1], out[2] = left, tilt * thickness * (-1 / (3 * mu)), mean
            out[3], out[4] = tilt * (1 / 3), tilt
            if value(thickness) < 1e-2 * mu:  # the closed form below cancels
                out[5] = thickness * thickness * (1 / (10 * mu * mu))
            else:
                out[5] = 1.0 + tilt * (1.0 + per_depth * (2 * mu))
        left, mean, tilt = decay(thickness, sun_mass)
        work.sunbeam[2 * layer], work.sunbeam[2 * layer + 1] = beam * mean, beam * tilt
        beam = beam * left
    return beam * mu_sun


@helper
def _cross(passage: Numbers, field: Numbers, layer: int, entering: Number, upward: bool) -> Number:
    """Replace a layer's source by its radiance, and return the radiance that leaves it."""
    mean, slope = field[2 * layer], field[2 * layer + 1]
    excess = entering - mean
    if upward:
        field[2 * layer] = mean + excess * passage[2] - slope * passage[3]
        field[2 * layer + 1] = slope * passage[5] - excess * passage[4]
        return mean + excess * passage[0] - slope * passage[1]
    field[2 * layer] = mean + excess * passage[2] + slope * passage[3]
    field[2 * layer + 1] = slope * passage[5] + excess * passage[4]
    return mean + excess * passage[0] + slope * passage[1]


@helper
def _transport(surface: SurfaceTable, kernels: int, m: int, channels: int, work: Work) -> None:
    """Carry ``work.field``'s source down, reflect it, add ``work.edge[2]``, and carry all of it up."""
    layers, nodes = work.passage.shape[0], work.passage.shape[1]
    down, up = work.edge[0], work.edge[2]
    zero = constant(down[0, 0], 0.0)
    for channel in range(channels):
        for node in range(nodes):
            light, field = zero, work.field[channel, node]
            for layer in range(layers):
                light = _cross(work.passage[layer, node], field, layer, light, False)
            down[channel, node] = light
            if channel == 1 and channels == 2:
                down[2, node] = light
    carried = 1 if channels == 1 else 3
    for node in range(nodes):
        zenith = surface.node_zenith[node]
        reflected = reflect_diffuse(surface, kernels, m, zenith, down, carried, carried, work)
        up[0, node] += reflected[0]
        up[1, node] += reflected[1]
        up[2, node] += reflected[2]
        for channel in range(channels):
            light, field = up[channel, node], work.field[channel, nodes + node]
            for layer in range(layers - 1, -1, -1):
                light = _cross(work.passage[layer, node], field, layer, light, True)
        up[0, node] = up[1, node] = up[2, node] = zero


@helper
def _times(work: Work, top: int, l: int, element: int, light: Line) -> Line:
    """``light`` times an element of the expansion, in the layer whose first column is ``top``."""
    mean, slope = work.scatter[top, l, element], work.scatter[top + 1, l, element]
    return mean * light[0] + slope * light[1] * (1 / 3), mean * light[1] + slope * light[0]


@helper
def _plus(first: Line, second: Line) -> Line:
    return first[0] + second[0], first[1] + second[1]


@helper
def _minus(first: Line, second: Line) -> Line:
    return first[0] - second[0], first[1] - second[1]


@helper
def _keep(work: Work, channel: int, l: int, top: int, source: Line) -> None:
    """Store a moment of the next order's source, and add it to the sum."""
    work.moments[channel, l, top], work.moments[channel, l, top + 1] = source
    work.summed[channel, l, top] += source[0]
    work.summed[channel, l, top + 1] += source[1]


@helper
def _scatter(m: int, channels: int, work: Work) -> None:
    """Turn the moments of radiance into those of the next order's source, and add them to the sum."""
    moments = work.moments
    for l in range(max(m, 0), moments.shape[1]):
        for layer in range(len(work.passage)):
            top = 2 * layer
            light = moments[0, l, top], moments[0, l, top + 1]
            source = _times(work, top, l, 0, light)
            if channels == 1 or l < 2:
                _keep(work, 0, l, top, source)
                continue
            q = u = moments[1, l, top], moments[1, l, top + 1]
            if channels == 3:
                u = (q[0] - moments[2, l, top]) * 0.5, (q[1] - moments[2, l, top + 1]) * 0.5
                q = _minus(q, u)
            _keep(work, 0, l, top, _plus(source, _times(work, top, l, 3, q)))
            q = _plus(_times(work, top, l, 3, light), _times(work, top, l, 1, q))
            if channels == 3:
                u = _times(work, top, l, 2, u)
                _keep(work, 2, l, top, _minus(q, u))
                q = _plus(q, u)
            _keep(work, 1, l, top, q)


@helper
def _scatter_beam(m: int, sun: Float32, work: Work) -> None:
    """Start ``work.moments`` with the source of the first order, and the sums with nothing."""
    moments, zero = work.moments, constant(work.depth[0], 0.0)
    for l in range(max(m, 0), moments.shape[1]):
        for layer in range(len(work.passage)):
            top = 2 * layer
            light = work.sunbeam[top] * (sun[l] / 4), work.sunbeam[top + 1] * (sun[l] / 4)
            source, polarised = _times(work, top, l, 0, light), _times(work, top, l, 3, light)
            for part in range(2):
                column = top + part
                moments[0, l, column] = source[part]
                moments[1, l, column] = moments[2, l, column] = polarised[part]
                work.summed[0, l, column] = work.summed[1, l, column] = work.summed[2, l, column] = zero
    for channel in range(3):
        for node in range(work.edge.shape[2]):
            work.edge[0, channel, node] = work.edge[1, channel, node] = work.edge[2, channel, node] = zero


@helper
def _compare_orders(m: int, work: Work) -> tuple[Number, float]:
    """This order's ratio to the one before, and the size of the radiance that it stands for."""
    across = before = constant(work.depth[0], 0.0)
    size = 0.0
    for layer in range(work.passage.shape[0]):
        thickness = work.depth[layer + 1] - work.depth[layer]
        for term in range(min(2, work.moments.shape[1] - m)):
            now, last = work.moments[0, m + term, 2 * layer] * thickness, work.previous[layer, term]
            across += now * last
            before += last * last
            size += value(now) ** 2
            work.previous[layer, term] = now
    return across * reciprocal(before + 1e-18), sqrt(size * work.passage.shape[0])


@helper
def sum_orders(
    quadrature: Quadrature,
    surface: SurfaceTable,
    kernels: int,
    m: int,
    channels: int,
    sun: tuple[Float32, float, Number],
    negligible: float,
    work: Work,
) -> float:
    """Fill ``work.summed`` with the source of multiple scattering, and ``work.edge[1]`` with sky light.

    ``sun`` holds the beam's Wigner functions, zenith angle and irradiance on the ground. The orders soon
    fall geometrically, so the rest of the series is added as soon as its error is ``negligible``.
    Returns the size of the second order. Term 0 has no U, so its two ``channels`` stand for three.
    """
    terms, moments, field, edge = work.moments.shape[1], work.moments, work.field, work.edge
    _scatter_beam(m, sun[0], work)
    diffuse_from_beam(surface, kernels, m, sun[1], sun[2], work)
    ratio, _ = _compare_orders(m, work)
    last_ratio, second_order = 2.0, 0.0
    for order in range(_MAX_ORDERS):
        for channel in range(channels):
            degrees = (first_degree(m, channel), terms)
            multiply(quadrature.synthesise[m, channel], (0, terms), degrees, moments[channel], field[channel])
        _transport(surface, kernels, m, channels, work)
        for channel in range(channels):
            degrees = (first_degree(m, channel), terms)
            multiply(quadrature.project[m, channel], degrees, (0, terms), field[channel], moments[channel])
        _scatter(m, channels, work)
        for channel in range(3):
            for node in range(edge.shape[2]):
                edge[1, channel, node] += edge[0, channel, node]
        ratio, size = _compare_orders(m, work)
        if order == 0:
            second_order = size
        settled = value(ratio)
        rest = max(1 - abs(settled), 0.02)
        # Two ratios can agree by chance, so the rest of the series is never taken as quite certain.
        doubt = min(1.0, 2 * abs(settled - last_ratio) / rest + 0.02)
        if not size * max(abs(settled), 0.1) / rest * doubt > negligible:  # NaN also stops
            break
        last_ratio = settled
    if 0 < value(ratio) < 0.98 and last_ratio != 2.0:
        tail = ratio * reciprocal(1.0 - ratio)
        for channel in range(channels):
            for l in range(first_degree(m, channel), terms):
                for column in range(len(work.sunbeam)):
                    work.summed[channel, l, column] += moments[channel, l, column] * tail
        for channel in range(3):
            for node in range(edge.shape[2]):
                edge[1, channel, node] += edge[0, channel, node] * tail
    return second_order
