"""Every variable that a retrieval reports, declared once."""

from enum import IntFlag
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.observations import Instrument
from aerocomp_cloud.common.variables import Rank, Variable
from aerocomp_cloud.inversion.products import averaging, species
from aerocomp_cloud.inversion.settings import AerosolSettings, RetrievalSettings
from aerocomp_cloud.inversion.state import parameters

_BAND = ("wavelength",)
_VOLUME = "mm3 m-2"
ANGSTROM_BANDS_NM = (443.0, 865.0)
AEROCOM_NM = (440.0, 550.0, 870.0)
MOSTLY_PRIOR = 0.5
"""A ``prior_share_<component>`` above this says more about the prior than about the air."""
_gridded = partial(Variable, gridded=True)
_minor, _detail = partial(_gridded, rank="minor"), partial(_gridded, rank="detail")
_CLOUD_EVIDENCE = {
    "cloud_evidence": "cloud fraction that the measurements alone call for, in its standard deviations",
    "cloud_scatter": "white scatter between the views, over what noise would give",
    "cloud_oxygen": "height of the reflection by the oxygen band, over the most for clear land",
}
_AVERAGING = (
    Variable(
        averaging.KERNEL,
        "1",
        "relative change of the retrieved mass of species with the true one of true_species",
        ("species", "true_species"),
    ),
    Variable(averaging.PRIOR, "kg m-2", "a priori column mass of the species", ("species",)),
    Variable(averaging.PULL, "1", "relative change of the species' mass by the prior", ("species",)),
    Variable(averaging.CORRELATION, "1", "correlation of two species' errors in mass", ("species_pair",)),
)


class Quality(IntFlag):
    """Why a pixel is not a good fit."""

    NOT_CONVERGED = 1
    POOR_INTENSITY_FIT = 2
    POOR_POLARISATION_FIT = 4
    SUSPECTED_CLOUD = 8
    FAILED = 16


def state_names(settings: RetrievalSettings, instrument: Instrument) -> list[str]:
    return parameters.state_names(settings, instrument.wavelengths_nm)


def species_labels(settings: RetrievalSettings) -> dict[str, list[str]]:
    """The elements of each dimension of the `averaging` variables."""
    names = averaging.kernel_species(settings.aerosol)
    pairs = [":".join(pair) for pair in combinations(names, 2)]
    return {"species": names, "true_species": names, "species_pair": pairs}


def coordinates(settings: RetrievalSettings, instrument: Instrument) -> dict[str, tuple[NDArray[Any], dict]]:
    """Values and attributes of the dimensions that the variables have beyond the pixel."""
    radii = [one.radius_um for one in settings.aerosol.size_bins]
    found: dict[str, tuple[NDArray[Any], dict]] = {
        "wavelength": (
            np.array(instrument.wavelengths_nm, dtype=np.float64),
            {"units": "nm", "long_name": "wavelength", "standard_name": "radiation_wavelength"},
        ),
        "size_bin": (np.array(radii), {"units": "um", "long_name": "volume median radius of the size bin"}),
    }
    for dim, names in ({"unknown": state_names(settings, instrument)} | species_labels(settings)).items():
        long_name = "element of the state vector" if dim == "unknown" else dim.replace("_", " ")
        attrs = {"units": "1", "long_name": long_name, "names": " ".join(names)}
        found[dim] = np.arange(len(names), dtype=np.int32), attrs
    return found


def declare_variables(settings: RetrievalSettings) -> dict[str, Variable]:
    """The variables of an L2 store, by name."""
    # A component may bear the name of a species, and then keeps it.
    listed = [*_optical(), *_species(settings.aerosol), *_composition(settings.aerosol), *_surface(settings)]
    quantities = list({one.name: one for one in listed}.values())
    sigmas = [_sigma(quantity) for quantity in quantities]
    sigmas += [_systematic(one) for one in quantities if one.gridded]
    return {one.name: one for one in [*quantities, *sigmas, *_diagnostics(settings), *_AVERAGING]}


