"""The kernel table and its file format.

A size node holds the average of Q / x under one cubic B-spline in ln x. On disk the matrices of
each size node, as ln F11 and the ratios to F11, are a truncated singular value decomposition
(refractive index by angle) whose factors are rounded to integers.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32, Float64
from aerocomp_cloud.optics.grids import angle_weights

FORMAT_VERSION = 1


@dataclass(frozen=True)
class KernelTable:
    size_knots: Float64  # ln x
    real: Float64
    imaginary: Float64
    angles_deg: Float64
    scattering: Float64  # (size, real, imaginary)
    absorption: Float64  # (size, real, imaginary)
    # (size, real, imaginary, element, angle): scattering * (F11, F12, F33, F22, F34, F44).
    # It may end after F22, or after F33 if F22 equals F11.
    matrix: Float32

    @cached_property
    def directions(self) -> Float64:
        return angle_weights(self.angles_deg)

    @cached_property
    def pressure(self) -> Float64:
        """Scattering times (1 - asymmetry) at the nodes, to which the narrow forward peak adds nothing."""
        weights = self.directions * (1 - np.cos(np.radians(self.angles_deg)))
        return np.einsum("...a,a->...", self.matrix[..., 0, :], weights)


def write_table(table: KernelTable, path: Path, tolerance: float) -> None:
    """Pack a table, with an RMS error near `tolerance` in ln F11 and in the ratios to F11."""
    means, lefts, rights, singular_values = [], [], [], []
    for matrix, scattering in zip(table.matrix, table.scattering, strict=True):
        node = matrix / scattering[..., None, None]
        node[:, :, 1:] /= node[:, :, :1]
        node[:, :, 0] = np.log(node[:, :, 0])
        flat = node.reshape(table.real.size * table.imaginary.size, -1)
        means.append(flat.mean(axis=0))
        left, singular, right = np.linalg.svd(flat - means[-1], full_matrices=False)
        rank = np.count_nonzero(np.cumsum(singular[::-1] ** 2) > tolerance**2 * flat.size / 2)
        # The sign of a singular vector is arbitrary: fix it, so that rebuilds agree.
        scale = singular[:rank] * np.sign(left[0, :rank]) / (2 * tolerance)
        lefts.append(np.rint(left[:, :rank] * scale).T)
        rights.append(np.rint(right[:rank] * scale[:, None]))
        singular_values.append(singular[:rank])
    np.savez_compressed(
        path,
        format_version=FORMAT_VERSION,
        size_knots=table.size_knots,
        real=table.real,
        imaginary=table.imaginary,
        angles_deg=table.angles_deg,
        scattering=table.scattering.astype(np.float32),
        absorption=table.absorption.astype(np.float32),
        mean=np.array(means, np.float32),
        rank=[len(singular) for singular in singular_values],
        scale=((2 * tolerance) ** 2 / np.concatenate(singular_values)).astype(np.float32),
        left=_to_byte_planes(np.concatenate(lefts)),
        right=_to_byte_planes(np.concatenate(rights)),
    )


def unpack_table(stored: Mapping[str, NDArray[Any]]) -> KernelTable:
    """From the arrays that `write_table` saved."""
    left = _from_byte_planes(stored["left"]) * stored["scale"][:, None]
    right = _from_byte_planes(stored["right"])
    angles = stored["angles_deg"].size
    matrix = np.empty((len(stored["rank"]), left.shape[1], right.shape[1]), np.float32)
    ends = np.cumsum(stored["rank"])
    for size, flat in enumerate(matrix):
        terms = slice(ends[size] - stored["rank"][size], ends[size])
        np.matmul(left[terms].T, right[terms], out=flat)
        flat += stored["mean"][size]
        f11 = np.exp(flat[:, :angles])
        f11 *= stored["scattering"][size].reshape(-1, 1)
        flat[:, :angles] = 1
        flat.reshape(len(flat), -1, angles)[...] *= f11[:, None]
    return KernelTable(
        size_knots=stored["size_knots"],
        real=stored["real"],
        imaginary=stored["imaginary"],
        angles_deg=stored["angles_deg"],
        scattering=stored["scattering"].astype(float),
        absorption=stored["absorption"].astype(float),
        matrix=matrix.reshape(*stored["scattering"].shape, -1, angles),
    )


def _to_byte_planes(integers: Float64) -> NDArray[np.int8]:
    """Signed base-256 digits, lowest first: the upper ones are nearly all zero and pack well."""
    rest = integers.astype(np.int64)
    planes: list[NDArray[np.int8]] = []
    while not planes or rest.any():
        planes.append(rest.astype(np.int8))
        rest = (rest - planes[-1]) >> 8
    return np.array(planes)


def _from_byte_planes(planes: NDArray[np.int8]) -> Float32:
    values = planes[-1].astype(np.float32)
    for plane in planes[-2::-1]:
        values *= 256
        values += plane
    return values
