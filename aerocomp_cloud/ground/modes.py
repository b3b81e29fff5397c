"""Between one refractive index for all sizes and one for each mode, at equal extinction and absorption.

Zhang et al. (2020, Sect. 2.2) give the unknowns: for each mode a real part, an imaginary part at 440 nm,
and another for 675 to 1020 nm. The fit, its weights and its prior are ours.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from aerocomp_cloud.common.arrays import Complex, Float64
from aerocomp_cloud.ground.fitting import fit_each
from aerocomp_cloud.optics.tables import IMAGINARY_RANGE, K_OFFSET, REAL_RANGE, TriangleBin, bulk_optics
from aerocomp_cloud.readers.photometer.aeronet import RADII_UM, WAVELENGTHS_NM

REAL_BOUNDS = (1.33, 1.60)  # AERONET's own
IMAGINARY_BOUNDS = (0.0005, IMAGINARY_RANGE[1])
DEFAULT_INFLECTION_UM = 0.576

_LN_STEP = float(np.log(RADII_UM[1] / RADII_UM[0]))
_NODES = 9
_LN_K_RANGE = tuple(np.log(np.array(IMAGINARY_RANGE) + K_OFFSET))
# Standard deviations: of AOD and absorption AOD (relative), of the total n, and of the prior on n and ln k.
_AOD_ERROR, _AAOD_ERROR, _REAL_ERROR, _REAL_PRIOR, _LN_K_PRIOR = 0.02, 0.05, 0.04, 0.07, 1.0
# The mean of 21 Chinese sites in Chen et al. (2019, doi:10.3390/atmos10030158).
_USUAL_COARSE_N, _USUAL_COARSE_K = 1.53, 0.0039


def modal_volumes(distribution: Float64, inflection_um: Float64) -> Float64:
    """Volume of each bin (record, mode, radius) from dV/dln r, by the trapezoid rule as AERONET's VolC."""
    widths = np.full(len(RADII_UM), _LN_STEP)
    widths[[0, -1]] /= 2
    fine_share = np.clip(np.log(inflection_um[:, None] / RADII_UM) / _LN_STEP + 0.5, 0, 1)
    return (distribution * widths)[:, None] * np.stack([fine_share, 1 - fine_share], axis=1)


def spectrum(parts: Float64) -> Complex:
    """(..., [n, k at 440 nm, k beyond]) as an index at the four wavelengths."""
    return np.asarray(parts[..., :1] + 1j * parts[..., [1, 2, 2, 2]])


@cache
def _kernels() -> Float64:
    """Extinction and absorption / k of spheres: (radius, wavelength, 2, real node, imaginary node)."""
    along = (chebyshev.chebpts1(_NODES) + 1) / 2
    real = REAL_RANGE[0] + along * np.ptp(REAL_RANGE)
    imaginary = np.exp(_LN_K_RANGE[0] + along * np.ptp(_LN_K_RANGE)) - K_OFFSET
    bins = [TriangleBin(radius, _LN_STEP) for radius in RADII_UM]
    bands = [bulk_optics("sphere", bins, wavelength, real, imaginary) for wavelength in WAVELENGTHS_NM]
    pairs = [[band.extinction, (band.extinction - band.scattering) / imaginary] for band in bands]
    return np.moveaxis(np.array(pairs), 2, 0)


class ModalOptics:
    """Each record's optical depths as a smooth function of its two modes' indices."""

    def __init__(self, volumes: Float64) -> None:
        at_nodes = np.log(np.tensordot(volumes + 1e-30, _kernels(), axes=1))
        to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(_NODES), _NODES - 1))
        self._series = to_series @ at_nodes @ to_series.T

    def by_mode(self, index: Complex) -> Float64:
        """AOD and absorption AOD (record, mode, wavelength, 2) for indices (record, 1 or 2, wavelength)."""
        along_n = 2 * (index.real - REAL_RANGE[0]) / np.ptp(REAL_RANGE) - 1
        along_k = 2 * (np.log(index.imag + K_OFFSET) - _LN_K_RANGE[0]) / np.ptp(_LN_K_RANGE) - 1
        real, imaginary = (chebyshev.chebvander(along, _NODES - 1) for along in (along_n, along_k))
        rows = np.einsum("...qnk,...k->...qn", self._series, imaginary)
        depths = np.exp(np.einsum("...qn,...n->...q", rows, real))
        depths[..., 1] *= index.imag
        return np.asarray(depths)

    def __call__(self, index: Complex) -> Float64:
        return np.asarray(self.by_mode(index).sum(axis=1))


