"""The unknowns, with their bounds and a priori constraints (Li et al. 2019, Eqs. 1 to 8).

The papers give no values. Those here are the plain priors, which are our choice; `priors` has measured ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.gains import of_bands
from aerocomp_cloud.common.parameter import Parameter
from aerocomp_cloud.inversion.settings import AerosolSettings, RetrievalSettings, suggest
from aerocomp_cloud.inversion.state.modes import RANGES, ZERO, variables_of
from aerocomp_cloud.inversion.state.priors import with_measured_priors, with_stray_light
from aerocomp_cloud.transfer.cloud import REFLECTANCE
from aerocomp_cloud.transfer.surfaces import form


def parameters(settings: RetrievalSettings, wavelengths_nm: tuple[float, ...] = ()) -> list[Parameter]:
    """The unknowns in the order of the state vector: coast, sea, aerosol, land. A pixel's are adjacent."""
    brdf, bpdf, sea = (model.unknowns(wavelengths_nm) for model in settings.surface.models)
    found = [
        *([COAST] if settings.surface.free_coast else []),
        *sea,
        *_aerosol(settings.aerosol),
        *(CLOUD if settings.inversion.clouds else ()),
        *brdf,
        *(form.UNKNOWNS if settings.surface.free_form else ()),
        *bpdf,
        *([_DARKENING] if settings.surface.darkening else []),
    ]
    if settings.inversion.priors == "measured":
        found = with_measured_priors(found, settings.aerosol, wavelengths_nm)
    changes = settings.inversion.parameters
    names = [one.name for one in found]
    for name in changes.keys() - set(names):
        raise InputError(f"inversion.parameters: there is no unknown {name!r}{suggest(name, names)}")
    for position, one in enumerate(found):
        change = changes[one.name].model_dump(exclude_none=True) if one.name in changes else {}
        if one.name in settings.inversion.prior_files():
            del change["prior"]  # The built-in one stands where the file has no value.
        if "prior" in change and not one.bounds[0] < change["prior"] < one.bounds[1]:
            low, high = one.bounds
            raise InputError(f"inversion.parameters.{one.name}.prior must lie between {low:g} and {high:g}")
        found[position] = replace(one, **change, count=len(wavelengths_nm) if one.spectral else one.count)
    if stray := dict.fromkeys(settings.inversion.noise.stray_light if wavelengths_nm else ()):
        water = names.index("water_reflectance")
        found[water] = with_stray_light(found[water], [band for band, _ in of_bands(stray, wavelengths_nm)])
    return found


# Volume median radius (um) and ln sigma of the modes that the a priori size distribution follows.
_PRIOR_MODES = {"fine": (0.16, 0.45), "coarse": (2.4, 0.65)}
# From one cell to the next, the amount of aerosol is held more tightly than its type.
_amount = partial(Parameter, domain="aerosol", space_sigma=0.25, units="mm3 m-2")
_type = partial(Parameter, domain="aerosol", space_sigma=0.25)
_VOLUMES = {
    "fine": _amount("volume", bounds=(0, 5e3), prior=30.0, sigma=1.5),
    "coarse": _amount("volume", bounds=(0, 3e4), prior=70.0, sigma=1.8),
}

CLOUD = (
    Parameter(
        "cloud_fraction",
        "cloud",
        bounds=(-0.03, 1),  # Clouds brighten, so a place's darkest days show its ground.
        prior=0.0,
        sigma=0.085,  # a fraction of 0.0025
        description=f"share of the pixel under a cloud of reflectance {REFLECTANCE}",
    ),
    Parameter(
        "cloud_droplets",
        "cloud",
        bounds=(-1, 3),
        prior=0.5,
        sigma=0.8,
        description="strength of the cloud's bow (1 for droplets, 0 for none)",
    ),
)
# In logits this prior has a long tail: most days are dry, and a few much darker. Rain is wider than a pixel.
_DARKENING = Parameter(
    "surface_darkening",
    "land",
    bounds=(0, 0.6),
    prior=0.004,
    sigma=1.3,
    space_sigma=0.3,
    description="share by which the ground is darker than on other days, in the visible",
)


