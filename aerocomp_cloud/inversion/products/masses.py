"""The amounts of the components, and of the species that models carry.

In an internal mixture, scattering is shared by volume, and absorption by what each component adds to the
imaginary index.
"""

from collections import defaultdict
from functools import lru_cache

import numpy as np

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.inversion.products import species
from aerocomp_cloud.inversion.products.depths import GREEN, Depths, depth_model
from aerocomp_cloud.inversion.settings import AerosolSettings
from aerocomp_cloud.inversion.state.composition import Composition, Values
from aerocomp_cloud.inversion.state.modes import DENSITY_ERROR
from aerocomp_cloud.optics.components import Component, Mode


def by_component(
    composition: Composition, values: Values, depths: Depths, by_angstrom: Float64
) -> dict[str, Float64]:
    """``by_angstrom`` is the share of dust in matter that the thesis's rule tells from organics."""
    aerosol, parts = composition.aerosol, depth_model(composition).parts
    bands, volumes = len(composition.wavelengths_nm), (depths.bins @ parts.of_bins).T
    sums, own = (defaultdict[str, Float64](lambda: np.zeros(len(by_angstrom))) for _ in range(2))
    for number, mode in enumerate(aerosol.modes):
        fractions, k = composition.fractions(mode, values), depths.indices[number, :, bands + GREEN].imag
        shares, per_volume = _absorption_shares(composition, mode, values, fractions, k), {}
        for one in mode.components:
            denser = 1 + one.density_sigma * values[DENSITY_ERROR][:, 0]
            scale = species.KG_PER_MM3 * fractions[one.name] * denser
            per_volume[one.name] = [scale * density for density in species.densities(mode, one, by_angstrom)]
        for part in np.flatnonzero(parts.mode == number):
            extinction = depths.by_part[part, :, 3 * bands + GREEN]
            absorption = np.maximum(extinction - depths.by_part[part, :, -2], 0)
            for one in mode.components:
                name = _booked_as(aerosol, mode, one) if parts.is_fine[part] else one.name
                depth = fractions[one.name] * (extinction - absorption)
                if one.name in shares:
                    absorbed = shares[one.name] * absorption
                    own[f"abs550_{name}"] += absorbed
                    depth += absorbed
                mass, of_dust, of_organic = (density * volumes[part] for density in per_volume[one.name])
                own[f"volume_{name}"] += fractions[one.name] * volumes[part]
                own[f"mass_{name}"] += mass
                own[f"od550_{name}"] += depth
                sums["mass_dust"] += of_dust
                sums["mass_organic"] += of_organic
                sums["od550dust"] += depth * species.dust_share(mode, one, by_angstrom)
                if species.is_sea_salt(one):
                    sums["mass_sea_salt"] += mass
                if species.is_sea_salt(one) or (one is mode.host and species.is_sea_salt(mode.salt)):
                    sums["od550ss"] += depth
        bins, dry = depths.bins[:, composition.mode_of_bin == number], species.dry_components(mode)
        dry_share = sum((fractions[one.name] for one in dry), np.zeros(len(bins)))
        dry_mass, dry_dust = (sum(per_volume[one.name][kind] for one in dry) for kind in (0, 1))
        sums["mass_dry"] += dry_mass * bins.sum(1)
        for name, diameter in species.MASS_CUTS_UM.items():
            below = species.volume_below(aerosol, mode, bins, dry_share, diameter)
            sums[name] += dry_mass * below
            if name == "mass_lt2p5":
                sums["mass_dust_lt2p5"] += dry_dust * below
    for sizes in {mode.sizes for mode in aerosol.modes}:
        members = [one.name for mode in aerosol.modes if mode.sizes == sizes for one in mode.components]
        whole = sum(own[f"volume_{name}"] for name in members)
        own |= {f"fraction_{name}": own[f"volume_{name}"] / whole for name in members}
    return {**sums, **own}  # A component that is itself called dust keeps its mass_dust.


def _absorption_shares(
    composition: Composition, mode: Mode, values: Values, fractions: dict[str, Float64], k: Float64
) -> dict[str, Float64]:
    """Each absorber's share in a mode's imaginary index ``k``."""
    own, strengths = composition.variables[mode.label], dict(_strengths(composition, mode))
    for one, more in zip(mode.inclusions, own.absorptions, strict=True):
        strengths[one.name] = strengths[one.name] * (1 + values[more][:, 0])
    parts = {name: np.maximum(strength, 1e-12) * fractions[name] for name, strength in strengths.items()}
    holder = (mode.host if own.is_host_grey or not mode.inclusions else mode.inclusions[-1]).name
    k, grey = np.maximum(k, 1e-30), fractions[holder] * values[own.grey][:, 0]
    scale = (k - grey) / np.maximum(sum(parts.values()), 1e-30)
    return {name: (part * scale + (grey if name == holder else 0)) / k for name, part in parts.items()}


@lru_cache(maxsize=32)
def _strengths(composition: Composition, mode: Mode) -> dict[str, Float64 | float]:
    green = depth_model(composition).mixtures.wavelengths_nm[len(composition.wavelengths_nm) + GREEN]
    return dict(species.absorption_strengths(composition.aerosol, mode, green))


def _booked_as(aerosol: AerosolSettings, mode: Mode, component: Component) -> str:
    """A coarse mode's tail counts as fine. Fine dust, with its iron oxide, is fine insoluble matter."""
    fine = aerosol.modes[0]
    if mode.sizes != "coarse":
        return component.name
    if component is mode.salt:
        return (fine.salt or fine.host).name
    return (fine.host if component.index == "water" else (fine.inclusions or (fine.host,))[-1]).name
