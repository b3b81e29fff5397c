"""From the aerosol's unknowns to its size bins, component fractions and refractive indices."""

from collections.abc import Iterable, Mapping
from itertools import pairwise, product

import numpy as np

from aerocomp_cloud.common.arrays import Complex, Float64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.inversion.settings import AerosolSettings
from aerocomp_cloud.inversion.state.modes import RANGES, ZERO, variables_of
from aerocomp_cloud.optics.components import Component, Mode
from aerocomp_cloud.optics.index_file import spectrum_for
from aerocomp_cloud.optics.mixing import RULES, Solution
from aerocomp_cloud.optics.tables import IMAGINARY_RANGE, REAL_RANGE, SPHERES, LognormalBin, index_range
from aerocomp_cloud.transfer.particles import Particles

_MIDDLE_NM = 670
DRY_SHARE = (1.33, 1.6, REAL_RANGE[1]), (0.0, 1.0, 0.0)
"""By real index: the share of a mode that the free index acts on. Water's is known, and the tables end."""
Values = Mapping[str, Float64]
"""Unknowns and fixed variables by name, in their own units, each of shape (pixel, element)."""


class Composition:
    """A recipe's aerosol at an instrument's bands. Index files must have been resolved.

    Unless ``strict``, indices that could leave the particle tables are no error: see `is_tabulated`.
    """

    def __init__(
        self, aerosol: AerosolSettings, wavelengths_nm: tuple[float, ...], strict: bool = True
    ) -> None:
        self.aerosol, self.wavelengths_nm = aerosol, wavelengths_nm
        self.variables = variables_of(aerosol)
        self._spectra = {
            one.name: spectrum_for(one.name, aerosol.index_source(one), wavelengths_nm)
            for one in aerosol.all_components
        }
        self.inclusions = {
            mode.label: np.array([self._spectra[one.name].at(wavelengths_nm) for one in mode.inclusions]).T
            for mode in aerosol.modes
        }
        """Their indices, (band, inclusion)."""
        self.along = np.clip(np.log(np.divide(wavelengths_nm, _MIDDLE_NM)), -0.5, 0.5)
        self.beyond = np.clip(np.divide(wavelengths_nm, _MIDDLE_NM), 1, 1.6)
        """By band: the factor on `index_slope`, and the base of `absorption_slope`."""
        bins = [
            (number, one) for number, mode in enumerate(aerosol.modes) for one in aerosol.bins_of(mode.sizes)
        ]
        self.mode_of_bin, self.size_of_bin = np.array(bins).T
        """Of the solver's bins, which are those of one mode after another: its mode, and its `size_bins`."""
        ends = np.cumsum([0, *(len(aerosol.bins_of(sizes)) for sizes in aerosol.distributions.values())])
        self.distributions = dict(zip(aerosol.distributions, pairwise(ends), strict=True))
        """Where each one's bins start and end among the solver's."""
        shapes = [aerosol.shape_of(mode) for mode in aerosol.modes]
        sizes = [LognormalBin(one.radius_um, one.ln_sigma) for one in aerosol.size_bins]
        mixed = aerosol.bins_of(aerosol.nonspherical)
        self.particles = Particles(
            [sizes[one] for _, one in bins],
            self.mode_of_bin.tolist(),
            [shapes[number] not in SPHERES and one in mixed for number, one in bins],
            np.stack([self._reachable(mode, strict) for mode in aerosol.modes], 1),
            shapes,
        )

    def nonspherical(self, mode: Mode, values: Values) -> Float64:
        """(pixel, 1): the share of a mode's volume. With a `roundness`, only its last inclusion may be."""
        own = self.variables[mode.label]
        share = 1 - values[own.spheres]
        if own.roundness is None:
            return share
        insoluble = self._inclusion_fractions(mode, values)[:, -1:].sum(1, keepdims=True)
        return share * (insoluble - values[own.roundness])

    def height(self, mode: Mode, values: Values) -> Float64:
        """(pixel, 1), in m."""
        own = self.variables[mode.label]
        return values[own.height] * np.exp(values[own.lift])

    def host(self, mode: Mode, humidity: Float64) -> Complex:
        """The index of what surrounds the inclusions, (pixel, band)."""
        if mode.salt:
            return self._solution(mode.salt, mode.host).index(humidity, self.wavelengths_nm)
        return np.tile(self._spectra[mode.host.name].at(self.wavelengths_nm), (len(humidity), 1))

    def _solution(self, salt: Component, host: Component) -> Solution:
        return Solution(self._spectra[salt.name], self._spectra[host.name], salt.hygroscopicity)

    def volumes(self, values: Values) -> Float64:
        """(pixel, bin): the volume in each of the solver's bins, in mm3 m-2."""
        found = []
        for label in self.aerosol.distributions:
            total = values[f"volume_{label}"]
            shares = values.get(f"size_ratio_{label}", total[:, :0])
            relative = np.cumprod(np.concatenate([np.ones_like(total), shares / (1 - shares)], 1), 1)
            found.append(total * relative / relative.sum(1, keepdims=True))
        return np.concatenate(found, 1)

    def cross_section_factors(self, values: Values) -> Float64:
        """(pixel, bin): by how much its particles act on more light than those of the table."""
        surfaces = np.concatenate([values[one.surface] for one in self.variables.values()], 1)
        return np.exp(surfaces)[:, self.mode_of_bin]

    @staticmethod
    def _inclusion_fractions(mode: Mode, values: Values) -> Float64:
        fractions, left = np.empty((len(values[ZERO]), len(mode.inclusions))), np.ones(1)
        for place, inclusion in enumerate(mode.inclusions):
            fractions[:, place] = left * values[f"share_{inclusion.name}"][:, 0]
            left = left - fractions[:, place]
        return fractions

    def fractions(self, mode: Mode, values: Values) -> dict[str, Float64]:
        """Each component's share of the mode's volume."""
        inside = self._inclusion_fractions(mode, values)
        found = {one.name: share for one, share in zip(mode.inclusions, inside.T, strict=True)}
        host = 1 - inside.sum(1)
        if mode.salt:
            humidity = values[self.variables[mode.label].humidity][:, 0]
            found[mode.salt.name] = host * self._solution(mode.salt, mode.host).salt_share(humidity)
            host = host - found[mode.salt.name]
        return found | {mode.host.name: host}

    def index(self, mode: Mode, values: Values) -> Complex:
        """The mode's refractive index, (pixel, band)."""
        own, inclusions = self.variables[mode.label], self.inclusions[mode.label]
        index = self.host(mode, values[own.humidity][:, 0])
        fractions = self._inclusion_fractions(mode, values)
        if any(name != ZERO for name in own.absorptions):
            more = np.stack([values[name] for name in own.absorptions], -1)
            inclusions = inclusions + 1j * inclusions.imag * more
        if mode.inclusions:
            index = RULES[self.aerosol.mixing](index, inclusions, fractions[:, None, :])
        if own.offset != ZERO:
            index += np.interp(index.real, *DRY_SHARE) * (values[own.offset] + values[own.slope] * self.along)
        if own.grey != ZERO:
            share = 1 - fractions.sum(1, keepdims=True) if own.is_host_grey else fractions[:, -1:]
            index += 1j * share * values[own.grey]
        if self.aerosol.free_infrared_absorption:
            # The slope alone never leaves the tables, and pure soot has none.
            sloped = np.minimum(index.imag * self.beyond ** values["absorption_slope"], IMAGINARY_RANGE[1])
            index.imag = np.where(index.imag < IMAGINARY_RANGE[1], sloped, index.imag)
        return index

    def is_tabulated(self, values: Values) -> Mask:
        """(pixel, band): whether each mode's index lies in the particle tables."""
        index = np.stack([self.index(mode, values) for mode in self.aerosol.modes], -1)
        lowest, highest, _, darkest = np.moveaxis(self.particles.index_ranges, -1, 0)
        return np.all((index.real >= lowest) & (index.real <= highest) & (index.imag <= darkest), -1)

    def _reachable(self, mode: Mode, strict: bool) -> Float64:
        """The range of indices, which must lie inside the particle tables."""
        own, shape = self.variables[mode.label], self.aerosol.shape_of(mode)
        steps: dict[str, Iterable[float]] = {name: [0.0] for name in (ZERO, *own.absorptions)}
        steps |= {f"share_{one.name}": np.linspace(0, one.max_fraction, 3) for one in mode.inclusions}
        steps |= {own.offset: own.offset_range, own.slope: RANGES.get(own.slope, [0.0])}
        steps |= {own.grey: own.grey_range, "absorption_slope": RANGES["absorption_slope"]}
        steps[own.humidity] = np.linspace(*RANGES["relative_humidity"], 5)
        values = dict(zip(steps, np.array(list(product(*steps.values()))).T[..., None], strict=True))
        index, ranges = self.index(mode, values), []
        for part, symbol, (low, high), margin in zip(
            (index.real, index.imag), "nk", index_range(shape), (5e-3, 1e-4), strict=True
        ):
            outside = np.maximum(low - part, part - high)
            if strict and not outside.max() <= 1e-12:
                mixture, band = np.unravel_index(np.argmax(outside), part.shape)
                inside = ", ".join(
                    one.name for one in mode.inclusions if values[f"share_{one.name}"][mixture] > 0
                )
                raise InputError(
                    f"the {mode.label} mode can reach {symbol} = {part[mixture, band]:.4g} at "
                    f"{self.wavelengths_nm[band]:g} nm (with {inside or 'no inclusions'}), outside the "
                    f"particle tables ({shape}), which cover {symbol} from {low:g} to {high:g}: check "
                    "aerosol.refractive_indices and aerosol.particle_tables, or lower max_fraction in "
                    "aerosol.components"
                )
            ranges.append(np.clip(part.min(0) - margin, low, high - margin))
            ranges.append(np.clip(part.max(0) + margin, low + margin, high))
        return np.stack(ranges, -1)
