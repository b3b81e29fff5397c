"""Which staged granules make up one table of observations, and in what order."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.observations import Instrument
from aerocomp_cloud.readers.satellite.instruments import PARASOL, fits_into
from aerocomp_cloud.readers.satellite.overlaps import find_overlaps, sharing_time
from aerocomp_cloud.readers.satellite.versions import is_newer
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l1 import L1, l1_schema, parse_instrument
from aerocomp_cloud.store.tables.staging import Part, in_row_order, kept_pieces, staged_pieces

Entry = dict[str, Any]
"""A granule's marker, or a note of why it was left out."""
_MOST_COMPARED = 100_000
"""Larger granules with the very same places are judged by their checksums, without being read again."""


class Admitted(NamedTuple):
    fresh: list[Entry]
    set_aside: list[Entry]
    skipped: dict[str, Entry]
    """By stamp: the granules that are sound, but add nothing."""


def listed(heading: str, entries: list[Entry]) -> str:
    reasons = [entry["reason"] for entry in entries]
    more = [f"and {len(reasons) - 20} more"] if len(reasons) > 20 else []
    return f"{heading}: {reasons[0]}" if len(reasons) == 1 else "\n  ".join([heading, *reasons[:20], *more])


def compact(marker: Any) -> Any:
    """A year's pieces are millions, too many to hold as lists."""
    for part in (marker or {}).get("parts", ()):
        part["pieces"] = np.array(part["pieces"], np.int32)
    return marker


def parts_of(marker: Entry) -> Iterator[tuple[Part, int]]:
    """A granule's staged objects and their sizes."""
    for number, part in enumerate(marker["parts"]):
        instrument = parse_instrument(marker["instrument"])
        record = l1_schema(instrument, part["views"]).record
        name = part.get("name", f"{marker['stamp']}-{number}")
        size = int(part["pieces"][2].sum()) * record.itemsize
        yield Part(name, 0, record, wavelengths=instrument.wavelengths_nm), size


def run_instrument(staged: list[Entry], base: L1 | None = None, widen: bool = False) -> Instrument:
    """The store's instrument, or else that of most pixels; or its fuller form, with bands that it lacks.

    The fuller form must have as many pixels or as many granules, unless the caller asks to ``widen``.
    """
    pixels, granules = Counter[Instrument](), Counter[Instrument]()
    for entry in sorted((entry for entry in staged if entry["pixels"]), key=_arrival):
        pixels[one := parse_instrument(entry["instrument"])] += entry["pixels"]
        granules[one] += 1
    if base:
        pixels[base.instrument] += int(base.pieces["count"].sum())
        granules[base.instrument] += len(base.granules)
    ranked = [one for one, _ in pixels.most_common()]
    chosen = base.instrument if base else next(iter(ranked), PARASOL)  # Without a pixel, any will do.
    for one in ranked:
        if fits_into(chosen, one) and not fits_into(one, chosen):
            is_bulk = pixels[one] >= pixels[chosen] or granules[one] >= granules[chosen]
            chosen = one if is_bulk or (base and widen) else chosen
    return chosen


def admit(staged: list[Entry], instrument: Instrument, base: L1 | None, work: Work) -> Admitted:
    """The staged granules that are new and fit the store, in an order that no order of arrival changes.

    A pixel that several hold goes to the store, or else to the newest version, or else to the largest
    granule. One that disagrees with another and is admitted all the same says so under ``conflicts``.
    """
    staged.sort(key=_arrival)
    staged.sort(key=lambda entry: (entry.get("version", []), entry["pixels"]), reverse=True)
    stored = base.granules if base else []
    by_place = {entry["places"]: entry for entry in stored}
    by_product = {entry.get("product", ""): entry for entry in stored}
    fresh, set_aside, skipped = [], [], {}
    for entry in staged:
        twin = by_place.get(entry.get("places"))
        rival = by_product.get(entry.get("product"), entry)
        if twin and twin["content"] == entry["content"]:
            skipped[entry["stamp"]] = _note(entry, f"repeats {twin['name']}", same_as=twin["name"])
        elif not entry["pixels"]:
            causes = ", ".join(f"{reason}: {count}" for reason, count in entry["screened"].items())
            reason = f"has no usable pixel ({causes or 'none in the region and period'})"
            reason += "".join(f"; {warning}" for warning in entry["warnings"][:3])
            skipped[entry["stamp"]] = _note(entry, reason, screened=entry["screened"])
        elif entry["format"].startswith("pace") and (is_newer(rival, entry) or is_newer(entry, rival)):
            # Each covers the same five minutes, whichever of its pixels passed the screening.
            set_aside.append(_note(entry, _other_version(entry, rival)))
        elif twin and entry["pixels"] > _MOST_COMPARED:
            set_aside.append(_note(entry, _disagreement(entry, twin, "with other values")))
        elif not fits_into(own := parse_instrument(entry["instrument"]), instrument):
            reason = f"is from {_described(own)}, but the run's instrument is {_described(instrument)}"
            if fits_into(instrument, own):
                advice = "--overwrite adds its bands to the run" if base else "ingest.bands chooses bands"
                reason += f"; {advice}"
            set_aside.append(_note(entry, reason))
        else:
            if not fits_into(instrument, own):
                entry["warnings"].append(f"has only {_described(own)}; the run's other values are empty")
            by_place.setdefault(entry["places"], entry)
            by_product.setdefault(entry.get("product", ""), entry)
            fresh.append(entry)
    fresh, versions, repeats = _without_overlaps(fresh, instrument, base, work)
    return Admitted(sorted(fresh, key=_arrival), set_aside + versions, skipped | repeats)


