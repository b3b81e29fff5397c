"""Clean measurements, as readers deliver them and the inversion takes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

SEA_LEVEL_HPA = 1013.25
OPTIONAL_FIELDS = ("oxygen_pressure",)
"""Pixel fields that an input, a Dataset or a store may lack. They are NaN then."""
PIXEL_FIELDS = ("time", "overpass", "lat", "lon", "altitude", "pressure", "land_fraction", *OPTIONAL_FIELDS)
VIEW_FIELDS = ("sza", "vza", "raa", "i", "q", "u")


@dataclass(frozen=True)
class Instrument:
    """All that the physics knows of an instrument. Each tuple has one entry per band."""

    name: str
    wavelengths_nm: tuple[float, ...]
    polarised: tuple[bool, ...]
    noise_intensity: tuple[float, ...]
    """One standard deviation of I, relative."""
    noise_polarisation: tuple[float, ...]
    """One standard deviation of Q/I and of U/I."""


@dataclass(frozen=True)
class Observations:
    """A table of pixel-overpasses, free of gas absorption.

    The fields in ``PIXEL_FIELDS`` have shape (pixel,), and those in ``VIEW_FIELDS`` (pixel, band, view).
    A view is missing where ``i`` is NaN, and unpolarised where ``q`` or ``u`` is.
    """

    instrument: Instrument
    time: NDArray[np.datetime64]
    """UTC, in seconds."""
    overpass: NDArray[np.int64]
    """Equal for pixels of one pass of the satellite, and for no others that lie side by side."""
    lat: NDArray[np.float64]
    lon: NDArray[np.float64]
    altitude: NDArray[np.float32]
    """m."""
    pressure: NDArray[np.float32]
    """hPa, at the surface."""
    land_fraction: NDArray[np.float32]
    sza: NDArray[np.float32]
    vza: NDArray[np.float32]
    raa: NDArray[np.float32]
    """Sun's minus sensor's bearing from the ground, 0 to 360 degrees; 0 is backscatter."""
    i: NDArray[np.float32]
    """pi L / E0, not divided by cos(sza)."""
    q: NDArray[np.float32]
    """In the meridian plane: see ``common.geometry.polarisation_angle``."""
    u: NDArray[np.float32]
    oxygen_pressure: NDArray[np.float32] = None  # type: ignore[assignment]
    """hPa: the level that the light came back from, by the oxygen A band. Without it, all NaN."""

    def __post_init__(self) -> None:
        if self.oxygen_pressure is None:
            object.__setattr__(self, "oxygen_pressure", np.full(len(self.time), np.nan, np.float32))

    def __len__(self) -> int:
        return len(self.time)

    def take(self, index: ArrayLike | slice) -> Self:
        """The pixels that a mask, slice or index array selects."""
        return replace(self, **{f.name: getattr(self, f.name)[index] for f in fields(self)[1:]})

    def map_views(self, change: Callable[[NDArray[np.float32]], Any]) -> Self:
        """With a function applied to each of the ``VIEW_FIELDS``."""
        return replace(self, **{name: change(getattr(self, name)) for name in VIEW_FIELDS})

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join tables of one instrument, padding to the largest number of views."""
        views = max(part.i.shape[2] for part in parts)
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in PIXEL_FIELDS}
        for name in VIEW_FIELDS:
            joined[name] = np.concatenate([pad_views(getattr(part, name), views) for part in parts])
        return cls(parts[0].instrument, **joined)


def pad_views(values: NDArray[np.float32], views: int) -> NDArray[np.float32]:
    if values.shape[2] == views:
        return values
    return np.pad(values, ((0, 0), (0, 0), (0, views - values.shape[2])), constant_values=np.nan)


def standard_pressure(altitude_m: ArrayLike) -> NDArray[np.float32]:
    """Pressure in hPa in the troposphere of the US Standard Atmosphere 1976."""
    share = (1 - 2.25577e-5 * np.asarray(altitude_m, np.float64)) ** 5.25588
    return (SEA_LEVEL_HPA * share).astype(np.float32)
