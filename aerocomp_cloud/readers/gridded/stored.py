"""One variable of one file, read a map at a time."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import SEA_LEVEL_HPA
from aerocomp_cloud.geo.graticule import cell_edges
from aerocomp_cloud.readers.gridded.axes import find_layout, leaf
from aerocomp_cloud.readers.gridded.bands import interpolate, reachable
from aerocomp_cloud.readers.gridded.files import GridFile, attribute, reading
from aerocomp_cloud.readers.gridded.formula import Formula
from aerocomp_cloud.readers.gridded.times import find_timing
from aerocomp_cloud.readers.gridded.units import ZERO_CELSIUS, Quantity, conversion
from aerocomp_cloud.readers.gridded.values import decode, unpack

_BLOCK_BYTES = 2**27
_CACHE_BYTES = 2**28
_SPECTRAL = ("wavelength", "lambda", "wavelengths", "radiation_wavelength")
_PRESSURE = Quantity("hPa", (0, 1100), least=500)
_SCALE_HEIGHTS = 4
"""That of air over that of aerosol: 8 km over 2 km."""


class BlockCache:
    """The blocks last read, up to a total size."""

    def __init__(self) -> None:
        self._blocks: dict[Any, NDArray] = {}

    def get(self, key: Any, load: Callable[[], NDArray]) -> NDArray:
        self._blocks[key] = self._blocks.pop(key) if key in self._blocks else load()
        while len(self._blocks) > 1 and sum(block.nbytes for block in self._blocks.values()) > _CACHE_BYTES:
            del self._blocks[next(iter(self._blocks))]
        return self._blocks[key]


def sample_of(values: Float64) -> Float64:
    """Enough of the finite values to judge their units by."""
    finite = values[np.isfinite(values)]
    return finite[:: len(finite) // 20000 + 1]


def _pressures(levels: Any) -> Float64:
    """In hPa; none if the levels are of another kind."""
    try:
        given = unpack(levels)
        return given * conversion(attribute(levels.attrs, "units"), _PRESSURE, given)[0]
    except (ValueError, AttributeError):
        return np.empty(0)


def _aerosol_shares(pressure: Float64) -> Float64:
    """Each level's weight for aerosol that thins as exp(-z / 2 km), so that the part above p goes as p**4."""
    order = np.argsort(pressure)
    edges = cell_edges(pressure[order]).clip(0, max(pressure.max(), SEA_LEVEL_HPA))
    return np.diff(edges**_SCALE_HEIGHTS)[np.argsort(order)]


