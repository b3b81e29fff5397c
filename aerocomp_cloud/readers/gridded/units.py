"""The quantities that are read from grids: their units, and the values that they can take."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

AVOGADRO = 6.02214076e23
ZERO_CELSIUS = 273.15
DOBSON = 2.687e16
"""In molecules cm-2."""
_COLUMN = "molecules cm-2"
BESIDE_FILE = "state the true ones as 'units', beside 'file'"
_DIMENSIONLESS = {"", "1", "~", "-", "none", "unitless", "nounits", "no units", "dimensionless", "(0 - 1)"}
_DEFINITIONS = f"""
peta- = 1e15 = P
kilo- = 1e3 = k
hecto- = 1e2 = h
centi- = 1e-2 = c
milli- = 1e-3 = m
micro- = 1e-6 = u
nano- = 1e-9 = n
meter = [length] = m = metre
gram = [mass] = g
second = [time] = s = sec
hour = 3600 * second = h = hr
kelvin = [temperature] = K = Kelvin = degK
pascal = kilogram / meter / second ** 2 = Pa = pa = Pascal
bar = 1e5 * pascal = b
knot = 1852 * meter / hour = kt
molecule = [] = molec = molecs = mlc = Molec = Molecules
mole = {AVOGADRO} * molecule = mol
DU = {DOBSON} * molecule / centimeter ** 2 = du = Dobson = dobson
percent = 0.01 * molecule
"""


@dataclass(frozen=True)
class Quantity:
    units: str
    valid: tuple[float, float]
    """Values beyond these are fill values that the file does not declare."""
    least: float = 0.0
    """A map whose largest value is under this is in other units."""
    wavelength: float | None = None
    """The wavelength, in nm, to take from a spectral variable."""
    equivalents: tuple[tuple[str, float], ...] = ()
    """Units of another kind in which it may come, each with its worth in ours."""
    advice: str | None = None
    """How to correct its units, if a recipe names the file and ``--variable`` does not apply."""
    near_ground: bool = False
    """Whether one that comes on pressure levels is averaged over the air that holds most aerosol."""


def _gas(valid: tuple[float, float], least: float, molar_mass: float) -> Quantity:
    return Quantity(_COLUMN, valid, least, equivalents=(("g cm-2", AVOGADRO / molar_mass),))


MASS = Quantity("kg m-2", (-1e-4, 0.2))
_DEPTHS = ("aod", "aod_fine", "aod_coarse", "aaod", "od550dust", "od550ss")
QUANTITIES = {
    **dict.fromkeys(_DEPTHS, Quantity("1", (-1, 20), wavelength=550)),
    "angstrom_exponent": Quantity("1", (-3, 8)),
    "uvai": Quantity("1", (-30, 30)),
    "ssa": Quantity("1", (0, 1.001), wavelength=443),
    "no2": _gas((-1e18, 1e19), least=1e9, molar_mass=46.006),
    "hcho": _gas((-1e18, 1e19), least=1e9, molar_mass=30.026),
    "so2": _gas((-1e19, 1e20), least=1e9, molar_mass=64.066),
    "co": _gas((-1e19, 1e20), least=1e15, molar_mass=28.010),
    "temperature": Quantity("K", (150, 350), advice=BESIDE_FILE),
    "wind_component": Quantity("m s-1", (-150, 150), advice=BESIDE_FILE),
}


def quantity(name: str) -> Quantity:
    if name.startswith("volume_"):
        return Quantity("mm3 m-2", (0, 1e5))
    return MASS if name.startswith("mass_") else QUANTITIES[name]


def conversion(label: str | None, wanted: Quantity, sample: NDArray) -> tuple[float, str | None]:
    """The factor from a variable's units to ours, checked on a sample, and what had to be assumed.

    Zeros pass for any units. Raises ValueError if the units are of another kind, or cannot be the values'.
    """
    label = (label or "").strip()
    # A word such as "index" on a pure number is no unit.
    if label.lower() in _DIMENSIONLESS or (wanted.units == "1" and _parse(label) is None):
        if _plausible(sample, wanted):
            return 1.0, None if wanted.units == "1" else f"has no units; read as {wanted.units}"
        raise ValueError(f"has no units, and values near {np.median(sample):.2g} cannot be in {wanted.units}")
    factor = _factor(label, wanted)
    if _plausible(sample * factor, wanted):
        return factor, None
    # AIRS and MOPITT write "mol" for molecules.
    if wanted.units == _COLUMN and "mol" in label and _plausible(sample * factor / AVOGADRO, wanted):
        return factor / AVOGADRO, f"is labelled {label}, but its values are molecules and are read so"
    raise ValueError(f"is labelled {label}, which values near {np.median(sample):.2g} cannot be")


def _plausible(sample: NDArray, wanted: Quantity) -> bool:
    low, high = wanted.valid
    largest = np.abs(sample).max(initial=0)
    return largest == 0 or bool(low <= np.median(sample) <= high and largest >= wanted.least)


def _factor(label: str, wanted: Quantity) -> float:
    units = _parse(label)
    for target, scale in ((wanted.units, 1.0), *wanted.equivalents):
        if units is not None and (ratio := units / _parse(target)).dimensionless:
            return scale * float(ratio.to_base_units().magnitude)
    kind = "a pure number" if wanted.units == "1" else f"a column, such as {wanted.units}"
    if wanted.advice and wanted.units != "1":
        kind = f"a unit such as {wanted.units}"
    raise ValueError(f"has units {label!r}, where {kind} is needed")


def _parse(label: str) -> Any:
    """A label in the spelling of UDUNITS, ECMWF or NASA as a pint quantity; None if it is not understood."""
    text = label.translate(str.maketrans("µμ²³⁻−#", "uu23--1")).replace("%", "percent").replace("**", "^")
    text = re.sub(r"(?i)dobson[ _]units?", "DU", re.sub(r"atm[- .]?cm|cm[- ]atm", "cm", text))
    text = re.sub(r"(?i)(?<![a-z])(molecules?|kg|cm|mol)(?![a-z])", lambda match: match[0].lower(), text)
    text = re.sub(r"(?<=[a-z])\.|[x×](?=\s*1)|[{}]", " ", text)
    text = re.sub(r"(?<![\d.])10\^\+?(-?\d\d?)", r"1e\1", text)
    text = re.sub(r"(?<=[a-df-z])\s*\^?\s*([-+]?\d)(?![\de.])", r"^\1", text).strip()
    if len(text) > 60 or re.search(r"[\d)]\s*\^", text):
        return None
    try:
        return _registry().Quantity(1.0) * _registry().parse_expression(re.sub(r"^/", "1/", text))
    except Exception:  # pint's parser lets through whatever a strange label provokes.
        return None


@cache
def _registry() -> Any:
    import pint

    # Our own few units: the full set is slow to load, and takes a molecule for an amount of substance.
    return pint.UnitRegistry(_DEFINITIONS.strip().splitlines())  # type: ignore[arg-type]
