"""The normal equations of the unknowns that a sample's pixels share, with their own eliminated."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from aerocomp_cloud.calibration.terms import Terms
from aerocomp_cloud.common.arrays import Float32, Float64, Int64, Mask
from aerocomp_cloud.common.observations import Observations

if TYPE_CHECKING:
    from aerocomp_cloud.inversion.retrieval import Retrieval

MEDIAN_TO_SIGMA = 1.4826
# A pixel whose misfit is this many times the typical pixel's is taken for a cloud.
_STRAY = 2.0
# Misfits are smaller than the noise, since a fit follows about one measurement in ten.
_UNFITTED_NOISE = 1.05
_BATCH = 32


class Sample:
    """What stays the same from one round to the next."""

    def __init__(self, retrieval: Retrieval, pixels: Observations, terms: Terms) -> None:
        self.retrieval, self.terms, used = retrieval, terms, retrieval.space.used
        self.prior, self.errors = retrieval.assumptions(pixels)
        self.precision = retrieval.space.prior_precision[used, used]


class Fit:
    """A refit, and its misfits of ln I, Q/I and U/I, weighted as in the retrieval's own cost."""

    def __init__(
        self, sample: Sample, pixels: Observations, start: Float32 | None, shift: Float64, per_offset: Float64
    ) -> None:
        """``shift`` is that of the prior, and ``per_offset`` the slope of the pixels' I by the offset."""
        self.sample, self.pixels, self.shift, self.per_offset = sample, pixels, shift, per_offset
        self.state = sample.retrieval.solve(pixels, start=start).state
        self.modelled = np.stack(sample.retrieval.model(pixels, self.state), -1)
        precision = sample.errors.precision[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            self.misfits = _fitted(np.stack([pixels.i, pixels.q, pixels.u], -1)) - _fitted(self.modelled)
            self.misfits[~np.isfinite(self.misfits)] = np.nan
            size = np.abs(self.misfits) * precision
            scale, fitted = np.full(len(pixels), np.inf), np.isfinite(size).any((1, 2, 3))
            scale[fitted] = np.maximum(MEDIAN_TO_SIGMA * np.nanmedian(size[fitted], (1, 2, 3)), 1)
            self.used: Mask = scale < _STRAY * np.median(scale[fitted])
            scale = scale[:, None, None, None]
            self.trust = np.nan_to_num(np.minimum(sample.errors.outlier * scale / size, 1))
        self.weights = self.trust * precision / scale

    def reduced(self) -> tuple[Float64, Float64]:
        """The normal matrix of the coefficients and the shift, and each used pixel's right-hand side."""
        count, precision = self.sample.terms.sigma.size, self.sample.precision
        used = np.flatnonzero(self.used)
        curvature, pulls = np.zeros((count + len(precision),) * 2), []
        for some in np.array_split(used, -(-len(used) // _BATCH)):
            own, of_gains, misfits = self._rows(some)
            departure = (self.state[some] - self.sample.prior[some] - self.shift) @ precision
            of_shift = np.broadcast_to(-precision, (len(some), *precision.shape))
            cross = np.concatenate([own.swapaxes(1, 2) @ of_gains, of_shift], -1)
            absorbed = np.linalg.solve(own.swapaxes(1, 2) @ own + precision, cross)
            curvature[:count, :count] += np.tensordot(of_gains, of_gains, ((0, 1), (0, 1)))
            curvature[count:, count:] += len(some) * precision
            curvature -= np.tensordot(cross, absorbed, ((0, 1), (0, 1)))
            own_pull = np.einsum("pru,pr->pu", own, misfits) - departure
            pull = np.concatenate([np.einsum("prg,pr->pg", of_gains, misfits), departure], -1)
            pulls.append(pull - np.einsum("puc,pu->pc", absorbed, own_pull))
        return curvature, np.concatenate(pulls)

    def pull_of_noise(self) -> Float64:
        """The right-hand side that noise alone gives, because the model bends between a fit and the truth.

        It does not shrink with more pixels. To find it, the fits are taken for the truth, and the misfits,
        with a random sign for each view, for noise (a wild bootstrap). Adding and subtracting that noise
        cancels its linear part.
        """
        count, _, views = self.pixels.i.shape
        signs = np.random.default_rng(0).choice([-1, 1], (count, 1, views, 3))
        pulls = []
        for sign in (1, -1):
            values = _fitted(self.modelled) + sign * _UNFITTED_NOISE * signs * self.misfits
            i = np.exp(values[..., 0])
            i, q, u = (one.astype(np.float32) for one in (i, i * values[..., 1], i * values[..., 2]))
            noisy = replace(self.pixels, i=i, q=q, u=u)
            refit = Fit(self.sample, noisy, self.state, self.shift, self.per_offset)
            refit.used &= self.used
            pulls.append(refit.reduced()[1].sum(0))
        return np.mean(pulls, 0)

    def _rows(self, some: Int64) -> tuple[Float64, Float64, Float64]:
        """By (pixel, measurement), of unit variance: slopes by the pixel's logits and the gains; misfits."""
        retrieval, terms, modelled = self.sample.retrieval, self.sample.terms, self.modelled[some]
        per_logit = retrieval.space.slopes(retrieval.padded(self.state[some]))[:, retrieval.space.used]
        own = retrieval.jacobians(self.pixels.take(some), self.state[some]) * per_logit[:, None, None, None]
        own /= modelled[..., :1, None]
        own[..., 1:, :] -= (modelled[..., 1:] / modelled[..., :1])[..., None] * own[..., :1, :]
        of_gains = np.zeros((*modelled.shape, *terms.sigma.shape))
        for band in range(len(terms.bands)):  # A gain cancels in Q/I and U/I.
            of_gains[:, band, :, 0, band] = -terms.design[some, band]
            # Over the modelled I: the measured one would correlate the slope with the noise.
            of_gains[:, band, :, 0, band, 1] = -self.per_offset[some, band] / modelled[:, band, :, 0]
        rows = np.concatenate([own, of_gains.reshape(*modelled.shape, -1), self.misfits[some, ..., None]], -1)
        rows = np.nan_to_num(self.weights[some, ..., None] * rows, copy=False)
        # The bands of a view share an error, so their covariance is 1 + v v', whose inverse root this is.
        sharing = self.sample.errors.sharing[some, None, None, None]
        intensity, shared = np.sqrt(1 + sharing**2) * rows[..., 0, :], sharing * self.trust[some, ..., :1]
        root = np.sqrt(1 + (shared**2).sum(1, keepdims=True))
        rows[..., 0, :] = intensity - shared * (shared * intensity).sum(1, keepdims=True) / (root + root**2)
        rows = rows.reshape(len(some), -1, rows.shape[-1])
        return rows[..., : own.shape[-1]], rows[..., own.shape[-1] : -1], rows[..., -1]


def _fitted(stokes: Float32 | Float64) -> Float64:
    return np.concatenate([np.log(stokes[..., :1]), stokes[..., 1:] / stokes[..., :1]], -1, dtype=np.float64)
