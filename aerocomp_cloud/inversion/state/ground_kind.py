"""The kind of ground in each pixel, from its colour, and the priors that suit it."""

import numpy as np

from aerocomp_cloud.common.arrays import Float64, Mask
from aerocomp_cloud.inversion.state.priors import arid_shift, land_spectra
from aerocomp_cloud.inversion.state.space import StateSpace

_RED_NM, _INFRARED_NM = 670, 865
# For vegetated and for desert ground. Ross-Li's first are the global means of MODIS (Roy et al. 2016), and
# its second those of PARASOL's infrared bands over sand.
_BY_KIND = {
    "surface_volumetric": (0.45, 0.2),
    "surface_geometric": (0.11, 0.035),
    "surface_darkening": (0.004, 0.0005),  # It seldom rains on a desert.
    "surface_kappa": (0.75, 0.9),
    "surface_theta": (-0.12, -0.05),
}
# A band's anisotropy goes with this power of its brightness, since repeated reflection evens it out.
_ANISOTROPY_POWER = -0.1
_DESERT_RED, _DESERT_GREENNESS = (0.2, 0.35), (0.1, 0.25)
# Sand changes by about 1 % in a year (Lacherade et al. 2013), and a field by as much in a day.
_DESERT_STEADINESS = 16.0
# Over a desert the particles are those of the desert sites. Their amount lies between that and the usual one,
# because inversions are made on the dustier days.
_ARID_SHARE = 0.4
# Where dust is a mode of its own, its kind stays, and amounts differ by these factors. That of dust is a
# clear day's: thicker aerosol gives the other unknowns more hold on the noise, which draws a fit upward.
_OVER_DESERT = {"volume_coarse": 6.0, "volume_fine": 0.5, "share_bc": 0.35}


def _ground_kind(reflectance: Float64, wavelengths_nm: tuple[float, ...]) -> tuple[Float64, Float64]:
    """The share of leaves, and 1 for bright, bare ground. Without a red and an infrared band it is mixed."""
    red, infrared = (np.abs(np.subtract(wavelengths_nm, one)).argmin() for one in (_RED_NM, _INFRARED_NM))
    if not 620 < wavelengths_nm[red] < 700 < 740 < wavelengths_nm[infrared]:
        return np.full(len(reflectance), 0.5), np.zeros(len(reflectance))
    shares = np.linspace(0, 1, 21)
    mixtures = land_spectra(shares, (wavelengths_nm[red], wavelengths_nm[infrared]))
    greenness = np.interp(
        reflectance[:, infrared] / reflectance[:, red], mixtures[:, 1] / mixtures[:, 0], shares
    )
    bright = np.interp(reflectance[:, red], _DESERT_RED, (0, 1))
    # Snow, salt and cloud are bright too, but white, and far from steady.
    yellow = np.interp(reflectance.min(1) / reflectance[:, red], (0.65, 0.85), (1, 0))
    return greenness, bright * yellow * np.interp(greenness, _DESERT_GREENNESS, (1, 0))


def suit_priors(
    space: StateSpace, reflectance: Float64, has_water: Mask, kept: set[str], prior: Float64
) -> Float64:
    """Suit the ``prior`` (pixel, unknown) to a rough reflectance (pixel, band), but for what is ``kept``.

    Returns the steadiness: a factor on the precision of the land's ties in time.
    """
    greenness, desert = _ground_kind(reflectance, space.composition.wavelengths_nm)
    desert[has_water] = 0
    spectrum = land_spectra(greenness, space.composition.wavelengths_nm)
    suited = {space.brightness: spectrum * (1 + desert[:, None] / 2)}
    for name in _BY_KIND.keys() & space.places.keys():
        suited[name] = np.interp(desert, (0, 1), _BY_KIND[name])[:, None]
        if name in ("surface_volumetric", "surface_geometric"):
            suited[name] = suited[name] * (spectrum / spectrum.mean(1, keepdims=True)) ** _ANISOTROPY_POWER
    for name in suited.keys() - kept:
        space.assign(prior, name, suited[name])
    if space.composition.aerosol.has_dry_dust:
        for name in (_OVER_DESERT.keys() & space.places.keys()) - kept:
            prior[:, space.places[name]] += desert[:, None] * np.log(_OVER_DESERT[name])
    else:
        aerosol = [one for one in space.parameters.values() if one.domain == "aerosol"]
        names = [one.name for one in aerosol for _ in range(one.count)]
        shares = [(name not in kept) * (_ARID_SHARE if name.startswith("volume") else 1) for name in names]
        shift = arid_shift(aerosol, space.composition.aerosol)
        prior[:, space.aerosol] += desert[:, None] * shares * shift
    return _DESERT_STEADINESS**desert