def split_index(optics: ModalOptics, total: Complex) -> tuple[Float64, Float64, Float64]:
    """The modal indices that extinguish and absorb as ``total`` (record, wavelength) does.

    Returns them as (record, mode, [n, k at 440 nm, k beyond]), each mode's sigma of n, and the RMS relative
    misfit of the four AODs and four absorption AODs.

    Coarse particles extinguish alike at any n, but AERONET saw their phase function too. So the total n
    also counts as a measurement of the modes' extinction-weighted mean.
    """
    depths = optics.by_mode(total[:, None])
    target = depths.sum(axis=1)
    weights = depths[..., 0] / target[:, None, :, 0]
    fine = [total.real[:, 0], np.log(total.imag[:, 0]), np.log(total.imag[:, 1:].mean(axis=1))]
    coarse = np.tile([_USUAL_COARSE_N, *np.log([_USUAL_COARSE_K] * 2)], (len(total), 1))
    prior = np.column_stack([*fine, coarse])
    spread = np.tile([_REAL_PRIOR, _LN_K_PRIOR, _LN_K_PRIOR], 2)

    def parts(state: Float64) -> Float64:
        modes = state.reshape(-1, 2, 3)
        return np.concatenate([modes[..., :1], np.exp(modes[..., 1:])], axis=-1)

    def misfit(state: Float64) -> Float64:
        return np.log(optics(spectrum(parts(state))) / target)

    def residuals(state: Float64) -> Float64:
        optical = (misfit(state) / (_AOD_ERROR, _AAOD_ERROR)).reshape(-1, 8)
        real = (weights * state[:, [0, 3], None]).sum(axis=1) - total.real
        return np.hstack([optical, real / _REAL_ERROR, (state - prior) / spread])

    lower, upper = (
        np.tile([n, np.log(k), np.log(k)], 2) for n, k in zip(REAL_BOUNDS, IMAGINARY_BOUNDS, strict=True)
    )
    state, normal = fit_each(residuals, prior, lower, upper, iterations=10)
    sigma = np.sqrt(np.linalg.inv(normal)[:, [0, 3], [0, 3]])
    return parts(state), sigma, np.sqrt((misfit(state) ** 2).mean(axis=(1, 2)))


def merge_indices(optics: ModalOptics, modal: Complex) -> Complex:
    """The one index (record, wavelength) that extinguishes and absorbs as the two modes do together."""
    modal = modal.real + 1j * np.maximum(modal.imag, 1e-7)
    depths = optics.by_mode(modal)
    target = depths.sum(axis=1)
    # Coarse particles extinguish alike at any n, so the extinction-weighted mean holds it in place.
    mean = (modal * depths[..., 0]).sum(axis=1) / target[..., 0]

    def index(state: Float64) -> Complex:
        return np.asarray(state[:, :4] + 1j * np.exp(state[:, 4:]))

    def residuals(state: Float64) -> Float64:
        misfit = np.log(optics(index(state)[:, None]) / target) / (_AOD_ERROR, _AAOD_ERROR)
        return np.hstack([misfit.reshape(-1, 8), (state[:, :4] - mean.real) / _REAL_PRIOR])

    lower, upper = np.repeat([REAL_RANGE, np.log([1e-8, IMAGINARY_RANGE[1]])], 4, axis=0).T
    start = np.hstack([mean.real, np.log(mean.imag)])
    return index(fit_each(residuals, start, lower, upper, iterations=5)[0])
