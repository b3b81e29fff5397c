"""Where a box's windows of days end."""

import numpy as np

from aerocomp_cloud.store.tables.table import piece_keys
from aerocomp_cloud.tiling.settings import TilingSettings
from aerocomp_cloud.tiling.tiles import Tiling

YEAR = np.arange("2008-01-01", "2009-01-01", dtype="M8[D]").astype(int)


def windows(daily_pixels, **settings):
    census = piece_keys(np.full(len(YEAR), 5000), YEAR), np.full(len(YEAR), daily_pixels)
    tiles = Tiling(census, TilingSettings(**settings)).tiles
    assert sum(tile.pixels for tile in tiles) == daily_pixels * len(YEAR)
    assert max(tile.pixels for tile in tiles) <= 10_000
    return [str(np.datetime64(tile.first_day, "D"))[5:] for tile in tiles]


def test_boxes_of_similar_cloudiness_end_their_long_windows_together():
    assert windows(100) == windows(125) == ["01-01", "03-01", "05-01", "07-01", "09-01", "11-01"]


def test_short_windows_and_those_of_a_given_length_are_not_cut():
    assert windows(500)[:4] == ["01-01", "01-21", "02-10", "03-01"]
    assert windows(10, days=100) == ["01-01", "04-10", "07-19", "10-27"]
