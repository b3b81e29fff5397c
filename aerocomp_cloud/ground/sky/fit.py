"""The fit of one scan: Li et al. (2019), Eqs. 1 to 8, with the ground and the calibration loosely known."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.special import expit

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.ground.sky import surface
from aerocomp_cloud.ground.sky.forward import SkyModel
from aerocomp_cloud.ground.sky.screening import Screened
from aerocomp_cloud.inversion.settings import (
    AerosolSettings,
    InversionSettings,
    ParameterSettings,
    RetrievalSettings,
    SizeBin,
)
from aerocomp_cloud.inversion.state.space import StateSpace
from aerocomp_cloud.readers.photometer.aeronet import RADII_UM, WAVELENGTHS_NM
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.particles import tabulate
from aerocomp_cloud.transfer.settings import TransferSettings

# The paper gives only their numbers. The fine ones lie at AERONET's first ten radii.
_TAIL_FROM_UM = 0.4  # larger fine bins are made of what the coarse mode is
SIZE_BINS = (
    *(
        SizeBin(radius_um=round(radius, 3), ln_sigma=0.16, coarse_tail=radius > _TAIL_FROM_UM)
        for radius in RADII_UM[:10].tolist()
    ),
    *(SizeBin(radius_um=round(radius, 2), ln_sigma=0.13) for radius in np.geomspace(0.73, 15, 15)),
)
# Near the sun all Fourier terms add up, so the tolerance must not end their series early.
TRANSFER = TransferSettings(streams=32, layers=8, fourier_terms=32, polarised_terms=4, tolerance=1e-7)
# Standard deviations: of AOD, of ln(radiance) in each view, and of each band's calibration.
AOD_ERROR, RADIANCE_ERROR, CALIBRATION_ERROR = 0.01, 0.05, 0.02

# A band's 25 views share the model's errors, and would outvote its one AOD. So that counts 16 times.
_AOD_WEIGHT = 4
_OUTLIER = 2.5  # standard deviations, beyond which a view counts less and less
_MOST_EVALUATIONS = 40
_GROUND = slice(layout.BRDF, layout.BRDF + 3)
_STEP = 1e-2  # long, because optical depths come from a table in single precision
# Median radius (um) and ln sigma of two modes, of equal height, whose sum is the prior's shape.
_PRIOR_MODES = {"fine": (0.16, 0.5), "coarse": (2.6, 0.7)}
# A scan ends at 150 degrees from the sun, and so says little about compactness. It does measure absorption.
_AEROSOL = {
    "size_bins": SIZE_BINS,
    "nonspherical": "insoluble",
    "free_shape": False,
    "free_infrared_absorption": True,
}
_CONSTRAINTS = {
    "volume_fine": ParameterSettings(prior=50, sigma=2),
    "volume_coarse": ParameterSettings(prior=100, sigma=2),
    "size_ratio_fine": ParameterSettings(sigma=1, smoothness_sigma=0.4),
    "size_ratio_coarse": ParameterSettings(sigma=0.7, smoothness_sigma=0.25),
}


@dataclass(frozen=True)
class Measurement:
    """One scan, free of gas absorption. Arrays are by band; a missing AOD is NaN."""

    sky: Screened
    sza: Float64
    aod: Float64
    air_depth: Float64
    albedo: Float64


@dataclass(frozen=True)
class Fit:
    state: Float64
    covariance: Float64
    """Of the aerosol's unknowns."""
    systematic: Float64
    """The part of it that all scans share: everything but the scatter of the views."""
    residual: float
    """RMS of modelled / measured radiance - 1, with the calibration as given."""
    residual_aod: float
    """RMS difference."""
    converged: bool


def settings_for(aerosol: AerosolSettings) -> RetrievalSettings:
    """The sky method's settings, with the materials of ``aerosol`` and its own sizes and shapes."""
    paper = {"components": "hydrated"} if aerosol.components == "species" else {}
    return RetrievalSettings(
        aerosol=aerosol.model_copy(update=_AEROSOL | paper),
        transfer=TRANSFER,
        inversion=InversionSettings(parameters=_CONSTRAINTS, clouds=False),
    ).resolved()