def _arrival(entry: Entry) -> tuple[str, str, str]:
    return entry.get("start", ""), entry.get("content", ""), entry["name"]


def _note(entry: Entry, reason: str, **more: Any) -> Entry:
    return {"name": entry["name"], "stamp": entry["stamp"], "reason": f"{entry['name']}: {reason}", **more}


def superseded(entry: Entry, newer: Entry) -> Entry:
    return _note(entry, _other_version(entry, newer))


def _other_version(entry: Entry, kept: Entry) -> str:
    if is_newer(entry, kept):
        return f"is a newer version of {kept['name']}, which the store holds; --overwrite replaces that alone"
    return f"is superseded by its newer version {kept['name']}"


def _disagreement(entry: Entry, kept: Entry, how: str) -> str:
    versions = f"; it {_other_version(entry, kept)}" if is_newer(entry, kept) or is_newer(kept, entry) else ""
    return f"holds the same pixels as {kept['name']}, {how}{versions}"


def _without_overlaps(fresh: list[Entry], instrument: Instrument, base: L1 | None, work: Work) -> Admitted:
    """Each granule loses the pixels that an earlier one holds. Another version of one is set aside whole."""
    granules = [*(base.granules if base else []), *fresh]
    first = len(granules) - len(fresh)
    spans = np.array([(entry["start"][:-1], entry["end"][:-1]) for entry in granules], "datetime64[s]")
    suspects = np.flatnonzero(sharing_time(spans.astype(np.int64).reshape(-1, 2)))
    if not len(numbers := suspects[suspects >= first]):
        return Admitted(fresh, [], {})
    parts, pieces = staged_rows([granules[number] for number in numbers])
    first_parts = list(accumulate((len(granules[number]["parts"]) for number in numbers), initial=0))
    pieces["source"] = numbers[pieces["source"]]
    if base:
        pieces = np.concatenate([pieces, kept_pieces(base)[np.isin(base.pieces["source"], suspects)]])
    overlaps = find_overlaps(pieces, parts, work, instrument, most_views(fresh, base), base)
    lost, set_aside, skipped = set[int](), [], {}
    for number in sorted(overlaps):
        entry = granules[number]
        live = {other: overlaps[number][other] for other in sorted(overlaps[number].keys() - lost)}
        if not live:
            continue
        rows = np.unique(np.concatenate([rows for overlap in live.values() for rows in overlap.rows]), axis=0)
        other = max(live, key=lambda other: live[other].differing)
        kept, overlap = granules[other], live[other]
        how = f"with other values in {overlap.differing} of its {entry['pixels']}"
        how += f" (by up to {overlap.largest:.1%} of I)"
        if overlap.differing and 2 * len(rows) >= entry["pixels"]:
            lost.add(number)
            set_aside.append(_note(entry, _disagreement(entry, kept, how)))
        elif len(rows) == entry["pixels"]:
            lost.add(number)
            skipped[entry["stamp"]] = _note(entry, f"repeats {kept['name']}", same_as=kept["name"])
        else:
            if overlap.differing:
                reason = f"{_disagreement(entry, kept, how)}; the pixels that both hold were left out of it"
                entry["conflicts"] = [_note(entry, reason)]
                entry["warnings"].append(reason)
            _drop_rows(entry, rows - (first_parts[numbers.searchsorted(number)], 0), work)
    return Admitted(
        [one for number, one in enumerate(fresh, first) if number not in lost], set_aside, skipped
    )


def _drop_rows(entry: Entry, rows: NDArray[np.int64], work: Work) -> None:
    """Stage the parts again without these (part, row), under new names: the marker must stay true."""
    for number, (part, size) in enumerate(list(parts_of(entry))):
        if len(dropped := rows[rows[:, 0] == number, 1]):
            told = entry["parts"][number]
            (content,) = work.read_ranges([(f"rows/{part.name}", 0, size)])
            records = np.delete(np.frombuffer(content, part.record), dropped)
            counts = told["pieces"][2]
            counts -= np.bincount(np.cumsum(counts).searchsorted(dropped, "right"), minlength=len(counts))
            told |= {"pieces": told["pieces"][:, counts > 0], "name": f"{part.name}-rest"}
            work.write(f"rows/{told['name']}", records.tobytes())
    entry["pixels"] -= len(rows)
    entry["screened"]["duplicate"] = entry["screened"].get("duplicate", 0) + len(rows)


def _described(instrument: Instrument) -> str:
    bands = ", ".join(f"{band:g}" for band in instrument.wavelengths_nm)
    return f"{instrument.name} ({bands} nm; {sum(instrument.polarised)} polarised)"


def staged_rows(fresh: list[Entry], first: int = 0) -> tuple[list[Part], NDArray[np.void]]:
    """The parts of granules numbered from ``first``, and their pieces in row order."""
    parts, lists = list[Part](), []
    for source, entry in enumerate(fresh, first):
        for told, (part, _) in zip(entry["parts"], parts_of(entry), strict=True):
            lists.append(staged_pieces(told["pieces"], len(parts), source))
            parts.append(replace(part, name=f"rows/{part.name}"))
    return parts, in_row_order(lists)


def most_views(fresh: list[Entry], base: L1 | None = None) -> int:
    staged = (part["views"] for entry in fresh for part in entry["parts"])
    return max([base.attrs["views"] if base else 0, *staged])
