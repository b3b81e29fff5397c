"""The retrieval: observations in, per-pixel results out."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64, Mask
from aerocomp_cloud.common.blas import one_blas_thread
from aerocomp_cloud.common.observations import Instrument, Observations
from aerocomp_cloud.common.stopwatch import Stopwatch
from aerocomp_cloud.inversion.cost.function import Cost
from aerocomp_cloud.inversion.cost.linearise import Lineariser, Physics
from aerocomp_cloud.inversion.cost.links import places_of
from aerocomp_cloud.inversion.cost.misfit import Measurements
from aerocomp_cloud.inversion.errors.filter import Surfaces, background_term, surface_type
from aerocomp_cloud.inversion.errors.systematic import source_count, systematic_sources, uncertain_variables
from aerocomp_cloud.inversion.procedure import Inversion, Problem
from aerocomp_cloud.inversion.products.results import Variables, failed_results
from aerocomp_cloud.inversion.products.variables import state_names
from aerocomp_cloud.inversion.roles import Roles
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.inversion.solver.fit import Rules
from aerocomp_cloud.inversion.state.ground_kind import suit_priors
from aerocomp_cloud.inversion.state.guess import first_guess, rough_reflectance
from aerocomp_cloud.inversion.state.prior_maps import PriorMap
from aerocomp_cloud.inversion.state.sea_salt import follow_wind, marine_share, salt_place
from aerocomp_cloud.inversion.state.slopes import AerosolSlopes
from aerocomp_cloud.inversion.state.space import StateSpace
from aerocomp_cloud.transfer.fast.model import TRAINED_ON, FastModel, shipped_weights
from aerocomp_cloud.transfer.geometry import air_depth
from aerocomp_cloud.transfer.layout import Scenes
from aerocomp_cloud.transfer.model import ForwardModel
from aerocomp_cloud.transfer.particles import tabulate_each

# For radiances that are smooth in the state: they jump by about this much where the solver adds an order.
_SMOOTH_TOLERANCE = 2e-6
# Bands share a view's error only if they look within this many degrees of each other.
_SAME_VIEW_DEG = 3.0


@dataclass(frozen=True)
class Solution:
    state: Float32
    """(pixel, unknown); NaN for a pixel that failed."""
    variables: Variables
    """Of the wanted pixels."""
    seconds: dict[str, float]
    """CPU time by phase."""
    evaluations: int
    """Runs of the forward model with Jacobians, over all pixels."""
    exact_pixels: int
    """Those of the wanted ones that took the exact solver."""
    surfaces: Surfaces


class Retrieval:
    """The tables for one recipe and instrument. Using them is thread-safe."""

    rules = Rules()

    @one_blas_thread()
    def __init__(self, settings: RetrievalSettings, instrument: Instrument) -> None:
        self.settings, self.instrument = settings.resolved(), instrument
        self.space = space = StateSpace(self.settings, instrument.wavelengths_nm)
        transfer, is_fast = settings.transfer, settings.transfer.method == "fast"
        terms = list(dict.fromkeys([transfer.streams, *[TRAINED_ON.streams] * is_fast]))
        tables, angles = tabulate_each(space.composition.particles, instrument.wavelengths_nm, terms)
        self.forward = ForwardModel(tables[0], angles, settings.surface, transfer)
        self._smooth = self.forward.with_tolerance(min(transfer.tolerance, _SMOOTH_TOLERANCE))
        self.physics = Physics(
            space,
            AerosolSlopes(space, list(uncertain_variables(space))),
            self.forward,
            FastModel(self.forward, tables[-1], settings.surface, shipped_weights()) if is_fast else None,
            systematic_sources(settings, space),
        )
        self.surface_type = surface_type(space, source_count(space, self.physics.sources))
        assumed = settings.inversion.noise.applied_to(instrument)
        sigma = np.column_stack([assumed.noise_intensity, *[assumed.noise_polarisation] * 2])
        self._precision = 1 / np.where(sigma > 0, sigma, np.inf)
        self._prior_maps: Mapping[str, PriorMap] = {}

    def with_priors(self, maps: Mapping[str, PriorMap]) -> Self:
        """With the maps of the settings' `prior_files`, which this layer cannot read itself."""
        other = copy(self)
        other._prior_maps = maps
        return other

    @one_blas_thread()
    def solve(
        self,
        observations: Observations,
        start: Float32 | None = None,
        roles: Roles | None = None,
        past: Surfaces | None = None,
        diagnostics: bool = False,
    ) -> Solution:
        """Invert pixels jointly, after the overpasses that the ``past`` sums up.

        Elements of ``start`` that are NaN begin from the first guess. ``diagnostics`` adds the ``covariance``
        and ``averaging_kernel`` of the `aerosol_names`, in their own units.
        """
        count, surfaces = len(observations), np.zeros(0, self.surface_type)
        wanted, held, filtered = roles or Roles(np.ones(count, bool), np.zeros(count, bool))
        variables = failed_results(self.settings, self.space, int(wanted.sum()), diagnostics)
        if count == 0:
            return Solution(variables["state"], variables, {}, 0, 0, surfaces)
        inversion = self.inversion(observations, start, held, past)
        inversion.minimise()
        fit, (responses, pull) = inversion.fit, inversion.responses()
        if filtered is not None:
            surfaces = inversion.surfaces(responses, filtered)
        inversion.fill(variables, np.flatnonzero(wanted), responses, pull)
        sound = inversion.problem.usable & ~fit.failed[:count]
        state = np.where(sound[:, None], fit.state[:count, self.space.used], np.nan).astype(np.float32)
        exact = int((fit.lineariser.is_exact & wanted & sound).sum())
        return Solution(state, variables, dict(fit.seconds), int(fit.evaluations.sum()), exact, surfaces)

    def inversion(
        self,
        observations: Observations,
        start: Float32 | None = None,
        held: Mask | None = None,
        past: Surfaces | None = None,
    ) -> Inversion:
        """At its first guess."""
        seconds, space = Stopwatch(), self.space
        with seconds.timing("preparation"):
            scenes, measurements = self._scenes(observations), self._measurements(observations)
            reflectance = rough_reflectance(scenes, measurements.values[..., 0])
            prior, steadiness = self._priors(observations, reflectance)
            state = first_guess(space, prior, reflectance, scenes.land_fraction)
            if start is not None:
                state[:, space.used] = np.where(np.isnan(start), state[:, space.used], start)
            placed = observations.lat + observations.lon + scenes.land_fraction + scenes.air_depth[:, 0]
            usable = np.isfinite(placed) & np.isfinite(measurements.values).any((1, 2, 3))
            state[~usable] = space.prior
            problem = Problem(
                observations,
                Lineariser(self.physics, scenes, measurements, seconds),
                places_of(observations, steadiness),
                prior,
                state,
                usable,
                np.zeros_like(usable) if held is None else held,
                np.zeros(0, self.surface_type) if past is None else past,
            )
        return Inversion(problem, self.settings, self.rules)

    def cost(self, inversion: Inversion) -> Cost:
        """What an inversion now minimises, with the exact solver."""
        lineariser, space = inversion.fit.lineariser, self.space

        def forward(state: Float64) -> tuple[Float64, Float64]:
            stokes, slopes = self._smooth.linearise(lineariser.scenes, space.forward_parameters(state))
            return stokes, slopes @ space.chain_matrix(state)[:, :, None]

        background = partial(background_term, space, inversion.problem.past)
        return Cost(space, lineariser.measurements, inversion.fit.constraints, forward, background)

    def assumptions(self, observations: Observations) -> tuple[Float64, Measurements]:
        """What `solve` takes as given: each pixel's prior, laid out as a stored state, and the errors."""
        measurements = self._measurements(observations)
        reflectance = rough_reflectance(self._scenes(observations), measurements.values[..., 0])
        return self._priors(observations, reflectance)[0][:, self.space.used], measurements

    def _priors(self, observations: Observations, reflectance: Float64) -> tuple[Float64, Float64]:
        """Each pixel's prior, and the steadiness of its land."""
        space, inversion = self.space, self.settings.inversion
        prior, steadiness = np.tile(space.prior, (len(observations), 1)), np.ones(len(observations))
        if inversion.priors == "measured":
            given = {name for name, change in inversion.parameters.items() if isinstance(change.prior, float)}
            steadiness = suit_priors(space, reflectance, observations.land_fraction < 1, given, prior)
        for name, one in self._prior_maps.items():
            values, built_in = one.at(observations), prior.copy()
            space.assign(prior, name, values[:, None])
            prior[np.isnan(values)] = built_in[np.isnan(values)]
        if place := salt_place(self.settings, space):
            prior[:, place] += np.log(marine_share(observations))[:, None]
            follow_wind(space, place, prior, np.tile(space.prior, (len(prior), 1)), prior)
        return prior, steadiness

    def model(self, observations: Observations, state: Float32 | Float64) -> tuple[Float64, Float64, Float64]:
        """Modelled I, Q and U, as the uncorrected instrument reads them. NaN where it has none."""
        whole, failed = self._finite(state)
        stokes = self._smooth.radiances(self._scenes(observations), self.space.forward_parameters(whole))
        stokes[failed] = np.nan
        stokes = self.settings.calibration.as_read(stokes, observations)
        measured = (observations.i, observations.q, observations.u)
        i, q, u = (np.where(np.isnan(one), np.nan, stokes[..., place]) for place, one in enumerate(measured))
        return i, q, u

    def jacobians(self, observations: Observations, state: Float32 | Float64) -> Float32:
        """(pixel, band, view, IQU, unknown): slopes of `model` by the unknowns in their own units."""
        space, (whole, failed) = self.space, self._finite(state)
        by_parameter = self._smooth.linearise(self._scenes(observations), space.forward_parameters(whole))[1]
        chain = space.chain_matrix(whole) / space.slopes(whole)[:, None, None]
        found = by_parameter @ chain[:, :, None, :, space.used].astype(np.float32)
        measured = np.stack([observations.i, observations.q, observations.u], -1)
        found /= self.settings.calibration.factors(observations)[..., None, None]
        found[np.isnan(measured) | failed[:, None, None, None]] = np.nan
        return found

    @cached_property
    def aerosol_names(self) -> list[str]:
        """The elements of the state that describe the aerosol."""
        names = np.array(state_names(self.settings, self.instrument))
        return names[self.space.domains["aerosol"][self.space.used]].tolist()

    def padded(self, state: Float32 | Float64) -> Float64:
        """A stored state in the layout of `StateSpace`."""
        whole = np.tile(self.space.prior, (len(state), 1))
        whole[:, self.space.used] = state
        return whole

    def _finite(self, state: Float32 | Float64) -> tuple[Float64, Mask]:
        """`padded`, with the prior for the pixels that failed, and those."""
        failed = ~np.all(np.isfinite(state), 1)
        return np.where(failed[:, None], self.space.prior, self.padded(state)), failed

    def _scenes(self, pixels: Observations) -> Scenes:
        angles = np.where(np.isnan(pixels.i), np.nan, pixels.sza), pixels.vza, pixels.raa
        depth = air_depth(self.instrument.wavelengths_nm, pixels.pressure)
        return self.forward.scenes(angles, np.isfinite(pixels.q).any(-1), depth, pixels.land_fraction)

    def _measurements(self, observations: Observations) -> Measurements:
        seen = (observations.i > 0) & (observations.i < np.inf) & np.isfinite(observations.raa)
        for zenith in (observations.sza, observations.vza):
            seen &= (zenith >= 0) & (zenith < 90)
        observations = self.settings.calibration.corrected(observations)
        intensity = np.where(seen, observations.i, np.nan)
        both = np.where(np.isfinite(observations.q) & np.isfinite(observations.u), intensity, np.nan)
        values = np.stack([intensity, observations.q / both, observations.u / both], -1, dtype=np.float32)
        noise, zenith = self.settings.inversion.noise, np.where(seen, observations.vza, np.nan)
        apart = (np.fmax.reduce(zenith, 1) - np.fmin.reduce(zenith, 1) > _SAME_VIEW_DEG).any(1)
        sharing = np.where(apart, 0, np.sqrt(noise.shared / (1 - noise.shared)))
        return Measurements(values, self._precision, sharing, noise.outlier)