# PARASOL gives a coast as half land, whatever it is. This prior admits any share between 5 and 95 %.
COAST = Parameter(
    "land_fraction_shift",
    "coast",
    bounds=(-5, 5),
    prior=0.0,
    sigma=0.6,
    time_sigma=0.01,
    description="logit of a coast's fitted land fraction, less that of the given one",
)


def _aerosol(aerosol: AerosolSettings) -> list[Parameter]:
    distributions = aerosol.distributions.items()
    found = [replace(_VOLUMES[sizes], name=f"volume_{label}") for label, sizes in distributions]
    for label, sizes in distributions:
        bins = [aerosol.size_bins[one] for one in aerosol.bins_of(sizes)]
        radius, width = _PRIOR_MODES[sizes]
        spread = np.array([max(width**2 - one.ln_sigma**2, 0.3**2) for one in bins])
        log_volume = -0.5 * np.log(np.array([one.radius_um for one in bins]) / radius) ** 2 / spread
        # Each element is a bin's share of itself and the bin below: its logit is their log ratio.
        shares = tuple((1 / (1 + np.exp(-np.clip(np.diff(log_volume), -3, 3)))).tolist())
        if shares:
            ratio = _type(f"size_ratio_{label}", bounds=(0, 1), prior=shares, sigma=1.0, smoothness_sigma=3.0)
            found.append(replace(ratio, count=len(shares)))
    for mode in aerosol.modes:
        left = 1.0
        for one in mode.inclusions:
            # A share of what the inclusions before it leave, so that the fractions never sum past 1.
            bounds = (0.0, one.max_fraction)
            found.append(_type(f"share_{one.name}", bounds=bounds, prior=one.prior / left, sigma=1.15))
            left -= one.prior
    named = variables_of(aerosol).values()
    humidities = {
        own.humidity: mode.humidity for mode, own in zip(aerosol.modes, named, strict=True) if mode.salt
    }
    for name, prior in humidities.items():
        found.append(_type(name, bounds=RANGES["relative_humidity"], prior=prior or 0.62, sigma=1.0))
    if any(own.spheres == "sphere_fraction" for own in named):
        found.append(_type("sphere_fraction", bounds=(0, 1), prior=0.5, sigma=2.5))
        if aerosol.free_shape:
            found.append(_type("spheroid_compactness", bounds=(-1.5, 2.5), prior=0.0, sigma=0.4))
    found.append(_type("layer_height", bounds=(200, 7000), prior=2000.0, sigma=0.7, units="m"))
    if aerosol.has_two_heights and any(own.lift != ZERO for own in named):
        found.append(_type("coarse_lift", bounds=(-1.2, 1.6), prior=0.1, sigma=0.9))
    offsets = {own.offset: own.offset_range for own in named}
    for name, bounds in (offsets | {own.slope: RANGES["index_slope"] for own in named}).items():
        if name != ZERO:
            found.append(_type(name, bounds=bounds, prior=0.0, sigma=0.8))
    if aerosol.free_infrared_absorption:
        # 0 +- 0.38. AERONET's inversions scatter by 0.28 at Sao Paulo and by 0.53 at Taihu.
        found.append(_type("absorption_slope", bounds=RANGES["absorption_slope"], prior=0.0, sigma=0.5))
    if aerosol.has_grey_absorption:
        found.append(_type("coarse_absorption", bounds=[*named][1].grey_range, prior=0.001, sigma=1.3))
    return found


def state_names(settings: RetrievalSettings, wavelengths_nm: tuple[float, ...]) -> list[str]:
    """A name for each element of the state vector."""
    names = []
    for one in parameters(settings, wavelengths_nm):
        if one.spectral:
            names += [f"{one.name}_{wavelength:g}" for wavelength in wavelengths_nm]
        else:
            names += [f"{one.name}_{part}" for part in range(one.count)] if one.count > 1 else [one.name]
    return names


def by_name(states: NDArray[Any], held: Sequence[str], unknowns: Sequence[str]) -> NDArray[Any]:
    """States of the ``held`` unknowns as states of others, with NaN for the new ones."""
    padded = np.pad(states, ((0, 0), (0, 1)), constant_values=np.nan)
    return padded[:, [held.index(one) if one in held else -1 for one in unknowns]]
