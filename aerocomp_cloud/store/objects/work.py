"""A run's unfinished work: objects that are read in ranges, with a checksum in every block of them."""

from collections.abc import Iterator, Sequence

import numpy as np

from aerocomp_cloud.common.errors import RunError
from aerocomp_cloud.store.objects.checksums import block_checksum
from aerocomp_cloud.store.objects.folder import Folder

BLOCK = 2**14
_STORED = BLOCK + 4


class DamagedWorkError(RunError):
    """Staged work is not what was written. The driver deletes it, and does it again."""


def _without_checksums(sizes: dict[str, int]) -> dict[str, int]:
    return {name: max(size - 4 * (size // _STORED + 1), 0) for name, size in sizes.items()}


class Work(Folder):
    """A folder whose objects check themselves. Sizes and ranges leave the checksums out.

    A checksum covers the object's name and the block's number too, and only the last block is short. So
    zeroed, swapped and cut objects all show.
    """

    def write(self, name: str, data: bytes | memoryview) -> None:
        view, parts = np.frombuffer(data, np.uint8), []
        for number in range(len(view) // BLOCK + 1):
            block = view[number * BLOCK : (number + 1) * BLOCK]
            parts += [block.data, memoryview(block_checksum(block, name, number))]
        super().write(name, b"".join(parts))

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """None if the object is absent or damaged: either way its work must be done again."""
        try:
            if end is not None:
                return self.read_ranges([(name, start or 0, end)])[0]
            stored = super().read(name) or b""
            return b"".join(self._blocks(name, 0, stored))[start:] if len(stored) % _STORED else None
        except DamagedWorkError:
            return None

    def require(self, name: str) -> bytes:
        if (content := self.read(name)) is None:
            raise DamagedWorkError(f"{self}/{name}: staged work is missing or damaged")
        return content

    def read_ranges(self, ranges: Sequence[tuple[str, int, int]]) -> list[bytes]:
        """Byte ranges (name, start, end), fetched concurrently. Neighbours take one request."""
        return [b"".join(pieces) for pieces in self._pieces(ranges)]

    def read_joined(self, ranges: Sequence[tuple[str, int, int]]) -> bytes:
        """The same, one after the other, and copied only once."""
        return b"".join(piece for pieces in self._pieces(ranges) for piece in pieces)

    def _pieces(self, ranges: Sequence[tuple[str, int, int]]) -> Iterator[list[memoryview]]:
        requests: list[tuple[str, int, int]] = []
        places = []
        for name, start, end in ranges:
            first, stop = start // BLOCK, max(end - 1, start) // BLOCK + 1
            if requests and requests[-1][0] == name and requests[-1][1] <= first <= requests[-1][2]:
                _, first, before = requests.pop()
                stop = max(stop, before)
            places.append((len(requests), start - first * BLOCK, end - first * BLOCK))
            requests.append((name, first, stop))
        stored = self.fetch([(name, first * _STORED, stop * _STORED) for name, first, stop in requests])
        blocks = [
            list(self._blocks(name, first, part or b""))
            for (name, first, _), part in zip(requests, stored, strict=True)
        ]
        for request, start, end in places:
            held = enumerate(blocks[request][start // BLOCK : -(-end // BLOCK)], start // BLOCK)
            pieces = [block[max(start - at * BLOCK, 0) : end - at * BLOCK] for at, block in held]
            if sum(map(len, pieces)) < end - start:
                raise DamagedWorkError(f"{self}/{requests[request][0]}: staged work is missing or cut short")
            yield pieces

    def sizes(self) -> dict[str, int]:
        return _without_checksums(super().sizes())

    def walk(self) -> dict[str, int]:
        return _without_checksums(super().walk())

    def _blocks(self, name: str, first: int, stored: bytes) -> Iterator[memoryview]:
        view = np.frombuffer(stored, np.uint8)
        for number, start in enumerate(range(0, len(view), _STORED), first):
            block = view[start : start + _STORED]
            if block_checksum(block[:-4], name, number) != block[-4:].tobytes():
                raise DamagedWorkError(f"{self}/{name}: staged work is damaged")
            yield block[:-4].data