def _optical() -> list[Variable]:
    depth = "atmosphere_optical_thickness_due_to_ambient_aerosol_particles"
    absorption = "atmosphere_absorption_optical_thickness_due_to_ambient_aerosol_particles"
    albedo = "single_scattering_albedo_in_air_due_to_ambient_aerosol_particles"
    asymmetry = "asymmetry_factor_of_ambient_aerosol_particles"
    exponent = "angstrom_exponent_of_ambient_aerosol_in_air"
    return [
        _gridded("aod", "1", "aerosol optical depth", _BAND, standard_name=depth),
        _gridded("aod_fine", "1", "fine-mode aerosol optical depth", _BAND),
        _gridded("aod_coarse", "1", "coarse-mode aerosol optical depth", _BAND),
        _gridded("aaod", "1", "aerosol absorption optical depth", _BAND, standard_name=absorption),
        _gridded("ssa", "1", "aerosol single-scattering albedo", _BAND, standard_name=albedo),
        _detail("asymmetry", "1", "aerosol asymmetry parameter", _BAND, standard_name=asymmetry),
        _detail("od440aer", "1", "aerosol optical depth at 440 nm", standard_name=depth),
        _gridded("od550aer", "1", "aerosol optical depth at 550 nm", standard_name=depth),
        _detail("od870aer", "1", "aerosol optical depth at 870 nm", standard_name=depth),
        _gridded("abs550aer", "1", "aerosol absorption optical depth at 550 nm", standard_name=absorption),
        _minor("od550lt1aer", "1", "optical depth at 550 nm of particles under 1 um across when wet"),
        _detail("effective_radius", "um", "effective radius of the aerosol"),
        _detail("effective_radius_fine", "um", "effective radius of the fine mode"),
        _detail("effective_radius_coarse", "um", "effective radius of the coarse mode"),
        _gridded("angstrom_exponent", "1", "Angstrom exponent from 443 to 865 nm", standard_name=exponent),
        _minor("sphere_fraction", "1", "share of spheres in the coarse volume"),
        _minor("layer_height", "m", "mean height of the aerosol above the surface"),
    ]


def _mass(name: str, of: str, cf_species: str | None = None, rank: Rank = "main") -> Variable:
    standard_name = cf_species and f"atmosphere_mass_content_of_{cf_species}_dry_aerosol_particles"
    return _gridded(f"mass_{name}", "kg m-2", f"column mass of {of}", standard_name=standard_name, rank=rank)


def _species(aerosol: AerosolSettings) -> list[Variable]:
    """What models carry, and each component's part in the optical depths."""
    dust_depth = "atmosphere_optical_thickness_due_to_dust_ambient_aerosol_particles"
    found = [
        _gridded("od550dust", "1", "optical depth of dust at 550 nm", standard_name=dust_depth),
        _mass("dust", "fine and coarse dust", "dust"),
        _mass("dust_lt2p5", "dust under 2.5 um across", rank="minor"),
        _mass("organic", "insoluble organic matter", "particulate_organic_matter"),
        _mass("dry", "all aerosol without its water", rank="detail"),
    ]
    for name, um in species.MASS_CUTS_UM.items():
        found.append(_detail(name, "kg m-2", f"dry column mass of particles under {um:g} um across when dry"))
    if any(map(species.is_sea_salt, aerosol.all_components)):
        found.append(_mass("sea_salt", "dry sea salt", "sea_salt"))
        found.append(_gridded("od550ss", "1", "optical depth at 550 nm of sea salt with its water"))
    absorbers = [one for mode in aerosol.modes for one in species.absorbers(aerosol, mode)]
    for stem, text, components in (("od", "", aerosol.all_components), ("abs", "absorption ", absorbers)):
        for one in components:
            long_name = f"{text}optical depth at 550 nm of {one.description or one.name}"
            found.append(_detail(f"{stem}550_{one.name}", "1", long_name))
    return found


