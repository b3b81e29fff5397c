"""The equations of one damped Gauss-Newton step for many pixels (Li et al. 2019, Eqs. 4 and 5).

`coupling` solves them.
"""

from typing import NamedTuple

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64, Int64
from aerocomp_cloud.common.jit import helper, kernel
from aerocomp_cloud.common.simd import LANES, load, store, total, zeros
from aerocomp_cloud.inversion.cost.blocks import add_row, block_of, copy_square, invert, span_of
from aerocomp_cloud.inversion.cost.constraints import Constraints
from aerocomp_cloud.inversion.cost.normal_equations import Linearisation


class Chains(NamedTuple):
    """The pixels that move, with the overpasses of each place one after another."""

    pixel: Int64
    onward: Int64
    """The link in time to the next of them, or -1."""
    place: Int64
    """The reverse of ``pixel``, with -1 for those that stay."""


@helper
def _tie_shape_to_dust(constraints: Constraints, state: Float64, pixel: int, square: Float64) -> None:
    """Penalise more non-spherical volume than there is dust: add the curvature, and in the last row the pull.

    The polarisation of real dust is otherwise fitted a little better by spheroids made of water.
    """
    dust, spheres, precision = constraints.dust_shape
    excess = -(state[pixel, dust] + state[pixel, spheres])
    if excess > 0:
        weight = constraints.prior_share[pixel, dust] * precision
        for column in (dust, spheres):
            square[dust, column] += weight
            square[spheres, column] += weight
            square[len(square) - 1, column] += weight * excess


@helper
def _eliminate(constraints: Constraints, link: int, inverse: Float64, square: Float64) -> None:
    """Take W ``inverse`` W from ``square``, for a link's diagonal precision W: a Schur complement."""
    kind = constraints.links.kind[link]
    precision, (first, last) = constraints.link_precision[kind], constraints.link_span[kind]
    for row in range(max(first, 0), last):
        factor = constraints.link_weight[link] ** 2 * precision[row]
        for at in range(first, last, LANES):
            lost = load(inverse, (row, at)) * load(precision, (at,)) * factor
            store(square, (row, at), load(square, (row, at)) - lost)


@kernel
def factor_blocks(
    model: Linearisation,
    constraints: Constraints,
    chains: Chains,
    state: Float64,
    damping: Float64,
    squares: Float64,
    descent: Float32,
) -> None:
    """Invert each pixel's block, with the earlier ones of its chain eliminated, and fill its ``descent``.

    The descent is NaN if the block is not positive definite. The two ``squares`` have one spare row.
    """
    blocks, links, width, behind = model.blocks, constraints.links, state.shape[1], -1
    for place, pixel in enumerate(chains.pixel):
        square, earlier = squares[place & 1], squares[1 - (place & 1)]
        first, last = span = span_of(blocks, pixel)
        copy_square(block_of(blocks, blocks.curvature, pixel), (0, square), span)
        for at in range(first, last, LANES):
            store(square, (width, at), load(model.descent, (pixel, at)))
            store(earlier, (width, at), zeros(earlier))  # It sums the links' weights.
        for row in range(max(first, 0), last):
            share = constraints.prior_share[pixel, row]
            # Gauss-Newton leaves out the curvature of the logit itself, and so swings about where the
            # measurements press an unknown against its bound. Their pull there equals the prior's.
            departure = zeros(state)
            for at in range(first, last, LANES):
                away = load(state, (pixel, at)) - load(constraints.prior, (pixel, at))
                departure += away * load(constraints.prior_precision, (row, at))
            pull = share * total(departure)
            bend = state[pixel, row] / (1.5 + abs(state[pixel, row]))  # near tanh(logit / 2)
            square[row, row] += damping[pixel]
            add_row(square, width, square, row, model.state[pixel, row] - state[pixel, row], span)
            square[width, row] -= pull
            add_row(square, row, constraints.prior_precision, row, share, span)
            square[row, row] += max(pull * bend, 0)
        _tie_shape_to_dust(constraints, state, pixel, square)
        for link in range(links.start[pixel], links.start[pixel + 1]):
            kind, other = links.kind[link], links.target[link]
            for at in range(constraints.link_span[kind, 0], constraints.link_span[kind, 1], LANES):
                weight = load(constraints.link_precision, (kind, at)) * constraints.link_weight[link]
                stretch = load(state, (other, at)) - load(state, (pixel, at))
                store(square, (width, at), load(square, (width, at)) + weight * stretch)
                store(earlier, (width, at), load(earlier, (width, at)) + weight)
        for row in range(max(first, 0), last):
            square[row, row] += earlier[width, row]
            descent[pixel, row] = square[width, row]
        if behind >= 0:
            _eliminate(constraints, behind, earlier, square)
        behind = chains.onward[place]
        if invert(square, first, last):
            copy_square((0, square), block_of(blocks, blocks.inverse, pixel), span)
        else:
            descent[pixel, first], behind = np.nan, -1
