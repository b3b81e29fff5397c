"""Priors from measurements. docs/method.md gives their sources."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from math import inf
from typing import Any

import numpy as np

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.parameter import Parameter
from aerocomp_cloud.inversion.settings import AerosolSettings

# The standard deviation of the step in ln(reflectance) from one wavelength to the next, among soils and their
# mixtures with leaves in the earthlib library. The first two are doubled, since it holds little sand.
_STEP_NM, _STEPS = (350, 443, 490, 565, 670, 865, 1020, 2200), (0.3, 0.1, 0.2, 0.25, 0.25, 0.1, 0.6)
_ANCHOR_NM = 670
# Medians of the earthlib library's soils and leaves.
_NM = (350, 443, 490, 565, 670, 700, 750, 865, 1020)
_SOIL = np.array([0.05, 0.094, 0.114, 0.191, 0.283, 0.30, 0.33, 0.359, 0.392])
_LEAVES = np.array([0.02, 0.021, 0.023, 0.075, 0.026, 0.08, 0.38, 0.445, 0.428])
# Haze hides the leaves, so their share is uncertain, whatever the first reflectance says.
_GREENNESS_SIGMA = 0.4
# For spectral unknowns of the land: the sigma of all bands together, their steps over those of the
# reflectance, and the change in a day. The angular shape differs far less between bands than the brightness.
_LAND = {
    "surface_isotropic": (0.7, 1.3, 0.015),
    "surface_volumetric": (0.9, 0.8, 0.025),
    "surface_geometric": (0.9, 0.8, 0.025),
    "surface_rho": (0.7, 1.3, 0.015),
    "surface_kappa": (0.8, 0.5, 0.025),
    "surface_theta": (0.6, 0.4, 0.015),
    "surface_h": (1.0, 1.0, 0.025),
}
_BRIGHTNESS = ("surface_isotropic", "surface_rho")
# Mean heights of extinction lie from 0.7 km over the sea to 3 km in dust and smoke (Koffi et al. 2012).
_HEIGHT = {"prior": 1600.0, "sigma": 0.9}
# With dust as a mode of its own. Amounts are wide enough for both clean air and the thickest plumes.
_DUST: dict[str, dict[str, Any]] = {
    "volume_fine": {"prior": 26.0, "sigma": 1.5},
    "volume_coarse": {"prior": 8.0, "sigma": 1.7},
    "size_ratio_coarse": {"prior": (0.85, 0.67, 0.46), "sigma": (0.5, 0.5, 0.7)},
    "sphere_fraction": {"prior": 0.15, "sigma": 2.5},
    "coarse_lift": {"prior": 0.3, "sigma": 0.8},
    "index_offset_coarse": {"prior": -0.01, "sigma": 0.7},
    "coarse_absorption": {"prior": 0.0004, "sigma": 0.7},
    "share_cai": {"sigma": 0.9},
}
_SEA_SALT: dict[str, dict[str, Any]] = {
    "volume": {"prior": 75.0, "sigma": 0.7},
    "size_ratio": {"prior": (0.83, 0.77, 0.62), "sigma": (0.5, 0.4, 0.5)},
    "relative_humidity": {"sigma": 0.4},
}
# What the modes of the water's table leave out, in the logarithm: a band's width, and water that is not
# Lambertian. Turbid and very clear water are commoner than a normal distribution of its variance would have.
_WATER_OWN_SIGMA, _WATER_WIDENING = 0.2, 1.2
# Stray light errs either way, so its band needs room to fall without reaching 0.
_STRAY_ROOM, _STRAY_SIGMA = 0.03, 1.0


def with_measured_priors(
    plain: list[Parameter], aerosol: AerosolSettings, wavelengths_nm: tuple[float, ...]
) -> list[Parameter]:
    found, table = [], _aerosol_table()
    for one in plain:
        changes: dict[str, Any] = {}
        if own := _of_species(one, aerosol):
            changes = own
        elif rows := _rows(one, aerosol):
            changes = {key: tuple(table[key][row] for row in rows) for key in ("prior", "sigma")}
        elif one.name in _LAND:
            changes = _land(*_LAND[one.name], one.name in _BRIGHTNESS, wavelengths_nm)
        elif one.name == "water_reflectance":
            changes = water_prior(wavelengths_nm)
        elif one.name == "layer_height":
            changes = _HEIGHT
        found.append(replace(one, **changes, smoothness_sigma=inf) if changes else one)
    return found


def aerosol_correlation(unknowns: list[Parameter], aerosol: AerosolSettings) -> Float64:
    """Among all elements of the aerosol's unknowns. Those that the table lacks are independent."""
    rows = np.concatenate([_rows(one, aerosol) or [-1] * one.count for one in unknowns])
    measured = np.array(_aerosol_table()["correlation"])[np.ix_(rows, rows)]
    return np.where(np.outer(rows >= 0, rows >= 0), measured, np.eye(len(rows)))


