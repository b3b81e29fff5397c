"""Builds the solver's table of particle optics for a recipe's size bins and an instrument's bands."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from aerocomp_cloud.common.arrays import Float32, Float64, Int64
from aerocomp_cloud.common.simd import LANES, aligned
from aerocomp_cloud.optics.expansion import Expansion, forward_peak
from aerocomp_cloud.optics.tables import K_OFFSET, SPHERES, BulkOptics, LognormalBin, TriangleBin, bulk_optics
from aerocomp_cloud.transfer.aerosol import bin_rows
from aerocomp_cloud.transfer.layout import COEFFICIENTS, ParticleTable
from aerocomp_cloud.transfer.splines import fit_matrix, sample_points

INDEX_NODES = (16, 12)
"""Along n and along ln k."""
_Sample = tuple[str, Sequence[LognormalBin | TriangleBin], float, Float64, Float64]


@dataclass(frozen=True)
class Particles:
    """The size bins, and what is known of their particles before a fit."""

    bins: Sequence[LognormalBin | TriangleBin]
    mode_of_bin: Sequence[int]
    """Bins of one mode share a refractive index."""
    nonspherical: Sequence[bool]
    """By bin: whether it mixes spheres with its mode's other shape."""
    index_ranges: Float64
    """(band, mode, 4): the smallest and largest n, then k, that a fit can reach."""
    shapes: Sequence[str] = ()
    """By mode: the table of its other shape. By default the spheroids'."""

    def table_of(self, mode: int, is_round: bool) -> str:
        shape = self.shapes[mode] if self.shapes else "spheroid"
        return "sphere" if is_round and shape not in SPHERES else shape


def tabulate(
    particles: Particles, wavelengths_nm: Sequence[float], terms: int
) -> tuple[ParticleTable, Float64]:
    """The table, with ``terms`` terms of each expansion, and its scattering angles in degrees."""
    tables, angles = tabulate_each(particles, wavelengths_nm, [terms])
    return tables[0], angles


def tabulate_each(
    particles: Particles, wavelengths_nm: Sequence[float], terms: Sequence[int]
) -> tuple[list[ParticleTable], Float64]:
    """`tabulate` for several numbers of terms, from one integration over the sizes."""
    angles = bulk_optics("sphere", particles.bins[:1], wavelengths_nm[0], [1.5], [0.0]).angles_deg
    expansions = [Expansion(angles, count + 1) for count in terms]
    tables = [empty_table(particles, COEFFICIENTS + 4 * count + 2 * len(angles)) for count in terms]
    fit = np.kron(*map(fit_matrix, INDEX_NODES)).astype(np.float32)
    for (band, pack, slots), given in samples(particles, tables[0], wavelengths_nm):
        optics = bulk_optics(*given)
        for table, expansion in zip(tables, expansions, strict=True):
            sampled = truncated_rows(optics, expansion)
            fitted = fit @ sampled.reshape(len(slots), len(fit), -1)
            table.rows[band, pack, ..., slots] = fitted.reshape(sampled.shape)
    return tables, angles


def samples(
    particles: Particles, table: ParticleTable, wavelengths_nm: Sequence[float]
) -> Iterator[tuple[tuple[int, int, Int64], _Sample]]:
    """Each band, pack and group of slots of one shape, with the arguments of `bulk_optics` for them."""
    for (band, wavelength), (pack, mode) in product(enumerate(wavelengths_nm), enumerate(table.pack_mode)):
        limits = table.ranges[band, mode]
        n = sample_points(limits[0], limits[1], INDEX_NODES[0])
        k = np.exp(sample_points(limits[2], limits[3], INDEX_NODES[1])) - K_OFFSET
        k[[0, -1]] = particles.index_ranges[band, mode, 2:]  # undo the logarithm's rounding
        spheres = table.slot_shape[pack, : table.pack_size[pack]] != 2
        for is_round in set(spheres):
            slots = np.flatnonzero(spheres == is_round)
            bins = [particles.bins[one] for one in table.slot_bin[pack, slots]]
            yield (band, pack, slots), (particles.table_of(mode, is_round), bins, wavelength, n, k)


def empty_table(particles: Particles, rows: int) -> ParticleTable:
    """With so many rows of zeros."""
    packs, ranges = _pack(particles), particles.index_ranges
    slot_table = np.array([slots + [(0, 0)] * (LANES - len(slots)) for _, slots in packs])
    return ParticleTable(
        aligned(len(ranges), len(packs), *INDEX_NODES, rows, LANES),
        np.concatenate([ranges[..., :2], np.log(ranges[..., 2:] + K_OFFSET)], -1),
        K_OFFSET,
        pack_mode=np.array([mode for mode, _ in packs]),
        pack_size=np.array([len(slots) for _, slots in packs]),
        slot_bin=slot_table[..., 0].copy(),
        slot_shape=slot_table[..., 1].copy(),
    )


def bin_depths(table: ParticleTable, parameters: Float64, rows: ArrayLike) -> Float64:
    """Some of the table's rows, times each size bin's volume: (pixel, band, row, bin)."""
    chosen = np.array(rows, np.int64)
    out = np.zeros((*parameters.shape[:2], len(chosen), table.slot_bin.max() + 1))
    bin_rows(table, np.ascontiguousarray(parameters), chosen, np.zeros(LANES, np.float32), out)
    return out


def truncated_rows(optics: BulkOptics, expansion: Expansion) -> Float32:
    """The table's rows, as a last axis. The expansion's last term sets the forward peak to remove.

    This is delta-M (Wiscombe 1977). The matrix itself stays whole, for exact single scattering through
    the thinned atmosphere (Nakajima and Tanaka 1988, Eq. 15). Both are linear in the amount of each bin.
    """
    series = expansion(optics.matrix, optics.scattering)
    terms = series.shape[-2] - 1
    peak = series[..., terms, 0] / (2 * terms + 1)
    kept = series[..., :terms, :] - peak[..., None, None] * forward_peak(terms)
    sections = np.stack([optics.extinction, optics.scattering, optics.extinction - peak], -1)
    by_angle = np.swapaxes(optics.matrix[..., :2, :], -1, -2)
    parts = [part.reshape(*peak.shape, -1) for part in (sections, kept, by_angle)]
    return np.concatenate(parts, -1, dtype=np.float32)


def _pack(particles: Particles) -> list[tuple[int, list[tuple[int, int]]]]:
    """Each pack's mode, and the bin and shape in each of its slots."""
    packs = []
    for mode in sorted(set(particles.mode_of_bin)):
        slots = [
            (one, shape)
            for one, mixed in enumerate(particles.nonspherical)
            if particles.mode_of_bin[one] == mode
            for shape in ((1, 2) if mixed else (0,))
        ]
        packs += [(mode, slots[start : start + LANES]) for start in range(0, len(slots), LANES)]
    return packs
