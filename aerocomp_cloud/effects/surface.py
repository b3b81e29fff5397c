"""The albedo of retrieved land and sea, for each direction of the light and each term of the spectrum."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import expit, logit

from aerocomp_cloud.common.arrays import Float64, Floating
from aerocomp_cloud.effects.spectrum import interpolation, tables, to_terms
from aerocomp_cloud.optics.expansion import half_range_gauss
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.settings import SurfaceSettings
from aerocomp_cloud.transfer.surfaces import ross_li, rpv, sea
from aerocomp_cloud.transfer.surfaces.directions import LOWEST_LAND_MU, Rays
from aerocomp_cloud.transfer.surfaces.fresnel import fresnel

_MU = np.linspace(0.1, 1, 25) ** 2
_WINDS = np.geomspace(0.2, 25, 12)
_KAPPAS, _THETAS = np.linspace(0.3, 1.3, 21), np.linspace(-0.5, 0.3, 17)
# Light from under the sea and from its foam ends where water absorbs it. Beyond 865 nm these are estimates.
_WATER = (1020, 1300), (1, 0)
_FOAM = (555, 670, 765, 865, 1650, 2500), 0.22 * np.array([1, 0.889, 0.76, 0.645, 0.15, 0])
_RED_NM, _INFRARED_NM = 670, 865
# The directions into which the light from each of `_MU` is reflected: (mu in, mu out, azimuth).
(_ZENITH, _ZENITH_WEIGHT), (_TURN, _TURN_WEIGHT) = half_range_gauss(64), half_range_gauss(32)
_AZIMUTH = np.pi * _TURN**3  # dense towards the glint
_WEIGHTS = np.outer(_ZENITH_WEIGHT * np.sin(_ZENITH * np.pi) * np.pi / 2, 3 * _TURN**2 * _TURN_WEIGHT)


def _rays(lowest_mu: float) -> Rays:
    mu_in = np.maximum(_MU[:, None, None], lowest_mu)
    mu_out = np.maximum(np.cos(_ZENITH * np.pi / 2)[:, None], lowest_mu)
    sines = np.sqrt((1 - mu_in**2) * (1 - mu_out**2))
    return mu_in, mu_out, np.clip(mu_in * mu_out - sines * np.cos(_AZIMUTH), -1, 1)


def _albedo(reflectance: Floating) -> Float64:
    return np.tensordot(reflectance, _WEIGHTS, 2)


class Albedos:
    """Of the surfaces that were fitted at some rising bands."""

    def __init__(self, settings: SurfaceSettings, bands_nm: tuple[float, ...]) -> None:
        rays, self._is_rpv = _rays(LOWEST_LAND_MU), settings.brdf == "rpv"
        if self._is_rpv:
            bowl, hot_spot = rpv.bowl_and_hot_spot(*rays)
            lobes = [(1 - one**2) * (1 + one**2 + 2 * one * rays[2]) ** -1.5 for one in _THETAS]
            shapes = (np.exp((kappa - 1) * bowl) * np.array(lobes) for kappa in _KAPPAS)
            found = [np.stack([_albedo(one * part) for part in (1, hot_spot)], -1) for one in shapes]
            self._land = RegularGridInterpolator((_KAPPAS, _THETAS, _MU), found)
        else:
            kernels = (*ross_li.ross_thick(*rays), ross_li.li_sparse(*rays))
            self._land = RegularGridInterpolator((_MU,), np.stack([*map(_albedo, kernels)], -1))

        mu_in, mu_out, cos_phase = _rays(0.0)
        tilt, projection = sea.facet_tilt(mu_in, mu_out, cos_phase)
        mirrored = projection * fresnel(cos_phase, settings.water_index)[0]
        # Cox and Munk's (1954) variance of the slopes.
        slopes = (sea.slope_density(tilt, mu_in, mu_out, 0.003 + 0.00512 * wind) for wind in _WINDS)
        self._glint = RegularGridInterpolator((_WINDS, _MU), [_albedo(mirrored * s) for s in slopes])

        table = tables()
        nm, shapes_nm = table["wavelength_nm"], table["land_nm"]
        self._red_edge = interpolation(bands_nm, [_RED_NM, _INFRARED_NM])
        self._at_bands = np.array([np.interp(bands_nm, shapes_nm, table[one]) for one in ("soil", "leaves")])
        self._soil, self._leaves = (
            to_terms(bands_nm, np.interp(nm, shapes_nm, table[one])) for one in ("soil", "leaves")
        )
        self._water = to_terms(bands_nm, np.interp(nm, *_WATER))
        self._foam = to_terms([1], np.interp(nm, *_FOAM))
        self.beyond: Float64 = to_terms([1], 1.0 * ((nm < bands_nm[0]) | (nm > bands_nm[-1])))[0]
        """By term: the share of its sunlight that lies outside the bands."""

    def by_term(self, parameters: Float64, land_fraction: Float64, mu: Float64) -> tuple[Float64, Float64]:
        """The albedo (pixel, direction, term) for light from ``mu`` (pixel, direction), and the land's part.

        ``parameters`` are those of `StateSpace.surface_parameters`.
        """
        mu = np.clip(mu, _MU[0], _MU[-1])
        share = expit(logit(land_fraction) + parameters[:, 0, layout.MORE_LAND])[:, None, None]
        land = share * self._continued(self._of_land(parameters, mu))
        wind = np.clip(parameters[:, :1, layout.WIND], _WINDS[0], _WINDS[-1])
        glint = self._glint(np.stack(np.broadcast_arrays(wind, mu), -1))[..., None]
        clear = glint + parameters[:, None, :, layout.WATER] @ self._water
        foam = 2.95e-6 * wind[..., None] ** 3.52  # Koepke (1984)
        return np.clip(land + (1 - share) * (clear + foam * (self._foam - clear)), 0, 0.99), land

    def _of_land(self, parameters: Float64, mu: Float64) -> Float64:
        """(pixel, direction, band)."""
        level, first, second, hot = np.moveaxis(parameters[:, None, :, layout.BRDF : layout.FORM], -1, 0)
        if self._is_rpv:
            axes = np.clip(first, *_KAPPAS[[0, -1]]), np.clip(second, *_THETAS[[0, -1]]), mu[..., None]
            parts = self._land(np.stack(np.broadcast_arrays(*axes), -1))
            return level * (parts[..., 0] + (1 - hot) * parts[..., 1])
        leaves, hot_spot, shadows = np.moveaxis(self._land(mu[..., None]), -1, 0)[..., None]
        return level * np.maximum(1 + first * (leaves + hot * hot_spot) + second * shadows, 0)

    def _continued(self, albedo: Float64) -> Float64:
        """Between and beyond the bands, land follows the mix of soil and leaves that has its red edge."""
        red, infrared = (albedo.mean(1) @ self._red_edge).T
        soil, leaves = (one[0] * infrared - one[1] * red for one in self._at_bands @ self._red_edge)
        green = np.where(soil > 0, soil / np.maximum(soil - np.minimum(leaves, 0), 1e-12), 0)[:, None, None]
        ratio = albedo / (self._at_bands[0] + green * (self._at_bands[1] - self._at_bands[0]))
        return (1 - green) * (ratio @ self._soil) + green * (ratio @ self._leaves)
