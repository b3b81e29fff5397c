"""Randomly oriented spheroids by the T-matrix of scatrs, with a fixed number of orders.

Letting scatrs search for convergence costs many times more, and tens of seconds where it fails.
The rules below are ours, fitted to runs with more orders. The axis ratio is the equatorial over
the polar semi-axis (oblate above 1), and x is that of the sphere of equal volume.
"""

import numpy as np
from scipy.optimize import brentq

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import RunError
from aerocomp_cloud.optics.build.optics import Optics
from aerocomp_cloud.optics.build.orientation import averaged_optics

_SMALL_SIZES = np.array([0.01, 0.04, 0.12, 0.25, 0.4, 0.57, 0.75, 0.93, 1.12])
_LN_SIZE_STEP = 0.12
_STRONG_ABSORPTION = 0.1  # the rays take over sooner, as little light gets through the particle


def order_count(x: float, n: float, axis_ratio: float) -> float:
    """Orders that converge F11 to about 1 % at its worst angle."""
    longest = x * max(axis_ratio ** (1 / 3), axis_ratio ** (-2 / 3))
    return float(longest * (1 + 0.9 * (n - 1.3)) + 3 * longest ** (1 / 3) + 0.5)


def t_matrix_sizes(m: complex, axis_ratio: float, most_orders: int) -> Float64:
    """Size parameters up to the largest that `most_orders` and double precision allow."""
    stable = 37 * (np.log(3) / max(abs(np.log(axis_ratio)), 0.01)) ** 0.55
    orders = min(most_orders, stable) * (0.8 if m.imag > _STRONG_ABSORPTION else 1.0)
    largest = brentq(lambda x: order_count(x, m.real, axis_ratio) - orders + 1e-6, 0.01, 1000)
    # Counting down from each shape's own limit staggers the shapes, so their sampling errors cancel.
    descending = np.exp(np.arange(np.log(largest), np.log(1.1 * _SMALL_SIZES[-1]), -_LN_SIZE_STEP))
    return np.concatenate([_SMALL_SIZES, descending[::-1]])


def t_matrix_optics(x: Float64, m: complex, axis_ratio: float) -> Optics:
    """The optics of each size."""
    from scatrs.tmatrix import compute

    results = []
    for size in x:
        orders = max(int(np.ceil(order_count(size, m.real, axis_ratio))), 4)
        t_matrix = compute(
            size,
            m,
            axis_ratio,
            rtol=1e-2,
            precision="f64",
            n_terms=orders,
            n_theta=max(orders, 20),
            allow_unconverged=True,
            allow_unvalidated=True,
        )
        scattering, absorption, matrix = averaged_optics(t_matrix, size)
        # Lost precision shows as energy that is not conserved.
        if not (absorption > 0 if m.imag else abs(absorption) < 2e-3 * scattering):
            raise RunError(f"the T-matrix failed at x = {size:.3g}, m = {m}, axis ratio {axis_ratio:.3g}")
        results.append((scattering, absorption if m.imag else 0.0, matrix))
    return Optics.stacked(results)
