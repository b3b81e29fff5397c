"""The eight components of Zhang et al. (2020): their mixtures' indices, and the fit of their fractions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aerocomp_cloud.common.arrays import Complex, Float64
from aerocomp_cloud.ground.fitting import fit_each
from aerocomp_cloud.ground.modes import IMAGINARY_BOUNDS
from aerocomp_cloud.optics.mixing import maxwell_garnett


@dataclass(frozen=True)
class Component:
    """A row of the paper's Table 2. Density is in g cm-3."""

    name: str
    long_name: str
    real: tuple[float, ...]
    k_440: float
    k_beyond: float
    density: float
    kappa: float = 0.0
    soluble: bool = False

    @property
    def index(self) -> Complex:
        return np.array(self.real) + 1j * np.array([self.k_440, *[self.k_beyond] * 3])


_WATER = (1.337, 1.332, 1.330, 1.328)
FINE = (
    Component("bc", "black carbon", (1.95,), 0.79, 0.79, 1.8),
    Component("wiom", "water-insoluble organic matter", (1.53,), 0.035, 0.001, 1.547),
    Component("wsom", "water-soluble organic matter", (1.53,), 0.006, 0, 1.547, soluble=True),
    Component("an", "ammonium nitrate", (1.559, 1.553, 1.550, 1.548), 0, 0, 1.76, 0.547, soluble=True),
    Component("water_fine", "water in the fine mode", _WATER, 0, 0, 1.0, soluble=True),
)
COARSE = (
    Component("dust", "dust", (1.534,), 0.002, 0.001, 2.65),
    Component("sea_salt", "sea salt", (1.562, 1.541, 1.534, 1.530), 0, 0, 2.165, 1.12, soluble=True),
    Component("water_coarse", "water in the coarse mode", _WATER, 0, 0, 1.0, soluble=True),
)
Mode = tuple[Component, ...]

# Eq. 12 as printed: the volume of soluble over insoluble organic matter, for beta from 44 to 77 %.
WSOM_RATIO = (0.44 / (1.547 - 0.44), 0.77 / (1.547 - 0.77))


def hydrate(mode: Mode, dry: Float64, humidity: Float64) -> Float64:
    """Volume fractions (record, component), water last, from dry volumes: kappa-Koehler, Eqs. 1 to 5."""
    water = dry @ [component.kappa for component in mode[:-1]] * humidity / (1 - humidity)
    volumes = np.column_stack([dry, water])
    return np.asarray(volumes / volumes.sum(axis=1, keepdims=True))


def mixture_index(mode: Mode, fractions: Float64) -> Complex:
    """Index (record, wavelength): a Lorentz-Lorenz solution (Eqs. 6 to 9) with inclusions (Eq. 11)."""
    indices = np.array([component.index for component in mode])
    soluble = np.array([component.soluble for component in mode])
    # With no solution left the host would be undefined; a trace of it changes nothing.
    shares = np.maximum(fractions[:, soluble], 1e-12)
    shares /= shares.sum(axis=1, keepdims=True)
    squared = indices[soluble].real ** 2
    refractivity = shares @ ((squared - 1) / (squared + 2))
    host = np.sqrt((1 + 2 * refractivity) / (1 - refractivity)) + 1j * (shares @ indices[soluble].imag)
    return maxwell_garnett(host, indices[~soluble].T, fractions[:, None, ~soluble])


def fit_fine(
    index: Complex,
    humidity: Float64,
    insoluble_ratio: float | None = None,
    wsom_ratio: tuple[float, float] = WSOM_RATIO,
) -> tuple[Float64, Float64]:
    """Volume fractions of `FINE`, and chi-squared.

    ``insoluble_ratio`` fixes the dry volume of BC and WIOM over that of WSOM and AN; by default it is free.
    """

    def free(state: Float64) -> Float64:
        bc, organic_share, ratio = state.T
        wiom = (1 - bc) * organic_share / (1 + ratio)
        return np.column_stack([bc, wiom, ratio * wiom, (1 - bc) * (1 - organic_share)])

    def fixed(state: Float64) -> Float64:
        bc_share, ratio = state.T
        soluble = 1 / (1 + (insoluble_ratio or 0))
        wiom = (1 - soluble) * (1 - bc_share)
        wsom = np.minimum(ratio * wiom, soluble)
        return np.column_stack([(1 - soluble) * bc_share, wiom, wsom, soluble - wsom])

    low, high = wsom_ratio
    if insoluble_ratio is None:
        starts = [[0.02, share, (low + high) / 2] for share in (0.2, 0.9)]
        return _fit(FINE, free, index, humidity, starts, [0, 0, low], [0.9, 1, high])
    return _fit(FINE, fixed, index, humidity, [[0.1, (low + high) / 2]], [0, low], [1, high])


def fit_coarse(index: Complex, humidity: Float64) -> tuple[Float64, Float64]:
    """Volume fractions of `COARSE`, and chi-squared."""
    return _fit(COARSE, lambda dust: np.hstack([dust, 1 - dust]), index, humidity, [[0.3], [0.95]], [0], [1])


def _fit(
    mode: Mode,
    dry: Callable[[Float64], Float64],
    index: Complex,
    humidity: Float64,
    starts: list[list[float]],
    lower: list[float],
    upper: list[float],
) -> tuple[Float64, Float64]:
    """Minimise Eq. 14, read as a sum over the real and the imaginary parts, from each start."""
    scale = np.sqrt(np.hstack([index.real, np.maximum(index.imag, IMAGINARY_BOUNDS[0])]))

    def residuals(state: Float64) -> Float64:
        difference = mixture_index(mode, hydrate(mode, dry(state), humidity)) - index
        return np.hstack([difference.real, difference.imag]) / scale

    fits = [fit_each(residuals, np.tile(start, (len(index), 1)), lower, upper, 25)[0] for start in starts]
    costs = np.array([(residuals(state) ** 2).sum(axis=1) for state in fits])
    best = np.choose(costs.argmin(axis=0)[:, None], fits)
    return hydrate(mode, dry(best), humidity), costs.min(axis=0)
