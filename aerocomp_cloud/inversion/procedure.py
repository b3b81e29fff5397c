"""One joint inversion, from its first guess: fit, decide on cloud, fit again, and find the errors."""

from dataclasses import dataclass

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64, Int64, Mask
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.geo import grid
from aerocomp_cloud.inversion.cost.blocks import allocate_blocks
from aerocomp_cloud.inversion.cost.constraints import Constraints, build_constraints, reweight, unknowns_of
from aerocomp_cloud.inversion.cost.linearise import NO_FORCES, Lineariser
from aerocomp_cloud.inversion.cost.links import LAND, SEA, Places, find_links, surface_kind
from aerocomp_cloud.inversion.cost.normal_equations import Linearisation
from aerocomp_cloud.inversion.errors import filter
from aerocomp_cloud.inversion.errors.filter import Surfaces
from aerocomp_cloud.inversion.errors.posterior import Smoother
from aerocomp_cloud.inversion.errors.systematic import respond
from aerocomp_cloud.inversion.products import clouds, results
from aerocomp_cloud.inversion.products.variables import Quality
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.inversion.solver.fit import Fit, Rules
from aerocomp_cloud.inversion.state.sea_salt import follow_wind, salt_place

_BATCH, _CLOUD_DECISIONS = 256, 3
# Pixels of one overpass share the network's correction within a small square, if they share their
# surface and if the sums of their views' angles agree within so many degrees.
_SHARED_DEG = 30.0


@dataclass(frozen=True)
class Problem:
    """Some pixels, with all that is given of them. States are (pixel, width)."""

    observations: Observations
    lineariser: Lineariser
    places: Places
    prior: Float64
    start: Float64
    usable: Mask
    held: Mask
    """These stay at their start."""
    past: Surfaces


