"""What an input is to a store's granules: the same file, a copy, a new version, or none of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Int64, Mask
from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.sectors import day_number
from aerocomp_cloud.readers.satellite.admission import Entry, most_views, staged_rows
from aerocomp_cloud.readers.satellite.instruments import fits_into
from aerocomp_cloud.readers.satellite.intake import Found
from aerocomp_cloud.readers.satellite.overlaps import SAME_PASS_SECONDS
from aerocomp_cloud.readers.satellite.versions import ARCHIVE_FORMATS, is_newer
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l1 import CHUNK, L1, l1_schema, parse_instrument
from aerocomp_cloud.store.tables.staging import gather, kept_pieces, plan_copies
from aerocomp_cloud.store.tables.table import Columns, Schema, expand_runs


def held_stamps(held: L1, record: Entry) -> dict[str, int]:
    """For every stamp that a stored granule's files are known to have, its number."""
    numbers = {entry["stamp"]: number for number, entry in enumerate(held.granules)}
    for number, entry in enumerate(held.granules):
        stamp, _, content = record.get("touched", {}).get(entry["name"], "").partition("-")
        if content == entry["content"] and entry["stamp"]:
            numbers[stamp] = number
    return numbers


def held_files(held: L1, found: list[Found], record: Entry) -> dict[str, int]:
    """For the stamps of files that are in the store as they are, the number of their granule."""
    numbers = held_stamps(held, record)
    return {
        one.stamp: numbers[stamp]
        for one in found
        for stamp in (one.stamp, one.earlier_stamp)
        if stamp and stamp in numbers
    }


class Matcher:
    """Compares staged granules with a store's."""

    def __init__(self, held: L1, work: Work) -> None:
        self.held, self.work = held, work
        self._by_key: dict[tuple[str, str], list[int]] = {}
        for number, stored in enumerate(held.granules):
            for key in ("name", "places", "product"):
                self._by_key.setdefault((key, stored.get(key, "")), []).append(number)

    def predecessors(self, entry: Entry, one: Found) -> Iterator[int]:
        """The stored granules that this one is another form of.

        A name alone proves nothing: a feed may reuse one for every day, and two sites may share one.
        """
        keys = [(key, entry[key]) for key in ("name", "places", "product") if entry.get(key)]
        start, end = _span(entry, one)
        margin = np.timedelta64(SAME_PASS_SECONDS, "s")
        for number in sorted({number for key in keys for number in self._by_key.get(key, ())}):
            stored = self.held.granules[number]
            if start - margin > _time(stored["end"]) or end + margin < _time(stored["start"]):
                continue
            is_same = stored["name"] == entry["name"] or (
                stored["places"] == entry.get("places") and not is_newer(stored, entry)
            )
            is_later = entry["pixels"] and is_newer(entry, stored)
            is_archive = entry["format"].startswith(ARCHIVE_FORMATS)
            if is_same or (is_later and (is_archive or self._share_a_cell(entry, number))):
                yield number

    def covered(self, entry: Entry, one: Found, number: int) -> Mask:
        """A predecessor's pieces on the days that its successor reaches. Those of other days stay."""
        first, last = (day_number(time) for time in _span(entry, one))
        pieces = self.held.pieces
        return (pieces["source"] == number) & (pieces["day"] >= first) & (pieces["day"] <= last)

    def is_copy(self, entry: Entry, number: int) -> bool:
        """Whether a granule gives the very rows that are stored."""
        stored, held = self.held.granules[number], self.held
        if stored["places"] != entry.get("places"):
            return False
        if stored["content"] == entry["content"]:
            return True
        # Earlier releases made their digests in other ways, so only the values can tell.
        if (
            stored["pixels"] != entry["pixels"]
            or held.checked.root.withdrawn
            or most_views([entry]) > held.attrs["views"]
            or not fits_into(parse_instrument(entry["instrument"]), held.instrument)
        ):
            return False
        own = kept_pieces(held)[held.pieces["source"] == number]
        batches = zip(self._staged(entry, held.schema), self._read(own, [], held.schema), strict=True)
        pairs = ((ours[name], theirs[name]) for ours, theirs in batches for name in ours if name in held.root)
        return all(np.array_equal(ours, theirs, equal_nan=True) for ours, theirs in pairs)

    def _share_a_cell(self, entry: Entry, number: int) -> bool:
        own = self.held.pieces["source"] == number
        if self.held.checked.root.withdrawn:  # Its places may be what was lost.
            return bool(np.isin(staged_rows([entry])[1]["block"], self.held.pieces["block"][own]).any())
        rows = expand_runs(self.held.starts[own], self.held.pieces["count"][own])
        cells = _cells(self.held.read(("lat", "lon"), rows))
        schema = l1_schema(parse_instrument(entry["instrument"]), most_views([entry]))
        return any(np.isin(_cells(batch), cells).any() for batch in self._staged(entry, schema))

    def _staged(self, entry: Entry, schema: Schema) -> Iterator[Columns]:
        parts, pieces = staged_rows([entry])
        return self._read(pieces, parts, schema)

    def _read(self, pieces: NDArray[np.void], parts: list[Any], schema: Schema) -> Iterator[Columns]:
        spans = ((low, low + 8 * CHUNK) for low in range(0, int(pieces["count"].sum()), 8 * CHUNK))
        return (gather(self.work, copy, schema, self.held) for copy in plan_copies(pieces, parts, spans))


def _cells(pixels: Columns) -> Int64:
    row, column = grid.locate(pixels["lat"], pixels["lon"])
    return row.astype(np.int64) * 2**16 + column


def _time(text: str) -> np.datetime64:
    return np.datetime64(text.removesuffix("Z"), "s")


def _span(entry: Entry, one: Found) -> tuple[np.datetime64, np.datetime64]:
    """From the headers too, since a new version may have no clear pixel where the old one had."""
    times = [one.granule.start, one.granule.end]
    times += [_time(entry[key]) for key in ("start", "end") if key in entry]
    return min(times).astype("M8[s]"), max(times).astype("M8[s]")
