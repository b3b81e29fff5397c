"""Solves the joint normal equations (M - C) x = g by conjugate gradients, preconditioned by block SSOR.

M holds each pixel's block and the links in time, which are stiff. Along a chain of overpasses it is block
tridiagonal, and is solved exactly (Golub and Van Loan 2013, Sect. 4.5). C holds the links in space, across
which the chains are relaxed in turn, there and back. Neither matrix is formed, and an iteration costs in
proportion to the pixels.
"""

from typing import NamedTuple

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64, Floating, Int64, Mask
from aerocomp_cloud.common.jit import helper, kernel
from aerocomp_cloud.common.simd import LANES, aligned, element, load, prefetch, store, total, zeros
from aerocomp_cloud.inversion.cost.blocks import Blocks, Span, span_of
from aerocomp_cloud.inversion.cost.constraints import Constraints
from aerocomp_cloud.inversion.cost.links import IN_TIME, Links
from aerocomp_cloud.inversion.cost.normal_equations import Linearisation
from aerocomp_cloud.inversion.solver.joint import Chains, factor_blocks

_OVER_RELAXATION = 1.35


class Limits(NamedTuple):
    """When to stop: after so many iterations, or at a relative or an absolute size of r' z."""

    iterations: int
    relative: float
    absolute: float


class _Work(NamedTuple):
    """The vectors are (pixel, side, unknown)."""

    step: Float32
    residual: Float32
    smoothed: Float32
    """The preconditioned residual."""
    forced: Float32
    """M times that."""
    direction: Float32
    stiffened: Float32
    """M times the direction."""
    forces: Float32
    """On one pixel."""
    numbers: Float64
    """Rows of ones, with a column for each side."""


def chains_of(links: Links, pixels: Int64) -> Chains:
    """Some pixels, with the overpasses of each place one after another."""
    chosen = np.zeros(len(links.next_in_time), bool)
    chosen[pixels] = True
    heads, onward = chosen.copy(), links.next_in_time[pixels]
    heads[links.target[onward[onward >= 0]]] = False
    chains = Chains(*(np.full(length, -1) for length in (len(pixels), len(pixels), len(chosen))))
    _follow(links, np.flatnonzero(heads), chosen, chains)
    return chains


@kernel
def _follow(links: Links, heads: Int64, chosen: Mask, chains: Chains) -> None:
    place = 0
    for pixel in heads:
        while True:
            link = links.next_in_time[pixel]
            goes_on = link >= 0 and chosen[links.target[link]]
            chains.pixel[place], chains.onward[place] = pixel, link if goes_on else -1
            chains.place[pixel], place = place, place + 1
            if not goes_on:
                break
            pixel = links.target[link]


@helper
def _add_pulls(constraints: Constraints, link: int, vectors: Float32, sign: float, out: Float32) -> None:
    """Add the pulls on one end of a link, for some ``vectors`` at its other."""
    kind, weight = constraints.links.kind[link], sign * constraints.link_weight[link]
    for at in range(constraints.link_span[kind, 0], constraints.link_span[kind, 1], LANES):
        stiffness = load(constraints.link_precision, (kind, at)) * weight
        for side in range(len(out)):
            store(out, (side, at), load(out, (side, at)) + load(vectors, (side, at)) * stiffness)


