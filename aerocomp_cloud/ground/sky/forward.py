"""Sky radiance at the ground: the forward model, with the aureole put right.

The solver cuts the forward peak out of multiple scattering (delta-M) and reads single scattering off a
table of angles. Both are harmless from space, but not a few degrees from the sun.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import CubicSpline
from scipy.special import exprel

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.geometry import cos_scattering_angle
from aerocomp_cloud.optics.grids import piecewise_gauss, subdivided
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.geometry import sun_air_mass
from aerocomp_cloud.transfer.layout import ParticleTable, Scenes
from aerocomp_cloud.transfer.model import ForwardModel
from aerocomp_cloud.transfer.settings import SurfaceSettings, TransferSettings

_TERMS = 768  # the peak of a 20 um particle at 440 nm has about 600
_DEGREES = np.arange(_TERMS)
# Fading out the last terms keeps what is left of the peak from ringing across the sky.
_SERIES = (2 * _DEGREES + 1) * np.sin(np.pi / 2 * np.minimum(3 * (1 - _DEGREES / _TERMS), 1)) ** 2


def scattering_angle(sza: Float64, zenith: Float64, azimuth: Float64) -> Float64:
    """Degrees from the sun to a point of the sky, whose azimuth counts from the sun's."""
    return np.degrees(np.arccos(cos_scattering_angle(sza, 180 - zenith, 180 + azimuth)))


@dataclass(frozen=True)
class Directions:
    """Where a scan looks. Arrays are (band, view); a missing view looks at the zenith."""

    scenes: Scenes
    sun_mass: Float64
    view_mass: Float64
    angle_deg: Float64
    spline: Float64
    """(band, view, angle): the weights that interpolate between the table's angles."""
    legendre: Float64
    """(band, view, term): (2l + 1) P_l of the scattering angle."""


