"""The variables of the direct radiative effect, and the species that it is shared among."""

from itertools import product

import numpy as np

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.variables import Variable
from aerocomp_cloud.inversion.products import species
from aerocomp_cloud.inversion.settings import AerosolSettings
from aerocomp_cloud.optics.components import Component, Mode

SPECIES = {"bc": "black carbon", "organic": "organic matter", "dust": "dust", "sea_salt": "sea salt"}
LEVELS = {"toa": "the top of the atmosphere", "surface": "the surface"}
ERRORS = {
    "sigma": "one standard deviation of the error in {0.long_name}",
    "systematic": "part of {0.name}_sigma that does not average out",
}
_DEFINITION = "The change in clear-sky shortwave net downward flux: with all aerosol, less with {}."


def species_share(name: str, mode: Mode, component: Component, by_angstrom: Float64) -> Float64 | float:
    """Of a component's volume. Sea salt includes its water, as in ``od550ss``."""
    if name == "bc":
        return float(component.index.startswith("black-carbon") or component.name == "bc")
    if name == "sea_salt":
        return float(species.is_sea_salt(mode.salt if component is mode.host and mode.salt else component))
    dust = species.dust_share(mode, component, by_angstrom)
    if name == "dust":
        return dust
    _, _, organic = species.densities(mode, component, np.zeros(1))
    # A mixture of soot and organics, as `carbonaceous` is, belongs to neither.
    is_organic = np.any(organic == (getattr(component, "organic_density", None) or component.density))
    return (1 - dust) * float(is_organic)


def components_of(name: str, aerosol: AerosolSettings) -> list[Component]:
    """Those that may count in a species."""
    either = np.array([0.5])
    return [
        c for mode in aerosol.modes for c in mode.components if np.any(species_share(name, mode, c, either))
    ]


def species_of(aerosol: AerosolSettings) -> list[str]:
    """Those of the `SPECIES` that a recipe's components tell apart."""
    return [name for name in SPECIES if components_of(name, aerosol)]


def declare_effects(aerosol: AerosolSettings) -> dict[str, Variable]:
    """By name: the effects, and the errors of each."""
    effects = {}

    def declare(name: str, text: str, comment: str) -> None:
        effects[name] = Variable(name, "W m-2", text, gridded=True, extra={"comment": comment})

    for level, place in LEVELS.items():
        text, daily = f"direct radiative effect at {place}", f"dre_{level}_daily"
        declare(f"dre_{level}", f"{text}, at the overpass", _DEFINITION.format("none"))
        declare(daily, f"{text}, over 24 hours", _DEFINITION.format("none"))
        for name in species_of(aerosol):
            without = _DEFINITION.format(f"all but its {SPECIES[name]}")
            declare(f"{daily}_{name}", f"{text} of {SPECIES[name]}, over 24 hours", without)
        declare(
            f"{daily}_remainder",
            f"{text} that no species accounts for, over 24 hours",
            f"{daily} less the species': the other salts, their water, and what does not add up.",
        )
    for kind, one in product(ERRORS, list(effects.values())):
        effects[f"{one.name}_{kind}"] = Variable(f"{one.name}_{kind}", one.units, ERRORS[kind].format(one))
    return effects
