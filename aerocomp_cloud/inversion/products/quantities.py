"""The aerosol's quantities that a state stands for."""

from collections.abc import Sequence

import numpy as np

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.inversion.products import species
from aerocomp_cloud.inversion.products.depths import GREEN, Depths, depth_model
from aerocomp_cloud.inversion.products.masses import by_component
from aerocomp_cloud.inversion.products.variables import AEROCOM_NM, ANGSTROM_BANDS_NM
from aerocomp_cloud.inversion.state.composition import Composition, Values

_HEIGHT_BAND_NM = 550


def quantities(composition: Composition, values: Values, changed: Sequence[str] = ()) -> dict[str, Float64]:
    """Each aerosol variable of `variables.declare_variables`.

    For ``changed`` see `DepthModel.depths`. The first run tells dust from organic matter, as that rule steps.
    """
    count, parts = len(composition.wavelengths_nm), depth_model(composition).parts
    depths, runs = depth_model(composition).depths(values, changed), 1 + len(changed)
    fine, coarse = (depths.by_part[chosen].sum(0) for chosen in (parts.is_fine, ~parts.is_fine))
    aod, scattered, forward, named = np.split(fine + coarse, count * np.arange(1, 4), 1)
    found = {
        "aod": aod,
        "aod_fine": fine[:, :count],
        "aod_coarse": coarse[:, :count],
        "aaod": np.maximum(aod - scattered, 0),
        "ssa": np.minimum(scattered / aod, 1),
        "asymmetry": forward / scattered,
        "angstrom_exponent": angstrom_exponent(aod, composition.wavelengths_nm),
        **{f"od{nm:g}aer": named[:, place] for place, nm in enumerate(AEROCOM_NM)},
        "abs550aer": np.maximum(named[:, GREEN] - named[:, -2], 0),
        "od550lt1aer": named[:, -1],
    }
    # One band has no slope of its own.
    exponent = found["angstrom_exponent"] if count > 1 else angstrom_exponent(named[:, :3], AEROCOM_NM)
    by_angstrom = np.tile(species.dust_by_angstrom(exponent[: len(aod) // runs]), runs)
    found |= _sizes(composition, depths.bins) | _of_modes(composition, values, depths)
    return found | by_component(composition, values, depths, by_angstrom)


def _sizes(composition: Composition, bins: Float64) -> dict[str, Float64]:
    size_bins, fine = composition.aerosol.size_bins, composition.aerosol.fine_bins
    volumes = bins @ np.eye(len(size_bins))[composition.size_of_bin]
    # r_eff = 3 V / (4 A), which for a log-normal bin is its volume median times exp(-sigma^2 / 2).
    radii = np.array([one.radius_um * np.exp(-(one.ln_sigma**2) / 2) for one in size_bins])
    found = {"size_distribution": volumes}
    for suffix, own in (("", slice(None)), ("_fine", slice(fine)), ("_coarse", slice(fine, None))):
        volume = volumes[:, own] @ np.ones_like(radii[own])
        found[f"effective_radius{suffix}"] = volume / (volumes[:, own] @ (1 / radii[own]))
        found |= {f"volume{suffix}": volume} if suffix else {}
    return found


def _of_modes(composition: Composition, values: Values, depths: Depths) -> dict[str, Float64]:
    """Means over modes: of heights by optical depth, and of indices and shapes by volume."""
    aerosol, parts, bands = composition.aerosol, depth_model(composition).parts, composition.wavelengths_nm
    sizes, modes = np.array([mode.sizes for mode in aerosol.modes]), np.eye(len(aerosol.modes))
    depth = modes[:, parts.mode] @ depths.by_part[..., np.abs(np.subtract(bands, _HEIGHT_BAND_NM)).argmin()]
    volume = modes[:, composition.mode_of_bin] @ depths.bins.T
    height = np.array([composition.height(mode, values)[:, 0] for mode in aerosol.modes])

    def mean(of: np.ndarray, weights: Float64, chosen: np.ndarray) -> np.ndarray:
        first, *others = np.flatnonzero(chosen)
        shares = (weights / weights[chosen].sum(0)).reshape(*weights.shape, *[1] * (of.ndim - 2))
        return sum((shares[other] * (of[other] - of[first]) for other in others), of[first])

    found = {"layer_height": mean(height, depth, sizes != "")}
    found["sphere_fraction"] = 1 - mean(depths.nonspherical, volume, sizes != "fine")
    for own in dict.fromkeys(sizes):
        index = mean(depths.indices[..., : len(bands)], volume, sizes == own)
        found |= {f"index_real_{own}": index.real, f"index_imag_{own}": index.imag}
        found |= {f"layer_height_{own}": mean(height, depth, sizes == own)} if aerosol.has_two_heights else {}
    if aerosol.has_shared_humidity:
        found["relative_humidity"] = values["relative_humidity"][:, 0]
    if aerosol.has_grey_absorption:
        found["coarse_absorption"] = values["coarse_absorption"][:, 0]
    return found


def angstrom_exponent(aod: Float64, wavelengths_nm: tuple[float, ...]) -> Float64:
    """From 443 to 865 nm; other bands reach those by a power law through the nearest two."""
    if len(wavelengths_nm) < 2:
        return np.full(len(aod), np.nan)
    order = np.argsort(wavelengths_nm)
    bands, ends, depths = np.log(wavelengths_nm)[order], np.log(ANGSTROM_BANDS_NM), np.log(aod[:, order])
    low = np.clip(np.searchsorted(bands, ends) - 1, 0, len(bands) - 2)
    at_ends = depths[:, low] + (ends - bands[low]) / np.diff(bands)[low] * np.diff(depths)[:, low]
    return (at_ends[:, 0] - at_ends[:, 1]) / (ends[1] - ends[0])
