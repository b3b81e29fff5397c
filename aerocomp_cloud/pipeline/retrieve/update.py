"""Which part of a finished ``l2.zarr`` new or changed observations call into question.

The unit is the piece: one block on one UTC day. An update is the ordinary sweep over the pieces of the days
that changed, and of the nearest days on which each of their blocks was seen. The surface filter is not
stored, so those days build it again. They start from their stored states, and most get no results.
"""

import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud import __version__
from aerocomp_cloud.common.arrays import Int64, Mask
from aerocomp_cloud.pipeline.runtime.resume import made_with
from aerocomp_cloud.recipe.inheritance import differences
from aerocomp_cloud.store.commit.metadata import is_outdated, read_root
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.l1 import L1
from aerocomp_cloud.store.tables.l2 import L2, bounds_of
from aerocomp_cloud.store.tables.staging import in_row_order, kept_pieces
from aerocomp_cloud.store.tables.table import piece_keys, split_keys

LOOK_BACK = 18
"""Days on which a block was seen, on each side of those that get results, that only inform the surface."""


@dataclass(frozen=True)
class Update:
    earlier: L2
    days: list[int]
    """Those whose observations are new, changed or gone."""
    observations: L1
    """The pieces to solve."""
    start: L2
    """The earlier results whose observations are still the same."""
    replaced: Int64
    """The `piece_keys` whose rows are written again, or are gone."""

    @property
    def wanted(self) -> Mask:
        """Which pieces of the ``observations`` get results."""
        return np.isin(_keys_of(self.observations.pieces), self.replaced)

    def spliced_pieces(self, staged: NDArray[np.void]) -> NDArray[np.void]:
        """All pieces of the updated table in row order: the staged ones, and the earlier that stay."""
        kept = kept_pieces(self.earlier)
        return in_row_order([kept[~np.isin(_keys_of(kept), self.replaced)], staged])

    def kept_bounds(self) -> list[list[float]]:
        """Boxes around the earlier pixels whose observations stay. They are read only if others have gone."""
        before, boxes = list(self.earlier.bounds), []
        if len(self.start.pieces) == len(self.earlier.pieces):
            return [before]
        for batch in self.start.batches([]):
            boxes.append(bounds_of(batch["lat"], batch["lon"]))
            if np.equal(boxes, before).any(axis=0).all():
                break
        return boxes


def _keys_of(pieces: NDArray[np.void]) -> Int64:
    return piece_keys(pieces["block"], pieces["day"])


def day_digests(l1: L1) -> list[dict[str, Any]]:
    """What L2 remembers of its observations: for each day, a digest that no order of arrival changes."""
    basis = fingerprint(made_with(l1.attrs, "ingest"), l1.attrs["instrument_description"])
    pairs, pair = np.unique(piece_keys(l1.pieces["source"], l1.pieces["day"]), return_inverse=True)
    counts = np.bincount(pair, l1.pieces["count"]).astype(np.int64)
    held: dict[int, list[tuple[str, int]]] = {}
    for source, day, count in np.column_stack([*split_keys(pairs), counts]).tolist():
        held.setdefault(day, []).append((l1.granules[source]["content"], count))
    return [{"day": day, "observations": fingerprint(basis, sorted(held[day]))} for day in sorted(held)]


def updatable(store: Folder, settings: dict[str, Any]) -> L2 | None:
    """The results in a store, if they are whole, and this code made them with these settings."""
    root = read_root(store)
    if not (root and root.seal and root.attrs.get("status") == "complete") or root.withdrawn:
        return None
    attrs = root.attrs
    if is_outdated(attrs) or attrs.get("code_version") != __version__:
        return None
    if differences(made_with(attrs, "retrieve"), settings) or _days_name(attrs) not in root.seal["spared"]:
        return None
    return L2(store, quiet=True)


def changed_days(l1: L1, earlier: L2) -> list[int]:
    before, now = (
        {(one["day"], one["observations"]) for one in days}
        for days in (json.loads(earlier.checked.read(_days_name(earlier.attrs)) or b""), day_digests(l1))
    )
    return sorted({day for day, _ in before ^ now})


def plan_update(l1: L1, earlier: L2, overlap: int, awaited: Collection[int] = ()) -> Update | None:
    """None if an update would solve everything anyway.

    So many days as the ``overlap`` in time get new results beside each changed one, since theirs was another.
    ``awaited`` days are not ingested yet, and so may bring pixels to any block.
    """
    days, ours = sorted({*changed_days(l1, earlier), *awaited}), _keys_of(l1.pieces)
    possible = piece_keys(np.unique(l1.pieces["block"])[:, None], np.array([*awaited], np.int64))
    keys = np.unique(np.concatenate([ours, _keys_of(earlier.pieces), possible.ravel()]))
    block, day = split_keys(keys)
    changed = np.isin(day, days)
    solved = np.isin(ours, keys[_near(block, changed, overlap + LOOK_BACK)])
    if solved.all() or not solved.any():
        return None
    start = earlier.only(~np.isin(earlier.pieces["day"], days))
    return Update(earlier, days, l1.only(solved), start, keys[_near(block, changed, overlap)])


def _near(block: NDArray[Any], changed: Mask, steps: int) -> Mask:
    """Of pieces in the order of block and day, those within so many of a changed one of their block."""
    place, before = np.arange(len(block)), np.append(0, np.cumsum(changed))
    low = np.maximum(place - steps, block.searchsorted(block, "left"))
    high = np.minimum(place + steps + 1, block.searchsorted(block, "right"))
    return before[high] > before[low]


def _days_name(attrs: dict[str, Any]) -> str:
    return f"coverage/{attrs['fingerprint']}.json"
