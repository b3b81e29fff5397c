"""Extinction, scattering and asymmetry of retrieved particles, at any wavelengths."""

from collections.abc import Sequence

import numpy as np

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.inversion.state.composition import Composition, Values
from aerocomp_cloud.optics.tables import cross_sections
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.particles import INDEX_NODES, bin_depths, empty_table, samples
from aerocomp_cloud.transfer.splines import fit_matrix

EXTINCTION, SCATTERING, FORWARD, SUBMICRON = range(4)
"""FORWARD is scattering times asymmetry. SUBMICRON is the extinction of particles under 1 um across."""
_SUBMICRON_RADIUS_UM = 0.5


class Spectra:
    """A particle table without phase matrices, and so quick to build. The solver's kernel reads it.

    The particles have the indices of the ``composition``'s wavelengths, which as a rule are the same.
    """

    def __init__(self, composition: Composition, wavelengths_nm: Sequence[float]) -> None:
        self.composition, particles = composition, composition.particles
        self._table = table = empty_table(particles, SUBMICRON + 1)
        along_n, along_k = map(fit_matrix, INDEX_NODES)
        for (band, pack, slots), given in samples(particles, table, wavelengths_nm):
            rows = along_n @ cross_sections(*given, _SUBMICRON_RADIUS_UM) @ along_k.T
            table.rows[band, pack][..., slots] = np.moveaxis(rows, (0, 1), (2, 3))

    def parameters(self, like: Float64, values: Values) -> Float64:
        """Forward parameters (pixel, band, parameter) at these wavelengths, from those at any others."""
        found = np.repeat(like[:, :1], len(self.composition.wavelengths_nm), 1)
        for place, mode in enumerate(self.composition.aerosol.modes):
            index, first = self.composition.index(mode, values), layout.REAL + layout.PER_MODE * place
            found[..., first], found[..., first + 1] = index.real, index.imag
        return found

    def depths(self, parameters: Float64, rows: Sequence[int]) -> Float64:
        """Each size bin's optical depth in some of the table's rows: (pixel, band, row, bin)."""
        return bin_depths(self._table, parameters, rows)
