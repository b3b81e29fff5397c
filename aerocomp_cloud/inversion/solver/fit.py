"""Levenberg-Marquardt for many linked pixels, with the robust terms reweighted before each step (IRLS).

Each pixel has its own damping and its own point of linearisation. The a priori terms are quadratic, so only
the measurements' can belie a step, and the gain ratio splits by pixel. A pixel runs the forward model again
while its distance from that point is significant, by Rodgers' (2000) d^2, Eq. 5.29.
"""

from dataclasses import dataclass

import numpy as np

from aerocomp_cloud.common.arrays import Float64, Int64, Mask
from aerocomp_cloud.inversion.cost.constraints import Constraints, reweight
from aerocomp_cloud.inversion.cost.function import a_priori_costs
from aerocomp_cloud.inversion.cost.linearise import Lineariser
from aerocomp_cloud.inversion.cost.links import IN_TIME, place_of_pixels
from aerocomp_cloud.inversion.cost.normal_equations import Linearisation, quadratic_forms
from aerocomp_cloud.inversion.solver.coupling import Limits, factorised, solve_jointly

_LARGEST_LOGIT, _JOINT_ITERATIONS, _LEAST_DAMPING = 14.0, 200, 1e-3
# Marquardt's rule: factors on the damping below these gain ratios, and above them.
_GAINS, _FACTORS, _AFTER_REJECTION = (0.25, 0.6), (2.0, 1.0, 0.2), 6.0
# A change of the cost that rounding can make, and one that is no reason to reject a step.
_ROUNDING, _INSIGNIFICANT = 0.02, 1.0
# A free cloud's share of its prior's weight, and the fraction that a free fit can find over clear desert.
_FREE_SHARE, _DOUBTFUL_FRACTION = 1e-3, 0.08


@dataclass(frozen=True)
class Rules:
    """What steers the path to the minimum. `benchmarks.ablation` shows what each is worth."""

    damping: float = 0.3
    """At the first guess, on each squared logit."""
    least_gain: float = -2.0
    """A step is accepted above this gain ratio. Below 0 it may go uphill, to follow a curved valley."""
    trust_radius: float = 1.5
    """In each logit."""
    reach: int = 2
    """Pixels within so many links of an unsettled one step with it."""
    loose_weight: float = 0.25
    """A link in time with less than this share of its weight is tried once more with all of it."""
    free_cloud: int = 3
    """The first steps, in which a cloud has hardly any prior. Otherwise aerosol or ground takes its place."""
    correct_after: int = 5
    """Steps, after which the exact solver corrects the network."""
    shared_cells: int = 3
    """The edge of the squares that share a correction."""
    joint_residual: float = 1e-4
    """Where the conjugate gradients stop: relative, and for each pixel and unit of the tolerance."""


