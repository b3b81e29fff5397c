"""Regions of the globe: named boxes, a user's box, or polygons from a file."""

import difflib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, count
from pathlib import Path

import numpy as np
import shapely
from numpy.typing import ArrayLike

from aerocomp_cloud.common.arrays import Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.geo.extent import Box

# Our choice: the thesis names its regions but gives no limits.
NAMED_BOXES: dict[str, Box] = {
    "global": (-180, -90, 180, 90),
    "africa-arabia": (-20, -35, 60, 38),
    "sahara": (-17, 18, 33, 32),
    "sahel": (-17, 10, 38, 18),
    "southern-africa": (10, -25, 40, 0),
    "middle-east": (35, 12, 62, 38),
    "south-asia": (66, 6, 92, 32),
    "east-asia": (100, 20, 145, 45),
    "southeast-asia": (92, -10, 130, 20),
    "boreal-asia": (60, 50, 180, 72),
    "europe": (-10, 36, 40, 62),
    "north-america": (-130, 25, -60, 60),
    "amazon": (-75, -20, -45, 3),
    "australia": (112, -40, 155, -10),
    "tropical-atlantic": (-60, 8, -18, 28),
    "southern-ocean": (-180, -65, 180, -45),
    "arctic": (-180, 66, 180, 90),
}


@dataclass(frozen=True, eq=False)
class Region:
    """A box, and optionally the polygons within it that make the region."""

    name: str
    box: Box
    polygons: tuple[shapely.Polygon, ...] = ()

    def mask(self, lat: ArrayLike, lon: ArrayLike) -> Mask:
        """Which cells of a grid have their centre in the region, with shape (lat, lon)."""
        y, x = np.asarray(lat, dtype=np.float64), np.asarray(lon, dtype=np.float64)
        if not self.polygons:
            west, south, east, north = self.box
            width = east - west if east > west else east - west + 360
            return np.outer((y >= south) & (y <= north), (x - west) % 360 <= width)
        inside = np.zeros((len(y), len(x)), dtype=bool)
        for polygon in self.polygons:
            west, south, east, north = polygon.bounds
            unwrapped = (x - west) % 360 + west
            row, column = np.ix_((y >= south) & (y <= north), unwrapped <= east)
            shapely.prepare(polygon)
            inside[row, column] |= shapely.intersects_xy(polygon, unwrapped[column], y[row])
        return inside


def gather_regions(texts: str | Iterable[str]) -> list[Region]:
    """The regions of several texts. One that is named twice comes once; namesakes get numbers."""
    found: dict[str, Region] = {}
    for text in [texts] if isinstance(texts, str) else dict.fromkeys(texts):
        for region in parse_regions(text):
            if region.polygons or region.name not in found:
                names = chain([region.name], (f"{region.name} ({number})" for number in count(2)))
                name = next(name for name in names if name not in found)
                found[name] = replace(region, name=name)
    return list(found.values())


def parse_regions(text: str) -> list[Region]:
    """The regions meant by a name, ``all``, ``WEST,SOUTH,EAST,NORTH``, a GeoJSON file or a shapefile."""
    name = re.sub(r"[\s_]+", "-", text.strip().lower())
    if name == "all":
        return [Region(name, box) for name, box in NAMED_BOXES.items()]
    if name in NAMED_BOXES:
        return [Region(name, NAMED_BOXES[name])]
    if re.fullmatch(r"[-+\d\s.,;]+", text):
        return [_parse_box(text)]
    if Path(text).suffix or os.path.exists(text):
        return list(_read(text))
    near = difflib.get_close_matches(name, NAMED_BOXES, n=1)
    raise InputError(
        f"unknown region {text!r}{f' (did you mean {near[0]!r}?)' if near else ''}. Give "
        f"WEST,SOUTH,EAST,NORTH, GeoJSON, a shapefile, 'all', or one of: {', '.join(NAMED_BOXES)}"
    )


def _parse_box(text: str) -> Region:
    try:
        west, south, east, north = (float(part) for part in re.split(r"[\s,;]+", text.strip()))
    except ValueError:
        raise InputError(f"region {text!r}: a box is four numbers, WEST,SOUTH,EAST,NORTH") from None
    if not -90 <= south < north <= 90:
        raise InputError(f"region {text!r}: SOUTH must lie below NORTH, both within -90 to 90")
    if west == east or not (-180 <= west <= 360 and -180 <= east <= 360):
        raise InputError(f"region {text!r}: WEST and EAST must differ, both within -180 to 360")
    return Region(f"box {west:g},{south:g},{east:g},{north:g}", (west, south, east, north))


def _read(url: str) -> Iterator[Region]:
    from aerocomp_cloud.geo.region_files import read_polygons

    for name, polygons in read_polygons(url):
        west, south, east, north = shapely.total_bounds(polygons).tolist()
        yield Region(name, (west, max(south, -90), east, min(north, 90)), polygons)