class SkyModel:
    """Radiances pi L / E0, as (band, view), from parameters (band, parameter) in the order of `layout`."""

    def __init__(self, particles: ParticleTable, angles_deg: Float64, transfer: TransferSettings) -> None:
        self.forward = ForwardModel(particles, angles_deg, SurfaceSettings(), transfer)
        rough = transfer.model_copy(update={"layers": 3, "polarised_terms": 3, "tolerance": 2e-3})
        self._rough = ForwardModel(particles, angles_deg, SurfaceSettings(), rough)
        self._particles, self._angles, self._streams = particles, angles_deg, transfer.streams
        self._spline = CubicSpline(angles_deg, np.eye(len(angles_deg)))
        self._to_moments = _moment_weights(tuple(angles_deg))
        self._air_mass = sun_air_mass if transfer.curvature else np.reciprocal

    def directions(self, sza: Float64, zenith: Float64, azimuth: Float64, air_depth: Float64) -> Directions:
        """From each band's solar zenith angle and Rayleigh depth, and its views. Degrees; NaN is missing."""
        sun = np.broadcast_to(sza[:, None], zenith.shape)
        scenes = self.forward.scenes(
            (sun[None], 180 - zenith[None], 180 + azimuth[None]), False, air_depth, 1
        )
        sun, zenith, azimuth = map(np.nan_to_num, (sun, zenith, azimuth))
        angle = scattering_angle(sun, zenith, azimuth)
        legendre = legvander(np.cos(np.radians(angle)), _TERMS - 1) * _SERIES
        # Terms that do not fall off are the direct beam. Taking the last from each leaves the diffuse light.
        legendre[..., -1] -= legendre.sum(-1)
        mu_sun, mu_view = np.cos(np.radians([sun, zenith]))
        masses = np.asarray(self._air_mass(mu_sun), np.float64), 1 / mu_view
        return Directions(scenes, *masses, angle, self._spline(angle), np.ascontiguousarray(legendre))

    def radiances(self, directions: Directions, parameters: Float64) -> Float64:
        solved = self.forward.radiances(directions.scenes, parameters[None])[0, ..., 0]
        return solved + self._aureole(directions, parameters)[0]

    def linearise(
        self, directions: Directions, parameters: Float64, wanted: Sequence[int]
    ) -> tuple[Float64, Float64]:
        """Rough radiances and their derivatives; those of the aureole's correction are by volume only."""
        solved, slopes = self._rough.linearise(directions.scenes, parameters[None], wanted)
        correction, by_volume = self._aureole(directions, parameters)
        jacobian = slopes[0, :, :, 0].astype(np.float64)
        jacobian[..., self.forward.first_volume :] += by_volume
        return solved[0, ..., 0] + correction, jacobian

    def _aureole(self, directions: Directions, parameters: Float64) -> tuple[Float64, Float64]:
        """What the solver misses, and its derivative by each bin's volume.

        Light that stays near the beam over an air mass m has the Legendre moments exp(-m (tau - s_l)), where
        s_l is the scattering depth times the phase function's moment (Goudsmit and Saunderson 1940). With N
        streams the solver holds all of that below l = N, and above it the first order in x = m (s_l - s_N).
        The rest is exp(-m (tau - s_N)) (exp(x) - 1 - x): the correction of Nakajima and Tanaka (1988),
        summed over all orders. Off the almucantar, m is the mean of the sun's and the view's.
        """
        extinction, scattering, phase = self._bin_optics(parameters)
        volumes = parameters[:, None, self.forward.first_volume :]
        moments = phase @ self._to_moments
        moments += scattering[..., None] - moments[..., :1]  # what the angles miss goes straight ahead
        peak = moments[..., self._streams]
        beyond = np.where(self._streams <= _DEGREES, moments - peak[..., None], 0)
        thinned = extinction - peak

        depth = volumes @ thinned[..., None] + directions.scenes.air_depth[0, :, None, None]
        sun, view = directions.sun_mass[..., None], directions.view_mass[..., None]
        mass = (sun + view) / 2
        once = view / 4 * np.exp(-view * depth) * exprel((view - sun) * depth)
        x = mass * (volumes @ beyond)
        legendre = directions.legendre
        grown = np.expm1(np.minimum(x, 50))
        repeated = ((grown - x) * legendre).sum(-1, keepdims=True) / mass

        whole = (volumes @ phase)[:, 0]
        # A smooth curve through the tabulated phase function, less the solver's straight lines.
        smooth = np.exp(directions.spline @ np.log(np.maximum(whole, 1e-30))[..., None])[..., 0]
        straight = [
            np.interp(at, self._angles, row) for row, at in zip(whole, directions.angle_deg, strict=True)
        ]
        between = smooth - straight
        correction = once * (repeated + between[..., None])
        slopes = once * ((grown * legendre) @ beyond.swapaxes(1, 2)) - correction * mass * thinned[:, None]
        return correction[..., 0], slopes

    def _bin_optics(self, parameters: Float64) -> tuple[Float64, Float64, Float64]:
        """Per unit volume, (band, bin): extinction, scattering, and scattering times F11 by angle."""
        end, unit = self._particles.rows.shape[4], parameters[None].copy()
        unit[..., self.forward.first_volume :] = 1
        rows = np.r_[layout.EXTINCTION, layout.SCATTERING, end - 2 * len(self._angles) : end : 2]
        found = self.forward.bin_rows(unit, rows)[0].swapaxes(1, 2)
        return found[..., 0], found[..., 1], found[..., 2:]


@lru_cache(maxsize=2)
def _moment_weights(angles_deg: tuple[float, ...]) -> Float64:
    """(angle, term): from a function on the table's angles to its Legendre moments."""
    angles = np.radians(angles_deg)
    fine, weights = piecewise_gauss(subdivided(angles, np.ceil(np.diff(angles) * _TERMS / 2).astype(int)))
    measure = weights * np.sin(fine) / 2
    spline = CubicSpline(angles, np.eye(len(angles)), bc_type="clamped")(fine)
    return np.asarray((spline.T * measure) @ legvander(np.cos(fine), _TERMS - 1))
