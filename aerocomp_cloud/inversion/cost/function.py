"""The cost J(x) that a fit minimises, and its gradient, in plain NumPy. docs/equations.md says the same.

It is minus twice the logarithm of the posterior, after Li et al. (2019, Eqs. 1 to 8), with robust losses.
The fit itself runs on compiled twins of these terms, and the tests hold those to this module.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aerocomp_cloud.common.arrays import Float64, Int64
from aerocomp_cloud.inversion.cost.constraints import CLOUD_TAIL, LINK_LIMIT, Constraints
from aerocomp_cloud.inversion.cost.links import IN_TIME
from aerocomp_cloud.inversion.cost.misfit import DIMMEST, POOLING, Measurements
from aerocomp_cloud.inversion.state.space import StateSpace

Term = tuple[float, Float64]
"""A value and its gradient."""
_SWEEPS = 60


@dataclass(frozen=True)
class Cost:
    """Of states (pixel, unknown), which are logits."""

    space: StateSpace
    measurements: Measurements
    constraints: Constraints
    forward: Callable[[Float64], tuple[Float64, Float64]]
    """From states to I, Q and U (pixel, band, view, 3), and to their slopes by each pixel's unknowns."""
    background: Callable[[Float64], Term] = lambda state: (0.0, 0 * state)
    """What earlier overpasses know of the surface: see `errors.filter.background_term`."""

    def __call__(self, state: Float64) -> Term:
        observed = len(self.measurements.values)
        stokes, jacobian = self.forward(state[:observed])
        measured, by_stokes = measurement_term(self.measurements, stokes)
        by_state = np.zeros_like(state)
        by_state[:observed] = np.einsum("pbvc,pbvcu->pu", by_stokes, jacobian)
        terms = [
            (measured, by_state),
            prior_term(self.space, self.constraints, state),
            shape_term(self.constraints, state),
            link_term(self.constraints, state),
            self.background(state),
        ]
        return sum(value for value, _ in terms), np.sum([gradient for _, gradient in terms], 0)


def residuals(measurements: Measurements, stokes: Float64) -> tuple[Float64, Float64]:
    """Measured less modelled ln I, Q/I and U/I, over the errors that bands do not share; NaN where missing.

    Also returns their slopes by the modelled I, Q and U, along a last axis.
    """
    measured, precision = measurements.values, measurements.precision[:, None] * np.ones_like(stokes)
    precision[..., 0] *= np.sqrt(1 + measurements.sharing**2)[:, None, None]
    intensity = np.maximum(stokes[..., :1], DIMMEST * measured[..., :1])
    ratios = stokes / intensity
    found = measured - ratios
    found[..., :1] = np.log(measured[..., :1] / intensity) + 1 - ratios[..., :1]
    slopes = -np.eye(3) * np.ones_like(stokes)[..., None]
    slopes[..., 1:, 0] = ratios[..., 1:] * (intensity == stokes[..., :1])
    return found * precision, slopes * (precision / intensity)[..., None]


def outlier_loss(squared: Float64, outlier: float) -> tuple[Float64, Float64]:
    """Quadratic up to ``outlier`` standard deviations, and logarithmic beyond. Also its slope."""
    excess = np.maximum(squared / outlier**2, 1)
    return np.minimum(squared, outlier**2) + outlier**2 * np.log(excess), 1 / excess


def measurement_term(measurements: Measurements, stokes: Float64) -> Term:
    """The misfit, at its minimum over each view's shared error and over factors on the noise's variance.

    There is a factor for I in each band, one for the shared errors and one for the polarisation. Each is at
    least 1, and costs its logarithm for every residual (Huber's proposal 2). An inverse-gamma prior ties all
    but the last to a common one. The gradient is by I, Q and U. What is at its minimum adds nothing to it.
    """
    found, slopes = residuals(measurements, stokes)
    sharing, outlier, pixels = measurements.sharing[:, None, None], measurements.outlier, len(stokes)
    whole, across = found[..., 0], found[..., 1:].reshape(pixels, 1, -1)
    has_shared = np.isfinite(whole).any(1, keepdims=True) & (sharing > 0)
    weights = np.isfinite(np.concatenate([whole, np.ones_like(whole[:, :1])], 1)) * 1.0
    pooled, alone = _Variances(POOLING, outlier), _Variances(0.0, outlier)
    for _ in range(_SWEEPS):
        pull = sharing * np.nansum(weights[:, :-1] * whole, 1, keepdims=True)
        shared = pull / (sharing**2 * weights[:, :-1].sum(1, keepdims=True) + weights[:, -1:])
        own = np.concatenate([whole - sharing * shared, np.where(has_shared, shared, np.nan)], 1)
        (of_i, weights), (of_polarisation, across_weights) = pooled.refit(own), alone.refit(across)
        weights[:, -1:] += ~has_shared
    by_residual = np.concatenate(
        [(weights * own)[:, :-1, :, None], (across_weights * across).reshape(found[..., 1:].shape)], -1
    )
    gradient = np.einsum("pbvr,pbvrc->pbvc", np.nan_to_num(2 * by_residual), np.nan_to_num(slopes))
    return of_i + of_polarisation, gradient