def _composition(aerosol: AerosolSettings) -> list[Variable]:
    volumes, masses, fractions = [], [], []
    for one in aerosol.all_components:
        name, text = one.name, one.description or one.name
        rank: Rank = "minor" if one.index == "water" else "main"
        volumes.append(_gridded(f"volume_{name}", _VOLUME, f"column volume of {text}", rank=rank))
        # The other components are optical classes, for which CF has no names.
        masses.append(_mass(name, text, "elemental_carbon" if name == "bc" else None, rank))
        fractions.append(Variable(f"fraction_{name}", "1", f"share of {text} in the volume of its sizes"))
    found = [
        *volumes,
        _gridded("volume_fine", _VOLUME, "column volume of the fine mode"),
        _gridded("volume_coarse", _VOLUME, "column volume of the coarse mode"),
        *masses,
        *fractions,
        Variable("size_distribution", _VOLUME, "column volume in each size bin", ("size_bin",)),
    ]
    if aerosol.has_shared_humidity:
        text = "relative humidity of the aerosol's host"
        found.append(_minor("relative_humidity", "1", text, standard_name="relative_humidity"))
    for sizes in ("fine", "coarse") if aerosol.has_two_heights else ():
        text = f"mean height of the {sizes} mode above the surface"
        found.append(Variable(f"layer_height_{sizes}", "m", text))
    if aerosol.has_grey_absorption:
        text = "imaginary index that coarse dust has in all bands, beyond its table's"
        found.append(Variable("coarse_absorption", "1", text))
    for sizes in dict.fromkeys(mode.sizes for mode in aerosol.modes):
        for part, text in (("real", "real"), ("imag", "imaginary")):
            long_name = f"{text} part of the refractive index, {sizes} sizes"
            found.append(Variable(f"index_{part}_{sizes}", "1", long_name, _BAND))
    return found


def _surface(settings: RetrievalSettings) -> list[Variable]:
    return [
        Variable(one.name, one.units, one.description, _BAND if one.spectral or one.grey else ())
        for one in parameters.parameters(settings)
        if one.domain != "aerosol"
    ]


def _sigma(quantity: Variable) -> Variable:
    text = f"one standard deviation of the error in {quantity.long_name}"
    cf_name = quantity.standard_name and f"{quantity.standard_name} standard_error"
    return Variable(f"{quantity.name}_sigma", quantity.units, text, quantity.dims, standard_name=cf_name)


def _systematic(quantity: Variable) -> Variable:
    text = f"part of {quantity.name}_sigma that does not average out over neighbours and days"
    return Variable(f"{quantity.name}_systematic", quantity.units, text, quantity.dims)


def _diagnostics(settings: RetrievalSettings) -> list[Variable]:
    flags = {
        "flag_masks": [flag.value for flag in Quality],
        "flag_meanings": " ".join(str(flag.name).lower() for flag in Quality),
    }
    advice = {
        "comment": f"Above {MOSTLY_PRIOR} the component's fraction mostly repeats its a priori value. "
        "The errors allow for that. Do not mask by it: that drops thin aerosol, and biases means high."
    }
    shares = []
    for one in settings.aerosol.all_components:
        text = f"posterior over prior variance of the fraction of {one.description or one.name}"
        shares.append(_gridded(f"prior_share_{one.name}", "1", text, extra=advice))
    return [
        Variable("residual", "1", "root mean square of modelled I / measured I - 1"),
        Variable("residual_dolp", "1", "root mean square misfit of the degree of linear polarisation"),
        Variable("chi_squared", "1", "squared misfit over the recipe's noise, for each measurement"),
        Variable("quality", "1", "quality flags; 0 is a good fit", dtype="int16", extra=flags),
        Variable("iterations", "1", "evaluations of the forward model", dtype="int16"),
        Variable("degrees_of_freedom", "1", "degrees of freedom for signal in the aerosol unknowns"),
        *shares,
        *(Variable(name, "1", text) for name, text in _CLOUD_EVIDENCE.items() if settings.inversion.clouds),
        Variable("state", "1", "the unknowns as logits, from which a fit restarts", ("unknown",)),
    ]
