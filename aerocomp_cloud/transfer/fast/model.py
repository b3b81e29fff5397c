"""The shipped network, the range in which it holds, and the forward model that uses it."""

from functools import cache
from importlib.resources import files

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from aerocomp_cloud.common.arrays import Float32, Float64, Int64, Mask
from aerocomp_cloud.common.simd import LANES, aligned, realigned
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.dual import WIDTH
from aerocomp_cloud.transfer.fast import light, network
from aerocomp_cloud.transfer.fast.network import HEADS, INPUTS, OUTPUTS, PATTERNS, VARIED, Network
from aerocomp_cloud.transfer.layout import Light, ParticleTable, Scenes, SurfaceTable
from aerocomp_cloud.transfer.model import ForwardModel
from aerocomp_cloud.transfer.quadrature import build_quadrature
from aerocomp_cloud.transfer.scratch import allocate
from aerocomp_cloud.transfer.settings import SurfaceSettings, TransferSettings
from aerocomp_cloud.transfer.splines import fit_matrix, sample_points
from aerocomp_cloud.transfer.surfaces import maignan, ross_li, sea

TRAINED_ON = TransferSettings(streams=12, layers=4, fourier_terms=8, polarised_terms=8, tolerance=2e-5)
MAX_VIEW_DEG, MAX_SUN_DEG = 76.0, 80.0
# The patterns are given on Chebyshev nodes of the zenith angle, and on even steps of the azimuth.
ZENITHS_DEG = MAX_VIEW_DEG * np.sin((np.arange(10) + 0.5) * np.pi / 20) ** 2
AZIMUTHS_DEG = (np.arange(TRAINED_ON.fourier_terms) + 0.5) * 180 / TRAINED_ON.fourier_terms
# Ross-Li's kernels have these white-sky albedos (Lucht et al. 2000).
_WHITE_SKY = (1, 0.189, -1.378)
_GLOSS_HEAD = 4
Weights = dict[str, Float32]
"""What scripts/train_network.py writes."""


@cache
def shipped_weights() -> Weights:
    with files(__package__).joinpath("weights.npz").open("rb") as file:
        return dict(np.load(file))


class FastModel:
    """Beside an ``exact`` model. ``particles`` must have the terms of `TRAINED_ON`."""

    def __init__(
        self, exact: ForwardModel, particles: ParticleTable, surface: SurfaceSettings, weights: Weights
    ) -> None:
        _, quadrature, ground = exact.tables
        quadrature = build_quadrature(TRAINED_ON)._replace(anisotropy=quadrature.anisotropy)
        self._tables = (_projected(particles, weights["shapes"]), quadrature, ground)
        self._sizes, self._range = (exact.parameter_count, particles.ranges.shape[1]), weights["range"]
        brdf, bpdf, _ = surface.models
        self._knows_land = brdf.kernels is ross_li.MODEL.kernels and bpdf.kernels is maignan.MODEL.kernels
        last = weights["last"].copy()
        last[0, :, _GLOSS_HEAD, :PATTERNS] *= surface.gloss
        self._network = Network(
            first=realigned(weights["first"]),
            first_slopes=realigned(weights["first"][:, :VARIED].swapaxes(1, 2)),
            hidden=realigned(weights["hidden"]),
            last=realigned(last),
            patterns=realigned(_tabulated(weights["patterns"])),
            sums=realigned(_sums(ground)),
        )

    def memory(self, views: int) -> light.Memory:
        air, ground = (allocate(self._tables[1], views, *self._sizes) for _ in range(2))
        arrays = aligned(light.DUALS * WIDTH), aligned(OUTPUTS + 1, LANES), aligned(PATTERNS)
        return light.Memory(air, ground, network.allocate(self._network), *arrays)

    def illuminate(
        self,
        scenes: Scenes,
        pixels: Int64,
        parameters: Float64,
        slopes: Float32,
        memory: light.Memory,
        out: Light,
    ) -> Float32:
        """Fill ``out`` for some pixels. ``slopes`` are those of `layout.Light`.

        Returns the network's inputs and then its heads' weights, by (pixel, band, surface). NaN where unused.
        """
        inputs = np.full((*parameters.shape[:2], 2, INPUTS + HEADS), np.nan, np.float32)
        light.illuminate(self._tables, self._network, scenes, pixels, parameters, slopes, memory, out, inputs)
        return inputs

    def suits(self, scenes: Scenes) -> Mask:
        """Whether the network knows each pixel's surface and angles."""
        view, sun = scenes.geometry[:, :, [layout.VIEW_ZENITH, layout.SUN_ZENITH]].max((1, 3)).T
        knows_surface = self._knows_land | (scenes.land_fraction == 0)
        return knows_surface & (view <= MAX_VIEW_DEG) & (sun <= MAX_SUN_DEG)

    def is_outside(self, inputs: Float32) -> Mask:
        """Whether any of a pixel's inputs lies beyond the training's."""
        low, high = self._range
        return np.asarray(((inputs[..., :INPUTS] < low) | (inputs[..., :INPUTS] > high)).any((1, 2, 3)))


def _projected(particles: ParticleTable, shapes: Float32) -> ParticleTable:
    """With the network's rows in the place of the expansion."""
    head, series, tail = np.split(particles.rows, layout.COEFFICIENTS + np.array([0, shapes.shape[1]]), 4)
    rows = aligned(*head.shape[:4], head.shape[4] + len(shapes) + tail.shape[4], LANES)
    return particles._replace(rows=np.concatenate([head, shapes @ series, tail], 4, out=rows))


def _tabulated(patterns: Float32) -> Float64:
    """From (surface, zenith node, azimuth node, IQU, pattern) to even steps. U is odd in the azimuth."""
    zeniths = np.minimum(np.arange(0, 93, network.ZENITH_STEP_DEG), MAX_VIEW_DEG)
    nodes, degree = 2 * ZENITHS_DEG / MAX_VIEW_DEG - 1, len(ZENITHS_DEG) - 1
    down = chebvander(2 * zeniths / MAX_VIEW_DEG - 1, degree) @ np.linalg.inv(chebvander(nodes, degree))
    azimuths, orders = np.arange(0, 184, network.AZIMUTH_STEP_DEG), np.radians(np.arange(len(AZIMUTHS_DEG)))
    around = [
        wave(np.outer(azimuths, terms)) @ np.linalg.pinv(wave(np.outer(AZIMUTHS_DEG, terms)))
        for wave, terms in ((np.cos, orders), (np.cos, orders), (np.sin, orders[1:]))
    ]
    return np.einsum("zi,caj,sijck->szack", down, around, patterns, optimize=True)


def _sums(table: SurfaceTable) -> Float64:
    """See `Network.sums`. The factors give each head a similar weight."""
    brdf, bpdf, glint = table.first_kernel
    land, water = found = np.zeros((2, light.SURFACE_SUMS, len(table.elements)))
    land[range(4), [0, brdf, brdf + 1, bpdf]] = 1, 0.3, 1.5, 0.005
    land[4, [0, brdf, brdf + 1]], land[5, [brdf, brdf + 1]] = _WHITE_SKY, (0.3, 1.5)
    # The glint's kernels are splines, so these sums are polynomials in the logarithm of the slopes' variance.
    low, high, count = sea.LOG_VARIANCE_NODES
    variance = fit_matrix(count) @ sample_points(low, high, count)
    middle = variance - (low + high) / 2
    water[0, 0] = water[4, 0] = 1
    water[[1, 2, 3, 5], glint:] = 0.05 + 0 * middle, 0.02 * middle, 0.01 * middle**2, variance - high
    return found