def arid_shift(unknowns: list[Parameter], aerosol: AerosolSettings) -> Float64:
    """By element: the mean logit at the sites in and beside deserts, less that of all."""
    shifts = [*_aerosol_table()["arid_shift"], 0]
    return np.array([shifts[row] for one in unknowns for row in _rows(one, aerosol) or [-1] * one.count])


@cache
def _aerosol_table() -> dict[str, Any]:
    return json.loads(files(__package__).joinpath("data/aerosol_prior.json").read_bytes())


def _of_species(one: Parameter, aerosol: AerosolSettings) -> dict[str, Any]:
    """The prior of an unknown of a mode of dust or of sea salt, if it is one."""
    known = dict(_DUST) if aerosol.has_dry_dust else {}
    if label := sea_salt_mode(aerosol):
        known |= {f"{name}_{label}": changes for name, changes in _SEA_SALT.items()}
    return {} if _is_of_other_bins(one, aerosol) else known.get(one.name, {})


def _is_of_other_bins(one: Parameter, aerosol: AerosolSettings) -> bool:
    return one.name.startswith("size_ratio") and aerosol.size_bins != AerosolSettings().size_bins


def sea_salt_mode(aerosol: AerosolSettings) -> str | None:
    """The name of a mode that is sea salt alone."""
    modes = aerosol.modes[2:]
    return next((one.label for one in modes if one.salt and one.salt.index == "sea-salt"), None)


def _rows(one: Parameter, aerosol: AerosolSettings) -> list[int]:
    """The table's rows for an unknown, if it means what it meant when the table was made."""
    if _of_species(one, aerosol) or _is_of_other_bins(one, aerosol):
        return []
    if one.name.startswith("share") and aerosol.components not in ("hydrated", "size-dependent"):
        return []
    return [row for row, name in enumerate(_aerosol_table()["unknown"]) if name == one.name]


def land_spectra(greenness: Float64, wavelengths_nm: tuple[float, ...]) -> Float64:
    """(pixel, band): reflectances between bare soil (0) and leaves (1)."""
    soil, leaves = (np.interp(wavelengths_nm, _NM, one) for one in (_SOIL, _LEAVES))
    return soil + greenness[:, None] * (leaves - soil)


def _land(
    level: float, steps: float, daily: float, is_brightness: bool, wavelengths_nm: tuple[float, ...]
) -> dict[str, Any]:
    """A common level, and a random walk over wavelength to either side of the red."""
    walk = np.cumsum([0, *np.square(steps * np.array(_STEPS))])
    reach = np.interp(wavelengths_nm, _STEP_NM, walk) - np.interp(_ANCHOR_NM, _STEP_NM, walk)
    together = np.minimum.outer(abs(reach), abs(reach)) * (np.outer(reach, reach) > 0)
    covariance = level**2 + together + (0.1 * steps) ** 2 * np.eye(len(reach)) / 10
    greening = np.diff(np.log(land_spectra(np.array([0.0, 1.0]), wavelengths_nm)), axis=0)
    covariance += is_brightness * _GREENNESS_SIGMA**2 * greening.T @ greening
    return _spread(covariance) | {"time_sigma": daily}


def _spread(covariance: Float64) -> dict[str, Any]:
    sigma = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sigma, sigma)
    return {"sigma": tuple(sigma.tolist()), "correlation": tuple(map(tuple, correlation.tolist()))}


@cache
def _water_table() -> Float64:
    """Rows of nm, the mean of ln(pi Rrs), and its modes of unit variance: scripts/derive_water_prior.py."""
    lines = files(__package__).joinpath("data/water_prior.csv").read_text().splitlines()
    return np.loadtxt(lines, delimiter=",", skiprows=1).T


def water_prior(wavelengths_nm: tuple[float, ...]) -> dict[str, Any]:
    """The `Parameter` fields of pi Rrs at any bands, which vary together as measured spectra do."""
    known_at, *rows = _water_table()
    mean, *modes = (np.interp(wavelengths_nm, known_at, row) for row in rows)
    spread = _WATER_WIDENING * np.array(modes)
    covariance = spread.T @ spread + _WATER_OWN_SIGMA**2 * np.eye(len(wavelengths_nm))
    return {"prior": tuple(np.exp(mean).tolist())} | _spread(covariance)


def with_stray_light(water: Parameter, bands: Sequence[int]) -> Parameter:
    """With some bands untied. Stray light adds alike to all views, as the water does, so it ends up there."""
    prior, sigma = (np.full(water.count, one, float) for one in (water.prior, water.sigma))
    prior[list(bands)] += _STRAY_ROOM
    correlation = np.eye(water.count) if water.correlation is None else np.array(water.correlation)
    for band in bands:
        sigma[band], correlation[band], correlation[:, band], correlation[band, band] = _STRAY_SIGMA, 0, 0, 1
    rows = tuple(map(tuple, correlation.tolist()))
    return replace(water, prior=tuple(prior.tolist()), sigma=tuple(sigma.tolist()), correlation=rows)
