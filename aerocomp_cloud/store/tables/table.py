"""The layout that L1 and L2 share: a dense table of pixel-overpasses, and a coverage table that indexes it.

Rows are grouped into pieces, each of one block of the globe and one UTC day, and the pieces are sorted by
month, block and day. So a place and a period are a few runs of rows, and nothing is stored for empty places.
"""

import io
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Int64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.common.variables import Variable
from aerocomp_cloud.geo.extent import GLOBE, Box, Span, inside
from aerocomp_cloud.geo.sectors import day_number, sectors
from aerocomp_cloud.store.commit.checked import Checked, StoreChangedError
from aerocomp_cloud.store.commit.manifest import chunk_index
from aerocomp_cloud.store.commit.metadata import damaged, read_root
from aerocomp_cloud.store.freshness import note_staleness
from aerocomp_cloud.store.objects.folder import Folder

Columns = dict[str, NDArray[Any]]

BLOCK_SIZE = 32
"""Edge of a block, in cells. It is part of the format."""
BLOCKS = sectors(BLOCK_SIZE)
PIECE = np.dtype([("block", "<i4"), ("day", "<i4"), ("count", "<i4"), ("source", "<i4")])
_DAYS = 2**23  # Keeps day numbers, of either sign, apart from block numbers in one key.

_EPOCH = {"calendar": "proleptic_gregorian", "units_metadata": "leap_seconds: none"}
POSITION = {
    variable.name: variable
    for variable in (
        Variable("time", "seconds since 1970-01-01", "time", (), "int64", "time", extra=_EPOCH),
        Variable("lat", "degrees_north", "latitude", (), "float64", "latitude"),
        Variable("lon", "degrees_east", "longitude", (), "float64", "longitude"),
        Variable("overpass", "s", "start of the overpass, since 1970", (), "int64"),
        Variable("land_fraction", "1", "land fraction", (), "float32", "land_area_fraction"),
    )
}


@dataclass(frozen=True)
class Schema:
    """The arrays of a table."""

    variables: Mapping[str, Variable]
    """Those with the dimension ``pixel``, which their ``dims`` leave out."""
    sizes: Mapping[str, int]
    """Of the other dimensions."""
    labels: Sequence[tuple[Variable, NDArray[Any]]]
    """Small arrays without the dimension ``pixel``, such as wavelengths."""
    coordinates: Sequence[str]
    chunk: int
    rounded: bool = False
    """Whether results keep only the digits that `digits` allows them."""

    @property
    def record(self) -> np.dtype[Any]:
        """One row."""
        return np.dtype(
            [(v.name, v.dtype, tuple(self.sizes[d] for d in v.dims)) for v in self.variables.values()]
        )


def fill_value(variable: Variable) -> Any:
    return variable.extra.get("_FillValue", np.nan if np.dtype(variable.dtype).kind == "f" else 0)


def piece_keys(block: NDArray[Any], day: NDArray[Any]) -> Int64:
    """Numbers that sort by block and then by day."""
    return block.astype(np.int64) * _DAYS + day + _DAYS // 2


