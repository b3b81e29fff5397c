"""A solved tile's one staged object, which is also its marker.

It holds the results, what the tile leaves to its readers, and last a line that says where those lie. The
driver keeps that line, so a reader fetches just its share. Only that line holds a timing, so a task that runs
twice moves nothing. Once nobody needs the rest, the tile is released: a record keeps its line, with those of
other tiles, and the object is deleted.
"""

import io
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numcodecs import Zstd
from numpy.typing import NDArray

from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.frames import to_frames
from aerocomp_cloud.store.objects.work import BLOCK, Work
from aerocomp_cloud.store.tables.staging import Part

Range = tuple[str, int, int]
FOLDER, _RELEASED = "tiles", "released"
_CODEC = Zstd(1)


@dataclass(slots=True)
class Outcome:
    """The last line of a tile's object."""

    name: str
    frames: list[int]
    """The sizes of the results' frames, with which the object starts."""
    handed_on: list[int]
    """The sizes of the edge and of the parts of `Carried`, which follow."""
    pieces: NDArray[np.int32]
    bounds: list[float] | None
    """None if the tile has no results."""
    tally: dict[str, float]

    def __post_init__(self) -> None:
        self.pieces = np.asarray(self.pieces, np.int32)

    def part(self, record: np.dtype[Any]) -> Part:
        """The staged results."""
        return Part(self.name, 0, record, frames=self.frames)

    def ranges(self) -> list[Range]:
        """Where the edge and the parts of `Carried` lie."""
        ends = np.cumsum([sum(self.frames), *self.handed_on]).tolist()
        return [(self.name, start, end) for start, end in pairwise(ends)]


def object_name(number: int, sources: list[str]) -> str:
    """It changes with any tile that this one rests on. A bucket's rate of requests is for each prefix."""
    digest = fingerprint(number, sources)
    return f"{FOLDER}/{digest[:2]}/{number}-{digest[2:14]}"


def count_staged(work: Work) -> int:
    """The tiles that are released or have an object. Hidden ones are the drafts of killed writers."""
    names = (name.rpartition("/")[2] for name in (work / FOLDER).walk())
    released = sum(int(name.partition("-")[0]) for name in (work / _RELEASED).names())
    return released + len({name.partition("-")[0] for name in names if not name.startswith(".")})


def release(work: Work, outcomes: Mapping[int, Outcome]) -> None:
    lines = [(number, asdict(one) | {"pieces": one.pieces.tolist()}) for number, one in outcomes.items()]
    work.write_json(f"{_RELEASED}/{len(lines)}-{fingerprint(sorted(outcomes))}", lines)
    work.delete([one.name for one in outcomes.values()])


def released_outcomes(work: Work) -> dict[str, dict[int, Outcome]]:
    """By their records. The tiles of a damaged record are solved again."""

    def read(name: str) -> dict[int, Outcome]:
        return {number: Outcome(**line) for number, line in work.read_json(name) or ()}

    names = [f"{_RELEASED}/{name}" for name in (work / _RELEASED).names()]
    return dict(zip(names, work.each(read, names), strict=True))


def forget_released(work: Work, numbers: Collection[int]) -> None:
    """Have these tiles solved again if they are released, and with them the others of their records."""
    work.delete([name for name, held in released_outcomes(work).items() if held.keys() & numbers])


def stage_outcome(
    work: Work, name: str, results: NDArray[np.void], handed_on: Sequence[NDArray[np.void]], **about: Any
) -> Outcome:
    frames, packed = list(to_frames(results)) if len(results) else [], [_pack(one) for one in handed_on]
    about |= {"frames": [*map(len, frames)], "handed_on": [*map(len, packed)]}
    work.write(name, b"".join([*frames, *packed, b"\n", json.dumps(about, separators=(",", ":")).encode()]))
    return Outcome(name, **about)


def stored_outcome(work: Work, name: str, size: int) -> Outcome | None:
    """What an earlier driver's task left, if its end is whole. Other damage shows when it is read."""
    tail = work.read(name, max(size - BLOCK, 0), size)
    if tail and b"\n" not in tail:
        tail = work.read(name)
    try:
        return Outcome(name, **json.loads((tail or b"").rpartition(b"\n")[2]))
    except (ValueError, TypeError):
        return None


def read_handed_on(work: Work, ranges: Sequence[Range]) -> list[NDArray[np.void]]:
    return [np.load(io.BytesIO(_CODEC.decode(packed))) for packed in work.read_ranges(ranges)]


def _pack(records: NDArray[np.void]) -> bytes:
    np.save(plain := io.BytesIO(), records)
    return _CODEC.encode(plain.getbuffer())
