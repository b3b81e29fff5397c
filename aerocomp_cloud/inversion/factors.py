"""Curvatures and forces in a form that bears rounding.

A curvature is held as a Cholesky factor, which rounding cannot make indefinite. Forces are further rows,
divided by that factor, or their rounding would swamp the directions that the measurements hardly see.
"""

import numpy as np

from aerocomp_cloud.common.arrays import Float64, Floating

_UNBOUNDED = 1e30


def factorise(curvature: Float64, forces: Floating) -> Float64:
    """(pixel, unknown and then force, unknown). NaN where a curvature is not positive definite."""
    count, size = curvature.shape[1], curvature.shape[1] + forces.shape[1]
    bordered = np.tile(_UNBOUNDED * np.eye(size), (len(curvature), 1, 1))
    bordered[:, :count, :count], bordered[:, count:, :count] = curvature, forces
    return _cholesky(bordered)[..., :count]


def packed(factor: Float64) -> Float64:
    """(pixel, element): without the zeros above the diagonal."""
    pixels, rows, count = factor.shape
    return factor.reshape(pixels, rows * count).take(_elements(rows, count), 1)


def unpacked(elements: np.ndarray, rows: int, count: int) -> Float64:
    """The reverse of `packed`, for so many rows and unknowns. Further elements are ignored."""
    factor, places = np.zeros((len(elements), rows * count)), _elements(rows, count)
    factor[:, places] = elements[:, : len(places)]
    return factor.reshape(-1, rows, count)


def multiplied(factor: Float64) -> list[Float64]:
    """The curvature and the forces: the reverse of `factorise`."""
    count = factor.shape[2]
    return np.split(factor @ factor[:, :count].swapaxes(1, 2), [count], 1)


def _elements(rows: int, count: int) -> np.ndarray:
    return np.flatnonzero(np.tri(rows, count))


def _cholesky(matrices: Float64) -> Float64:
    try:
        return np.asarray(np.linalg.cholesky(matrices), np.float64)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([_cholesky(half) for half in np.array_split(matrices, 2)])
