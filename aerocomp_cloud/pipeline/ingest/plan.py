"""What an ingest will do to ``l1.zarr``, or why it is refused. Nothing here writes to the store.

The store is often the only copy of its observations. So a stored pixel goes in two ways only: a new form of
its own granule replaces it under ``--overwrite``, or ``--drop-missing`` drops it.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from aerocomp_cloud.common.arrays import Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import ABSENT
from aerocomp_cloud.common.observations import Instrument
from aerocomp_cloud.pipeline.ingest.matching import Matcher, held_files, held_stamps
from aerocomp_cloud.readers.satellite.admission import Entry, admit, listed, run_instrument, superseded
from aerocomp_cloud.readers.satellite.intake import Found
from aerocomp_cloud.readers.satellite.versions import is_newer
from aerocomp_cloud.store.commit.metadata import is_outdated
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l1 import L1


@dataclass(frozen=True)
class Request:
    """What a command gives, and what it allows."""

    found: list[Found]
    set_aside: list[Entry]
    """The inputs that are no granules."""
    overwrite: bool = False
    strict: bool = False
    drop_missing: bool = False
    only_damaged: bool = False
    """No input was given, so only what lies in withdrawn chunks can be missing."""
    other_settings: bool = False
    """The store was made with other settings, so none of its pixels can stay as it is."""
    unchanged: frozenset[str] = frozenset()
    """The `settled_stamps` of the input's other granules, which were not opened."""


@dataclass
class Plan:
    instrument: Instrument
    base: L1 | None
    """The store, as far as it stays."""
    fresh: list[Entry]
    replaced: list[Entry]
    dropped: list[Entry]
    """Like ``replaced``, a note for each stored granule that loses pixels."""
    is_related: bool
    """Whether any of the input is a form of a stored granule."""
    set_aside: list[Entry]
    skipped: dict[str, Entry]
    touched: dict[str, str]


@dataclass
class _Kin:
    """What the input holds of the store's granules, which are known by their numbers."""

    present: set[int]
    replaced: Mask
    """By piece."""
    touched: dict[str, str]
    successors: dict[int, list[Entry]] = field(default_factory=lambda: defaultdict(list))


def damaged_pieces(held: L1) -> Mask:
    return np.isin(np.arange(len(held.pieces)), held.pieces_in(held.checked.root.withdrawn))


def settled_stamps(request: Request, held: L1 | None, record: Entry) -> set[str]:
    """The stamps of the files that this request would not read, whatever else it holds."""
    if held is None or held.checked.root.withdrawn:
        return set()
    if request.overwrite or request.drop_missing or request.other_settings:
        return set()
    return {*held_stamps(held, record), *_still_skipped(request, held, record)}


def plan_ingest(
    request: Request, held: L1 | None, record: Entry, work: Work, stage: Callable[[list[Found]], list[Entry]]
) -> Plan:
    """``record`` is what earlier commands noted, and ``stage`` reads the granules that must be looked at."""
    found, record = {one.stamp: one for one in request.found}, record if held else {}
    files = held_files(held, request.found, record) if held else {}
    if held:
        files |= {stamp: n for stamp, n in held_stamps(held, record).items() if stamp in request.unchanged}
    stale = _stale(request, held, set(files.values())) if held else set()
    known = {stamp: number for stamp, number in files.items() if number not in stale}
    skipped = _still_skipped(request, held, record)
    staged = stage([one for stamp, one in found.items() if stamp not in known and stamp not in skipped])
    set_aside = request.set_aside + [entry for entry in staged if "reason" in entry]
    usable = [entry for entry in staged if "reason" not in entry]
    names = {entry["name"] for entry in staged}
    skipped = {stamp: entry for stamp, entry in skipped.items() if entry["name"] not in names}

    base, replaced, dropped = None, [], []
    kin = _Kin(
        set(known.values()), np.zeros(len(held.pieces) if held else 0, bool), dict(record.get("touched", {}))
    )
    if held:
        matcher = Matcher(held, work)
        usable = [one for one in usable if _match(one, found[one["stamp"]], request, matcher, stale, kin)]
        missing = _missing(request, held, kin, set_aside)
        for stamp, number in known.items():
            for newer in kin.successors.get(number, [])[:1]:
                set_aside.append(superseded(held.granules[number] | {"stamp": stamp}, newer))
        base = _without(held, kin.replaced | missing)
        replaced, dropped = (_losses(held, lost) for lost in (kin.replaced, missing))
    instrument = run_instrument(usable, base, widen=request.overwrite)
    fresh, unfit, repeats = admit(usable, instrument, base, work)
    set_aside, skipped = set_aside + unfit, skipped | repeats
    if held:
        _refuse_unfit_successors(held, kin, {entry["stamp"] for entry in fresh} | skipped.keys(), set_aside)
    if request.strict and set_aside:
        raise InputError(listed(f"--strict, and {len(set_aside)} of the inputs cannot be used", set_aside))
    if request.strict and (conflicts := [note for entry in fresh for note in entry.get("conflicts", ())]):
        raise InputError(listed("--strict, and inputs that overlap disagree", conflicts))
    is_related = bool(kin.present or kin.successors) or any(
        "same_as" in skipped.get(one, ()) for one in (*found, *request.unchanged)
    )
    return Plan(instrument, base, fresh, replaced, dropped, is_related, set_aside, skipped, kin.touched)