class Fit:
    """``state`` is changed in place. Pixels that are not ``free`` only pull on their neighbours.

    Pixels past the lineariser's own have no measurements, and keep the linearisation that they are given.
    """

    def __init__(
        self, lineariser: Lineariser, model: Linearisation, constraints: Constraints, free: Mask, rules: Rules
    ) -> None:
        self.lineariser, self.model, self.constraints, self.free = lineariser, model, constraints, free
        self.space, self.seconds, self.rules = lineariser.physics.space, lineariser.seconds, rules
        self.state, count = model.state.copy(), len(free)
        self.observed = np.arange(count) < len(lineariser.fitted)
        self.damping, self.evaluations = np.full(count, rules.damping), np.zeros(count, np.int16)
        self.failed, self.unconverged = np.zeros((2, count), bool)

    def converge(self, pixels: Mask, tolerance: float, iterations: int, free_cloud: int = 0) -> None:
        """Linearise these pixels at their state, and step until no pixel's d^2 exceeds the ``tolerance``."""
        stale = pixels & self.free & self.observed
        self.model.cost[stale], self.unconverged[stale] = np.inf, False
        for step in range(iterations):
            if not stale.any():
                return
            self._evaluate(np.flatnonzero(stale))
            with self.seconds.timing("joint solution"):
                moving = self.around(stale) & self.free
                reweight(self.space, self.constraints, self.state, moving)
                if step < free_cloud:
                    self._weigh_cloud(moving, _FREE_SHARE)
                elif step == free_cloud > 0:
                    self._weigh_cloud(moving, 1, _DOUBTFUL_FRACTION)
                chosen = self._step(np.flatnonzero(moving), tolerance)
                stale = np.zeros_like(stale)
                stale[chosen] = self._distance(chosen) > tolerance
                stale &= self.observed
        self.unconverged |= stale

    def _weigh_cloud(self, pixels: Mask, share: float, below: float = np.inf) -> None:
        """For one step, replace the robust weight of the prior on cloud fractions ``below`` a limit."""
        if cloud := self.space.places.get("cloud_fraction"):
            fraction = self.space.physical(self.state)[:, cloud.start]
            self.constraints.prior_share[pixels & (fraction < below), cloud] = share

    def rejoin(self, tolerance: float) -> None:
        """Try each place with its loosened links in time at full weight, and keep what lowers its cost.

        Their loss is not convex. A thick plume brightens the first guess of the ground, and so starts the fit
        in the minimum where the ground has changed.
        """
        constraints, links = self.constraints, self.constraints.links
        place = place_of_pixels(links)
        is_weak = constraints.link_weight < self.rules.loose_weight * links.closeness
        loose = is_weak & (links.kind >= IN_TIME)
        pixels = np.flatnonzero(np.isin(place, place[links.source[loose]]) & self.free)
        if len(pixels):
            start, before = self.state[pixels], self._expected_costs(pixels)
            constraints.link_weight[loose] = links.closeness[loose]
            self._step(pixels, tolerance)
            is_worse = ~(np.bincount(place[pixels], self._expected_costs(pixels) - before) < 0)[place[pixels]]
            self.state[pixels[is_worse]] = start[is_worse]
            reweight(self.space, constraints, self.state, np.ones_like(self.free))

    def _expected_costs(self, pixels: Int64) -> Float64:
        """Each pixel's share of the cost, but for a constant, with the measurements' term linearised."""
        quadratic, linear = self._forms(pixels, self.state[pixels] - self.model.state[pixels])
        return quadratic - 2 * linear + a_priori_costs(self.constraints, self.state, pixels)

    def around(self, pixels: Mask) -> Mask:
        """These pixels, and those that are a few links away."""
        links, reached = self.constraints.links, pixels.copy()
        for _ in range(self.rules.reach):
            reached[links.target[reached[links.source]]] = True
        return reached

    def _forms(self, pixels: Int64, steps: Float64) -> Float64:
        forms = np.empty((2, len(pixels)))
        quadratic_forms(self.model, pixels, steps.astype(self.model.blocks.curvature.dtype), forms)
        return forms

    def _distance(self, pixels: Int64) -> Float64:
        """d^2 from the linearisation. The aerosol counts its whole prior, since neighbours move together."""
        steps = self.state[pixels] - self.model.state[pixels]
        a_priori = steps @ self.space.prior_precision * steps
        return self._forms(pixels, steps)[0] + a_priori[:, self.space.aerosol].sum(1)

    def _evaluate(self, pixels: Int64) -> None:
        """Run the forward model, accept or reject each pixel's step, and adapt its damping."""
        model, before, damping = self.model, self.model.cost[pixels], self.damping[pixels]
        with self.seconds.timing("joint solution"):
            steps = self.state[pixels] - model.state[pixels]
            quadratic, linear = self._forms(pixels, steps)
            predicted = before - 2 * linear + quadratic
            a_priori = self.constraints.prior_share[pixels] * (steps @ self.space.prior_precision)
            # The pixel's share of the fall in the whole cost that the joint step expects.
            expected = quadratic + ((a_priori + 2 * damping[:, None] * steps) * steps).sum(1)
        highest = predicted + (1 - self.rules.least_gain) * (expected + _INSIGNIFICANT)
        costs, accepted = self.lineariser.renew(model, pixels, self.state[pixels], highest)
        judged = np.isfinite(before)
        gain = np.digitize(1 - (costs - predicted)[judged] / (expected[judged] + _ROUNDING), _GAINS)
        factor = np.where(accepted[judged], np.take(_FACTORS, gain), _AFTER_REJECTION)
        self.damping[pixels[judged]] = np.maximum(damping[judged] * factor, _LEAST_DAMPING)
        self.state[pixels] = model.state[pixels]
        self.evaluations[pixels] += 1
        self.give_up(pixels[~judged & ~accepted])

    def _step(self, pixels: Int64, tolerance: float) -> Int64:
        """One damped Gauss-Newton step of these pixels together. Returns those that took it."""
        chains, descent, broken = factorised(self.model, self.constraints, self.state, pixels, self.damping)
        self.give_up(broken)
        pixels, residual, radius = chains.pixel, self.rules.joint_residual, self.rules.trust_radius
        limits = Limits(_JOINT_ITERATIONS, residual, residual * tolerance * len(pixels))
        steps = solve_jointly(self.model.blocks, self.constraints, chains, descent[:, None], limits)[:, 0]
        origin = self.model.state[pixels]
        reached = origin + np.clip(self.state[pixels] + steps - origin, -radius, radius)
        self.state[pixels] = np.clip(reached, -_LARGEST_LOGIT, _LARGEST_LOGIT)
        return pixels

    def give_up(self, pixels: Int64) -> None:
        """Flag pixels whose model or normal equations are not finite, and cut them off from the rest."""
        if len(pixels):
            links = self.constraints.links
            self.failed[pixels], self.free[pixels] = True, False
            cut = self.failed[links.source] | self.failed[links.target]
            links.closeness[cut] = self.constraints.link_weight[cut] = 0
