"""The built-in heights at 0.25 degrees: the ground's, from NOAA's ETOPO5, and the levels of lakes."""

import numpy as np
from numpy.typing import ArrayLike

from aerocomp_cloud.common.arrays import Float32, Floating
from aerocomp_cloud.readers.ancillary.landmask import land_fraction, look_up


def ground_height(lat: ArrayLike, lon: ArrayLike) -> Float32:
    """The mean height in m of the cells that hold the given points. Depressions count as sea level."""
    return look_up("heights", lat, lon).astype(np.float32)


def water_level(lat: ArrayLike, lon: ArrayLike, land: Floating) -> Float32:
    """The height in m of the water in pixels with these land fractions, or NaN for dry land.

    Elevation models hold the floor of seas and lakes, so a pixel that lies lower has been given the floor.
    Water that the built-in mask lacks is at sea level, or is no bound on a pixel that is partly land.
    """
    mapped = land_fraction(lat, lon) < 1
    level = np.where(mapped, look_up("levels", lat, lon), np.where(land == 0, 0, np.nan))
    return np.where(land < 1, level, np.nan).astype(np.float32)
