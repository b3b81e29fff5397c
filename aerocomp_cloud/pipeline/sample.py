"""A bounded, repeatable sample of a run's results, and the observations that they were fitted to."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Int64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.geo.sectors import day_number, find_places, place_codes
from aerocomp_cloud.store.tables.l1 import L1, unpack
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.table import BLOCKS, Columns, expand_runs, piece_keys
from aerocomp_cloud.tiling.pixels import originals

_PLACE = ("time", "lat", "lon")


def spread_rows(l2: L2, stretches: int, length: int) -> Int64:
    """All rows, or if there are more, so many stretches of them, evenly spaced. Few chunks hold those."""
    if len(l2) <= stretches * length:
        return np.arange(len(l2))
    starts = ((np.arange(stretches) + 0.5) * len(l2) / stretches).astype(np.int64) // length * length
    return expand_runs(starts, np.minimum(length, len(l2) - starts))


def some_of(rows: Int64, most: int) -> Int64:
    """At most so many of the rows, drawn at random but always alike, in rising order."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def read_pairs(l1: L1, l2: L2, rows: Int64, names: Sequence[str]) -> tuple[Observations, Columns]:
    """The observations and the named results of some rows of L2, given in rising order."""
    results = l2.read([*_PLACE, *names], rows)
    return observations_at(l1, l2, *(results[name] for name in _PLACE)), results


def observations_at(l1: L1, l2: L2, time: NDArray[np.datetime64], lat: Float64, lon: Float64) -> Observations:
    """Those that some pixels of L2 were fitted to."""
    wanted, keys = place_codes(time, lat, lon), piece_keys(BLOCKS.of_points(lat, lon), day_number(time))
    near = np.isin(piece_keys(l1.pieces["block"], l1.pieces["day"]), keys)
    counts = l1.pieces["count"][near]
    candidates, source = expand_runs(l1.starts[near], counts), np.repeat(l1.pieces["source"][near], counts)
    places = place_codes(*l1.read(_PLACE, candidates).values())
    held = np.isin(places, wanted)
    if not np.isin(wanted, places[held]).all():
        raise InputError(f"{l1.store}: no longer holds the pixels of {l2.store}; run again")
    pixels = unpack(l1.records(candidates[held]), l1.instrument)
    # Of a pixel that several granules hold, the copy that was fitted.
    return pixels.take(originals(pixels, source[held])[find_places(wanted, places[held])])
