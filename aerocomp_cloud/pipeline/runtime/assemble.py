"""The one writer of tables: staged rows, and those that stay of an earlier version, into chunks."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.errors import RunError
from aerocomp_cloud.common.memory import reuse_freed_memory
from aerocomp_cloud.pipeline.runtime.cluster import Failure, Runner
from aerocomp_cloud.store.commit.manifest import Checksums, Listing, page_of
from aerocomp_cloud.store.commit.revision import Draft, Revision
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.objects.work import DamagedWorkError, Work
from aerocomp_cloud.store.tables.encoding import commit_table, encode_rows, table_nodes
from aerocomp_cloud.store.tables.l2 import L2, origin_of
from aerocomp_cloud.store.tables.staging import (
    EARLIER,
    Copy,
    Parts,
    gather,
    kept_pieces,
    plan_copies,
)
from aerocomp_cloud.store.tables.table import (
    Schema,
    Table,
    chunk_numbers,
    expand_runs,
    open_table,
)

TASK_BYTES = 24 * 2**20
"""Under 32 MiB the allocator reuses its memory; fresh pages cost more than the copying does."""
BYTES_PER_SECOND = 300e6


Tally = tuple[str, Callable[[NDArray[Any]], dict[str, int]]]
"""A column, and the attributes that count its values."""


@dataclass(frozen=True)
class Rows:
    """A table's pieces in row order, and where their rows lie: in staged parts, or in ``earlier``."""

    pieces: NDArray[np.void]
    parts: Parts
    work: Work
    earlier: Table | None = None
    basis: str | None = None
    """That of a `Writer` which may have written some of them already."""

    @cached_property
    def count(self) -> int:
        return int(self.pieces["count"].sum(dtype=np.int64))


class LostRowsError(DamagedWorkError):
    """Some rows are neither written nor staged. They lie in the ``parts``."""

    parts: Collection[int] = ()


@dataclass(frozen=True)
class Writer:
    """What all tasks of one writing share."""

    schema: Schema
    work: Work
    draft: Draft
    tally: Tally | None
    basis: str
    """With the names of its parts, this decides what a chunk holds."""
    earlier: tuple[Any, str, str] | None = None
    patch: bool = False

    def copy(self, copy: Copy) -> tuple[Checksums, dict[str, int]] | DamagedWorkError:
        """Write some chunks, unless they are there. Damage is returned, so that one pass finds all of it."""
        earlier, draft = open_table(*self.earlier) if self.earlier else None, self.draft
        if self.patch and earlier and copy.first >= len(earlier):
            # No reader looks past a table's end, so chunks there need not be moved afterwards.
            draft = replace(draft, in_place=True, beyond=earlier.address[1])
        content = fingerprint(
            self.basis, sorted(part.name for part in copy.parts.values()), copy.runs.tolist()
        )
        marker = f"copied/{content}-{copy.first}"
        if (done := self.work.read_json(marker)) and draft.holds(done[0]):
            return done[0], done[1]
        if done and not (earlier or draft.in_place) and replace(draft, in_place=True).holds(done[0]):
            # The incomplete store that this one replaces has them, and a damaged copy must not move there.
            draft.folder.delete(list(done[0]))
            return done[0], done[1]
        reuse_freed_memory()
        try:
            columns, counts = gather(self.work, copy, self.schema, earlier), Counter[str]()
        except DamagedWorkError as error:
            return error
        if self.tally:
            name, count = self.tally
            counts.update(count(columns[name]))
            if self.patch and earlier:
                end = min(copy.first + ceil(len(copy) / self.schema.chunk) * self.schema.chunk, len(earlier))
                counts.subtract(count(earlier.read([name], np.arange(copy.first, end))[name]))
        written = draft.write(encode_rows(self.schema, copy.first, columns))
        self.work.write_json(marker, [written, counts])
        return written, counts


