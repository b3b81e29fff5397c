"""A fit's own linearisations as rows of numbers, from which its next halo round goes on.

As in loans, a curvature is held as the Cholesky factor of itself plus the prior's. Here it has single
precision, since the results' errors may come from it.
"""

import numpy as np

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.inversion.blocks import alike, cholesky, curvatures
from aerocomp_cloud.inversion.fit import Fit
from aerocomp_cloud.inversion.linearise import Fidelity


def keep(fit: Fit) -> Float32:
    """A row for each own pixel: its numbers, its vectors and its curvature, or zeros."""
    blocks, own = fit.model.blocks, np.flatnonzero(fit.own)
    numbers = np.column_stack([one[own] for one in _numbers(fit)])
    size = blocks.size[own].max(initial=0)
    vectors = 2 + fit.model.forces.shape[1]
    rows = np.zeros((len(own), numbers.shape[1] + vectors * size + size * (size + 1) // 2), np.float32)
    for pixels, span in alike(blocks, own):
        row, column = np.tril_indices(size := span.stop - span.start)
        squares = curvatures(blocks, size)[blocks.offset[pixels]].reshape(-1, size, size)
        root = cholesky(squares + fit.space.prior_precision[span, span]).reshape(len(pixels), -1)
        parts = [
            numbers[pixels],
            *(one[pixels, ..., span].reshape(len(pixels), -1) for one in _vectors(fit)),
            root.take(row * size + column, 1),
        ]
        rows[pixels, : sum(part.shape[1] for part in parts)] = np.hstack(parts)
        rows[pixels[np.isnan(root[:, 0])]] = 0
    return rows


def restore(fit: Fit, rows: Float32) -> None:
    """Give a new fit of the same own pixels what `keep` gave."""
    blocks = fit.model.blocks
    for batch, span in alike(blocks, np.arange(len(rows))):
        if not len(pixels := batch[rows[batch, 0] != Fidelity.NONE]):
            continue
        rest, size = rows[pixels], span.stop - span.start
        for one in (*_numbers(fit), *(vector[..., span] for vector in _vectors(fit))):
            part, rest = np.split(rest, [one[0].size], 1)
            one[pixels] = part.reshape(-1, *one.shape[1:])
        root, (row, column) = np.zeros((len(pixels), size, size)), np.tril_indices(size)
        root[:, row, column] = rest[:, : len(row)]
        squares = root @ root.swapaxes(1, 2) - fit.space.prior_precision[span, span]
        curvatures(blocks, size)[blocks.offset[pixels]] = squares.reshape(len(pixels), -1)


def _numbers(fit: Fit) -> tuple[np.ndarray, ...]:
    return fit.fidelity, fit.doubted, fit.evaluations, fit.damping, fit.model.cost, fit.model.scales


def _vectors(fit: Fit) -> tuple[np.ndarray, ...]:
    return fit.model.state, fit.model.descent, fit.model.forces
