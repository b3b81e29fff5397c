"""What PARASOL typically sees of a region in a period, for a plan without granules."""

from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.extent import GLOBE, Box
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.tables.table import BLOCK_SIZE

PIXELS_IN_A_YEAR = 5e8
"""Clear pixel-overpasses of the globe; an estimate."""
_MISSION = np.datetime64("2005-03-01"), np.datetime64("2013-11-01")
_SUNLIT_DEG = 70
_ORBITS_IN_A_DAY, _SWATH_DEG = 14.6, 15
CLEAR_SHARE = 0.2  # of the pixels before the screening
_DAYS_SEEN = 0.8  # the share of days on which a block has clear pixels


class Shape(NamedTuple):
    """How a run's pixels lie, beside their number."""

    neighbours: float
    """The mean number of boxes beside a tile."""
    continued: float
    """The share of the tiles that have a later window."""
    pieces: float
    extent: Box
    days: NDArray[np.datetime64]


def _cells(box: Box) -> tuple[float, float]:
    """The grid cells in the sunlit part of a box, and its width in degrees."""
    west, south, east, north = box
    width = east - west if east >= west else east - west + 360
    low, high = np.sin(np.radians(np.clip([south, north], -_SUNLIT_DEG, _SUNLIT_DEG)))
    return float(width * np.degrees(high - low) * grid.CELLS_PER_DEGREE**2), width


def typical_coverage(recipe: Recipe) -> tuple[dict[str, Any], Shape]:
    """A plan's counts and shape, with the year's pixels spread evenly over the sunlit globe and the days."""
    start, end = recipe.period.span or (None, None)
    if start is None or end is None:
        raise InputError(
            "a plan needs granules or an l1.zarr, given with --input, "
            "or else a period with a start and an end, such as --set period=2008"
        )
    if start >= _MISSION[1] or end <= _MISSION[0]:
        raise InputError(
            "period: without granules a plan can only count PARASOL's, of 2005 to 2013; give --input"
        )
    extent, tiling, joint = recipe.region or GLOBE, recipe.tiling, recipe.inversion.multi_pixel
    (cells, width), days = _cells(extent), float((end - start) / np.timedelta64(1, "D"))
    if not cells:
        raise InputError(f"region: has no area within {_SUNLIT_DEG} degrees of the equator; give --input")
    pixels = ceil(PIXELS_IN_A_YEAR * days / 365.25 * cells / _cells(GLOBE)[0])
    boxes = ceil(cells / tiling.size**2)
    windows = ceil(max(pixels / boxes / tiling.max_pixels, days / (tiling.days or np.inf)))
    orbits = ceil(days * _ORBITS_IN_A_DAY * min((width + _SWATH_DEG) / 360, 1))
    counts = {"granules": orbits, "granules_read": 0, "exact": False}
    counts |= {"pixels": pixels, "tiles": boxes * windows}
    return counts, Shape(
        neighbours=joint * min(boxes - 1, 6),  # The rows of boxes are staggered.
        continued=joint * (1 - 1 / windows),
        pieces=ceil(cells / BLOCK_SIZE**2) * days * _DAYS_SEEN,
        extent=extent,
        days=np.unique(np.arange(start, end, np.timedelta64(1, "D")).astype("M8[D]")),
    )
