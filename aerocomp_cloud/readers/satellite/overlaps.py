"""The pixels that several granules hold, and whether their values agree.

Only rows of a block and day that two granules share are read, so granules that follow each other in time
cost nothing.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Int64, Mask
from aerocomp_cloud.common.observations import Instrument, Observations
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l1 import L1, l1_schema, unpack
from aerocomp_cloud.store.tables.staging import EARLIER, Part, gather_all
from aerocomp_cloud.store.tables.table import expand_runs, piece_keys

SAME_PASS_SECONDS = 180
"""Formats differ in which of a pixel's views gives its time."""
_SAME_DEGREES = 5e-4
_COARSEST_DEGREES = 0.01
_NEIGHBOURS = 8
_BATCH_BYTES = 2**25
# More than any format's packing, and less than any change of calibration.
_RELATIVE, _ABSOLUTE, _HPA = 2e-3, 1e-4, 2.0


@dataclass
class Overlap:
    """What one granule repeats of another."""

    rows: list[Int64] = field(default_factory=list)
    """Pairs of a part and a row in it."""
    differing: int = 0
    largest: float = 0.0
    """The largest difference of a band's mean I, Q or U, as a share of its I."""


def sharing_time(spans: Int64) -> Mask:
    """Which (start, end) in seconds could share a pixel with another. Long ones that merely touch cannot."""
    margin = np.where(np.diff(spans)[:, 0] > SAME_PASS_SECONDS, -5, SAME_PASS_SECONDS)
    order = np.argsort(spans[:, 0] - margin)
    start, end = (spans[:, 0] - margin)[order], (spans[:, 1] + margin)[order]
    shares = np.zeros(len(spans), bool)
    shares[order[1:]] = start[1:] <= np.maximum.accumulate(end)[:-1]
    shares[order[:-1]] |= start[1:] <= end[:-1]
    return shares


def find_overlaps(
    pieces: NDArray[np.void],
    parts: list[Part],
    work: Work,
    instrument: Instrument,
    views: int,
    base: L1 | None,
) -> dict[int, dict[int, Overlap]]:
    """By source, and by the source that it repeats, for staged pieces followed by some of ``base``.

    Staged sources are numbered after the store's, and a pixel belongs to the lowest number.
    """
    found: dict[int, dict[int, Overlap]] = defaultdict(lambda: defaultdict(Overlap))
    schema = l1_schema(instrument, views)
    for both in _contested(pieces, _BATCH_BYTES // schema.record.itemsize):
        if not len(ours := both[both["part"] != EARLIER]):
            continue
        pixels = unpack(gather_all(work, both, parts, schema, base), instrument)
        source = np.repeat(both["source"], both["count"])
        part, row = np.repeat(ours["part"], ours["count"]), expand_runs(ours["row"], ours["count"])
        later, earlier = _same_pixels(pixels, source, len(row))
        differs, difference = _compare(pixels, later, earlier)
        pairs, which = np.unique(source[np.column_stack([later, earlier])], axis=0, return_inverse=True)
        for number, (one, other) in enumerate(pairs.tolist()):
            overlap, these = found[one][other], which.ravel() == number
            overlap.rows.append(np.column_stack([part[later[these]], row[later[these]]]))
            overlap.differing += len(np.unique(later[these & differs]))
            overlap.largest = max(overlap.largest, float(difference[these].max()))
    return found


def _contested(pieces: NDArray[np.void], size: int) -> Iterator[NDArray[np.void]]:
    """The pieces whose key several sources have, in batches of whole keys and about ``size`` rows."""
    keys, counts = piece_keys(pieces["block"], pieces["day"]), pieces["count"]
    held = np.unique(np.column_stack([keys, pieces["source"]]), axis=0)
    distinct, holders = np.unique(held[:, 0], return_counts=True)
    chosen = np.flatnonzero(np.isin(keys, distinct[holders > 1]))
    chosen = chosen[np.argsort(keys[chosen], kind="stable")]
    before = np.cumsum(counts[chosen], dtype=np.int64) - counts[chosen]
    batch = before[np.searchsorted(keys[chosen], keys[chosen])] // max(size, 1)
    return (pieces[np.sort(some)] for some in np.split(chosen, np.flatnonzero(np.diff(batch)) + 1))


def _same_pixels(pixels: Observations, source: Int64, staged: int) -> tuple[Int64, Int64]:
    """Pairs of one of the first ``staged`` rows and a row of a lower source, of one place and pass."""
    from scipy.spatial import KDTree

    seconds = (pixels.time - pixels.time.min()).astype(np.int64)
    points = np.column_stack([pixels.lat, pixels.lon, seconds * (_COARSEST_DEGREES / SAME_PASS_SECONDS)])
    _, near = KDTree(points).query(
        points[:staged], _NEIGHBOURS, p=np.inf, distance_upper_bound=_COARSEST_DEGREES
    )
    later, slot = np.nonzero(near < len(points))
    earlier = near[later, slot]
    # One may be the other with fewer decimals.
    unit = np.full(len(points), _SAME_DEGREES)
    for step in (1e-3, _COARSEST_DEGREES):
        is_round = np.abs(points[:, :2] / step - np.rint(points[:, :2] / step)) < 1e-5 / step
        unit[is_round.all(1)] = 0.95 * step
    reach = np.where(unit[later] == unit[earlier], _SAME_DEGREES, np.maximum(unit[later], unit[earlier]))
    is_near = np.abs(points[later, :2] - points[earlier, :2]).max(1) <= reach
    same = is_near & (source[earlier] < source[later])
    return later[same], earlier[same]


def _compare(pixels: Observations, later: Int64, earlier: Int64) -> tuple[Mask, Float64]:
    """Whether pairs differ, and by what share of I. Means over the views do not depend on their order."""
    stokes = np.stack([pixels.i, pixels.q, pixels.u], axis=1)
    means = np.nansum(stokes, axis=3) / np.maximum(np.isfinite(stokes).sum(3), 1)
    difference, level = np.abs(means[later] - means[earlier]), means[earlier, :1]
    differs = (difference > _ABSOLUTE + _RELATIVE * level).any((1, 2))
    differs |= np.abs(pixels.pressure[later] - pixels.pressure[earlier]) > _HPA
    return differs, (difference / np.where(level > 0, level, np.inf)).max((1, 2))
