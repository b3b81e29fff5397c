"""The direct radiative effect of retrieved pixels."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64
from aerocomp_cloud.common.blas import one_blas_thread
from aerocomp_cloud.common.observations import Instrument, standard_pressure
from aerocomp_cloud.effects import cases
from aerocomp_cloud.effects.aerosol import BroadbandAerosol, ModeOptics
from aerocomp_cloud.effects.errors import Columns, ErrorModel
from aerocomp_cloud.effects.gases import column_depths
from aerocomp_cloud.effects.particles import WAVELENGTHS_NM
from aerocomp_cloud.effects.solver import NODES, fluxes
from aerocomp_cloud.effects.spectrum import sunlight, to_terms
from aerocomp_cloud.effects.sunshine import suns
from aerocomp_cloud.effects.surface import Albedos
from aerocomp_cloud.effects.variables import LEVELS, declare_effects
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.inversion.state.modes import GRAIN_PEAK, ZERO
from aerocomp_cloud.inversion.state.space import StateSpace
from aerocomp_cloud.readers.ancillary.climatology import load_field
from aerocomp_cloud.readers.ancillary.heights import ground_height, water_level
from aerocomp_cloud.readers.satellite.model import blank

_BATCH = 256


class Effects:
    """The tables for one recipe, which was fitted at some rising bands."""

    @one_blas_thread()
    def __init__(self, settings: RetrievalSettings, bands_nm: tuple[float, ...]) -> None:
        self._space, self._names = StateSpace(settings, bands_nm), list(declare_effects(settings.aerosol))
        self._aerosol = BroadbandAerosol(settings.aerosol, bands_nm)
        self._albedos = Albedos(settings.surface, bands_nm)
        self._errors, self._to_terms = ErrorModel(settings.aerosol, bands_nm), to_terms(WAVELENGTHS_NM)
        has_peak = np.array([one.surface != ZERO for one in self._space.composition.variables.values()])
        self._peak_sigmas = has_peak * self._space.uncertain.get(GRAIN_PEAK, 0.0)
        self.inputs = self._errors.inputs
        """The L2 variables that it reads, beside time, lat, lon, land_fraction and state."""

    @one_blas_thread()
    def of_pixels(self, pixels: Columns) -> dict[str, Float32]:
        """Every variable of `declare_effects`, in W m-2, and NaN for a pixel without a result."""
        found = {name: np.full(len(pixels["lat"]), np.nan, np.float32) for name in self._names}
        placed = np.isfinite(pixels["lat"] + pixels["lon"] + pixels["land_fraction"])
        known = np.flatnonzero(np.isfinite(pixels["state"]).all(1) & placed & ~np.isnat(pixels["time"]))
        for first in range(0, len(known), _BATCH):
            rows = known[first : first + _BATCH]
            for name, values in self._batch({name: one[rows] for name, one in pixels.items()}).items():
                found[name][rows] = values
        return found

    def _batch(self, pixels: Columns) -> dict[str, Float64]:
        state = np.tile(self._space.prior, (len(pixels["lat"]), 1))
        state[:, self._space.used] = pixels["state"]
        modes = self._aerosol.modes(self._space.values(state), pixels["angstrom_exponent"])
        net = self._net_fluxes(pixels, state, modes)
        whole, parts = net[cases.RETRIEVED] - net[cases.CLEAN], net[cases.RETRIEVED] - net[cases.WITHOUT :]
        parts = np.concatenate([parts, [whole - parts.sum(0)]])
        peak = self._peak_sigmas @ [one.rows[:, 1, cases.GREEN] for one in modes]
        errors = self._errors.errors(pixels, net, parts, _shares(modes), peak)
        kinds = {"": (whole, parts)} | {f"_{kind}": one for kind, one in errors.items()}
        found = {}
        for end, (of_all, of_parts) in kinds.items():
            for place, level in enumerate(LEVELS):
                found[f"dre_{level}{end}"], found[f"dre_{level}_daily{end}"] = of_all[:, place]
                for name, one in zip([*self._aerosol.species, "remainder"], of_parts, strict=True):
                    found[f"dre_{level}_daily_{name}{end}"] = one[1, place]
        return found

    def _net_fluxes(self, pixels: Columns, state: Float64, modes: list[ModeOptics]) -> Float64:
        """(case, overpass or day, level, pixel), downward."""
        mu, weights = suns(pixels["time"], pixels["lat"], pixels["lon"])
        rows, shares = cases.aerosol_cases(modes, self._aerosol.beyond)
        by_term = rows.reshape(-1, rows.shape[-1]) @ self._to_terms.astype(np.float32)
        directions = np.column_stack([np.tile(NODES, (len(mu), 1)), mu])
        surface = self._space.surface_parameters(state)[0]
        albedo, land = self._albedos.by_term(surface, pixels["land_fraction"].astype(float), directions)
        albedos = cases.albedo_cases(albedo, land, self._albedos.beyond, rows.shape[1])
        found = fluxes(_air(pixels), by_term.reshape(*rows.shape[:-1], -1), shares, albedos, mu)
        return np.einsum("pcsl,pts->ctlp", found @ sunlight(), weights)


def _shares(modes: list[ModeOptics]) -> Float64:
    """(species, pixel): the part in the scattering or in the absorption at 550 nm, whichever is larger."""
    extinction, scattering = np.array([one.rows[:, :2, cases.GREEN] for one in modes]).transpose(2, 0, 1)

    def weighted(depth: Float64, shares: list[Float64]) -> Float64:
        return np.einsum("mp,mps->sp", depth, shares) / np.maximum(depth.sum(0), 1e-30)

    of_absorption = [one.absorption_shares[..., cases.GREEN] for one in modes]
    return np.maximum(
        weighted(scattering, [one.volume_shares for one in modes]),
        weighted(np.maximum(extinction - scattering, 0), of_absorption),
    )


def _air(pixels: Columns) -> tuple[Float64, Float64]:
    """L2 keeps neither height nor gases, so these are the built-in maps' and climatologies'."""
    time, lat, lon, land = (pixels[name] for name in ("time", "lat", "lon", "land_fraction"))
    altitude = np.where(land > 0, ground_height(lat, lon), np.nan_to_num(water_level(lat, lon, land)))
    places = blank(Instrument("", (), (), (), ()), len(lat), 0)
    places = replace(places, time=time, lat=lat, lon=lon, altitude=altitude)
    vapour, ozone = (load_field(name, None)(places) for name in ("water_vapour", "ozone"))
    return column_depths(standard_pressure(altitude).astype(float), vapour, ozone)


@lru_cache(maxsize=2)
def ready_effects(settings: str, bands_nm: tuple[float, ...]) -> Effects:
    """For `RetrievalSettings` that are given as JSON. Each process builds the tables once."""
    return Effects(RetrievalSettings.model_validate_json(settings), bands_nm)
