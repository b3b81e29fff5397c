"""Runs the forward model for a fit, fast or exact, and turns its results into normal equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64, Int64, Mask
from aerocomp_cloud.common.simd import LANES, aligned
from aerocomp_cloud.common.stopwatch import Stopwatch
from aerocomp_cloud.inversion.cost.misfit import Measurements, Residuals
from aerocomp_cloud.inversion.cost.normal_equations import (
    PANEL,
    RESIDUAL,
    Chain,
    Linearisation,
    Workspace,
    accumulate,
)
from aerocomp_cloud.inversion.state.slopes import AerosolSlopes
from aerocomp_cloud.inversion.state.space import StateSpace
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.dual import WIDTH
from aerocomp_cloud.transfer.fast.model import FastModel
from aerocomp_cloud.transfer.layout import Light, Scenes
from aerocomp_cloud.transfer.model import ForwardModel

_BATCH, _KERNEL_BATCH = 512, 16  # pixels in a call of NumPy, and those whose Jacobians stay in the cache
NO_FORCES = np.empty((0, 0, 0), np.float32)


class Source(NamedTuple):
    """One standard deviation of a systematic error in the measurements or the forward model."""

    name: str
    sigma: Float64
    """By band."""
    column: int
    """The derivative or the pattern in `Light.jacobian` that it multiplies."""


@dataclass(frozen=True)
class Physics:
    """The forward models of one recipe and instrument."""

    space: StateSpace
    slopes: AerosolSlopes
    exact: ForwardModel
    fast: FastModel | None
    sources: Sequence[Source]

    @property
    def precision(self) -> type:
        """Of the normal equations."""
        return np.float32 if self.fast else np.float64


class Lineariser:
    """The forward model of some pixels: the network plus a correction, or else the exact solver."""

    def __init__(
        self, physics: Physics, scenes: Scenes, measurements: Measurements, seconds: Stopwatch
    ) -> None:
        self.physics, self.scenes, self.measurements, self.seconds = physics, scenes, measurements, seconds
        self.fitted = np.zeros_like(measurements.values)
        """I, Q and U at each pixel's linearisation."""
        self._correction, (count, _, views, _) = np.zeros_like(self.fitted), self.fitted.shape
        self.is_exact = ~physics.fast.suits(scenes) if physics.fast else np.ones(count, bool)
        self._outside = np.zeros(count, bool)
        self._memory = physics.fast.memory(views) if physics.fast else None
        self._mu_view = scenes.geometry[:, :, layout.MU_VIEW].copy()

    def renew(
        self, model: Linearisation, pixels: Int64, state: Float64, limit: Float64, forces: Float32 = NO_FORCES
    ) -> tuple[Float64, Mask]:
        """The pixels' costs at a ``state``, and whether each was below its ``limit``, and so linearised.

        ``forces`` (pixel, source, unknown) are filled in for those.
        """
        costs, accepted = limit.copy(), np.empty(len(pixels), bool)
        for is_exact in (False, True):
            chosen = np.flatnonzero(self.is_exact[pixels] == is_exact)
            for start in range(0, len(chosen), _BATCH):
                part = chosen[start : start + _BATCH]
                found = self._renew(model, pixels[part], state[part], costs[part], forces)
                costs[part], accepted[part] = found
        model.state[pixels[accepted]] = state[accepted]
        return costs, accepted

    def _renew(
        self, model: Linearisation, pixels: Int64, state: Float64, costs: Float64, forces: Float32
    ) -> tuple[Float64, Mask]:
        physics, space, scenes, seconds = self.physics, self.physics.space, self.scenes, self.seconds
        with seconds.timing("composition"):
            surface, surface_slopes = space.surface_parameters(state)
            chain = self._chain(surface_slopes, physics.sources if forces.size else ())
            lanes = physics.slopes.lanes if forces.size else space.aerosol.stop - space.aerosol.start
            variables, duals = physics.slopes.variables(state), physics.slopes.allocate(_KERNEL_BATCH, lanes)
            light, work = self._room(layout.FIRST_LANE + WIDTH * duals.shape[2], int(chain.target.max()))
        accepted = np.empty(len(pixels), bool)
        for start in range(0, len(pixels), _KERNEL_BATCH):
            part = slice(start, start + _KERNEL_BATCH)
            own, sloped = pixels[part], chain._replace(slope=chain.slope[part])
            with seconds.timing("composition"):
                physics.slopes.fill(variables[part], duals)
            with seconds.timing("radiative transfer"):
                if physics.fast and self._memory and not self.is_exact[own[0]]:
                    inputs = physics.fast.illuminate(scenes, own, surface[part], duals, self._memory, light)
                    self._outside[own] = physics.fast.is_outside(inputs)
                    light.stokes[: len(own)] += self._correction[own]
                else:
                    parameters = space.forward_parameters(state[part])
                    physics.exact.illuminate(scenes.take(own), parameters, duals, light)
            with seconds.timing("normal equations"):
                given = self.measurements, model, own, light, sloped
                accumulate(*given, work, costs[part], accepted[part], forces)
                self.fitted[own[accepted[part]]] = light.stokes[: len(own)][accepted[part]]
        return costs, accepted

    def _chain(self, surface_slopes: Float64, sources: Sequence[Source]) -> Chain:
        space, (pixels, bands, _) = self.physics.space, surface_slopes.shape
        extra = [Source("residual", np.ones(bands), RESIDUAL), *sources]
        sigmas = np.tile(np.array([one.sigma for one in extra]).T, (pixels, 1, 1))
        beyond = np.tile(space.width + np.arange(len(extra)), (bands, 1))
        return Chain(
            (space.aerosol.start, space.aerosol.stop),
            np.array([*space.surface_parameter, *(one.column for one in extra)]),
            np.hstack([space.surface_unknown, beyond]).copy("C"),
            np.concatenate([surface_slopes, sigmas], -1).astype(np.float32, order="C"),
        )

    def _room(self, columns: int, last_target: int) -> tuple[Light, Workspace]:
        (_, bands, views, _), precision = self.fitted.shape, self.physics.precision
        shape, width = (_KERNEL_BATCH, bands, views, 3), (last_target // LANES + 1) * LANES + PANEL
        groups = (bands + 1, views), (2 * bands * views,), (bands + 2,), (2, bands + 2)
        residuals = Residuals(*map(np.zeros, groups))
        rows, normal = (aligned(count, width, dtype=precision) for count in (3 * bands * views, width))
        loadings, rounding = np.zeros((bands, views)), 8 * float(np.finfo(precision).eps)
        work = Workspace(self._mu_view, residuals, aligned(columns), rows, loadings, normal, rounding)
        return Light(np.zeros(shape), aligned(*shape, columns)), work

    def leave_network(self, pixels: Mask) -> Mask:
        """Those of the pixels that are beyond the network's training take the exact solver from now on."""
        leaving = pixels & self._outside & ~self.is_exact
        self.is_exact |= leaving
        return leaving

    def correct(self, model: Linearisation, pixels: Mask, groups: Int64) -> None:
        """Add what the network lacks of the exact radiances, as one pixel of each group last found it."""
        members = np.flatnonzero(pixels & ~self.is_exact & ~self._outside)
        order = members[np.argsort(groups[members], kind="stable")]
        _, first, group, sizes = np.unique(
            groups[order], return_index=True, return_inverse=True, return_counts=True
        )
        leaders = order[first + sizes // 2]
        with self.seconds.timing("exact corrections"):
            parameters = self.physics.space.forward_parameters(model.state[leaders])
            exact = self.physics.exact.radiances(self.scenes.take(leaders), parameters)
            lacking = exact - self.fitted[leaders] + self._correction[leaders]
            self._correction[order] = np.nan_to_num(lacking)[group]
