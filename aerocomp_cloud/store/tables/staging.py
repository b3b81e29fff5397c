"""From rows that many tasks produced to one dense table.

A task cannot know where its rows will lie until all tasks have counted theirs, and a chunk can have only one
writer. So tasks stage their rows as records, and a second pass copies them into whole chunks.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Int64
from aerocomp_cloud.geo.sectors import day_number
from aerocomp_cloud.store.objects.frames import FRAME_ROWS, from_frame
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.table import (
    BLOCKS,
    PIECE,
    Columns,
    Schema,
    Table,
    expand_runs,
    fill_value,
    piece_keys,
    row_order,
)

STAGED_PIECE = np.dtype([*PIECE.descr, ("part", "<i4"), ("row", "<i8")])
"""A piece, and where it waits: from row ``row`` of part ``part``."""
EARLIER = -1
"""The part of a piece that stays in a table that is written again. Its row is one of that table."""


@dataclass(frozen=True)
class Part:
    """Staged records: the object that holds them, the byte at which they start, and their type."""

    name: str
    offset: int
    record: np.dtype[Any]
    frames: Sequence[int] = ()
    """If the records are compressed, the size of each frame."""
    wavelengths: Sequence[float] = ()
    """Of the values by view, which may lack some of the table's bands."""


Parts = Sequence[Part] | Mapping[int, Part]


@dataclass(frozen=True)
class Copy:
    """One task's share of the second pass: rows from ``first`` on, as runs of (part, row, count)."""

    first: int
    parts: dict[int, Part]
    runs: Int64

    def __len__(self) -> int:
        return int(self.runs[:, 2].sum())


def sort_into_pieces(
    lat: Float64, lon: Float64, time: NDArray[Any]
) -> tuple[NDArray[np.intp], list[list[int]]]:
    """The order in which to stage pixels, and the blocks, days and counts of the pieces that result."""
    block, day = BLOCKS.of_points(lat, lon), day_number(time.astype("datetime64[s]"))
    order = row_order(block, day)
    first = np.flatnonzero(np.diff(piece_keys(block, day)[order], prepend=-1))
    counts = np.diff(first, append=len(order))
    return order, [block[order[first]].tolist(), day[order[first]].tolist(), counts.tolist()]


def staged_pieces(
    listed: Sequence[Sequence[int]] | NDArray[Any], part: int, source: int = 0
) -> NDArray[np.void]:
    """The pieces of one part, from what `sort_into_pieces` listed."""
    pieces = np.empty(len(listed[0]), STAGED_PIECE)
    pieces["block"], pieces["day"], pieces["count"] = listed
    pieces["source"], pieces["part"] = source, part
    pieces["row"] = np.cumsum(pieces["count"]) - pieces["count"]
    return pieces


def in_row_order(pieces: list[NDArray[np.void]]) -> NDArray[np.void]:
    """Join lists of pieces, which are consumed, into the order of a table."""
    joined = np.concatenate(pieces) if pieces else np.empty(0, STAGED_PIECE)
    pieces.clear()
    return joined[row_order(joined["block"], joined["day"])]


def kept_pieces(table: Table) -> NDArray[np.void]:
    """A table's pieces, to be written again among staged ones."""
    pieces = np.empty(len(table.pieces), STAGED_PIECE)
    pieces[list(PIECE.names or ())], pieces["part"], pieces["row"] = table.pieces, EARLIER, table.starts
    return pieces


def plan_copies(pieces: NDArray[np.void], parts: Parts, spans: Iterable[tuple[int, int]]) -> Iterator[Copy]:
    """For each start and end, those rows of the table that the pieces make."""
    ends = np.cumsum(pieces["count"], dtype=np.int64)
    for low, high in spans:
        some = slice(np.searchsorted(ends, low, side="right"), np.searchsorted(ends, high) + 1)
        starts = ends[some] - pieces["count"][some]
        skipped = np.maximum(low - starts, 0)
        counts = np.minimum(ends[some], high) - starts - skipped
        runs = np.stack([pieces["part"][some], pieces["row"][some] + skipped, counts], axis=1)[counts > 0]
        yield Copy(low, {part: parts[part] for part in set(runs[:, 0].tolist()) - {EARLIER}}, runs)


def gather(work: Work, copy: Copy, schema: Schema, earlier: Table | None = None) -> Columns:
    """Fetch a copy's rows. Those with fewer bands or views than the table are padded."""
    targets, alike = np.cumsum(copy.runs[:, 2]) - copy.runs[:, 2], defaultdict(list)
    for run in np.lexsort((copy.runs[:, 1], copy.runs[:, 0])):
        part = copy.parts.get(copy.runs[run, 0])
        alike[part and (part.record, bool(part.frames), tuple(part.wavelengths))].append(run)
    columns = {name: _empty_column(schema, name, len(copy)) for name in schema.variables}
    for form, chosen in alike.items():
        runs = copy.runs[chosen]
        values: Any
        if form:
            record, framed, wavelengths = form
            values = (_read_frames if framed else _read_plain)(work, copy.parts, runs, record)
        else:
            assert earlier is not None
            values, wavelengths = (
                earlier.read(list(columns), expand_runs(*runs[:, 1:].T)),
                earlier.wavelengths,
            )
            values["time"] = values["time"].view(np.int64)
        rows = expand_runs(targets[chosen], runs[:, 2])
        for name, column in columns.items():
            if values[name].shape[1:] == column.shape[1:]:
                column[rows] = values[name]
            else:  # Only L1's values by view can differ in shape.
                bands = np.abs(np.subtract.outer(wavelengths, schema.labels[0][1])).argmin(axis=1)
                column[rows[:, None], bands, : values[name].shape[2]] = values[name]
    return columns


def gather_all(
    work: Work, pieces: NDArray[np.void], parts: Sequence[Part], schema: Schema, earlier: Table | None = None
) -> Columns:
    """The rows of pieces that are few enough for memory."""
    return gather(work, next(plan_copies(pieces, parts, [(0, 2**62)])), schema, earlier)


def _empty_column(schema: Schema, name: str, rows: int) -> NDArray[Any]:
    variable = schema.variables[name]
    return np.full((rows, *schema.record[name].shape), fill_value(variable), variable.dtype)


def _read_plain(work: Work, parts: dict[int, Part], runs: Int64, record: np.dtype[Any]) -> NDArray[np.void]:
    ranges = []
    for number, row, count in runs.tolist():
        start = parts[number].offset + row * record.itemsize
        ranges.append((parts[number].name, start, start + count * record.itemsize))
    return np.frombuffer(work.read_joined(ranges), record)


def _read_frames(work: Work, parts: dict[int, Part], runs: Int64, record: np.dtype[Any]) -> NDArray[np.void]:
    """The runs come in the order of part and row."""
    frame, row = np.divmod(expand_runs(runs[:, 1], runs[:, 2]), FRAME_ROWS)
    part = np.repeat(runs[:, 0], runs[:, 2])
    firsts = np.flatnonzero(np.diff(part, prepend=-1) | np.diff(frame, prepend=-1))
    ranges = []
    for number, position in zip(part[firsts].tolist(), frame[firsts].tolist(), strict=True):
        start = parts[number].offset + sum(parts[number].frames[:position])
        ranges.append((parts[number].name, start, start + parts[number].frames[position]))
    records = np.empty(len(row), record)
    for stored, first, end in zip(work.read_ranges(ranges), firsts, [*firsts[1:], len(row)], strict=True):
        records[first:end] = from_frame(stored, record)[row[first:end]]
    return records