@helper
def _add_products(
    blocks: Blocks, pixel: int, following: int, forces: Float32, rows: Span, out: Float32
) -> None:
    """Add a pixel's inverse times ``forces`` that are zero but in some ``rows``.

    Waiting for memory would take most of the time, so the ``following`` pixel's is fetched meanwhile.
    """
    first, size, ahead = blocks.first[pixel], blocks.size[pixel], blocks.offset[following]
    inverse, base = blocks.inverse, blocks.offset[pixel] - first * (size + 1)
    for column in range(first, first + size, LANES):
        for side in range(0, len(out) - 3, 4):
            a = b = c = d = e = f = g = h = zeros(out)
            for row in range(rows[0], rows[1], 2):
                x = load(inverse, (base + row * size + column,))
                y = load(inverse, (base + (row + 1) * size + column,))
                a, b = a + x * element(forces, (side, row)), b + x * element(forces, (side + 1, row))
                c, d = c + x * element(forces, (side + 2, row)), d + x * element(forces, (side + 3, row))
                e, f = e + y * element(forces, (side, row + 1)), f + y * element(forces, (side + 1, row + 1))
                g += y * element(forces, (side + 2, row + 1))
                h += y * element(forces, (side + 3, row + 1))
            for part, summed in enumerate((a + e, b + f, c + g, d + h)):
                store(out, (side + part, column), load(out, (side + part, column)) + summed)
        for side in range(len(out) & -4, len(out)):
            a = b = c = d = zeros(out)
            for row in range(rows[0], rows[1], 4):
                start = base + row * size + column
                prefetch(inverse, (ahead,))
                prefetch(inverse, (ahead + 2 * LANES,))
                ahead += 4 * LANES
                a += load(inverse, (start,)) * element(forces, (side, row))
                b += load(inverse, (start + size,)) * element(forces, (side, row + 1))
                c += load(inverse, (start + 2 * size,)) * element(forces, (side, row + 2))
                d += load(inverse, (start + 3 * size,)) * element(forces, (side, row + 3))
            store(out, (side, column), load(out, (side, column)) + a + b + c + d)


@helper
def _add_dots(left: Float32, right: Float32, span: Span, out: Float64) -> None:
    for side in range(len(out)):
        product = zeros(left)
        for at in range(span[0], span[1], LANES):
            product += load(left, (side, at)) * load(right, (side, at))
        out[side] += total(product)


@helper
def _combine(target: Float32, kept: Float64, source: Float32, added: Float64, span: Span) -> None:
    """``target`` becomes ``kept`` times itself plus ``added`` times the ``source``, side by side."""
    for side in range(len(target)):
        for at in range(span[0], span[1], LANES):
            own = side, at
            store(target, own, load(target, own) * kept[side] + load(source, own) * added[side])


@helper
def _add_pulls_in_space(
    constraints: Constraints, chains: Chains, place: int, among: Span, x: Float32, factor: float, out: Float32
) -> None:
    """Add a ``factor`` times a pixel's row of C x, from ``among`` some places."""
    links, pixel = constraints.links, chains.pixel[place]
    for link in range(max(links.start[pixel], 0), links.start[pixel + 1]):
        other = element(chains.place, (links.target[link],))
        if among[0] <= other < among[1] and links.kind[link] < IN_TIME:
            _add_pulls(constraints, link, x[other], factor, out)


@helper
def _relax(
    blocks: Blocks, constraints: Constraints, chains: Chains, span: Span, among: Span, work: _Work
) -> None:
    """Add the pulls from ``among`` other places to ``work.forced``, and solve a chain's ``span``."""
    forces, out = work.forces, work.smoothed
    for place in range(*span):
        pixel = chains.pixel[place]
        first, last = span_of(blocks, pixel)
        _add_pulls_in_space(constraints, chains, place, among, out, _OVER_RELAXATION, work.forced[place])
        for side in range(len(forces)):
            for at in range(first, last, LANES):
                store(forces, (side, at), load(work.forced, (place, side, at)))
                store(out, (place, side, at), zeros(out))
        if place > span[0]:
            _add_pulls(constraints, chains.onward[place - 1], out[place - 1], 1, forces)
        following = chains.pixel[min(place + 1, len(chains.pixel) - 1)]
        _add_products(blocks, pixel, following, forces, (first, last), out[place])
    for place in range(span[1] - 2, span[0] - 1, -1):
        link, pixel = chains.onward[place], chains.pixel[place]
        tied = constraints.link_span[constraints.links.kind[link]]
        for side in range(len(forces)):
            for at in range(tied[0], tied[1], LANES):
                store(forces, (side, at), zeros(forces))
        _add_pulls(constraints, link, out[place + 1], 1, forces)
        _add_products(blocks, pixel, pixel, forces, (tied[0], tied[1]), out[place])


