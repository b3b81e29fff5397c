"""Irregular grains at every size: dipoles where they reach, then beams corrected towards them."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from aerocomp_cloud.common.arrays import Complex, Float64
from aerocomp_cloud.optics.build.beams import SHADOW_AXIS_RATIO, beam_optics
from aerocomp_cloud.optics.build.bridge import fading, joined, outside_peak
from aerocomp_cloud.optics.build.checkpoints import checkpointed
from aerocomp_cloud.optics.build.dipoles import DIPOLE_ANGLES_DEG, dipole_optics
from aerocomp_cloud.optics.build.geometric import mean_over_directions, normalised
from aerocomp_cloud.optics.build.grains import Grain, ensemble, sample
from aerocomp_cloud.optics.build.optics import Optics
from aerocomp_cloud.optics.grids import ANGLES_DEG, size_averaging, size_samples

# Size parameter, number of grains, and draw. Each size has other grains and beams, so that a size bin
# averages over many. The smallest share theirs, which keeps the approach to Rayleigh's limit smooth.
_DIPOLE_SIZES = [
    *((x, 12, 20) for x in (0.01, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2)),
    *((13 * np.exp(-0.12 * j), {1: 5, 2: 6, 3: 8, 4: 8}.get(j, 12), j) for j in range(19, 0, -1)),
]
_OVERLAP = 3  # the last dipole sizes, which span a factor 1.3
# Light crosses grains this small almost unweakened, so few k are solved: these shares of the largest.
_SOLVED_K = np.array([0, 0.02, 0.08, 0.3, 1])


class Solved(NamedTuple):
    """The dipoles' results at one size."""

    x: float
    grains: list[Grain]
    optics: list[Optics]  # of each grain, with a row for each index


def solved_sizes(
    indices: Complex, largest_x: float, most_grains: int, work_dir: Path, progress: Callable[[int, int], None]
) -> list[Solved]:
    """The long part of the work, saved grain by grain."""
    sizes = [size for size in _DIPOLE_SIZES if size[0] <= largest_x]
    k = indices[0].imag
    few = np.add.outer(indices[:, 0].real, 1j * k[-1] * _SOLVED_K).ravel()
    spline = make_interp_spline(np.log(_SOLVED_K + 0.6), np.eye(_SOLVED_K.size), k=4)
    to_all = np.kron(np.eye(len(indices)), spline(np.log(k / k[-1] + 0.6)))
    solved: list[Solved] = []
    for x, count, draw in sizes:
        progress(len(solved), len(sizes))
        solved.append(Solved(x, [], []))
        for number in sample(min(count, most_grains), draw):
            grain, seed = ensemble()[number], 1000 * draw + number
            compute = partial(dipole_optics, grain, x, few, seed)
            optics = checkpointed(work_dir, "dipoles", [x, few, grain.vertices, seed], compute)
            solved[-1].grains.append(grain)
            solved[-1].optics.append(optics.summed(to_all))
    return solved


def grain_nodes(solved: Sequence[Solved], indices: Complex, ray_count: int) -> list[Optics]:
    """The size nodes of each of `indices`, which are (real, imaginary)."""
    x, widths = size_samples(0.04)
    exact_x, averaging = np.array([size.x for size in solved]), size_averaging(x, widths)
    exact = Optics.stacked(mean_optics(size.optics) for size in solved)
    return [
        joined(x, exact_x, Optics(*(part[:, row] for part in exact)), beyond).summed(averaging)
        for row, beyond in enumerate(bridged(x[x > exact_x[-1]], solved, indices, ray_count))
    ]


def mean_optics(grains: Sequence[Optics]) -> Optics:
    """The mean of results of the dipoles, at the table's angles."""
    scattering, absorption, matrix = (np.mean(part, axis=0) for part in zip(*grains, strict=True))
    matrix = _from_ratios(CubicSpline(DIPOLE_ANGLES_DEG, _to_ratios(matrix), -1, "clamped")(ANGLES_DEG))
    matrix *= (scattering / mean_over_directions(matrix[:, 0]))[:, None, None]
    return Optics(scattering, absorption, matrix)


def bridged(x: Float64, solved: Sequence[Solved], indices: Complex, ray_count: int) -> list[Optics]:
    """The optics of each index at sizes x beyond those solved.

    What the beams miss at the last sizes solved is carried on. In cross sections it fades as the edge
    term does, with x^(-2/3), and in the matrix as that of spheroids does.
    """
    last = solved[-_OVERLAP:]
    grains = [grain for size in last for grain in size.grains]
    last_x = np.array([size.x for size in last for _ in size.grains])
    exact = mean_optics([optics for size in last for optics in size.optics])
    # Beams through the very same grains, so that the luck of their draw cancels.
    mean = np.full(last_x.size, 1 / last_x.size)
    beams = Optics.stacked(one.summed(mean) for one in beam_optics(last_x, indices, grains, ray_count // 2))

    def trend(values: Float64) -> Float64:
        """The straight line in n. What is left is noise, and interference that is soon out of phase."""
        powers = np.vander(indices[:, 0].real, 2)
        return (powers @ np.linalg.pinv(powers) @ values.reshape(len(powers), -1)).reshape(values.shape)

    centre = np.exp(np.log(last_x).mean())
    extinction = trend((exact.scattering + exact.absorption) / (beams.scattering + beams.absorption))
    absorbs = indices.ravel().imag > 0
    absorption = trend(np.divide(exact.absorption, beams.absorption, np.ones(indices.size), where=absorbs))
    difference = trend(_to_ratios(exact.matrix) - _to_ratios(beams.matrix)) * outside_peak(centre)
    edge = (centre / x) ** (2 / 3)
    results = []
    for row, optics in enumerate(beam_optics(x, indices, ensemble(), ray_count)):
        absorbed = optics.absorption * absorption[row] ** edge
        scattered = (optics.scattering + optics.absorption) * extinction[row] ** edge - absorbed
        ratios = _to_ratios(optics.matrix) + fading(x, centre, indices.flat[row].imag) * difference[row]
        matrix = _from_ratios(_realisable(ratios))
        results.append(normalised(Optics(scattered, absorbed, matrix), x, SHADOW_AXIS_RATIO))
    return results


def _realisable(ratios: Float64) -> Float64:
    """Keep to the inequalities of Hovenier et al. (1986), on whose edge dark grains lie before correction."""
    ln_f11, f12, f22, f33, f34, f44 = np.moveaxis(ratios, -2, 0)
    f22 = np.minimum(f22, 1)
    minus = np.clip(f33 - f44, f22 - 1, 1 - f22)
    coherent = np.array([f33 + f44, 2 * f12, 2 * f34])
    plus, f12, f34 = coherent / np.maximum(np.linalg.norm(coherent, axis=0) / (1 + f22), 1)
    return np.stack([ln_f11, f12 / 2, f22, (plus + minus) / 2, f34 / 2, (plus - minus) / 2], axis=-2)


def _to_ratios(matrix: Float64) -> Float64:
    """ln F11, and the other elements over F11."""
    return np.concatenate([np.log(matrix[..., :1, :]), matrix[..., 1:, :] / matrix[..., :1, :]], axis=-2)


def _from_ratios(ratios: Float64) -> Float64:
    f11 = np.exp(ratios[..., :1, :])
    return np.concatenate([f11, f11 * ratios[..., 1:, :]], axis=-2)
