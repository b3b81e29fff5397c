"""Tiles: a box of the globe and a window of days each. Only those that hold pixels exist.

A call of the inversion costs as much as a dozen pixels, so nearly empty boxes of one band share a tile.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Int64, Mask
from aerocomp_cloud.geo.extent import Box
from aerocomp_cloud.geo.grid import CELLS_PER_DEGREE, NEIGHBOUR_CELLS
from aerocomp_cloud.geo.sectors import day_number, sectors
from aerocomp_cloud.store.tables.table import piece_keys, split_keys
from aerocomp_cloud.tiling.settings import TilingSettings

NEARLY_EMPTY = 1 / 64
"""Pixel-overpasses for each cell of a box, over the whole run."""
MOST_JOINED_PIXELS = 256
_LONG_WINDOW_DAYS = 31
RING_CELLS = NEIGHBOUR_CELLS
"""Pixels this near a box's edge may be linked to those on its other side."""

Census = tuple[Int64, Int64]
"""Rising keys of (box, day), and the number of pixels under each."""


@dataclass(frozen=True, slots=True)
class Tile:
    number: int
    sectors: range
    box: Box
    first_day: int
    last_day: int
    pixels: int
    day_ahead: int
    """The last day of the overlap in time."""
    before: tuple[int, ...] = ()
    """The sectors beside it that are solved before it."""
    after: tuple[int, ...] = ()
    """Those that are solved after it, and that its overlap reaches into."""

    def holds(self, keys: Int64) -> Mask:
        """Which of the `pixel_keys` belong to this tile."""
        sector, day = split_keys(keys)
        in_box = (sector >= self.sectors.start) & (sector < self.sectors.stop)
        return in_box & (day >= self.first_day) & (day <= self.last_day)

    def needs(self, keys: Int64, lat: NDArray[Any], lon: NDArray[Any], overlap: int) -> Mask:
        """Which pixels its fit may take: its own, those of its overlap, and the ring of finished ones."""
        (sector, day), outside = split_keys(keys), self.cells_outside(lat, lon)
        in_box = (sector >= self.sectors.start) & (sector < self.sectors.stop)
        moving = (in_box | np.isin(sector, self.after) & (outside <= overlap)) & (day <= self.day_ahead)
        ring = np.isin(sector, self.before) & (outside <= RING_CELLS) & (day <= self.last_day)
        return (moving | ring) & (day >= self.first_day)

    def cells_outside(self, lat: NDArray[Any], lon: NDArray[Any]) -> NDArray[Any]:
        """How far points lie outside the box, or if negative inside it."""
        west, south, east, north = self.box
        off_lat = np.abs(lat - (south + north) / 2) - (north - south) / 2
        off_lon = np.abs((lon - (west + east) / 2 + 180) % 360 - 180) - (east - west) / 2
        return np.maximum(off_lat, off_lon * np.cos(np.radians(lat))) * CELLS_PER_DEGREE

    def describe(self) -> dict[str, Any]:
        first, last = (str(np.datetime64(day, "D")) for day in (self.first_day, self.last_day))
        return {
            "bbox": [round(edge, 3) for edge in self.box],
            "start": first,
            "end": last,
            "pixels": self.pixels,
        }


def pixel_keys(lat: NDArray[Any], lon: NDArray[Any], time: NDArray[Any], size: int) -> Int64:
    return piece_keys(sectors(size).of_points(lat, lon), day_number(time))


def add_up(keys: NDArray[Any], counts: NDArray[Any]) -> tuple[NDArray[Any], Int64]:
    """A census from keys in any order, which may repeat."""
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    first = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)])
    return keys[first], np.add.reduceat(counts[order], first, dtype=np.int64)


