"""Scattering by homogeneous spheres (Bohren & Huffman 1983, chapter 4), with m = n + ik."""

import numpy as np
from numba import njit

from aerocomp_cloud.common.arrays import Complex, Float64
from aerocomp_cloud.optics.build.optics import Optics

_SIZES_PER_BLOCK = 256


@njit(cache=True)
def _order_count(x: float) -> int:
    return int(x + 4.05 * x ** (1 / 3) + 3)


@njit(cache=True, fastmath=True, error_model="numpy")
def _coefficients(x: Float64, m: complex) -> tuple[Complex, Complex]:
    """a_n and b_n (Eq. 4.88) as (order, size), zero past each size's last order."""
    a = np.zeros((_order_count(x.max()), x.size), np.complex128)
    b = np.zeros_like(a)
    log_derivative = np.zeros(int(abs(m) * x.max() * 1.1) + a.shape[0] + 32, np.complex128)
    for size in range(x.size):
        orders = _order_count(x[size])
        inverse = 1 / (m * x[size])
        start = max(orders, int(abs(m) * x[size] * 1.1)) + 30
        log_derivative[start] = 0
        for n in range(start, 0, -1):
            below = log_derivative[n] + n * inverse
            log_derivative[n - 1] = n * inverse - below.conjugate() / (below.real**2 + below.imag**2)
        previous = complex(np.cos(x[size]), np.sin(x[size]))
        current = -1j * previous
        for n in range(1, orders + 1):
            previous, current = current, (2 * n - 1) / x[size] * current - previous
            electric = log_derivative[n] / m + n / x[size]
            magnetic = log_derivative[n] * m + n / x[size]
            a[n - 1, size] = (electric * current.real - previous.real) / (electric * current - previous)
            b[n - 1, size] = (magnetic * current.real - previous.real) / (magnetic * current - previous)
    return a, b


def _angular_functions(orders: int, angles_deg: Float64) -> tuple[Float64, Float64]:
    """pi_n and tau_n (Eq. 4.47) times (2n + 1) / (n (n + 1)), as (angle, order)."""
    mu = np.cos(np.radians(angles_deg))
    pi = np.zeros((orders + 1, mu.size))
    pi[1] = 1
    for order in range(2, orders + 1):
        pi[order] = ((2 * order - 1) * mu * pi[order - 1] - order * pi[order - 2]) / (order - 1)
    n = np.arange(1, orders + 1)[:, None]
    tau = n * mu * pi[1:] - (n + 1) * pi[:-1]
    factor = (2 * n + 1) / (n * (n + 1))
    return (factor * pi[1:]).T, (factor * tau).T


def sphere_optics(x: Float64, m: complex, angles_deg: Float64, weights: Float64) -> Optics:
    """Sums of the optics of spheres of ascending size parameter x, with weights (sum, size)."""
    pi, tau = _angular_functions(_order_count(x[-1]), angles_deg)
    sums = len(weights)
    total = Optics(np.zeros(sums), np.zeros(sums), np.zeros((sums, 4, angles_deg.size)))
    for start in range(0, x.size, _SIZES_PER_BLOCK):
        block = slice(start, start + _SIZES_PER_BLOCK)
        a, b = _coefficients(x[block], complex(m))
        orders = len(a)
        degeneracy = 4.0 * np.arange(1, orders + 1) + 2
        scattering = degeneracy @ (a.real**2 + a.imag**2 + b.real**2 + b.imag**2)
        extinction = degeneracy @ (a.real + b.real)
        # S2 + S1 and S2 - S1 (Eq. 4.74) each take one real matrix product.
        plus = ((tau[:, :orders] + pi[:, :orders]) @ (a + b).view(float)).view(complex)
        minus = ((tau[:, :orders] - pi[:, :orders]) @ (a - b).view(float)).view(complex)
        plus_squared = plus.real**2 + plus.imag**2
        minus_squared = minus.real**2 + minus.imag**2
        f11 = plus_squared + minus_squared
        f12 = 2 * (plus.real * minus.real + plus.imag * minus.imag)

        rows = np.flatnonzero(weights[:, block].any(axis=1))
        share = weights[rows, block] / x[block] ** 2
        total.scattering[rows] += share @ scattering
        total.absorption[rows] += share @ (extinction - scattering)
        for element, values in enumerate((f11, f12, f11, plus_squared - minus_squared)):
            total.matrix[rows, element] += share @ values.T
    return total
