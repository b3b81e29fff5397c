"""Linear trends of seasonal series with gaps, and errors that allow for autocorrelation.

The model is that of Weatherhead et al. (1998, J. Geophys. Res. 103, 17149): a mean for each month or season,
a line, and noise that is autoregressive of order one. Here half of the noise may also be white, as weather
and retrieval errors are. A few years leave the noise's memory in doubt, and an error made from one estimate
of it is too small. So the fits for all kinds of noise are averaged, each weighted by its restricted
likelihood (Harville 1974, Biometrika 61, 383).
"""

from math import ceil, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from aerocomp_cloud.common.arrays import Float64, Int64, Mask

LEAST_YEARS = 2.0
LEAST_FREEDOM = 3
"""Values beyond the fitted means and slope. With fewer, Student's distribution has no variance."""
_WHITE_SHARES = (0.0, 0.5)
_VALUES_AT_ONCE = 4000


class Calendar(NamedTuple):
    """A time axis, in rising order."""

    step: Int64
    """The periods' numbers: neighbours differ by one."""
    year: Float64
    phase: Int64
    """Periods that share a mean, such as all Januaries, have the same number."""


class Trends(NamedTuple):
    """One value for each series; NaN where it is too short."""

    slope: Float64
    """Per year."""
    error: Float64

    @property
    def is_significant(self) -> Mask:
        """At any degrees of freedom, two standard deviations hold 95 % or more of Student's distribution."""
        return np.abs(self.slope) > 2 * self.error


def climatology(values: Float64, phase: Int64) -> tuple[Float64, Int64]:
    """For each of ``values`` (series, time), the mean and the number of the known ones of its phase."""
    member, known = phase[:, None] == np.unique(phase), np.isfinite(values)
    count = known.astype(float) @ member @ member.T
    return np.where(known, values, 0) @ member @ member.T / np.where(count, count, np.nan), count.astype(int)


def fit_trends(values: Float64, calendar: Calendar) -> Trends:
    """The trends of ``values`` (series, time), in which NaN marks a gap."""
    known, found = np.isfinite(values), np.full((2, len(values)), np.nan)
    member = calendar.phase[:, None] == np.unique(calendar.phase)
    freedom = known.sum(axis=1) - (known @ member).sum(axis=1) - 1
    years = np.broadcast_to(calendar.year, values.shape)
    span = years.max(axis=1, where=known, initial=-np.inf) - years.min(axis=1, where=known, initial=np.inf)
    rows = np.flatnonzero((freedom >= LEAST_FREEDOM) & (span >= LEAST_YEARS - 0.01))
    # Jeffreys' prior for an autocorrelation is even in its arcsine, where the likelihood is 1 / sqrt(n) wide.
    # Noise is taken not to alternate in sign, which could only narrow the error.
    count = ceil(sqrt(max(values.shape[1], 100)))
    memories = np.sin((np.arange(count) + 0.5) * pi / 2 / count)
    memory, white = (one.reshape(-1, 1) for one in np.meshgrid(memories, _WHITE_SHARES))
    batch = ceil(_VALUES_AT_ONCE / values.shape[1])
    for some in (rows[first : first + batch] for first in range(0, len(rows), batch)):
        # Taking the means out first only saves digits.
        anomalies = values[some] - climatology(values[some], calendar.phase)[0]
        slopes, variances, likelihoods = _fits(anomalies, calendar, member, freedom[some], memory, white)
        weights = softmax(likelihoods, axis=0)
        slope = (weights * slopes).sum(axis=0)
        found[:, some] = slope, np.sqrt((weights * (variances + (slopes - slope) ** 2)).sum(axis=0))
    return Trends(*found)


def _fits(
    values: Float64, calendar: Calendar, member: Mask, freedom: Int64, memory: Float64, white: Float64
) -> tuple[Float64, Float64, Float64]:
    """For each (noise, series): the slope, its variance, and the log of the restricted likelihood.

    This is generalised least squares. A Kalman filter whitens the values and the regressors alike, and passes
    over gaps.
    """
    known, phases = np.isfinite(values), member.shape[1]
    columns = np.empty((*values.shape, phases + 2))
    columns[..., :phases], columns[..., -2] = member, calendar.year - calendar.year.mean()
    columns[..., -1] = np.nan_to_num(values)
    state, whitened = np.zeros((len(memory), *columns[:, 0].shape)), []
    variance, log_determinant = 1 - white, np.zeros(state.shape[:2])
    for at, steps in enumerate(np.diff(calendar.step, append=calendar.step[-1])):
        innovation, precision = columns[:, at] - state, known[:, at] / (variance + white)
        whitened.append(innovation * np.sqrt(precision)[..., None])
        log_determinant += known[:, at] * np.log(variance + white)
        gain, kept = variance * precision, memory**steps
        state = kept[..., None] * (state + gain[..., None] * innovation)
        variance = kept**2 * variance * (1 - gain) + (1 - kept**2) * (1 - white)
    stacked = np.stack(whitened, axis=2)
    normal = stacked.swapaxes(2, 3) @ stacked
    # A phase that is never seen, and a series without noise, would leave the matrix singular.
    diagonal = np.einsum("...ii->...i", normal)
    diagonal += 1e-12 * diagonal + 1e-200
    root = np.linalg.cholesky(normal)
    pivots = np.einsum("...ii->...i", root)
    of_slope, of_noise = pivots[..., -2], pivots[..., -1]
    likelihood = -log_determinant / 2 - np.log(pivots[..., :-1]).sum(axis=2) - freedom * np.log(of_noise)
    return root[..., -1, -2] / of_slope, (of_noise / of_slope) ** 2 / (freedom - 2), likelihood