def solve_jointly(
    blocks: Blocks, constraints: Constraints, chains: Chains, forces: Floating, limits: Limits
) -> Float32:
    """The steps that ``forces`` (pixel, side, unknown) call for, after `joint.factor_blocks`.

    Both are in the order of the chains, so that memory is read in sequence. All right-hand sides are solved
    together, so that it is read once.
    """
    vectors = [aligned(*forces.shape) for _ in range(6)]
    work = _Work._make([*vectors, aligned(*forces.shape[1:]), np.ones((8, forces.shape[1]))])
    work.residual[:] = work.forced[:] = forces
    single = constraints._replace(link_precision=constraints.link_precision.astype(np.float32))
    _iterate(blocks, single, chains, np.flatnonzero(np.append(-1, chains.onward) < 0), work, limits)
    return work.step


@kernel
def _iterate(
    blocks: Blocks, constraints: Constraints, chains: Chains, ends: Int64, work: _Work, limits: Limits
) -> None:
    """Fill ``work.step``. ``ends`` are the places between the chains.

    M times the direction follows from a recurrence (Eisenstat 1981), so M itself is never needed.
    """
    ones, size, before, enough, curvature, factor, opposite, nothing = work.numbers
    pushed, count, everywhere = work.smoothed, len(ends) - 1, (0, len(chains.pixel))
    for iteration in range(limits.iterations):
        for side in range(len(size)):
            before[side], size[side], curvature[side], nothing[side] = size[side], 0.0, 0.0, 0.0
        for turn in range(2 * count):
            chain = turn if turn < count else 2 * count - 1 - turn
            span = ends[chain], ends[chain + 1]
            among = (0, span[0]) if turn < count else (span[1], everywhere[1])
            _relax(blocks, constraints, chains, span, among, work)
            for place in range(span[0], span[1] * (turn >= count)):
                own = span_of(blocks, chains.pixel[place])
                _add_dots(work.residual[place], work.smoothed[place], own, size)
        going = iteration == 0
        for side in range(len(size)):
            if iteration == 0:
                enough[side] = max(limits.relative * size[side], limits.absolute)
            going |= size[side] > enough[side]
            factor[side] = size[side] / before[side] if before[side] > 0 else 0.0
        if not going:
            return
        for place in range(*everywhere):
            own = span_of(blocks, chains.pixel[place])
            _combine(work.direction[place], factor, work.smoothed[place], ones, own)
            _combine(work.stiffened[place], factor, work.forced[place], ones, own)
        for place in range(*everywhere):
            own = span_of(blocks, chains.pixel[place])
            _combine(pushed[place], nothing, work.stiffened[place], ones, own)
            _add_pulls_in_space(constraints, chains, place, everywhere, work.direction, -1.0, pushed[place])
            _add_dots(pushed[place], work.direction[place], own, curvature)
        for side in range(len(size)):
            factor[side] = size[side] / curvature[side] if curvature[side] > 0 else 0.0
            opposite[side] = -factor[side]
        for place in range(*everywhere):
            own = span_of(blocks, chains.pixel[place])
            _combine(work.step[place], ones, work.direction[place], factor, own)
            _combine(work.residual[place], ones, pushed[place], opposite, own)
            _combine(work.forced[place], nothing, work.residual[place], ones, own)


def factorised(
    model: Linearisation, constraints: Constraints, state: Float64, pixels: Int64, damping: Float64
) -> tuple[Chains, Float32, Int64]:
    """`joint.factor_blocks` for some pixels: their chains, the descent along those, and the pixels left out.

    Those are the ones whose block is not finite or not positive definite.
    """
    descent, sound = np.zeros_like(state, np.float32), pixels
    squares = aligned(2, state.shape[1] + 1, state.shape[1], dtype=float)
    while True:
        chains = chains_of(constraints.links, sound)
        factor_blocks(model, constraints, chains, state, damping, squares, descent)
        if (finite := np.isfinite(along := descent[chains.pixel]).all(1)).all():
            return chains, along, np.setdiff1d(pixels, sound, assume_unique=True)
        sound = np.sort(chains.pixel[finite])
