"""Gains from the misfits of many pixels, with each pixel's own unknowns integrated out.

A fit absorbs most of a wrong gain into its aerosol and surface, so the mean residual says too little. Here
the misfit of pixel p, linear about its fit, is

    r_p = J_p (x_p - fit_p) - G_p g + noise,    x_p ~ N(prior + m, S),    m ~ N(0, S).

The gains g and the shift m are common to all pixels. Without m, a thousand pixels of water that is greener
than the prior would prove, a thousand times over, that the blue band is too dark. With it, only what no
common change of aerosol or surface can mimic counts as evidence of a gain. The Schur complement of each
pixel's normal equations removes x_p.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from aerocomp_cloud.calibration.equations import Fit, Sample
from aerocomp_cloud.calibration.terms import Terms
from aerocomp_cloud.common.arrays import Float32, Float64
from aerocomp_cloud.common.gains import CalibrationSettings, scaled
from aerocomp_cloud.common.observations import Observations

if TYPE_CHECKING:
    from aerocomp_cloud.inversion.retrieval import Retrieval

MODEL_ERROR = 0.003
"""The forward model's own error in I, which no number of pixels averages away."""
_MOST_ROUNDS = 15
_SETTLED = 1e-3
# The largest steps of one round, in logits and in the logarithm of a gain.
_SHIFT_STEP, _GAIN_STEP = 0.7, 0.1
_FREEDOM = 3  # of Student's distribution
_LEAST_PATTERN = 3e-4


@dataclass(frozen=True)
class Estimate:
    coefficients: Float64
    """(band, term) of `Terms`."""
    covariance: Float64
    """(band, term, band, term): from the noise, and from what aerosol and surface can mimic."""
    scatter: Float64
    """Likewise, from the disagreement between overpasses."""
    rivals: list[str | None]
    """For each band, the unknowns that add the most to its gain's variance. None if none adds a tenth."""
    residuals: Float64
    """(pixel, band, view): modelled over measured I, less 1, in the last round. NaN in unused pixels."""
    unmodelled: float
    """The RMS of the patterns in ln I: the systematic misfit that no gain describes."""
    settled: bool


def estimate_gains(
    retrieval: Retrieval,
    pixels: Observations,
    start: Float32 | None,
    terms: Terms,
    earlier: CalibrationSettings,
) -> Estimate:
    """Refit the pixels from ``start`` and solve for the gains, by turns, until these stop changing.

    The gains are further to the ``earlier`` ones; ``retrieval`` must apply none. Its prior is moved
    meanwhile, so it must not be shared.
    """
    space, count, sample = retrieval.space, terms.sigma.size, Sample(retrieval, pixels, terms)
    centre, precision = space.prior[space.used].copy(), sample.precision
    # The common unknowns are the coefficients and then the shift.
    common, last, stride, settled = np.zeros(count + len(centre)), np.zeros(1), 1.0, False
    for _ in range(_MOST_ROUNDS):
        coefficients = common[:count].reshape(terms.sigma.shape)
        factors, added = terms.factors(coefficients), terms.added * coefficients[:, 1:2]
        corrected = scaled(earlier.corrected(replace(pixels, i=pixels.i + added)), factors)
        space.prior[space.used] = centre + common[count:]
        fit = Fit(sample, corrected, start, common[count:], terms.added * factors * earlier.factors(pixels))
        start, (curvature, pulls) = fit.state, fit.reduced()
        best, inverse, covariance = _posterior(curvature, pulls.sum(0) + curvature @ common, terms, precision)
        step = best - common
        # Either is close enough: a step that nobody would notice, or one far inside the gain's error.
        close = np.maximum(_SETTLED, np.sqrt(np.diag(covariance)) / 3)
        if settled := bool((np.abs(step) < close)[:count].all()):
            break
        stride = stride / 2 if (step * last / close**2).sum() < 0 else min(1.5 * stride, 1)
        longest = max(np.abs(step[:count]).max() / _GAIN_STEP, np.abs(step[count:]).max() / _SHIFT_STEP)
        common, last = common + stride * step / max(longest, 1), step
    unapplied = (terms.design * coefficients[:, None])[..., terms.patterns].sum(-1)
    misfits = np.where(fit.used[:, None, None], fit.misfits[..., 0] - unapplied, np.nan)
    bias = inverse[:count] @ fit.pull_of_noise()
    space.prior[space.used] = centre
    _, overpass = np.unique(pixels.overpass[fit.used], return_inverse=True)
    by_overpass = np.zeros((overpass.max() + 1, len(common)))
    np.add.at(by_overpass, overpass, pulls - pulls.mean(0))
    influence = by_overpass @ inverse[:, :count]
    return Estimate(
        (best[:count] - bias).reshape(terms.sigma.shape),
        covariance[:count, :count].reshape(terms.sigma.shape * 2),
        (influence.T @ influence).reshape(terms.sigma.shape * 2),
        _rivals(retrieval, covariance, terms),
        np.expm1(-misfits),
        float(np.sqrt(np.mean(unapplied[np.isfinite(misfits)] ** 2))),
        settled,
    )


def _posterior(
    curvature: Float64, pull: Float64, terms: Terms, precision: Float64
) -> tuple[Float64, Float64, Float64]:
    """The common unknowns, the inverse of their normal matrix, and their covariance.

    The priors' widths follow the data, by fixed-point iteration. A band's patterns get the spread that makes
    the data most likely: next to none where the model fits. Gains have Student's prior, whose tails let one
    band be far off. Large patterns show that the angles cannot be trusted to tell a gain from the aerosol
    or the water, so the shift is then held nearer to 0. The covariance takes no credit for that.
    """
    sigma, count, distrust = terms.sigma.copy(), terms.sigma.size, 1.0
    for _ in range(30):
        of_terms = np.diag(sigma.ravel() ** -2)
        inverse = np.linalg.inv(curvature + block_diag(of_terms, distrust * precision))
        best = inverse @ pull
        sizes, variances = (one[:count].reshape(sigma.shape) for one in (best, np.diag(inverse)))
        measured = (1 - variances / sigma**2)[:, terms.patterns].sum(1)
        spread = np.sqrt((sizes[:, terms.patterns] ** 2).sum(1) / np.maximum(measured, 1e-9))
        sigma = np.sqrt((_FREEDOM * terms.sigma**2 + sizes**2 + variances) / (_FREEDOM + 1))
        sigma[:, terms.patterns] = np.maximum(spread, _LEAST_PATTERN)[:, None]
        distrust = max(1, np.mean(spread**2) / MODEL_ERROR**2)
    return best, inverse, np.linalg.inv(curvature + block_diag(of_terms, precision))


def _rivals(retrieval: Retrieval, covariance: Float64, terms: Terms) -> list[str | None]:
    """For each band, the part of the shift that would help its gain the most if it were known."""
    count, gains = terms.sigma.size, np.arange(0, terms.sigma.size, terms.sigma.shape[1])
    kinds = []
    for one in retrieval.space.parameters.values():
        kind = "water" if one.name.startswith("water") else {"sea": "wind"}.get(one.domain, one.domain)
        kinds += [kind] * one.count
    names, explained = sorted(set(kinds)), []
    for name in names:
        shift = count + np.flatnonzero(np.array(kinds) == name)
        cross = covariance[np.ix_(shift, gains)]
        known = (cross * np.linalg.solve(covariance[np.ix_(shift, shift)], cross)).sum(0)
        explained.append(known / covariance[gains, gains])
    return [names[shares.argmax()] if shares.max() > 0.1 else None for shares in np.transpose(explained)]