def rows_per_copy(schema: Schema) -> int:
    return schema.chunk * max(1, TASK_BYTES // (schema.chunk * schema.record.itemsize))


def assemble(
    store: Folder,
    schema: Schema,
    attrs: dict[str, Any],
    rows: Rows,
    runner: Runner,
    *,
    granules: list[dict[str, Any]] | None = None,
    tally: Tally | None = None,
) -> None:
    """Write a table. What the store held stays readable until one write commits the new version.

    Of an earlier table only the chunks in which rows change or move are written again.
    """
    earlier, chunks = rows.earlier, np.arange(ceil(rows.count / schema.chunk))
    # More bands or views, or another format, change every chunk.
    patch = earlier is not None and earlier.checked.root.nodes == table_nodes(schema, len(earlier))
    counts: Counter[str] = Counter()
    if earlier and (patch := patch and len(chunks) * schema.chunk >= len(earlier)):
        chunks = _disturbed(rows.pieces, schema.chunk, len(earlier))
        counts.update({key: earlier.attrs[key] for key in tally[1](np.empty(0, int))} if tally else {})
    runner.check()
    revision = Revision(store, attrs["fingerprint"], patch=patch)
    revision.begin(attrs, table_nodes(schema, rows.count))
    listing = _write(revision, attrs["kind"], schema, rows, chunks.tolist(), runner, tally, counts)
    attrs, more = attrs | dict(counts) | {"pixels": rows.count}, {}
    if attrs["kind"] == "l2":  # L1's fingerprint follows from its granules' content.
        attrs["fingerprint"] = fingerprint(attrs["fingerprint"], listing.digest())
    if isinstance(earlier, L2):
        is_kept = rows.pieces["part"] == EARLIER
        more["origin"] = np.full(len(is_kept), origin_of(attrs["fingerprint"]))
        more["origin"][is_kept] = earlier.origins[earlier.starts.searchsorted(rows.pieces["row"][is_kept])]
    commit_table(revision, schema, attrs, listing, rows.pieces, granules, **more)


def mend(
    table: Table,
    schema: Schema,
    staged: Mapping[int, NDArray[np.void]],
    parts: Parts,
    work: Work,
    runner: Runner,
) -> bool:
    """Write a table's withdrawn chunks again, from the staged pieces of their sources, each in row order.

    The table stays as it is, and False is returned, unless every chunk comes out as it first was.
    """
    root, pieces = table.checked.root, kept_pieces(table)
    if root.nodes != table_nodes(schema, len(table)):
        return False
    for source in np.unique(table.pieces["source"][table.pieces_in(root.withdrawn)]).tolist():
        own = table.pieces["source"] == source
        if source not in staged or not np.array_equal(staged[source]["count"], pieces["count"][own]):
            return False
        pieces[own] = staged[source]
    runner.check()
    revision, kind = Revision(table.store, table.address[1], only=root.withdrawn), table.attrs["kind"]
    rows = Rows(pieces, parts, work)
    listing = _write(revision, kind, schema, rows, chunk_numbers(root.withdrawn), runner, None, Counter())
    written = {key: one for _, checksums in listing.pages() for key, one in checksums.items()}
    if any(written.get(key) != table.checked.page(page_of(kind, key))[key] for key in root.withdrawn):
        return False
    revision.commit(root.attrs, root.nodes, listing)
    return True


def _disturbed(pieces: NDArray[np.void], chunk: int, rows_before: int) -> NDArray[np.int64]:
    """The chunks that hold a new row or one that has moved, and the last if the table has shrunk."""
    ends = np.cumsum(pieces["count"], dtype=np.int64)
    starts = ends - pieces["count"]
    moved = (pieces["part"] != EARLIER) | (pieces["row"] != starts)
    first, last = starts[moved] // chunk, (ends[moved] - 1) // chunk
    shrunk = (ends[-1:] - 1)[ends[-1:] < rows_before] // chunk
    return np.union1d(expand_runs(first, last - first + 1), shrunk)


def _spans(chunks: Sequence[int], schema: Schema) -> Iterator[tuple[int, int]]:
    """The rows of each task: consecutive chunks, cut at the multiples of `rows_per_copy`."""
    rows, step = np.array(chunks, np.int64) * schema.chunk, rows_per_copy(schema)
    cuts = np.flatnonzero((np.diff(rows) > schema.chunk) | (rows[1:] % step == 0)) + 1
    return ((int(run[0]), int(run[-1]) + schema.chunk) for run in np.split(rows, cuts) if len(run))


def _write(
    revision: Revision,
    kind: str,
    schema: Schema,
    rows: Rows,
    chunks: Sequence[int],
    runner: Runner,
    tally: Tally | None,
    counts: Counter[str],
) -> Listing:
    """``counts`` gains what the chunks add to the tally."""
    earlier = (type(rows.earlier), *rows.earlier.address) if rows.earlier else None
    basis = rows.basis or revision.draft.digest
    writer = Writer(schema, rows.work, revision.draft, tally, basis, earlier, revision.patch)
    total = sum(min(high, rows.count) - low for low, high in _spans(chunks, schema))
    listing, failures, lost = Listing(kind), [], None
    for copy, result in runner.map(
        writer.copy,
        plan_copies(rows.pieces, rows.parts, _spans(chunks, schema)),
        label=f"Write {kind}.zarr",
        seconds=total * schema.record.itemsize / BYTES_PER_SECOND,
        total=total,
        pixels=len,
    ):
        if isinstance(result, Failure):
            failures.append(result.reason)
        elif isinstance(result, DamagedWorkError):
            lost = lost or LostRowsError(str(result))
            lost.parts = {*lost.parts, *copy.parts}
        else:
            listing.add(result[0])
            counts.update(result[1])
    if lost:
        raise lost
    if failures:
        raise RunError(f"{revision.store}: {len(failures)} parts could not be written: {failures[0]}")
    runner.check()
    return listing
