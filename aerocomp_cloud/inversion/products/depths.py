"""The optical depths that the products are made of, for states and for small changes of them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aerocomp_cloud.common.arrays import Complex, Float64, Int64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.inversion.products.spectra import EXTINCTION, FORWARD, SCATTERING, SUBMICRON, Spectra
from aerocomp_cloud.inversion.products.variables import AEROCOM_NM
from aerocomp_cloud.inversion.state.composition import Composition, Values
from aerocomp_cloud.inversion.state.modes import GRAIN_PEAK, ZERO
from aerocomp_cloud.inversion.state.space import PER_MM3_M2
from aerocomp_cloud.optics.tables import K_OFFSET
from aerocomp_cloud.transfer import layout

GREEN = AEROCOM_NM.index(550)
_STEP = 1e-3


class Parts(NamedTuple):
    """All that the products tell apart: of each mode, the sizes that count as fine and the rest."""

    mode: Int64
    is_fine: np.ndarray
    of_bins: Float64
    """(bin, part): 1 where one of the solver's bins belongs to a part."""


class Depths(NamedTuple):
    bins: Float64
    """(state, bin): the volumes, in mm3 m-2."""
    by_part: Float64
    """(part, state, row). The rows are extinction, scattering and forward scattering, each at all bands;
    extinction at `AEROCOM_NM`; and scattering and submicron extinction at 550 nm."""
    indices: Complex
    """(mode, state, wavelength), at the bands and then at `AEROCOM_NM`."""
    nonspherical: Float64
    """(mode, state)."""


class DepthModel:
    """For one composition. `depth_model` keeps them."""

    def __init__(self, composition: Composition) -> None:
        aerosol, bands = composition.aerosol, composition.wavelengths_nm
        try:
            self.mixtures = Composition(aerosol, (*bands, *AEROCOM_NM))
        except InputError:  # A user's index need only be good for the bands; beyond them it is held.
            held = np.clip(AEROCOM_NM, min(bands), max(bands)).tolist()
            self.mixtures = Composition(aerosol, (*bands, *held))
        self._spectra = Spectra(self.mixtures, (*bands, *AEROCOM_NM))
        codes = 2 * composition.mode_of_bin + (composition.size_of_bin >= aerosol.fine_bins)
        codes, part = np.unique(codes, return_inverse=True)
        self.parts = Parts(codes // 2, codes % 2 == 0, np.eye(len(codes))[part])
        count, green = len(bands), len(bands) + GREEN
        rows = [(band, kind) for kind in (EXTINCTION, SCATTERING, FORWARD) for band in range(count)]
        rows += [(count + named, EXTINCTION) for named in range(len(AEROCOM_NM))]
        rows += [(green, SCATTERING), (green, SUBMICRON)]
        self._wavelength_of_row, self._kind_of_row = np.array(rows).T
        # At the named wavelengths but 550 nm, extinction stands in for scattering.
        self._scattering_of_row = [
            rows.index((at, SCATTERING if at < count or at == green else EXTINCTION)) for at, _ in rows
        ]

    def _per_volume(self, index: Complex, nonspherical: Float64) -> Float64:
        """(state, row, bin), per mm3 m-2."""
        first_volume = layout.REAL + layout.PER_MODE * len(index)
        parameters = np.full((*index.shape[1:], first_volume + len(self.mixtures.mode_of_bin)), PER_MM3_M2)
        modes = parameters[..., :first_volume]
        for place, values in ((layout.REAL, index.real), (layout.IMAGINARY, index.imag)):
            modes[..., place :: layout.PER_MODE] = np.moveaxis(values, 0, -1)
        modes[..., layout.NONSPHERICAL :: layout.PER_MODE] = nonspherical.T[:, None]
        found = self._spectra.depths(parameters, range(SUBMICRON + 1))
        return found[:, self._wavelength_of_row, self._kind_of_row]

    def depths(self, values: Values, changed: Sequence[str] = ()) -> Depths:
        """Of some states. With ``changed``, they are runs of the same pixels, one after another.

        Each run after the first then changes one of those variables a little, and its optics are linearised.
        """
        composition, runs = self.mixtures, 1 + len(changed)
        bins, modes = composition.volumes(values), composition.aerosol.modes
        nonspherical = np.array([composition.nonspherical(mode, values)[:, 0] for mode in modes])
        pixels = len(bins) // runs
        index = np.empty((len(modes), runs, pixels, len(composition.wavelengths_nm)), complex)
        for own, mode in zip(index, modes, strict=True):
            names = composition.variables[mode.label].of_index
            fresh = np.flatnonzero([True, *(name in names for name in changed)])
            some = {name: values[name].reshape(runs, pixels, 1)[fresh].reshape(-1, 1) for name in names}
            found = composition.index(mode, some).reshape(len(fresh), pixels, -1)
            own[:], own[fresh] = found[0], found
        first, shares = index[:, 0], nonspherical.reshape(len(modes), runs, pixels)
        acting = (bins * composition.cross_section_factors(values)).reshape(runs, pixels, -1)
        per_volume = self._per_volume(first, shares[:, 0])
        by_part = np.empty((len(self.parts.mode), runs, pixels, per_volume.shape[1]))
        for own, members in zip(by_part, self.parts.of_bins.T > 0, strict=True):
            by_pixel = acting[..., members].swapaxes(0, 1) @ per_volume[..., members].swapaxes(1, 2)
            own[:] = by_pixel.swapaxes(0, 1)
        if changed:
            by_k = 10 * _STEP * (first.imag + K_OFFSET)
            for nudged, steps in (
                ((first + _STEP, shares[:, 0]), (index.real - first.real[:, None]) / _STEP),
                ((first + 1j * by_k, shares[:, 0]), (index.imag - first.imag[:, None]) / by_k[:, None]),
                ((first, shares[:, 0] + 1), (shares - shares[:, :1])[..., None] + np.zeros(index.shape[3])),
            ):
                change = (self._per_volume(*nudged) - per_volume) * acting[0, :, None] @ self.parts.of_bins
                for part, number in enumerate(self.parts.mode):
                    moved = np.flatnonzero(steps[number].any((1, 2)))
                    by_row = steps[number, moved][..., self._wavelength_of_row]
                    by_part[part, moved] += change[..., part] * by_row
        has_peak = self._kind_of_row != SUBMICRON  # Small grains have none.
        for own, number in zip(by_part, self.parts.mode, strict=True):
            if composition.variables[modes[number].label].surface != ZERO:
                peak = values[GRAIN_PEAK].reshape(runs, pixels, 1)
                moved = np.flatnonzero(peak.any((1, 2)))
                own[moved] += peak[moved] * own[moved][..., self._scattering_of_row] * has_peak
        by_state = by_part.reshape(len(by_part), len(bins), -1)
        return Depths(bins, by_state, index.reshape(len(modes), len(bins), -1), nonspherical)


depth_model = lru_cache(maxsize=8)(DepthModel)
