"""Refractive indices that users supply."""

from pathlib import Path
from typing import Self

import numpy as np
from pydantic import model_validator

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.settings import Settings
from aerocomp_cloud.common.text import read_text
from aerocomp_cloud.optics.index_forms import Block, find_blocks
from aerocomp_cloud.optics.indices import LIBRARY, Spectrum

RANGE_NM = (330.0, 2500.0)
"""The wavelengths at which optics are computed."""
_MAX_BYTES = 5_000_000
_SHORTEST_NM, _LONGEST_NM = 50, 100_000
_MOST = 100
# Lets a table that starts at 445 nm serve the 443 nm band.
_REACH = 0.02


class IndexTable(Settings):
    """A refractive index as numbers."""

    wavelength_nm: tuple[float, ...]
    """Ascending."""
    n: tuple[float, ...]
    """The real part."""
    k: tuple[float, ...]
    """The imaginary part, positive for absorption."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if not 0 < len(self.wavelength_nm) == len(self.n) == len(self.k):
            raise ValueError("wavelength_nm, n and k must have the same, non-zero length")
        if np.any(np.diff([0, *self.wavelength_nm]) <= 0) or min(self.n) <= 0 or min(self.k) < 0:
            raise ValueError("wavelengths must be positive and ascend, n be positive, and k not negative")
        return self


def read_index_file(path: Path) -> IndexTable:
    """Read a table of n and k by wavelength, with rows in any order and k of either sign.

    Measured tables are noisy far in the infrared. If one has a flaw, only the rows that a wavelength in
    `RANGE_NM` draws on are judged and kept.
    """
    blocks = find_blocks(read_text(path, _MAX_BYTES), str(path))
    try:
        return _joined(blocks, (0, np.inf))
    except InputError:
        return _joined(blocks, RANGE_NM)


def _joined(blocks: list[Block], span_nm: tuple[float, float]) -> IndexTable:
    """n and k at the wavelengths of both, as far as both reach."""
    n, k = (_part(blocks, part, span_nm) for part in "nk")
    first, last = max(min(n), min(k)), min(max(n), max(k))
    places = tuple(sorted(place for place in n | k if first <= place <= last))
    name = blocks[0].table.name
    if not places:
        raise InputError(f"{name}: n and k are given over wavelengths that do not overlap")
    if last < _SHORTEST_NM or first > _LONGEST_NM:
        raise InputError(
            f"{name}: read in {blocks[0].unit}, the table lies far from any band, at {first:g} to {last:g} "
            "nanometres; name the true unit, as in wavelength_nm, wavelength_um or wavenumber"
        )
    real = np.interp(places, list(n), list(n.values()))
    between = Spectrum(tuple(k), (1.0,) * len(k), tuple(k.values())).at(places).imag
    imaginary = tuple(k.get(place, other) for place, other in zip(places, between, strict=True))
    return IndexTable(wavelength_nm=places, n=tuple(real), k=imaginary)


def _part(blocks: list[Block], part: str, span_nm: tuple[float, float]) -> dict[float, float]:
    """``n`` or ``k`` by ascending wavelength, within a span and at the nearest row on each side of it."""
    given = [(block, block.wavelengths_nm()) for block in blocks if block.table.find(part)]
    every = np.concatenate([[], *(places for _, places in given)])
    low = every[every <= span_nm[0]].max(initial=-np.inf)
    high = every[every >= span_nm[1]].min(initial=np.inf)
    found: dict[float, float] = {}
    for block, places in given:
        rows = np.flatnonzero((places >= low) & (places <= high))
        table, places = block.table.take(rows.tolist()), places[rows]
        values = table.numbers(part, required=not block.sparse)
        if part == "k" and not (values > 0).any():  # The convention m = n - ik.
            values = np.abs(values)
        flaws = {
            "n": ((values <= 0) | (values > _MOST), f"n must lie between 0 and {_MOST}"),
            "k": ((values < 0) | (values > _MOST), f"k is over {_MOST}, or negative beside positive values"),
            "wavelength": (
                (places < _SHORTEST_NM) & (every.max() >= _SHORTEST_NM) | (places <= 0) | np.isinf(places),
                f"is under {_SHORTEST_NM} nanometres",
            ),
        }
        for column in (part, "wavelength"):
            bad, cause = flaws[column]
            if bad.any():
                raise table.error(int(bad.argmax()), column, cause)
        for row in np.flatnonzero(~np.isnan(values)).tolist():
            if found.setdefault(float(places[row]), float(values[row])) != values[row]:
                raise table.error(
                    row, "wavelength", f"{places[row]:g} nm appears twice, with different values"
                )
    if not found:
        raise InputError(f"{blocks[0].table.name}: has no values of {part}; both n and k are needed")
    return dict(sorted(found.items()))


def spectrum_for(component: str, source: str | IndexTable, wavelengths_nm: tuple[float, ...]) -> Spectrum:
    """A library entry, or a user's table if it covers the bands: users' numbers are not extrapolated."""
    if isinstance(source, str):
        return LIBRARY[source]
    first, last = source.wavelength_nm[0], source.wavelength_nm[-1]
    for band in wavelengths_nm:
        if not first * (1 - _REACH) <= band <= last * (1 + _REACH):
            raise InputError(
                f"aerosol.refractive_indices.{component} covers {first:g} to {last:g} nm, "
                f"but the instrument has a band at {band:g} nm: add a row for it"
            )
    return Spectrum(source.wavelength_nm, source.n, source.k)
