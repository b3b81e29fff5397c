"""The report's maps, as small PNG rasters under vector coastlines.

A report has a few hundred of them. Drawn by matplotlib each would cost a tenth of a second.
"""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image

from aerocomp_cloud.common.arrays import Float64, Floating
from aerocomp_cloud.figures.maps import Scale, coastlines
from aerocomp_cloud.geo.extent import Box

_WIDTH, _WORLD_WIDTH = 300, 630
"""Of a map, in CSS pixels."""
_WORLD_DEGREES = 120
_WIDEST, _TALLEST = 2.2, 1.25
# A palette of full colours, the same washed out, the hatching, and nothing.
_SHADES = 120
_HATCH, _EMPTY = 2 * _SHADES, 2 * _SHADES + 1


class Frame:
    """What the maps of a ``box`` share, in CSS pixels from the top left. Its east may lie beyond 180."""

    def __init__(self, name: str, box: Box, captions: Sequence[str]) -> None:
        west, south, east, north = box
        across = min(max(east - west, (north - south) * _TALLEST), 360)
        down = min(max(north - south, across / _WIDEST), 180)
        left, top = (west + east - across) / 2, float(np.clip((south + north + down) / 2, down - 90, 90))
        width = _WORLD_WIDTH if across > _WORLD_DEGREES else _WIDTH
        scale = width / across

        def place(lon: Any, lat: Any) -> tuple[Any, Any]:
            return np.round((lon - left) * scale, 1), np.round((top - lat) * scale, 1)

        def ticks(low: float, span: float) -> list[float]:
            steps = [1, 2, 3, 6, 9, 10] if span > 60 else [1, 2, 5, 10]
            found = MaxNLocator(4 if width == _WIDTH else 6, steps=steps).tick_values(low, low + span)
            return [tick for tick in found if low + 0.07 * span < tick < low + 0.93 * span]

        self.name, self.captions, self.width, self.height = name, captions, width, round(down * scale, 1)
        self.image = *place(west, north), round((east - west) * scale, 1), round((north - south) * scale, 1)
        """Left, top, width and height of the raster."""
        coasts = coastlines((left, top - down, left + across, top))
        lines = (zip(*place(*coast.T), strict=True) for coast in coasts)
        self.coast = "".join("M" + " ".join(f"{x:g},{y:g}" for x, y in line) for line in lines)
        """An SVG path."""
        lons, lats = ticks(left, across), ticks(top - down, down)
        self.lon_ticks = [(place(lon, top)[0], _degrees((lon + 180) % 360 - 180, "EW")) for lon in lons]
        self.lat_ticks = [(place(left, lat)[1], _degrees(lat, "NS")) for lat in lats]


def _degrees(value: float, sides: str) -> str:
    value = round(value, 6)
    return f"{abs(value):g}°{'' if value in (0, -180) else sides[int(value < 0)]}"


class Card:
    """One quantity's ``values`` (season, lat, lon): a map for each season, and their common legend.

    ``doubted`` cells are washed out and hatched. The ``labels`` lie at even steps along the colour bar, or
    there is one for each colour of ``classes``.
    """

    def __init__(
        self, title: str, units: str, frame: Frame, values: Floating, scale: Scale, doubted: Any = False
    ) -> None:
        self.title, self.units, self.frame, self.classes = title, units, frame, bool(scale.categories)
        seen = np.isfinite(values)
        filled = np.where(seen, values, scale.norm.vmin or 0)
        if self.classes:
            colours = scale.colours(np.arange(len(scale.categories)))[:, :3]
            shade = np.clip(np.asarray(scale.norm(filled)), 0, len(colours) - 1)
            present = np.unique(shade[seen])
            legend, self.labels = colours[present], [scale.categories[index][1] for index in present]
        else:
            colours = scale.colours(np.linspace(0, 1, _SHADES))[:, :3]
            shade = np.clip(np.asarray(scale.norm(filled)) * _SHADES, 0, _SHADES - 1)
            low, high = np.asarray(scale.norm.inverse([0.0, 1.0]))
            legend = colours[np.linspace(0, _SHADES - 1, 12).astype(int)]
            below, above = "≤ " if (filled < low).any() else "", "≥ " if (filled > high).any() else ""
            self.labels = [f"{below}{low:.4g}", f"{(low + high) / 2:.4g}", f"{above}{high:.4g}"]

        index = np.where(seen, shade + _SHADES * doubted, _EMPTY).astype(np.uint8)
        palette = np.ones((_EMPTY + 1, 3))
        palette[: len(colours)], palette[_SHADES : _SHADES + len(colours)] = colours, 0.35 * colours + 0.58
        palette[_HATCH] = 0.58
        self.maps = list(zip(frame.captions, (_raster(one, palette, frame) for one in index), strict=True))
        self.colours, self.hatched = [to_hex(colour) for colour in legend], bool((seen & doubted).any())


def _raster(index: NDArray[np.uint8], palette: Float64, frame: Frame) -> str:
    # Enlarged to about its size on screen, so that the hatching is equally fine in every map.
    zoom = max(1, round(frame.image[2] / index.shape[1]))
    large = index[::-1].repeat(zoom, axis=0).repeat(zoom, axis=1)
    for row in range(6):
        stripes = large[row::6, 5 - row :: 6]
        stripes[(stripes >= _SHADES) & (stripes < _HATCH)] = _HATCH
    image, content = Image.fromarray(large), io.BytesIO()
    image.putpalette(np.rint(palette * 255).astype(np.uint8).tobytes())
    image.save(content, "PNG", transparency=_EMPTY)
    return data_url(content.getvalue())


def data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