class SkyRetrieval:
    """The tables for one set of components, which take a few seconds to build."""

    def __init__(self, settings: RetrievalSettings) -> None:
        self.settings, aerosol, bands = settings, settings.aerosol, tuple(WAVELENGTHS_NM.tolist())
        self.space = space = StateSpace(settings, bands)
        radii = np.array([one.radius_um for one in SIZE_BINS])
        shape = sum(
            np.exp(-0.5 * (np.log(radii / radius) / width) ** 2) for radius, width in _PRIOR_MODES.values()
        )
        for sizes in _PRIOR_MODES:
            ln_ratios = np.diff(np.log(shape)[aerosol.bins_of(sizes)])
            space.assign(space.prior[None], f"size_ratio_{sizes}", expit(ln_ratios))
        self.model = SkyModel(*tabulate(space.composition.particles, bands, TRANSFER.streams), TRANSFER)
        # The fit's unknowns are departures from the prior in its standard deviations, without correlation.
        self.spread = np.linalg.cholesky(np.linalg.inv(space.prior_precision[space.aerosol, space.aerosol]))

    def states(self, departures: Float64) -> Float64:
        states = np.tile(self.space.prior, (len(departures), 1))
        states[:, self.space.aerosol] += departures @ self.spread.T
        return states

    def over_black_ground(self, states: Float64) -> Float64:
        """The forward model's parameters for the states' aerosol alone."""
        parameters = self.space.forward_parameters(states)
        parameters[..., : layout.CLOUD] = 0
        return parameters

    def solve(self, measured: Measurement) -> Fit:
        """A scan without radiances, or too wild for the solver, gets the prior and a residual of NaN."""
        if measured.sky.views:
            with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                return self._fit(measured)
        covariance = self.spread @ self.spread.T
        return Fit(self.space.prior, covariance, covariance, np.nan, np.nan, False)

    def _fit(self, measured: Measurement) -> Fit:
        problem, count = _Problem(self, measured), len(self.spread)
        found = least_squares(
            problem.residuals,
            np.r_[self._first_guess(measured.aod), np.zeros(len(measured.aod) + surface.UNKNOWNS)],
            problem.jacobian,
            ftol=2e-3,
            xtol=1e-4,
            max_nfev=_MOST_EVALUATIONS,
        )
        sky, sun = problem.misfits(found.x)
        # How each measurement's and each prior's error moves the solution. Weight makes no AOD better.
        gain = np.linalg.pinv(found.jac)[:count]
        gain[:, len(sky) : len(sky) + len(sun)] *= _AOD_WEIGHT
        errors = self.spread @ gain
        shared = errors[:, len(sky) :]
        return Fit(
            self.states(found.x[None, :count])[0],
            errors @ errors.T,
            shared @ shared.T,
            float(np.sqrt(np.mean(np.expm1(sky) ** 2))),
            float(np.sqrt(np.mean(sun**2))) if sun.size else np.nan,
            found.status > 0,
        )

    def _first_guess(self, aod: Float64) -> Float64:
        """The prior, with the modes' volumes scaled to the spectrum of AOD."""
        space, state = self.space, self.space.prior[None].copy()
        if (known := np.isfinite(aod)).sum() >= 2:
            by_bin = self.model.forward.optical_depths(space.forward_parameters(state))[0, known, 0]
            by_mode = [by_bin[:, self.settings.aerosol.bins_of(sizes)].sum(axis=1) for sizes in _PRIOR_MODES]
            scales = nnls(np.transpose(by_mode), aod[known])[0]
            scales = np.clip(scales, 0.02 + 0.05 * scales.max(), 80)
            for sizes, scale in zip(_PRIOR_MODES, scales, strict=True):
                space.assign(state, f"volume_{sizes}", scale * space.values(state)[f"volume_{sizes}"])
        return np.linalg.solve(self.spread, (state[0] - space.prior)[space.aerosol])