def _shared_end(start: int, stop: int) -> int:
    """The day before which to end a window that could last until ``stop``.

    A tile waits for every window of its neighbours that overlaps its own, so ends that they share shorten the
    sweep's critical path. Of the months that start in a long window's second half, it is the one whose number
    has the most factors of 2.
    """
    first, last = (
        int(np.datetime64(day, "D").astype("M8[M]").astype(int)) for day in ((start + stop) // 2, stop)
    )
    if stop - start < _LONG_WINDOW_DAYS or first == last:
        return stop
    month = max(range(first + 1, last + 1), key=lambda number: number & -number)
    return int(np.datetime64(month, "M").astype("M8[D]").astype(int))


@dataclass(slots=True, eq=False)
class _Place:
    """A box, or several that are joined, over the whole run."""

    sectors: range
    box: Box
    days: NDArray[np.int32]
    before: Int64
    """Pixels before each of the days, and last their total."""
    neighbours: list["_Place"] = field(default_factory=list)
    """The others within reach of its halo."""
    colour: int = -1
    """Places are solved in the order of their colours, and no neighbours have the same."""
    windows: list[Tile] = field(default_factory=list)

    def first_day_past(self, first_day: int, pixels: float) -> float:
        """The day on which the pixels from ``first_day`` on come to more than ``pixels``."""
        if self.before[-1] <= pixels:
            return np.inf
        end = self.before.searchsorted(int(self.before[self.days.searchsorted(first_day)] + pixels), "right")
        return self.days[end - 1] if end <= len(self.days) else np.inf


class Tiling:
    """The tiles of a census, and which of them each one waits for."""

    def __init__(self, census: Census, settings: TilingSettings, coupled: bool = True) -> None:
        self.settings, self._coupled = settings, coupled and settings.rounds > 0
        self.tiles: list[Tile] = []
        self._grid, self._reach = sectors(settings.size), max(settings.overlap, RING_CELLS)
        places = list(self._places(census))
        if self._coupled:
            self._colour(places)
        for place in places:
            self._cut_windows(place)

        self.earlier: list[int | None] = [None] * len(self.tiles)
        """For each tile, the window before it, whose surface filter it continues."""
        self.beside: list[list[int]] = [[] for _ in self.tiles]
        """For each tile, those whose pixels may lie in its ring."""
        for place in places if self._coupled else ():
            self._link(place)

    @property
    def pixels(self) -> int:
        return sum(tile.pixels for tile in self.tiles)

    def sources(self, number: int) -> list[int]:
        """The tiles that one waits for."""
        earlier = self.earlier[number]
        return self.beside[number] + ([] if earlier is None else [earlier])

    def _colour(self, places: list[_Place]) -> None:
        """Greedily, which takes about four colours. So a quarter of all boxes can be solved at once."""
        owner = {sector: place for place in places for sector in place.sectors}
        for place in places:
            for sector in self._grid.touching(place.box, self._reach).tolist():
                if (other := owner.get(sector, place)) is not place and other not in place.neighbours:
                    place.neighbours.append(other)
                    other.neighbours.append(place)
        for place in places:
            taken = {other.colour for other in place.neighbours}
            place.colour = next(colour for colour in count() if colour not in taken)

    def _places(self, census: Census) -> Iterator[_Place]:
        keys, counts = census
        sector, day = split_keys(keys)
        starts = np.flatnonzero(np.diff(sector, prepend=-1))
        totals = dict(zip(sector[starts].tolist(), np.add.reduceat(counts, starts).tolist(), strict=True))
        for joined in self._joined(totals):
            rows = slice(*sector.searchsorted(np.array([joined.start, joined.stop], sector.dtype)))
            days, pixels = add_up(day[rows], counts[rows])
            (west, south, _, north), (_, _, east, _) = self._grid.boxes([joined[0], joined[-1]]).tolist()
            yield _Place(joined, (west, south, east, north), days, np.concatenate([[0], np.cumsum(pixels)]))

    def _joined(self, totals: dict[int, int]) -> Iterator[range]:
        """The boxes of each place. None is joined near a full box, whose halo would then have no bound."""
        few = min(NEARLY_EMPTY * self.settings.size**2, MOST_JOINED_PIXELS)
        full = np.array([sector for sector, pixels in totals.items() if pixels > few], np.int64)
        crowded = set(full.tolist())
        for box in self._grid.boxes(full).tolist() if len(full) < len(totals) else ():
            crowded.update(self._grid.touching(box, self._reach).tolist())
        joined, held = range(0), 0
        for sector, pixels in totals.items():
            if joined and (
                held + pixels > MOST_JOINED_PIXELS
                or self._grid.band(sector) != self._grid.band(joined.start)
                or not crowded.isdisjoint(range(joined[-1], sector + 1))
            ):
                yield joined
                joined, held = range(0), 0
            joined, held = range(joined.start if joined else sector, sector + 1), held + pixels
        if joined:
            yield joined

    def _cut_windows(self, place: _Place) -> None:
        settings, days, first = self.settings, place.days, 0
        # The halo is the neighbours' pixels, so they too end a window, or a cloudy box would have a huge one.
        theirs = 2 * settings.max_pixels / max((1 + 2 * self._reach / settings.size) ** 2 - 1, 1)
        before, after = (
            tuple(
                one
                for other in place.neighbours
                if (other.colour > place.colour) == later
                for one in other.sectors
            )
            for later in (False, True)
        )
        while first < len(days):
            start = int(days[first])
            stop = min(
                start + (settings.days or np.inf),
                place.first_day_past(start, settings.max_pixels),
                *(other.first_day_past(start, theirs) for other in place.neighbours),
            )
            if stop <= days[-1] and stop != start + (settings.days or np.inf):
                stop = _shared_end(start, int(stop))
            end = max(int(days.searchsorted(stop)), first + 1)
            pixels, last = int(place.before[end] - place.before[first]), int(days[end - 1])
            ahead = int(days[min(end + settings.overlap_overpasses * self._coupled, len(days)) - 1])
            tile = Tile(len(self.tiles), place.sectors, place.box, start, last, pixels, ahead, before, after)
            self.tiles.append(tile)
            place.windows.append(tile)
            first = end

    def _link(self, place: _Place) -> None:
        for earlier, tile in pairwise(place.windows):
            self.earlier[tile.number] = earlier.number
        for theirs in (other.windows for other in place.neighbours if other.colour < place.colour):
            for tile in place.windows:
                start = bisect_left(theirs, tile.first_day, key=lambda window: window.last_day)
                stop = bisect_right(theirs, tile.last_day, key=lambda window: window.first_day)
                self.beside[tile.number] += [source.number for source in theirs[start:stop]]