class Inversion:
    """The fit of a `Problem`. The surfaces of its ``past`` follow the observed pixels."""

    def __init__(self, problem: Problem, settings: RetrievalSettings, rules: Rules) -> None:
        self.problem, self.settings, self.seconds = problem, settings, problem.lineariser.seconds
        physics, past, count = problem.lineariser.physics, problem.past, len(problem.places)
        space, earlier = physics.space, np.ones(len(past), bool)
        with self.seconds.timing("preparation"):
            self._places = np.concatenate([problem.places, past["place"]])
            self._usable = np.append(problem.usable, earlier)
            self._known = np.pad(filter.known_unknowns(space, past), ((count, 0), (0, 0)))
            filtered = filter.widened(space, past["state"], space.prior)
            self._prior, state = (np.concatenate([one, filtered]) for one in (problem.prior, problem.start))
            active = unknowns_of(space, surface_kind(self._places["land_fraction"])) & self._usable[:, None]
            blocks = allocate_blocks(active, physics.precision)
            model = Linearisation(state, np.full(len(state), np.inf), np.zeros_like(state), blocks)
            filter.set_background(space, past, model)
            self._observed, self.cloudy = np.arange(len(state)) < count, np.zeros(len(state), bool)
        free = self._usable & np.append(~problem.held, earlier)
        self.fit = Fit(problem.lineariser, model, self._constraints(), free, rules)
        with self.seconds.timing("clouds"):
            self._evidence = clouds.blank_evidence(problem.observations) if settings.inversion.clouds else {}
        self._coast = surface_kind(problem.places["land_fraction"]) == LAND | SEA

    def _constraints(self) -> Constraints:
        """Cloudy pixels have no links, and so no say in any other."""
        with self.seconds.timing("preparation"):
            linked = self._usable & ~self.cloudy & self.settings.inversion.multi_pixel
            links = find_links(self._places, linked, linked & self._observed)
            return build_constraints(self.problem.lineariser.physics.space, links, self._prior, self._known)

    def minimise(self) -> None:
        fit, lineariser, count = self.fit, self.problem.lineariser, len(self.problem.places)
        tolerance, iterations = self.settings.inversion.tolerance, self.settings.inversion.max_iterations
        self._linearise(np.flatnonzero(self.problem.held & self.problem.usable))
        fit.converge(fit.free, tolerance, min(fit.rules.correct_after, iterations), fit.rules.free_cloud)
        with self.seconds.timing("joint solution"):
            fit.rejoin(tolerance)
        lineariser.correct(fit.model, (self._usable & ~fit.failed)[:count], groups := self._groups())
        if place := salt_place(self.settings, fit.space):
            follow_wind(fit.space, place, self._prior[:count], self.problem.prior, fit.state[:count])
        fit.converge(fit.free, tolerance, iterations)
        # Without its cloudy days a place has a darker ground, which can show cloud on other days.
        for turn in range(_CLOUD_DECISIONS):
            cloudy, again = self._set_clouds_aside()
            # A correction that was found at a cloud does not suit the clear pixels that shared it. That of a
            # coast is large, and changes with its land fraction.
            shared = fit.free[:count] & (np.isin(groups, groups[cloudy[:count]]) | self._coast & (turn == 0))
            lineariser.correct(fit.model, shared, groups)
            again[:count] |= shared | lineariser.leave_network(fit.free[:count])
            if not again.any():
                break
            fit.converge(again, tolerance, iterations)

    def _set_clouds_aside(self) -> tuple[Mask, Mask]:
        """Returns the pixels found cloudy, which keep their state, and those that they had a say in."""
        fit = self.fit
        with self.seconds.timing("clouds"):
            cloudy = clouds.find_clouds(fit, np.flatnonzero(fit.free & fit.observed), self._evidence)
        self._usable &= ~fit.failed
        self.cloudy |= cloudy
        touched = fit.around(cloudy)
        if cloudy.any():
            fit.free &= ~cloudy
            fit.constraints = self._constraints()
            reweight(fit.space, fit.constraints, fit.state, self._usable)
        return cloudy, touched

    def _linearise(self, pixels: Int64, forces: Float32 = NO_FORCES) -> None:
        fit, highest = self.fit, np.full(len(pixels), np.inf)
        accepted = fit.lineariser.renew(fit.model, pixels, fit.state[pixels], highest, forces)[1]
        fit.evaluations[pixels] += 1
        fit.give_up(pixels[~accepted])

    def _groups(self) -> Int64:
        pixels = self.problem.observations
        row, column = grid.locate(np.nan_to_num(pixels.lat), np.nan_to_num(pixels.lon))
        seen = np.isfinite(pixels.i)
        # The views must be the same ones, in the same order.
        pattern = (seen * np.arange(1, seen[0].size + 1).reshape(seen.shape[1:]) ** 2).sum((1, 2))
        angles = np.nansum(pixels.vza[:, 0] * np.linspace(0, 1, seen.shape[2]), 1) // _SHARED_DEG
        land = np.where(self._coast, -1 - np.arange(len(row)), pixels.land_fraction)
        edge = self.fit.rules.shared_cells
        keys = pixels.overpass, row // edge, column // edge, land, pattern, angles
        return np.unique(np.nan_to_num(np.column_stack(keys)), axis=0, return_inverse=True)[1].ravel()

    def responses(self) -> tuple[Float32, Float32]:
        """Linearise at the solution, and find how systematic errors and the prior move it: see `respond`."""
        fit, past, count = self.fit, self.problem.past, len(self.problem.places)
        forces = np.zeros((len(fit.state), past["forces"].shape[1], fit.space.width), np.float32)
        forces[count:] = filter.widened(fit.space, past["forces"])
        self._linearise(np.flatnonzero((self._usable & ~fit.failed)[:count]), forces)
        with self.seconds.timing("systematic errors"):
            self._usable &= ~fit.failed
            reweight(fit.space, fit.constraints, fit.state, self._usable)
            return forces, respond(fit, np.flatnonzero(self._usable), forces)

    def surfaces(self, responses: Float32, included: Mask) -> Surfaces:
        """The filter's state after the past and the ``included`` pixels."""
        with self.seconds.timing("surface filter"):
            included = np.pad(included, (0, len(self.problem.past)), constant_values=True)
            return filter.filter_surfaces(self.fit, self._places, responses, included & self.fit.free)

    def fill(self, variables: results.Variables, wanted: Int64, responses: Float32, pull: Float32) -> None:
        """Fill in the results of the ``wanted`` pixels, which have a row each."""
        fit, rows = self.fit, np.flatnonzero(self._usable[wanted])
        with self.seconds.timing("posterior"):
            smoother = Smoother(fit, np.flatnonzero(self._usable))
        for start in range(0, len(rows), _BATCH):
            pixels = wanted[some := rows[start : start + _BATCH]]
            with self.seconds.timing("posterior"):
                posterior = smoother.posterior(pixels)
            with self.seconds.timing("products"):
                found = results.with_errors(
                    fit, pixels, posterior, responses[pixels], pull[pixels], "covariance" in variables
                )
                found |= results.goodness(self.settings, fit, pixels, self.problem.observations.take(pixels))
                found |= {name: values[pixels] for name, values in self._evidence.items()}
                found["quality"] += Quality.SUSPECTED_CLOUD * self.cloudy[pixels]
                for name in found.keys() & variables.keys():
                    variables[name][some] = found[name]
