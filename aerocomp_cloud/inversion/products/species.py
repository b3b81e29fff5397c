"""From components to what models carry: masses, dust and organic matter, and each one's optical depth."""

import numpy as np
from scipy.special import ndtr

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.inversion.settings import AerosolSettings
from aerocomp_cloud.optics.components import Component, Inclusion, Mode
from aerocomp_cloud.optics.index_file import spectrum_for
from aerocomp_cloud.optics.indices import LIBRARY
from aerocomp_cloud.optics.mixing import RULES

KG_PER_MM3 = 1e-6  # at 1 g cm-3
MASS_CUTS_UM = {"mass_lt1": 1.0, "mass_lt2p5": 2.5, "mass_lt10": 10.0}
"""Diameters of the dried particles."""
_MINERALS = ("dust", "dust-gki", "hematite", "hematite-triaud")
# Of the mass. Four fifths of the volume of carbonaceous matter is brown carbon.
_ORGANIC_SHARES = {
    **dict.fromkeys(("brown-carbon", "brown-carbon-kirchstetter", "organic-carbon"), 1.0),
    "carbonaceous": 0.8 * 1.2 / 1.32,
}
_CLEAR_K = 1e-5
_DILUTE, _WHOLE_SIGMAS = 1e-3, 4.5


def dust_by_angstrom(angstrom_exponent: Float64) -> Float64:
    """The share of dust in matter that may be dust or organic (thesis, chapter 4)."""
    return np.select([angstrom_exponent < 1.0, angstrom_exponent > 1.2], [1.0, 0.0], 0.5)


def dust_share(mode: Mode, component: Component, by_angstrom: Float64) -> Float64 | float:
    """Of a component's volume. One with a table of the user's is dust if it is a coarse inclusion."""
    if component.species:
        return float(component.species == "dust")
    if isinstance(component, Inclusion) and component.organic_density is not None:
        return by_angstrom
    if component.index in LIBRARY:
        return float(component.index in _MINERALS)
    return float(isinstance(component, Inclusion) and mode.sizes == "coarse")


def densities(mode: Mode, component: Component, by_angstrom: Float64) -> tuple[Float64 | float, ...]:
    """All mass, that of dust and that of organic matter, per volume of a component, in g cm-3."""
    dust = dust_share(mode, component, by_angstrom) * component.density
    if isinstance(component, Inclusion) and component.organic_density is not None:
        organic = (1 - by_angstrom) * component.organic_density
        return dust + organic, dust, organic
    share = component.species == "organic" if component.species else _ORGANIC_SHARES.get(component.index, 0.0)
    return component.density, dust, component.density * share


def is_sea_salt(component: Component | None) -> bool:
    return component is not None and (component.species or component.index) == "sea-salt"


def dry_components(mode: Mode) -> tuple[Component, ...]:
    return tuple(one for one in mode.components if one.index != "water")


def absorbers(aerosol: AerosolSettings, mode: Mode) -> list[Component]:
    """The inclusions, and the host and its salt unless they are clear."""

    def is_clear(component: Component) -> bool:
        source = aerosol.index_source(component)
        return isinstance(source, str) and source in LIBRARY and max(LIBRARY[source].k) < _CLEAR_K

    return [one for one in mode.components if one in mode.inclusions or not is_clear(one)]


def absorption_strengths(aerosol: AerosolSettings, mode: Mode, wavelength_nm: float) -> dict[str, float]:
    """What each absorber adds to its mode's imaginary index, per volume fraction, under the mixing rule.

    Maxwell Garnett's rule screens the field inside an inclusion, so this is not the inclusion's own k.
    """
    index = {
        one.name: spectrum_for(one.name, aerosol.index_source(one), ()).at([wavelength_nm])
        for one in mode.components
    }
    host, found = index[mode.host.name].real.astype(np.complex128), {}
    for one in absorbers(aerosol, mode):
        mixed = RULES[aerosol.mixing](host, index[one.name][:, None], np.array([[_DILUTE]]))
        found[one.name] = (mixed.imag / _DILUTE if one in mode.inclusions else index[one.name].imag).item()
    return found


def volume_below(
    aerosol: AerosolSettings, mode: Mode, bins: Float64, dry_share: Float64, diameter_um: float
) -> Float64:
    """Of the volumes in a mode's ``bins``: that of the particles that dry to less than a diameter.

    Drying scales each radius by the cube root of the ``dry_share`` of the volume, so bins stay log-normal.
    """
    own = aerosol.bins_of(mode.sizes)
    radii, widths = np.array([(aerosol.size_bins[i].radius_um, aerosol.size_bins[i].ln_sigma) for i in own]).T
    reach = np.log(diameter_um / 2 / radii) / widths
    if reach.min() > _WHOLE_SIGMAS or len(dry_components(mode)) == len(mode.components):
        return bins @ ndtr(reach)
    shrink = np.log(np.maximum(dry_share, 1e-30))[:, None] / 3
    return np.einsum("pb,pb->p", ndtr(reach - shrink / widths), bins)
