"""The broadband optics of retrieved modes, and each species' part in them."""

from typing import NamedTuple

import numpy as np

from aerocomp_cloud.common.arrays import Complex, Float32, Float64
from aerocomp_cloud.effects.particles import WAVELENGTHS_NM, BinOptics
from aerocomp_cloud.effects.spectrum import tables
from aerocomp_cloud.effects.variables import species_of, species_share
from aerocomp_cloud.inversion.products import species
from aerocomp_cloud.inversion.products.variables import AEROCOM_NM
from aerocomp_cloud.inversion.settings import AerosolSettings
from aerocomp_cloud.inversion.state.composition import Composition, Values
from aerocomp_cloud.optics.components import Component, Mode

_UM_PER_MM3_M2 = 1e-3
# Their k goes on in proportion to a table's. That of clear materials gains what the table's gains.
_ABSORBING = ("brown-carbon", "hematite", "dust")


class ModeOptics(NamedTuple):
    rows: Float32
    """(pixel, row, wavelength): see `solver.ROWS`."""
    height: Float64
    """(pixel,): the scale height in m."""
    volume_shares: Float64
    """(pixel, species)."""
    absorption_shares: Float64
    """(pixel, species, wavelength)."""


class BroadbandAerosol:
    """A recipe's aerosol, which was fitted at some bands, at the `WAVELENGTHS_NM`."""

    def __init__(self, aerosol: AerosolSettings, bands_nm: tuple[float, ...]) -> None:
        self._known_nm = np.clip(WAVELENGTHS_NM, min(*bands_nm, *AEROCOM_NM), max(*bands_nm, *AEROCOM_NM))
        self.beyond = self._known_nm != WAVELENGTHS_NM
        """By wavelength: whether the indices are continued there."""
        self.species = species_of(aerosol)
        self._composition = Composition(aerosol, tuple(self._known_nm.tolist()), strict=False)
        self._tables: list[list[tuple[bool, Float64, BinOptics]]] = []
        self._strengths: dict[str, Float64] = {}
        self._changes: dict[str, Complex] = {}
        particles = self._composition.particles
        for number, mode in enumerate(aerosol.modes):
            own = np.flatnonzero(self._composition.mode_of_bin == number)
            mixed, bins = np.array(particles.nonspherical)[own], [particles.bins[one] for one in own.tolist()]
            shapes = (True, False) if mixed.any() else (True,)
            self._tables.append(
                [(one, mixed, BinOptics(particles.table_of(number, one), bins)) for one in shapes]
            )
            strengths = [species.absorption_strengths(aerosol, mode, nm) for nm in self._known_nm]
            for one in mode.components:
                self._strengths[one.name] = np.array([at.get(one.name, 0.0) for at in strengths])
                self._changes[one.name] = self._change(one)

    def _change(self, component: Component) -> Complex:
        """What a component adds to its mode's index beyond the bands, per volume. One without a table: 0."""
        table = tables()
        for name in ("water", "sea-salt", "ammonium", *_ABSORBING):
            if component.index.startswith(name):
                there, edge = (
                    np.interp(nm, table["index_nm"], table[f"index_{name}"])
                    for nm in (WAVELENGTHS_NM, self._known_nm)
                )
                scale = self._strengths[component.name] / edge.imag if name in _ABSORBING else 1.0
                return (there - edge).real + 1j * scale * (there - edge).imag
        return np.zeros(len(WAVELENGTHS_NM), complex)

    def modes(self, values: Values, angstrom_exponent: Float64) -> list[ModeOptics]:
        composition, found = self._composition, []
        volumes = _UM_PER_MM3_M2 * composition.volumes(values) * composition.cross_section_factors(values)
        by_angstrom = species.dust_by_angstrom(angstrom_exponent)
        for number, mode in enumerate(composition.aerosol.modes):
            fractions = {name: one[:, None] for name, one in composition.fractions(mode, values).items()}
            index = composition.index(mode, values) + sum(f * self._changes[n] for n, f in fractions.items())
            own = volumes[:, composition.mode_of_bin == number]
            nonspherical = composition.nonspherical(mode, values)
            rows = sum(
                table.depths(own * np.abs(is_round - mixed * nonspherical), index)
                for is_round, mixed, table in self._tables[number]
            )
            absorbing = self._absorbing(mode, values, fractions)
            by_volume = np.zeros((len(own), len(self.species)))
            by_absorption = np.zeros((*by_volume.shape, len(WAVELENGTHS_NM)))
            for place, name in enumerate(self.species):
                for one in mode.components:
                    share = np.reshape(species_share(name, mode, one, by_angstrom), (-1, 1))
                    by_volume[:, place] += (share * fractions[one.name])[:, 0]
                    by_absorption[:, place] += share * absorbing[one.name]
            height = composition.height(mode, values)[:, 0]
            found.append(ModeOptics(np.asarray(rows), height, by_volume, by_absorption))
        return found

    def _absorbing(self, mode: Mode, values: Values, fractions: dict[str, Float64]) -> dict[str, Float64]:
        """Each component's share of a mode's imaginary index, by (pixel, wavelength)."""
        own = self._composition.variables[mode.label]
        grey = (mode.host if own.is_host_grey or not mode.inclusions else mode.inclusions[-1]).name
        parts = {
            name: fraction * np.maximum(self._strengths[name] + self._changes[name].imag, 1e-12)
            for name, fraction in fractions.items()
        }
        for one, more in zip(mode.inclusions, own.absorptions, strict=True):
            parts[one.name] *= 1 + values[more]
        parts[grey] += fractions[grey] * values[own.grey]
        whole = sum(parts.values())
        return {name: part / whole for name, part in parts.items()}