def _stale(request: Request, held: L1, given: set[int]) -> set[int]:
    """The stored granules that are read again if the input has them, although their files are unchanged."""
    if request.other_settings or (request.overwrite and is_outdated(held.attrs)):
        return set(range(len(held.granules)))
    stale = set(held.pieces["source"][damaged_pieces(held)].tolist())
    if request.drop_missing and not request.only_damaged and len(given) < len(held.granules):
        # They gave up pixels to granules that may now go.
        stale |= {number for number in given if held.granules[number]["screened"].get("duplicate")}
    return stale


def _still_skipped(request: Request, held: L1 | None, record: Entry) -> dict[str, Entry]:
    """The files that need no second look. A copy counts only while its original is sure to stay."""
    if held is None or request.other_settings:
        return {}
    names = {None, *(entry["name"] for entry in held.granules)}
    again = {one.stamp for one in request.found} if request.overwrite or request.drop_missing else ()
    return {
        entry["stamp"]: entry
        for entry in record.get("skipped", ())
        if entry.get("same_as") in names and not ("same_as" in entry and entry["stamp"] in again)
    }


def _match(entry: Entry, one: Found, request: Request, matcher: Matcher, stale: set[int], kin: _Kin) -> bool:
    """Note what a staged granule is to the stored ones. False for a stored file that was only touched."""
    if not (entry["pixels"] or request.other_settings):
        return True
    for number in matcher.predecessors(entry, one):
        stored = matcher.held.granules[number]
        same_name, is_copy = stored["name"] == entry["name"], matcher.is_copy(entry, number)
        if is_copy and number not in stale:
            kin.present.add(number)
            entry["content"] = stored["content"]
            if same_name:
                kin.touched[entry["name"]] = f"{entry['stamp']}-{stored['content']}"
                return False
        elif number in kin.present and not is_newer(entry, stored):
            continue
        elif request.overwrite or is_copy or entry["stamp"] == stored["stamp"]:
            kin.replaced |= matcher.covered(entry, one, number)
            kin.successors[number].append(entry)
        elif same_name:
            raise InputError(
                f"{entry['name']}: has changed since it was ingested; --overwrite replaces its pixels alone"
            )
    return True


def _missing(request: Request, held: L1, kin: _Kin, set_aside: list[Entry]) -> Mask:
    """The pieces to drop. Raises if some cannot stay, and may not go."""
    rest, sources = ~kin.replaced, held.pieces["source"]
    doomed = rest if request.other_settings else rest & damaged_pieces(held)
    if request.only_damaged:
        return doomed
    if request.drop_missing:
        # A file that is there but cannot be read just now is not missing.
        unread = tuple(entry["name"] for entry in set_aside if not entry["reason"].endswith(ABSENT))
        there = [number for number, entry in enumerate(held.granules) if entry["name"].startswith(unread)]
        return doomed | (rest & ~np.isin(sources, [*kin.present, *there]))
    if doomed.any() and request.other_settings:
        heading = (
            f"{held.store}: other settings need every granule again, and the input lacks these. "
            "Give them with --input, or add --drop-missing to lose their pixels"
        )
        raise InputError(listed(heading, [*_losses(held, doomed), *set_aside]))
    if doomed.any():
        raise unmended(held, doomed)
    return doomed


def unmended(held: L1, pieces: Mask) -> InputError:
    heading = (
        f"{held.store}: its withdrawn chunks cannot be made again without these granules. Give them with "
        "--input and --overwrite. Or lose only these pixels, with --drop-missing and no --input"
    )
    return InputError(listed(heading, _losses(held, pieces)))


def _refuse_unfit_successors(held: L1, kin: _Kin, taken: set[str], set_aside: list[Entry]) -> None:
    for number, entries in kin.successors.items():
        if not (stamps := {entry["stamp"] for entry in entries}) & taken:
            heading = f"{held.granules[number]['name']}: stays, because its replacement cannot be used"
            raise InputError(listed(heading, [entry for entry in set_aside if entry.get("stamp") in stamps]))


def _pixels(held: L1, pieces: Mask) -> list[int]:
    """For each stored granule, the pixels in some pieces."""
    chosen = held.pieces[pieces]
    return np.bincount(chosen["source"], chosen["count"], len(held.granules)).astype(np.int64).tolist()


def _losses(held: L1, pieces: Mask) -> list[Entry]:
    return [
        {
            "name": entry["name"],
            "pixels": count,
            "reason": f"{entry['name']}: {count:,} pixels, of {entry['start']} to {entry['end']}",
        }
        for entry, count in zip(held.granules, _pixels(held, pieces), strict=True)
        if count
    ]


def _without(held: L1, lost: Mask) -> L1 | None:
    """A view of the store without some pieces. What is left of a granule is no longer any file's content."""
    if not lost.any() or lost.all():
        return None if lost.all() else held
    left, view = _pixels(held, ~lost), held.only(~lost)
    view.pieces["source"] = (np.cumsum(np.array(left) > 0) - 1)[view.pieces["source"]]
    view.granules = [
        entry if count == entry["pixels"] else entry | {"pixels": count, "stamp": "", "places": ""}
        for entry, count in zip(held.granules, left, strict=True)
        if count
    ]
    return view