class _Variances:
    """The factors of some groups of residuals (pixel, group, member), tied by so many degrees of freedom."""

    def __init__(self, pooling: float, outlier: float) -> None:
        self._pooling, self._outlier = pooling, outlier
        self._factors: Float64 | None = None

    def refit(self, residuals: Float64) -> tuple[float, Float64]:
        """One step towards the best factors. Returns the cost, and each residual's weight."""
        squared, counts = np.nan_to_num(residuals) ** 2, np.isfinite(residuals).sum(2, keepdims=True)
        present, pooling = counts > 0, self._pooling * (counts > 0)
        if self._factors is None:
            mean = squared.sum((1, 2), keepdims=True) / np.maximum(counts.sum(1, keepdims=True), 1)
            common = np.maximum(mean, 1)
        else:
            harmonic = np.maximum((present / self._factors).sum(1, keepdims=True), 1e-300)
            common = np.maximum(present.sum(1, keepdims=True) / harmonic, 1)
        limit = np.inf if self._factors is None else self._outlier**2 * self._factors
        sums = np.minimum(squared, limit).sum(2, keepdims=True) + pooling * common
        factors = self._factors = np.maximum(sums / np.maximum(counts + pooling, 1), 1)
        losses, weights = outlier_loss(squared / factors, self._outlier)
        ties = pooling * (common / factors + np.log(factors / common) - 1)
        cost = losses.sum() + (counts * np.log(factors) + ties).sum()
        return cost, np.isfinite(residuals) * weights / factors


def prior_term(space: StateSpace, constraints: Constraints, state: Float64) -> Term:
    """Normal, at each pixel's share of its weight. A positive cloud fraction has Cauchy's loss instead."""
    share, departure = constraints.prior_share.copy(), state - constraints.prior
    cloud = space.places.get("cloud_fraction", slice(0))
    share[:, cloud] = 1
    pull = share * (departure @ constraints.prior_precision)
    squares = pull * departure
    tail = squares[:, cloud] * (departure[:, cloud] > 0)
    pull[:, cloud] /= 1 + tail / CLOUD_TAIL
    return squares.sum() + (CLOUD_TAIL * np.log1p(tail / CLOUD_TAIL) - tail).sum(), 2 * pull


def shape_term(constraints: Constraints, state: Float64) -> Term:
    """A penalty on more non-spherical volume than there is dust, in logits."""
    (dust, spheres, precision), gradient = constraints.dust_shape, np.zeros_like(state)
    excess = np.maximum(-state[:, dust] - state[:, spheres], 0)
    pull = precision * constraints.prior_share[:, dust] * excess
    gradient[:, dust] = gradient[:, spheres] = -2 * pull
    return float(pull @ excess), gradient


def link_term(constraints: Constraints, state: Float64) -> Term:
    """Smoothness between neighbours and between overpasses."""
    (losses, slopes), gradient = _link_losses(constraints, state, slice(None)), np.zeros_like(state)
    np.add.at(gradient, constraints.links.source, slopes)
    return losses.sum(), gradient


def _link_losses(constraints: Constraints, state: Float64, some: Int64 | slice) -> tuple[Float64, Float64]:
    """Half of Geman and McClure's loss, since a link is listed from both ends, and the whole one's slope."""
    links, kind = constraints.links, constraints.links.kind[some]
    difference = state[links.source[some]] - state[links.target[some]]
    pull = links.closeness[some, None] * constraints.link_precision[kind] * difference
    squared = (pull * difference).sum(1)
    damping = 1 / (1 + squared / LINK_LIMIT[kind // IN_TIME])
    return squared * damping / 2, 2 * damping[:, None] ** 2 * pull


def a_priori_costs(constraints: Constraints, state: Float64, pixels: Int64) -> Float64:
    """Each of these pixels' share of the prior's term, at its present weights, and of its links' losses."""
    source, departure = constraints.links.source, state[pixels] - constraints.prior[pixels]
    own = np.flatnonzero(np.isin(source, pixels))
    of_links = np.bincount(source[own], _link_losses(constraints, state, own)[0], len(state))
    of_prior = constraints.prior_share[pixels] * departure * (departure @ constraints.prior_precision)
    return of_prior.sum(1) + of_links[pixels]


def chi_squared(measurements: Measurements, stokes: Float64) -> Float64:
    """By pixel: r' S^-1 r for each measurement, with the recipe's noise and no robust weights."""
    found, sharing = residuals(measurements, stokes)[0], measurements.sharing[:, None] ** 2
    intensity = found[..., 0]
    shared = sharing * np.nansum(intensity, 1) ** 2 / (1 + sharing * np.isfinite(intensity).sum(1))
    return (np.nansum(found**2, (1, 2, 3)) - shared.sum(1)) / np.isfinite(found).sum((1, 2, 3))
