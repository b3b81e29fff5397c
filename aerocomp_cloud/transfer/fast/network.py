"""A perceptron from one band's optical properties to its multiple scattering, with forward derivatives.

It knows no component, wavelength or instrument. Its outputs weigh fixed patterns over the directions of view.
Light is nearly linear in the surface's kernels, so there is one set of outputs, a head, for the air's own
light and for each of four sums of kernels. Land and sea each have their own weights.
"""

from typing import NamedTuple

import numpy as np

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.jit import helper
from aerocomp_cloud.common.simd import LANES, aligned, element, inverse_root, load, panel_product, store

SHAPES = 7
"""Principal components of the scattering matrix's expansion."""
# The inputs that carry derivatives are the aerosol's, and then the surface's. The air and the sun follow.
OF_AEROSOL, VARIED, INPUTS = 14, 16, 19
HEADS, PATTERNS = 5, 16
OUTPUTS = 2 * PATTERNS
"""Of each head: for I, and then for Q and U together."""
ZENITH_STEP_DEG, AZIMUTH_STEP_DEG = 2.0, 3.0


class Network(NamedTuple):
    """Every array has a first axis for land and sea. A layer's last row is its bias."""

    first: Float32
    """(input, unit)."""
    first_slopes: Float32
    """(unit, varied input)."""
    hidden: Float32
    """(layer, unit, unit)."""
    last: Float32
    """(unit, head, output)."""
    patterns: Float32
    """(zenith, azimuth, IQU, pattern)."""
    sums: Float32
    """(sum, kernel): the surface's four heads, and then its two inputs, from the weights of its kernels."""


class Activations(NamedTuple):
    units: Float32
    """(2, unit): the values of two layers in turn."""
    slopes: Float32
    """By unit: of its activation function."""
    tangents: Float32
    """(2, unit, varied input): the derivatives of two layers in turn."""
    mixed: Float32
    """(unit, output): the last layer, summed over the weighted heads."""
    outputs: Float32
    """(head, output)."""
    output_tangents: Float32
    """(output, varied input), of the weighted sum of the heads."""


def allocate(network: Network) -> Activations:
    width = network.first.shape[2]
    shapes = (2, width), (width,), (2, width, VARIED), (width, OUTPUTS), (HEADS, OUTPUTS), (OUTPUTS, VARIED)
    return Activations(*(aligned(*shape) for shape in shapes))


@helper
def _layer(weights: Float32, given: Float32, out: Float32, slopes: Float32) -> None:
    """The activation is x (1 + x / sqrt(1 + x^2)) / 2: smooth, and like GELU without its exponential."""
    count = len(weights) - 1
    for at in range(0, len(out), 4 * LANES):
        a, b = load(weights, (count, at)), load(weights, (count, at + LANES))
        c, d = load(weights, (count, at + 2 * LANES)), load(weights, (count, at + 3 * LANES))
        for row in range(count):
            factor = element(given, (row,))
            a += load(weights, (row, at)) * factor
            b += load(weights, (row, at + LANES)) * factor
            c += load(weights, (row, at + 2 * LANES)) * factor
            d += load(weights, (row, at + 3 * LANES)) * factor
        for part, x in enumerate((a, b, c, d)):
            root = inverse_root(x * x + 1.0)
            store(out, (at + part * LANES,), x * (x * root + 1.0) * 0.5)
            store(slopes, (at + part * LANES,), (x * root * (root * root + 1.0) + 1.0) * 0.5)


@helper
def _carry(weights: Float32, count: int, tangents: Float32, slopes: Float32, out: Float32) -> None:
    """The derivatives through ``count`` columns of a layer. This is the hottest loop."""
    for at in range(0, count, 4):
        for part, (low, high) in enumerate(panel_product(weights, at, tangents, 0, len(tangents))):
            store(out, (at + part, 0), low * element(slopes, (at + part,)))
            store(out, (at + part, LANES), high * element(slopes, (at + part,)))


@helper
def _heads(last: Float32, units: Float32, weights: Float32, count: int, work: Activations) -> None:
    """Fill ``work.outputs`` and ``work.mixed``, for the heads' ``weights``."""
    width, p, q, r, s, t = len(units), weights[0], weights[1], weights[2], weights[3], weights[4]
    for at in range(0, count, LANES):
        a, b, c = load(last, (width, 0, at)), load(last, (width, 1, at)), load(last, (width, 2, at))
        d, e = load(last, (width, 3, at)), load(last, (width, 4, at))
        for row in range(width):
            v, w, x = load(last, (row, 0, at)), load(last, (row, 1, at)), load(last, (row, 2, at))
            y, z, unit = load(last, (row, 3, at)), load(last, (row, 4, at)), element(units, (row,))
            store(work.mixed, (row, at), v * p + w * q + x * r + y * s + z * t)
            a, b, c, d, e = a + v * unit, b + w * unit, c + x * unit, d + y * unit, e + z * unit
        for head, summed in enumerate((a, b, c, d, e)):
            store(work.outputs, (head, at), summed)


@helper
def propagate(network: Network, surface: int, inputs: Float32, count: int, work: Activations) -> None:
    """Fill ``count`` of ``work.outputs`` and their tangents. The heads' weights follow the ``inputs``."""
    units, slopes, tangents, depth = work.units, work.slopes, work.tangents, network.hidden.shape[1]
    _layer(network.first[surface], inputs, units[0], slopes)
    for unit in range(len(slopes)):
        for at in range(0, VARIED, LANES):
            store(tangents, (0, unit, at), load(network.first_slopes, (surface, unit, at)) * slopes[unit])
    for layer in range(depth):
        weights, before = network.hidden[surface, layer], layer & 1
        _layer(weights, units[before], units[1 - before], slopes)
        _carry(weights, len(slopes), tangents[before], slopes, tangents[1 - before])
    _heads(network.last[surface], units[depth & 1], inputs[INPUTS:], count, work)
    for output in range(count):
        slopes[output] = np.float32(1)
    _carry(work.mixed, count, tangents[depth & 1], slopes, work.output_tangents)