class StoredVariable:
    """Raises InputError if the variable's axes or units do not suit the quantity."""

    def __init__(
        self,
        file: GridFile,
        path: str,
        wanted: Quantity,
        formula: Formula,
        layered: bool,
        note: Callable[[str], None],
        cache: BlockCache,
    ) -> None:
        self.file, self.path, self.wanted, self.note, self.cache = file, path, wanted, note, cache
        self.variable = file.variables[path]
        if self.variable.dtype.kind not in "fiu":
            raise self._refusal("does not hold numbers")
        self.layout = find_layout(file, path)
        self.timing = find_timing(file, path, self.layout.dims)
        self.spectral: str | None = None
        self.nm, self.wavelength = np.zeros(1), 0.0
        self.levels = 0
        self.single: dict[str, int] = {}
        self.versions: list[dict[str, int]] = [{}]
        self.level_weights: Float64 | None = None
        for dim, size in self.variable.sizes.items():
            if dim not in (*self.layout.dims, *self.timing.sizes):
                self._assign(str(dim), size, layered)

        self.label = formula.units or attribute(self.variable.attrs, "units", "unit")
        self.offset = 0.0
        if wanted.units == "K" and re.fullmatch(r"(?i)(°|deg(rees?)?[ _]?)?c(elsius)?", str(self.label)):
            self.label, self.offset = "K", ZERO_CELSIUS
        self.factor: float | None = 1.0
        if not formula.as_stored and (formula.units or not file.is_ours):
            labelled = self._conversion(np.zeros(1))[0]
            self.factor = labelled if formula.scaled else None

    def read(self, step: int) -> Float64:
        """As (lat, lon), or as (level, lat, lon) for a sum over levels."""
        with reading(self.file.name):
            values = interpolate(partial(self._map, step), self.nm, self.wavelength)
        values += self.offset
        if self.factor is None and len(sample := sample_of(values)):
            self.factor, assumed = self._conversion(sample)
            if assumed:
                self.note(f"{leaf(self.path)} {assumed}")
        values *= self.factor or 1.0
        return values

    def _map(self, step: int, band: int) -> Float64:
        values, *later = (self._decode(self._slab(step, band, version)) for version in self.versions)
        for other in later:
            values = np.where(np.isnan(values), other, values)
        if self.level_weights is None:
            return values
        weights = self.level_weights[:, None, None] * np.isfinite(values)  # Levels under the ground are gaps.
        with np.errstate(invalid="ignore"):
            return np.nansum(weights * values, axis=0) / weights.sum(axis=0)

    def _assign(self, dim: str, size: int, layered: bool) -> None:
        coordinate = self.file.variables.get(dim)
        standard = None if coordinate is None else attribute(coordinate.attrs, "standard_name")
        if str(standard or dim).lower() in _SPECTRAL and self.wanted.wavelength:
            self._take_bands(dim, self.wanted.wavelength)
        elif dim == "expver":  # ERA5's final data are version 1, and its preliminary data 5.
            order = range(size) if coordinate is None else np.argsort(coordinate.values).tolist()
            self.versions = [{dim: index} for index in order]
        elif layered and not self.levels and size > 1:
            self.levels = size
        elif size == 1:
            self.single[dim] = 0
        elif self.wanted.near_ground and self.level_weights is None and len(hpa := _pressures(coordinate)):
            self.level_weights = _aerosol_shares(hpa)
            self.note(
                f"{leaf(self.path)} is averaged over its {size} levels, weighted by a usual aerosol profile"
            )
        else:
            column = f"If these are the amounts in each level, write sum({leaf(self.path)}) in --variable"
            advice = (
                "keep one level, or their mean" if self.wanted.advice else f"a column is needed. {column}"
            )
            raise self._refusal(f"has a dimension {dim!r} of {size}, which holds no dates; {advice}")

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.file.name}: {self.path} {cause}")

    def _conversion(self, sample: Float64) -> tuple[float, str | None]:
        try:
            return conversion(self.label and str(self.label), self.wanted, sample)
        except ValueError as error:
            advice = f"state the true units with --variable QUANTITY={leaf(self.path)}:UNITS"
            raise self._refusal(f"{error}; {self.wanted.advice or advice}") from None

    def _take_bands(self, dim: str, target: float) -> None:
        if dim not in self.file.variables:
            raise self._refusal("does not say which wavelengths it has")
        given = unpack(self.file.variables[dim])
        self.spectral, self.nm = dim, given * (1e9 if given.max() < 1e-3 else 1e3 if given.max() < 100 else 1)
        self.wavelength = reachable(target, self.nm)
        if abs(self.wavelength - target) >= 0.5:
            self.note(f"{leaf(self.path)} is at {self.wavelength:g} nm, not {target:g} nm")

    def _slab(self, step: int, band: int, version: dict[str, int]) -> NDArray:
        sizes, spectral = self.timing.sizes, {self.spectral: band} if self.spectral else {}
        variable = self.variable.isel(self.single | version | spectral)
        if len(sizes) == 1:
            # A chunk that spans many steps would otherwise be unpacked again for each of them.
            (time,) = sizes
            chunk = self.variable.encoding.get("preferred_chunks", {}).get(time, 1)
            length = min(chunk, _BLOCK_BYTES * variable.sizes[time] // variable.nbytes)
            if length > 1:
                first = step - step % length
                block = variable.isel({time: slice(first, first + length)})
                key = (self.file, self.path, first, band, *version.values())
                return self.cache.get(key, partial(self._oriented, block, time))[step - first]
        place = np.unravel_index(step, tuple(sizes.values()))
        return self._oriented(variable.isel(dict(zip(sizes, place, strict=True))))

    def _oriented(self, variable: Any, *leading: str) -> NDArray:
        return variable.compute().transpose(*leading, ..., *self.layout.dims).values

    def _decode(self, raw: NDArray) -> Float64:
        for axis, order in ((-2, self.layout.rows), (-1, self.layout.columns)):
            if not np.array_equal(order, np.arange(raw.shape[axis])):
                raw = raw.take(order, axis=axis)
        return decode(raw, self.variable)
