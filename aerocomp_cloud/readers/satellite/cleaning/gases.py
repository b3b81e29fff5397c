"""Absorption by ozone, NO2 and water vapour, taken to act above the scattering atmosphere.

The two-way transmittance is exp(-m (k_O3 O3 + k_NO2 NO2) - a m W - b sqrt(m W)), with the air mass
m = 1 / cos(sza) + 1 / cos(vza), columns of O3 and NO2 in Dobson units and of water vapour W in g cm-2.
The two vapour terms are the limits of weak and of saturated lines.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.readers.ancillary.climatology import gas_tables, load_field
from aerocomp_cloud.readers.satellite.cleaning import kernels
from aerocomp_cloud.readers.satellite.settings import GasSettings

RADIANS = np.float32(np.pi / 180)
# Centroid and width at half maximum in nm, by nominal wavelength: PARASOL's, and HARP2's wide last band.
_PASSBANDS = {
    443: (443.7, 13.0),
    490: (491.5, 15.5),
    565: (563.9, 15.0),
    670: (670.0, 14.5),
    865: (863.5, 33.5),
    910: (907.1, 20.5),
    1020: (1019.5, 16.5),
}
_MAX_VAPOUR = 8.0
_SHARE_OF_1020 = float(np.log(907.1 / 863.5) / np.log(1019.5 / 863.5))


@dataclass(frozen=True)
class BandAbsorption:
    ozone: float
    no2: float
    weak_lines: float
    strong_lines: float

    def vapour_depth(self, path: NDArray[Any]) -> Float32:
        """Slant optical depth for a slant column in g cm-2."""
        return self.weak_lines * path + self.strong_lines * np.sqrt(path)


@cache
def band_absorption(wavelength_nm: float) -> BandAbsorption:
    """Coefficients averaged over a flat-topped passband, with the vapour terms fitted at two paths."""
    tables = gas_tables()
    grid = tables["wavelength_nm"]
    if not grid[0] <= wavelength_nm <= grid[-1]:
        raise InputError(
            f"gas absorption is tabulated from {grid[0]} to {grid[-1]} nm, not at {wavelength_nm:g} nm; "
            "leave that band out with ingest.bands, or set ingest.gases.correct to false"
        )
    default = (wavelength_nm, 35.0 if 855 <= wavelength_nm <= 875 else 15.0)
    centre, width = _PASSBANDS.get(wavelength_nm, default)  # type: ignore[call-overload]
    response = 0.5 ** (((grid - centre) / (width / 2)) ** 4)
    response /= response.sum()
    paths = tables["vapour_paths"]
    depths = -np.log(tables["vapour_transmittance"] @ response)
    weak, strong = np.linalg.solve(np.column_stack([paths, np.sqrt(paths)]), depths).tolist()
    ozone, no2 = (float(tables[f"{gas}_per_dobson"] @ response) for gas in ("ozone", "no2"))
    return BandAbsorption(ozone, no2, weak, strong)


def air_mass(sza: Float32, vza: Float32) -> Float32:
    return 1 / np.cos(sza * RADIANS) + 1 / np.cos(vza * RADIANS)


def continuum_910(i865: Float32, i1020: Float32) -> Float32:
    """The radiance at 910 nm without vapour: a power law through its neighbours."""
    return i865 * np.exp(np.log(i1020 / i865) * np.float32(_SHARE_OF_1020))


def pooled_depth(absorbed: Float32, continuum: Float32, mass: Float32) -> tuple[Float32, Float32]:
    """A band's slant optical depth and its air mass, over (pixel, view). Views count by their brightness."""
    depth, mean_mass = np.empty((2, len(mass)), np.float32)
    absorbed, continuum, mass = map(kernels.contiguous, (absorbed, continuum, mass))
    kernels.pool_views(absorbed, continuum, mass, depth, mean_mass)
    return depth, mean_mass


def vapour_from_910(i865: Float32, i910: Float32, i1020: Float32 | None, mass: Float32) -> Float32:
    """Water vapour in g cm-2 from the depth of the 910 nm band, for radiances of shape (pixel, view).

    Views count by their brightness. Over dark water the result is the vapour above the scatterers, which is
    what the other bands have met too. It is NaN where no view has all the bands, or the depth is impossible.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        continuum = i865 if i1020 is None else continuum_910(i865, i1020)
    depth, mean_mass = pooled_depth(i910, continuum, mass)
    paths = np.linspace(0, 9, 200, dtype=np.float32) ** 2
    share = 0.0 if i1020 is None else _SHARE_OF_1020
    at_865, at_910, at_1020 = (band_absorption(band).vapour_depth(paths) for band in (865, 910, 1020))
    column = np.interp(depth, at_910 - (1 - share) * at_865 - share * at_1020, paths) / mean_mass
    return np.where((column <= _MAX_VAPOUR) & (depth > -0.1), column, np.nan).astype(np.float32)


class Gases:
    """The gas columns that a recipe sets."""

    def __init__(self, settings: GasSettings) -> None:
        self.ozone = load_field("ozone", settings.ozone)
        self.no2 = load_field("no2", settings.no2)
        self.water_vapour = load_field("water_vapour", settings.water_vapour)

    def gain(self, pixels: Observations, measured_vapour: Float32 | None = None) -> Float32:
        """One over the two-way transmittance, (pixel, band, view)."""
        bands = [band_absorption(wavelength) for wavelength in pixels.instrument.wavelengths_nm]
        if measured_vapour is None:
            vapour = self.water_vapour(pixels)
        elif np.isnan(measured_vapour).any():
            vapour = np.where(np.isnan(measured_vapour), self.water_vapour(pixels), measured_vapour)
        else:
            vapour = measured_vapour.astype(np.float64)
        columns = np.column_stack([self.ozone(pixels), self.no2(pixels), vapour])
        linear = np.einsum("pg,bg->pb", columns, [(b.ozone, b.no2, b.weak_lines) for b in bands])
        root = np.outer(np.sqrt(vapour), [band.strong_lines for band in bands])
        gain, root = (np.repeat(values.astype(np.float32), pixels.i.shape[2]) for values in (linear, root))
        sza, vza = (kernels.contiguous(angle).ravel() for angle in (pixels.sza, pixels.vza))
        kernels.gas_gain(sza, vza, gain, root)
        return gain.reshape(pixels.i.shape)
