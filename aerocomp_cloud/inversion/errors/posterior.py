"""Each pixel's posterior covariance, with what its other overpasses and its neighbours add.

Along each place's overpasses it is exact: the smoother of Rauch, Tung and Striebel. In space, the adjacent
pixels' measurements arrive as one step of Gaussian belief propagation, so that the prior is counted once.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from aerocomp_cloud.common.arrays import Float32, Float64, Floating, Int64
from aerocomp_cloud.common.jit import helper, kernel
from aerocomp_cloud.common.simd import LANES, aligned, element, load, store, zeros
from aerocomp_cloud.inversion.cost.blocks import Blocks, Span, alike, block_of, invert, squares
from aerocomp_cloud.inversion.cost.constraints import Constraints
from aerocomp_cloud.inversion.cost.links import IN_TIME
from aerocomp_cloud.inversion.solver.coupling import factorised
from aerocomp_cloud.inversion.solver.fit import Fit
from aerocomp_cloud.inversion.solver.joint import Chains


class Posterior(NamedTuple):
    """NaN where a pixel's equations are not positive definite."""

    variance: Float64
    """(pixel, unknown)."""
    covariance: Float64
    """(pixel, unknown, unknown), of the aerosol."""
    from_prior: Float64
    """The part of it that is the smoothing error, S S_a^-1 S (Rodgers 2000, Eq. 3.17), and not noise."""


def unlinked_in_space(fit: Fit) -> Constraints:
    """Each place on its own, and so with the whole prior of what is otherwise tied in space."""
    constraints, tied = fit.constraints, fit.space.space_precision > 0
    return constraints._replace(
        prior=fit.state,  # Gauss-Newton's curvature alone, without that of the logits.
        prior_share=np.where(tied & (constraints.prior_share > 0), 1, constraints.prior_share),
        link_weight=constraints.link_weight * (constraints.links.kind >= IN_TIME),
    )


class Smoother:
    """The posterior of a fit's ``pixels``. It takes the room of the blocks' inverses, until the next step."""

    def __init__(self, fit: Fit, pixels: Int64) -> None:
        self._space, self._blocks, alone = fit.space, fit.model.blocks, unlinked_in_space(fit)
        space, links, count = fit.space, fit.constraints.links, len(fit.state)
        chains = factorised(fit.model, alone, fit.state, pixels, np.zeros(count))[0]
        _smooth(self._blocks, alone, chains, aligned(2, space.width, space.width))
        self._sound, size = chains.place >= 0, space.aerosol.stop - space.aerosol.start
        self._messages = np.zeros((count, size, size), np.float32)
        tie, prior = space.space_precision[space.aerosol], space.prior_precision[space.aerosol, space.aerosol]
        beside = links.kind < IN_TIME
        senders = np.flatnonzero(self._sound & (np.bincount(links.source[beside], minlength=count) > 0))
        for batch, span in alike(self._blocks, senders):
            own = slice(space.aerosol.start - span.start, space.aerosol.stop - span.start)
            measured = inverses(self._covariances(senders[batch], span)[:, own, own]) - prior
            message = np.diag(tie) - np.outer(tie, tie) * inverses(measured + np.diag(tie + 1e-6))
            self._messages[senders[batch]] = np.nan_to_num(message)
        trust = fit.constraints.link_weight[beside] / np.maximum(links.closeness[beside], 1e-30)
        ends = links.source[beside], links.target[beside]
        self._trust = sparse.csr_array((trust.astype(np.float32), ends), (count, count))

    def _covariances(self, pixels: Int64, span: slice) -> Floating:
        return squares(self._blocks.inverse, span)[self._blocks.offset[pixels]]

    def posterior(self, pixels: Int64) -> Posterior:
        space, size = self._space, self._messages.shape[1]
        variance = np.full((len(pixels), space.width), np.nan)
        out = Posterior(variance, *np.full((2, len(pixels), size, size), np.nan))
        sound = np.flatnonzero(self._sound[pixels])
        for batch, span in alike(self._blocks, pixels[sound]):
            rows, own = sound[batch], slice(space.aerosol.start - span.start, space.aerosol.stop - span.start)
            whole = self._covariances(pixels[rows], span)
            received = self._trust[pixels[rows]] @ self._messages.reshape(-1, size * size)
            before, cross = inverses(whole[:, own, own]), whole[:, own].astype(np.float64)
            after, regression = inverses(before + received.reshape(before.shape)), before @ cross
            narrowed = after @ regression
            change = np.einsum("pau,pau->pu", regression, narrowed - cross)
            variance[rows, span] = whole.diagonal(0, 1, 2) + change
            out.covariance[rows] = after
            out.from_prior[rows] = narrowed @ space.prior_precision[span, span] @ narrowed.swapaxes(1, 2)
        return out


def inverses(matrices: Floating) -> Float64:
    """Of small symmetric matrices, several times faster than LAPACK's. NaN unless positive definite."""
    count, size, _ = matrices.shape
    padded = np.tile(np.eye(-(-size // LANES) * LANES), (count, 1, 1))
    padded[:, :size, :size] = matrices
    _invert_each(padded)
    return padded[:, :size, :size]


@kernel
def _invert_each(matrices: Float64) -> None:
    for square in matrices:
        if not invert(square, 0, len(square)):
            square[:] = np.nan


@helper
def _add_product(left: Floating, right: Floating, rows: Span, inner: Span, size: int, out: Floating) -> None:
    """Add left' right, within these ranges and ``size`` columns."""
    for at in range(0, size, LANES):
        for top in range(rows[0], rows[1], 4):
            a = b = c = d = zeros(out)
            for k in range(inner[0], inner[1]):
                x = load(right, (k, at))
                a, b = a + x * element(left, (k, top)), b + x * element(left, (k, top + 1))
                c, d = c + x * element(left, (k, top + 2)), d + x * element(left, (k, top + 3))
            for part, summed in enumerate((a, b, c, d)):
                store(out, (top + part, at), load(out, (top + part, at)) + summed)


@kernel
def _smooth(blocks: Blocks, constraints: Constraints, chains: Chains, scratch: Float32) -> None:
    """Turn each inverse G into the covariance G + G W S W G, with the onward link's W and the next S."""
    gain, carried = scratch[0], scratch[1]
    for place in range(len(chains.pixel) - 2, -1, -1):
        link, pixel, after = chains.onward[place], chains.pixel[place], chains.pixel[place + 1]
        if link < 0:
            continue
        first, own = block_of(blocks, blocks.inverse, pixel)
        shift, later = block_of(blocks, blocks.inverse, after)
        kind, size = constraints.links.kind[link], len(own)
        low, high = constraints.link_span[kind]
        for row in range(low, high):
            weight = constraints.link_weight[link] * constraints.link_precision[kind, row]
            for at in range(0, size, LANES):
                store(gain, (row - shift, at), load(own, (row - first, at)) * weight)
                store(carried, (row - shift, at), zeros(carried))
        tied = (low - shift, high - shift)
        _add_product(later, gain, tied, tied, size, carried)
        _add_product(gain, carried, (0, size), tied, size, own)