class _Problem:
    """The unknowns are the aerosol's departures from the prior, each band's calibration, and the ground."""

    def __init__(self, retrieval: SkyRetrieval, measured: Measurement) -> None:
        self._retrieval, self._model, self._measured = retrieval, retrieval.model, measured
        sky, self._count = measured.sky, len(retrieval.spread)
        self._directions = self._model.directions(measured.sza, sky.zenith, sky.azimuth, measured.air_depth)
        self._seen, self._sunlit = np.isfinite(sky.radiance), np.isfinite(measured.aod)
        self._calibration = CALIBRATION_ERROR * np.eye(len(measured.aod))[np.nonzero(self._seen)[0]]
        self._known: dict[bytes, tuple[Float64, Float64]] = {}

    def misfits(self, unknowns: Float64) -> tuple[Float64, Float64]:
        """ln(modelled / measured radiance), and modelled less measured AOD."""
        if (key := unknowns.tobytes()) not in self._known:
            parameters = self._parameters(unknowns)
            radiance = np.maximum(self._model.radiances(self._directions, parameters[0]), 1e-12)
            sky = np.log(radiance / self._measured.sky.radiance)[self._seen]
            self._known[key] = sky, self._aod(parameters)[0] - self._measured.aod[self._sunlit]
        return self._known[key]

    def residuals(self, unknowns: Float64) -> Float64:
        sky, sun = self.misfits(unknowns)
        return np.r_[self._weighted(sky, unknowns)[0], sun * _AOD_WEIGHT / AOD_ERROR, unknowns]

    def jacobian(self, unknowns: Float64) -> Float64:
        retrieval, departures = self._retrieval, unknowns[None, : self._count]
        parameters = self._parameters(unknowns)
        wanted = [*range(_GROUND.start, _GROUND.stop), *range(layout.REAL, parameters.shape[2])]
        radiance, slopes = self._model.linearise(self._directions, parameters[0], wanted)
        by_state = retrieval.space.chain_matrix(retrieval.states(departures))[0]
        chain = by_state[..., retrieval.space.aerosol] @ retrieval.spread
        relative = slopes / np.maximum(radiance[..., None], 1e-12)
        steps = _STEP * np.eye(surface.UNKNOWNS)
        nudged = [self._ground(unknowns[-surface.UNKNOWNS :] + step) for step in steps]
        by_ground = relative[..., _GROUND] @ (np.moveaxis(nudged - parameters[..., _GROUND], 0, -1) / _STEP)
        sky = [(relative @ chain)[self._seen], self._calibration, by_ground[self._seen]]
        weights = self._weighted(self.misfits(unknowns)[0], unknowns)[1]
        aod = self._aod(np.concatenate([parameters, parameters + _STEP * np.moveaxis(chain, -1, 0)]))
        sun = (aod[1:] - aod[0]).T / _STEP * _AOD_WEIGHT / AOD_ERROR
        sun = np.pad(sun, ((0, 0), (0, len(unknowns) - self._count)))
        return np.vstack([weights[:, None] * np.hstack(sky), sun, np.eye(len(unknowns))])

    def _parameters(self, unknowns: Float64) -> Float64:
        parameters = self._retrieval.over_black_ground(self._retrieval.states(unknowns[None, : self._count]))
        parameters[..., _GROUND] = self._ground(unknowns[-surface.UNKNOWNS :])
        return parameters

    def _ground(self, errors: Float64) -> Float64:
        return surface.ross_li(self._measured.albedo, self._measured.sza, errors)

    def _aod(self, parameters: Float64) -> Float64:
        return self._model.forward.optical_depths(parameters)[:, self._sunlit, 0].sum(axis=-1)

    def _weighted(self, ln_ratio: Float64, unknowns: Float64) -> tuple[Float64, Float64]:
        """Residuals whose squares sum to the pseudo-Huber loss, and their derivatives by ``ln_ratio``."""
        misfit = (ln_ratio + self._calibration @ unknowns[self._count : -surface.UNKNOWNS]) / RADIANCE_ERROR
        root = np.hypot(1, misfit / _OUTLIER)
        shrink = np.sqrt(2 / (1 + root))
        return misfit * shrink, 1 / (shrink * root * RADIANCE_ERROR)
