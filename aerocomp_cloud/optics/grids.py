"""The nodes of the kernel tables, and the averaging of optics over size and angle."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from aerocomp_cloud.common.arrays import Float64

SIZE_DEGREE = 3
SIZE_RANGE = (0.01, 1000.0)

# Steps grow geometrically out of the diffraction peak, and shrink again for the glory.
ANGLES_DEG = np.concatenate(
    [
        [0.0, 0.02, 0.04, 0.06, 0.08],
        np.round(np.geomspace(0.1, 3.0, 20)[:-1], 3),
        np.arange(3.0, 10.0, 0.5),
        np.arange(10.0, 172.0, 1.0),
        np.arange(172.0, 177.0, 0.5),
        np.arange(177.0, 179.4, 0.25),
        [179.5, 179.7, 179.85, 180.0],
    ]
)


def subdivided(edges: Float64, counts: ArrayLike) -> Float64:
    """The edges, with each interval cut into its count of equal parts."""
    places = np.r_[0, np.cumsum(counts)]
    return np.interp(np.arange(places[-1] + 1), places, edges)


def piecewise_gauss(edges: Float64) -> tuple[Float64, Float64]:
    """Nodes and weights that integrate the product of two cubics between each pair of edges exactly."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def size_knots() -> Float64:
    """Knots in ln x, closest where the interference structure is strong."""
    edges = subdivided(np.log([SIZE_RANGE[0], 1.0, 4.0, 60.0, SIZE_RANGE[1]]), (28, 14, 36, 22))
    return np.pad(edges, SIZE_DEGREE, mode="edge")


def size_samples(step: float) -> tuple[Float64, Float64]:
    """Size parameters and their widths in ln x: about `step`, and wider where there is no ripple."""
    knots = np.unique(size_knots())
    steps = np.where(knots[:-1] < 0.0, max(step, 0.01), step)
    edges = subdivided(knots, np.ceil(np.diff(knots) / steps).astype(int))
    return np.exp((edges[1:] + edges[:-1]) / 2), np.diff(edges)


def size_averaging(x: Float64, widths: Float64, knots: Float64 | None = None) -> Float64:
    """Weights (node, sample) that turn efficiencies Q into B-spline averages of Q / x."""
    knots = size_knots() if knots is None else knots
    basis = BSpline.design_matrix(np.log(x), knots, SIZE_DEGREE).toarray().T * widths
    return np.asarray(basis / basis.sum(axis=1, keepdims=True) / x)


def angle_weights(angles_deg: Float64) -> Float64:
    """Weights that average a smooth function of the scattering angle over the sphere.

    They integrate its cubic spline: the trapezoid rule is too coarse in the forward peak.
    """
    angles = np.radians(angles_deg)
    spline = make_interp_spline(angles, np.diag(np.sin(angles) / 2), k=3)
    return np.asarray(spline.integrate(0, np.pi))
