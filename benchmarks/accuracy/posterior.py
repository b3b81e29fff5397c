"""The approximate posterior against the inverse of the whole normal matrix."""

import numpy as np
import pandas as pd

from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.inversion.errors.posterior import Smoother
from aerocomp_cloud.inversion.products import propagation
from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.inversion.solver.fit import Fit

_QUANTITIES = {"aod": 2, "ssa": 2, **dict.fromkeys(("angstrom_exponent", "volume_bc", "volume_cai"), ...)}


def converged_fit(retrieval: Retrieval, pixels: Observations) -> Fit:
    inversion = retrieval.inversion(pixels)
    inversion.minimise()
    return inversion.fit


def dense_normal(fit: Fit) -> np.ndarray:
    """The curvature of the cost that the fit minimises, over the unknowns of one pixel after another."""
    blocks, constraints, (count, width) = fit.model.blocks, fit.constraints, fit.state.shape
    normal, links = np.zeros((count, width, count, width)), constraints.links
    for pixel, (first, size, offset) in enumerate(zip(blocks.first, blocks.size, blocks.offset, strict=True)):
        own, curvature = normal[pixel, :, pixel], blocks.curvature[offset : offset + size * size]
        own[first : first + size, first : first + size] = curvature.reshape(size, size)
        own += constraints.prior_share[pixel][:, None] * constraints.prior_precision
    for source, target, kind, weight in zip(
        links.source, links.target, links.kind, constraints.link_weight, strict=True
    ):
        tie = np.diag(weight * constraints.link_precision[kind])
        normal[source, :, source] += tie
        normal[source, :, target] -= tie
    return normal.reshape(count * width, -1)


def dense_covariance(fit: Fit) -> np.ndarray:
    """(pixel, unknown, unknown) of the aerosol."""
    whole, count = np.linalg.inv(dense_normal(fit)).reshape(2 * fit.state.shape), len(fit.state)
    return whole[range(count), :, range(count)][:, fit.space.aerosol, fit.space.aerosol]


def sigma_ratios(retrieval: Retrieval, pixels: Observations) -> pd.DataFrame:
    """Percentiles of the approximate over the exact sigma, without the systematic errors."""
    fit, every = converged_fit(retrieval, pixels), np.arange(len(pixels))
    ours, exact = (
        propagation.aerosol_with_errors(fit.space, fit.state, covariance)
        for covariance in (Smoother(fit, every).posterior(every).covariance, dense_covariance(fit))
    )
    ratios = {
        name: (ours[f"{name}_sigma"] / exact[f"{name}_sigma"])[:, at] for name, at in _QUANTITIES.items()
    }
    return pd.DataFrame(ratios).quantile([0, 0.5, 1])