def split_keys(keys: Int64) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The blocks and days that `piece_keys` joined."""
    return (keys // _DAYS).astype(np.int32), (keys % _DAYS - _DAYS // 2).astype(np.int32)


def month_keys(block: NDArray[Any], day: NDArray[Any]) -> Int64:
    """Numbers that sort by month and then by block."""
    return day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) * len(BLOCKS) + block


def row_order(block: NDArray[Any], day: NDArray[Any]) -> NDArray[np.intp]:
    """The stable order by month, block and day."""
    return np.argsort(piece_keys(month_keys(block, day), day), kind="stable")


def expand_runs(starts: NDArray[Any], counts: NDArray[Any]) -> Int64:
    """All the numbers in runs of consecutive ones."""
    before = np.cumsum(counts, dtype=np.int64) - counts
    return np.repeat(starts - before, counts) + np.arange(counts.sum(), dtype=np.int64)


def chunk_numbers(keys: Iterable[str]) -> list[int]:
    """The positions along ``pixel`` of some chunks."""
    return sorted({index[1][0] for index in map(chunk_index, keys) if index})


class Table:
    """An L1 or L2 store, open for reading."""

    def __init__(
        self, url: Location | Folder, kind: str, *, finished: bool = True, quiet: bool = False
    ) -> None:
        """``quiet`` is for a caller that is not reading the results, or has said that they are stale."""
        self.store = Folder(url)
        root = read_root(self.store)
        if root is None and (root := read_root(self.store / f"{kind}.zarr")) is not None:
            self.store /= f"{kind}.zarr"
        if root is None or root.attrs.get("kind") != kind:
            raise InputError(f"{self.store}: not an {kind}.zarr of aerocomp-cloud")
        if finished and root.is_partial:
            raise InputError(f"{self.store}: is not finished; repeat the command that was writing it")
        if not root.is_ours and root.nodes:
            raise InputError(f"{self.store}: was saved by another program, without its coverage table")
        self.attrs: dict[str, Any] = root.attrs
        self.checked = Checked(self.store, root)
        if not quiet:
            note_staleness(self.store, self.attrs)

    @property
    def address(self) -> tuple[str, str]:
        """What `open_table` needs to find this version of the store on a worker."""
        return self.store.url, self.checked.version

    def __len__(self) -> int:
        return int(self.attrs["pixels"])

    @cached_property
    def root(self) -> Any:
        from aerocomp_cloud.store.commit.adapter import open_group

        return open_group(self.checked)

    @cached_property
    def pieces(self) -> NDArray[np.void]:
        """The coverage table, in row order: ``block``, ``day`` since 1970, ``count`` and ``source``."""
        content = self.checked.read(name := f"coverage/{self.attrs['fingerprint']}.npz")
        try:
            stored = np.load(io.BytesIO(content or b""))
            pieces = np.empty(len(stored["count"]), PIECE)
            for field in PIECE.names or ():
                pieces[field] = stored[field]
        except (ValueError, EOFError, KeyError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error):
            raise damaged(self.store, f"{name} is damaged (it is missing or cannot be decoded)") from None
        return pieces

    @property
    def chunk(self) -> int:
        """The rows in a chunk."""
        return self.checked.root.nodes["time"]["chunk_grid"]["configuration"]["chunk_shape"][0]

    @cached_property
    def wavelengths(self) -> tuple[float, ...]:
        return tuple(self.root["wavelength"][:].tolist())

    def pieces_in(self, keys: Iterable[str]) -> NDArray[np.intp]:
        """The numbers of the pieces that have rows in some chunks, given by their objects' names."""
        first = np.array(chunk_numbers(keys), np.int64) * self.chunk
        low = np.searchsorted(self.starts, first, side="right") - 1
        return np.unique(expand_runs(low, np.searchsorted(self.starts, first + self.chunk) - low))

    @cached_property
    def starts(self) -> Int64:
        """The first row of each piece."""
        return np.cumsum(self.pieces["count"], dtype=np.int64) - self.pieces["count"]

    @cached_property
    def _index(self) -> tuple[Int64, NDArray[np.int32]]:
        keys = piece_keys(self.pieces["block"], self.pieces["day"])
        order = np.argsort(keys, kind="stable").astype(np.int32)
        return keys[order], order

    def only(self, wanted: Mask) -> Self:
        """The same store, with a coverage table that lists only some pieces."""
        view = copy(self)
        view.pieces, view.starts = self.pieces[wanted], self.starts[wanted]
        vars(view).pop("_index", None)
        return view

    def pieces_of(self, blocks: Int64, first_day: int, last_day: int) -> NDArray[np.int32]:
        """The numbers of the pieces in some blocks and days, in row order."""
        keys, order = self._index
        low = np.searchsorted(keys, piece_keys(blocks, np.array(first_day)), side="left")
        high = np.searchsorted(keys, piece_keys(blocks, np.array(last_day)), side="right")
        return np.sort(order[expand_runs(low, np.maximum(high - low, 0))])

    def pieces_near(self, bbox: Box | None = None, period: Span | None = None) -> NDArray[np.int32]:
        """The numbers of the pieces that may hold pixels of a box and a period."""
        start, end = period or (None, None)
        first = -_DAYS // 2 if start is None else int(day_number(start))
        last = _DAYS // 2 - 1 if end is None else int(day_number(end - np.timedelta64(1, "s")))
        return self.pieces_of(BLOCKS.touching(bbox or GLOBE, margin=0.51), first, last)

    def read(self, names: Sequence[str], rows: Int64) -> Columns:
        """Stored values of rows given in rising order; ``time`` as datetime64. Each chunk is read once."""
        groups = np.split(rows, np.flatnonzero(np.diff(rows // self.chunk)) + 1) if len(rows) else []

        def read_column(name: str) -> NDArray[Any]:
            array = self.root[name]
            values, filled = np.empty((len(rows), *array.shape[1:]), array.dtype), 0
            for group in groups:
                stretch = array[int(group[0]) : int(group[-1]) + 1]
                values[filled : filled + len(group)] = stretch[group - group[0]]
                filled += len(group)
            return values.view("datetime64[s]") if name == "time" else values

        return dict(zip(names, self.store.each(read_column, names), strict=True))

    def batches(
        self, names: Sequence[str], bbox: Box | None = None, period: Span | None = None, size: int = 65536
    ) -> Iterator[Columns]:
        """The pixels of a box (edges included) and a period, at most ``size`` at a time, in row order.

        Every batch holds ``time``, ``lat`` and ``lon`` too, and at least one pixel.
        """
        near = self.pieces_near(bbox, period)
        starts = self.starts[near]
        ends = starts + self.pieces["count"][near]
        others = [name for name in dict.fromkeys(names) if name not in ("time", "lat", "lon")]
        step = size * max(self.chunk // size, 1)  # A chunk is read once, however small the batches.
        for low in range(int(starts[0]) // step * step, int(ends[-1]), step) if len(near) else ():
            some = slice(np.searchsorted(ends, low, side="right"), np.searchsorted(starts, low + step))
            first = np.maximum(starts[some], low)
            rows = expand_runs(first, np.minimum(ends[some], low + step) - first)
            if not len(rows):
                continue
            place = self.read(("time", "lat", "lon"), rows)
            keep = inside(place["lat"], place["lon"], place["time"], bbox, period)
            kept = {name: values[keep] for name, values in place.items()} | self.read(others, rows[keep])
            firsts = np.unique(rows[keep] // size, return_index=True)[1].tolist()
            for start, stop in pairwise([*firsts, None]):
                yield {name: values[start:stop] for name, values in kept.items()}


@lru_cache(maxsize=4)
def open_table(kind: Any, url: str, version: str) -> Any:
    """An `L1` or `L2` at its `Table.address`, opened once per worker."""
    table = kind(url, finished=False, quiet=True)
    if table.checked.version != version:
        raise StoreChangedError(f"{table.store}: changed while it was being read; repeat the command")
    return table
