"""The forward model: from each band's physical parameters to Stokes vectors and their Jacobians."""

from collections.abc import Collection
from copy import copy

import numpy as np
from numpy.typing import ArrayLike

from aerocomp_cloud.common.arrays import Float32, Float64, Floating
from aerocomp_cloud.transfer import layout, solver
from aerocomp_cloud.transfer.geometry import view_geometry
from aerocomp_cloud.transfer.layout import Light, ParticleTable, Scenes
from aerocomp_cloud.transfer.particles import bin_depths
from aerocomp_cloud.transfer.quadrature import build_quadrature
from aerocomp_cloud.transfer.scratch import Scratch, allocate
from aerocomp_cloud.transfer.settings import SurfaceSettings, TransferSettings
from aerocomp_cloud.transfer.surface_table import tabulate_surface


class ForwardModel:
    """Parameters have shape (pixel, band, parameter), in the order of `layout`. Radiances are pi L / E0.

    ``particles`` and ``angles_deg`` come from `particles.tabulate`, with as many terms as streams.
    """

    def __init__(
        self,
        particles: ParticleTable,
        angles_deg: Float64,
        surface: SurfaceSettings,
        transfer: TransferSettings,
    ) -> None:
        self._angles, self._surface, self._curved = angles_deg, surface, transfer.curvature
        self._quadrature = build_quadrature(transfer)
        ground = tabulate_surface(surface, transfer.streams // 2, len(self._quadrature.project))
        self.tables = (particles, self._quadrature, ground)
        self.first_volume = layout.REAL + layout.PER_MODE * particles.ranges.shape[1]
        self.parameter_count = self.first_volume + int(particles.slot_bin.max()) + 1
        self.wanted = self._wanted(range(self.parameter_count))
        # Only the default streams and layers get a solver of their own.
        own, default = ((one.streams, one.layers) for one in (transfer, TransferSettings()))
        self._compiled_sizes = own if own == default else (0, 0)

    def with_tolerance(self, tolerance: float) -> "ForwardModel":
        """The same tables, with another `TransferSettings.tolerance`."""
        other = copy(self)
        other.tables = (self.tables[0], self._quadrature._replace(tolerance=tolerance), self.tables[2])
        return other

    def scenes(
        self,
        angles: tuple[Floating, Floating, Floating],
        polarised: ArrayLike,
        air_depth: Float64,
        land_fraction: ArrayLike,
    ) -> Scenes:
        """Prepare pixels from (sza, vza, raa) in degrees, each (pixel, band, view) and NaN where missing."""
        sza, vza, raa = angles
        present = (sza >= 0) & (sza < 90) & (vza >= 0) & (vza <= 180) & (vza != 90) & np.isfinite(raa)
        views = np.where(present, np.arange(1, present.shape[2] + 1), 0).max(-1, initial=0)
        sza, vza, raa = (np.where(present, one, 0) for one in angles)
        # A gap among the views gets the mean sun, so that it does not move the mean.
        mean_sun = sza.sum(-1, keepdims=True) / np.maximum(present.sum(-1, keepdims=True), 1)
        sza = np.where(present, sza, mean_sun.astype(sza.dtype))
        return Scenes(
            view_geometry(sza, vza, raa, self._angles, self._surface, self._curved),
            views.astype(np.int64),
            np.broadcast_to(polarised, views.shape).astype(bool, order="C"),
            np.broadcast_to(air_depth, views.shape).astype(np.float64, order="C"),
            np.broadcast_to(land_fraction, views.shape[:1]).astype(np.float64, order="C"),
        )

    def radiances(self, scenes: Scenes, parameters: Float64) -> Float64:
        """(pixel, band, view, IQU). Views past a band's last, and Q and U of unpolarised bands, are 0."""
        stokes = np.zeros((*scenes.views.shape, scenes.geometry.shape[3], 3))
        solve = solver.radiances(*self._compiled_sizes)
        solve(self.tables, scenes, self._checked(scenes, parameters), self._scratch(scenes), stokes)
        return stokes

    def linearise(
        self, scenes: Scenes, parameters: Float64, wanted: Collection[int] | None = None
    ) -> solver.Linearised:
        """The radiances, and their derivatives by the ``wanted`` parameters, along an axis of all of them."""
        chosen = self.wanted if wanted is None else self._wanted(wanted)
        shape = (*scenes.views.shape, scenes.geometry.shape[3], 3)
        out = np.zeros(shape), np.zeros((*shape, self.parameter_count), np.float32)
        solve = solver.radiances_and_jacobians(*self._compiled_sizes)
        solve(self.tables, scenes, self._checked(scenes, parameters), chosen, self._scratch(scenes), out)
        return out

    def illuminate(self, scenes: Scenes, parameters: Float64, slopes: Float32, out: Light) -> None:
        """Fill the first rows of ``out``, given the aerosol's ``slopes`` as `Light` describes them."""
        (stokes, jacobian), count = self.linearise(scenes, parameters), len(parameters)
        by_turn = slopes[:count, ..., 1:].swapaxes(2, 3)
        by_lane = by_turn.reshape(*parameters.shape[:2], 1, slopes.shape[3], -1)
        out.stokes[:count], lanes = stokes, slice(layout.FIRST_LANE, layout.FIRST_LANE + by_lane.shape[-1])
        out.jacobian[:count, ..., : layout.AEROSOL] = jacobian[..., : layout.AEROSOL]
        out.jacobian[:count, ..., lanes] = jacobian[..., layout.AEROSOL :] @ by_lane

    def optical_depths(self, parameters: Float64) -> Float64:
        """Extinction and scattering optical depth of each size bin: (pixel, band, 2, bin)."""
        return self.bin_rows(parameters, (layout.EXTINCTION, layout.SCATTERING))

    def bin_rows(self, parameters: Float64, rows: ArrayLike) -> Float64:
        """Rows of the particle table, times each size bin's volume: (pixel, band, row, bin)."""
        return bin_depths(self.tables[0], parameters, rows)

    def _scratch(self, scenes: Scenes) -> Scratch:
        views, modes = scenes.geometry.shape[3], self.tables[0].ranges.shape[1]
        return allocate(self._quadrature, views, self.parameter_count, modes)

    def _checked(self, scenes: Scenes, parameters: Float64) -> Float64:
        """The kernels check no bounds, so shapes are checked here."""
        expected = (len(scenes.views), len(self.tables[0].rows), self.parameter_count)
        if parameters.shape != expected or scenes.views.shape != expected[:2]:
            raise ValueError(f"parameters of shape {parameters.shape} do not suit {expected}")
        return np.ascontiguousarray(parameters, np.float64)

    def _wanted(self, wanted: Collection[int]) -> solver.Wanted:
        """Of the ``wanted`` parameters, those that act on each kind of band."""
        kinds = 2 * solver.POLARISED
        found = solver.Wanted(np.zeros((kinds, self.parameter_count), int), *np.zeros((2, kinds), int))
        for kind in range(kinds):
            whole, beam_only = ([one for one in part if one in wanted] for part in self._acting(kind))
            found.whole[kind], found.total[kind] = len(whole), len(whole + beam_only)
            found.places[kind, : found.total[kind]] = whole + beam_only
        return found

    def _acting(self, kind: int) -> tuple[list[int], list[int]]:
        """The parameters that act on a kind of band: on all light, and on the direct beam alone."""
        whole = list(range(layout.CLOUD, self.parameter_count))
        if not (kind & solver.HAS_LAND and kind & solver.HAS_SEA):
            whole.remove(layout.MORE_LAND)
        beam_only = list(range(layout.FORM, layout.BPDF)) if kind & solver.HAS_LAND else []
        for part, model in enumerate(self._surface.models):
            present = kind & (solver.HAS_SEA if part == layout.SEA_PART else solver.HAS_LAND)
            if present and (kind & solver.POLARISED or self._surface.gloss or part != layout.BPDF_PART):
                for own in range(len(model.unknowns(()))):
                    place = layout.SURFACE_PARAMETERS[part] + own
                    (beam_only if own in model.beam_only else whole).append(place)
        return whole, beam_only
