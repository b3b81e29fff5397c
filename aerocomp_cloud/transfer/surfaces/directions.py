"""The directions over which a surface kernel is expanded in azimuth."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from aerocomp_cloud.common.arrays import Float64, Floating
from aerocomp_cloud.optics.expansion import half_range_gauss

Rays = tuple[Floating, Floating, Floating]
"""mu_in, mu_out and cos_phase."""
LOWEST_LAND_MU = 0.1
"""The land's kernels diverge at the horizon, where no measurement supports them: hold them beyond 84 deg."""


class Directions:
    """Fixed zenith angles and finely resolved incoming directions, on axes (fixed, mu, azimuth)."""

    def __init__(self, zenith_deg: Float64, nodes: int, terms: int) -> None:
        mu, weight = half_range_gauss(nodes)
        root, root_weight = half_range_gauss(28 + 2 * nodes)
        # Even in zenith angle, to resolve a calm sea's glint under a high sun.
        fine, fine_weight = np.cos(root * np.pi / 2), root_weight * np.sin(root * np.pi / 2) * np.pi / 2
        turn, turn_weight = half_range_gauss(24 + 2 * terms)
        azimuth, azimuth_weight = np.pi * turn**2, 2 * turn * turn_weight  # dense towards the glint
        self.mu_out, self.mu_in = np.cos(np.radians(zenith_deg))[:, None, None], fine[None, :, None]
        self.azimuth = azimuth
        # A node stands for the radiance that Lagrange's polynomial spreads around it. Unlike sampling
        # the kernels at the nodes, this conserves the energy of a glint narrower than their spacing.
        self.spread = BarycentricInterpolator(mu, np.eye(nodes))(fine) * fine_weight[:, None]
        self.node_mu, self.node_weight = mu, weight
        harmonic = np.arange(terms) * azimuth[:, None]
        self.cosines = np.cos(harmonic) * azimuth_weight[:, None]
        self.sines = np.sin(harmonic) * azimuth_weight[:, None]

    def rays(self, lowest_mu: float = 0.0) -> Rays:
        mu_in, mu_out = np.maximum(self.mu_in, lowest_mu), np.maximum(self.mu_out, lowest_mu)
        sines = np.sqrt((1 - mu_in**2) * (1 - mu_out**2))
        return mu_in, mu_out, np.clip(mu_in * mu_out - sines * np.cos(self.azimuth), -1, 1)

    def rotations(self) -> tuple[Float64, Float64, Float64, Float64]:
        """Cos and sin of twice the angle from the meridian to the scattering plane, in and out."""
        sin_in, sin_out = np.sqrt(1 - self.mu_in**2), np.sqrt(1 - self.mu_out**2)
        cos, sin = np.cos(self.azimuth), np.sin(self.azimuth)
        coming = np.arctan2(sin_out * sin, -self.mu_in * sin_out * cos - sin_in * self.mu_out)
        going = np.arctan2(-sin_in * sin, self.mu_out * sin_in * cos + sin_out * self.mu_in)
        return np.cos(2 * coming), np.sin(2 * coming), np.cos(2 * going), np.sin(2 * going)

    def terms(self, elements: dict[tuple[int, int], Floating]) -> Float64:
        """(m, fixed, out, in, node) in (I, Q, U), where U goes with the sine of the azimuth."""
        found = np.zeros((self.cosines.shape[1], len(self.mu_out), 3, 3, len(self.node_mu)))
        for (going, coming), element in elements.items():
            harmonics = (
                self.cosines if (going == 2) == (coming == 2) else self.sines * (1 if going == 2 else -1)
            )
            found[:, :, going, coming] = np.moveaxis(element @ harmonics, -1, 0) @ self.spread
        return found

    def polarising_terms(self, polarised: Floating) -> Float64:
        """`terms` of a reflection that polarises across the scattering plane, and adds as much to I."""
        cos_in, sin_in, cos_out, sin_out = self.rotations()
        factors = {(0, 1): cos_in, (0, 2): sin_in, (1, 0): cos_out, (2, 0): sin_out}
        return self.terms({(0, 0): polarised} | {place: -polarised * one for place, one in factors.items()})
