"""The diagonal blocks of the normal matrix: one square per pixel, over the unknowns that it has."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aerocomp_cloud.common.arrays import Float32, Float64, Floating, Int64, Mask
from aerocomp_cloud.common.jit import helper
from aerocomp_cloud.common.simd import LANES, aligned, load, store
from aerocomp_cloud.transfer.dual import laid_over

Span = tuple[int, int]
"""A start and an end."""
Square = tuple[int, Floating]
"""The unknown at which a square starts, and the square."""
_BATCH = 256
# From element 0 or 4 on: zeros for the lanes of four pivots that start there.
_BESIDE_PIVOTS = np.array([0.0, 0, 0, 0, 1, 1, 1, 1, 0, 0, 0, 0])


class Blocks(NamedTuple):
    """Row-major squares, one after another, each spanning whole vectors of the state."""

    first: Int64
    """By pixel: the first unknown that the block spans."""
    size: Int64
    offset: Int64
    curvature: Floating
    """J' W J of the measurements."""
    inverse: Float32
    """See `joint.factor_blocks`."""


def allocate_blocks(active: Mask, precision: type) -> Blocks:
    """Blocks for the ``active`` (pixel, unknown) elements. A pixel without any takes no room."""
    first = active.argmax(1) // LANES * LANES
    last = active.shape[1] - active[:, ::-1].argmax(1) // LANES * LANES
    size = np.where(active.any(1), last - first, 0)
    ends = np.cumsum(size * size)
    room = int(ends[-1]) if len(ends) else 0
    return Blocks(first, size, ends - size * size, aligned(room, dtype=precision), aligned(room))


def alike(blocks: Blocks, pixels: Int64) -> Iterator[tuple[Int64, slice]]:
    """Batches of places among the ``pixels``, with the unknowns that their blocks span, if they have any."""
    spans = np.column_stack([blocks.first[pixels], blocks.size[pixels]])
    for first, size in np.unique(spans[spans[:, 1] > 0], axis=0).tolist():
        chosen = np.flatnonzero((spans == (first, size)).all(1))
        for start in range(0, len(chosen), _BATCH):
            yield chosen[start : start + _BATCH], slice(first, first + size)


def squares(values: Floating, span: slice) -> Floating:
    """A view of the curvatures or inverses. Its element at the ``offset`` of a block of this span is that."""
    size = span.stop - span.start
    return sliding_window_view(values, size**2, writeable=True).reshape(-1, size, size)


@helper
def span_of(blocks: Blocks, pixel: int) -> Span:
    return blocks.first[pixel], blocks.first[pixel] + blocks.size[pixel]


@helper
def block_of(blocks: Blocks, values: Floating, pixel: int) -> Square:
    """A pixel's square among the curvatures or inverses."""
    size = blocks.size[pixel]
    return blocks.first[pixel], laid_over(values, blocks.offset[pixel], values.dtype.type(0), (size, size))


@helper
def copy_square(source: Square, target: Square, span: Span) -> None:
    (start, given), (first, out) = source, target
    for row in range(span[0], span[1]):
        for at in range(span[0], span[1], LANES):
            store(out, (row - first, at - first), load(given, (row - start, at - start)))


@helper
def add_row(target: Float64, row: int, source: Any, source_row: int, factor: float, span: Span) -> None:
    for at in range(span[0], span[1], LANES):
        store(target, (row, at), load(target, (row, at)) + load(source, (source_row, at)) * factor)


@helper
def invert(square: Float64, first: int, last: int) -> bool:
    """Invert a span of a square in place, by Gauss-Jordan. False if it is not positive definite.

    Four pivots at a time need a quarter of the stores.
    """
    for quarter in range(max(first >> 2, 0), last >> 2):
        top = 4 * quarter
        for pivot in range(top, top + 4):
            if not 0 < square[pivot, pivot] < np.inf:
                return False
            inverse = 1 / square[pivot, pivot]
            for column in range(first, last, LANES):
                store(square, (pivot, column), load(square, (pivot, column)) * inverse)
            for row in range(top, top + 4):
                factor = -square[row, pivot]
                if row != pivot:
                    add_row(square, row, square, pivot, factor, (first, last))
                    square[row, pivot] = factor * inverse
            square[pivot, pivot] = inverse
        own = top // LANES * LANES
        for column in range(first, last, LANES):
            if column != own:
                _clear_with_pivots(square, top, column, first, last, False)
        _clear_with_pivots(square, top, own, first, last, True)
    return True


@helper
def _clear_with_pivots(square: Float64, top: int, column: int, first: int, last: int, own: bool) -> None:
    """Update one vector of all other rows. The pivots' ``own`` columns hold the factors, and are replaced."""
    a, b = load(square, (top, column)), load(square, (top + 1, column))
    c, d = load(square, (top + 2, column)), load(square, (top + 3, column))
    kept = load(_BESIDE_PIVOTS, (top % LANES,))
    for row in range(max(first, 0), last):
        if not top <= row < top + 4:
            factors, old = square[row, top:], load(square, (row, column))
            left = (old * kept if own else old) - a * factors[0] - b * factors[1]
            store(square, (row, column), left - c * factors[2] - d * factors[3])
