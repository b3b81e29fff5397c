"""PARASOL Level-1 as CNES distributes it: a leader file and a binary data file."""

import posixpath
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common import files
from aerocomp_cloud.common.arrays import Float32, Int64, Mask
from aerocomp_cloud.common.errors import InputError, naming
from aerocomp_cloud.geo import grid
from aerocomp_cloud.readers.satellite.cleaning import kernels
from aerocomp_cloud.readers.satellite.formats import parasol
from aerocomp_cloud.readers.satellite.formats.parasol import CHANNELS, SEQUENCES, VIEWS, Records, parse_stamp
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.readers.satellite.model import (
    BLOCK_PIXELS,
    SIMULATED,
    Granule,
    Measurements,
    Reader,
    Reading,
    digest,
)
from aerocomp_cloud.readers.satellite.settings import IngestSettings

VIEW = np.dtype(
    [
        ("sequence", "u1"),
        ("ccd", ">i2", 2),
        ("sza", ">u2"),
        ("vza", ">u2"),
        ("raa", ">u2"),
        ("shift_cos", "i1"),
        ("shift_sin", "i1"),
        *((name, ">i2") for name in CHANNELS),
    ]
)
RECORD = np.dtype(
    [
        ("number", ">u4"),
        ("length", ">u2"),
        ("line", ">u2"),
        ("column", ">u2"),
        ("altitude", ">i2"),
        ("land", "u1"),
        ("quality", ">u2", VIEWS),
        ("cloud", "u1"),
        ("solar_azimuth", "u1"),
        ("views", "u1"),
        ("arrangement", ">u2"),
        ("view", VIEW, VIEWS),
    ]
)
DESCRIPTOR_BYTES, LEADER_BYTES = 180, 195_840
NAME_AT, COUNT_AT, LENGTH_AT = 36, 52, 56
START_AT, SEQUENCES_AT, SCALES_AT = 640, 2340, 169_380
SEQUENCE_BYTES, IMAGE_BYTES, SCALE_BYTES = 1278, 138, 26
DUMMY, SHIFT_DUMMY = -32767, -127
SIMULATED_VERSION = "SIMUL"

_CHANNEL_OFFSETS = 50 + VIEW.itemsize * np.arange(VIEWS) + 13 + 2 * np.arange(len(CHANNELS))[:, None]
_FIRST_PARAMETER, _VIEW_PARAMETERS = 9, 23
_MAX_RECORDS = 13_366_032  # The cells of the whole grid.
_PRODUCT = re.compile(r"(P3L1TBG\d{7}[A-Z])([LD])", re.IGNORECASE)
_PACKED = ("", ".gz", ".bz2", ".xz", ".zip")
_MAX_NEIGHBOURS = 16


class _Leader:
    def __init__(self, url: str) -> None:
        self.content = content = files.read_bytes(url, 2**20)
        with naming(files.redact(url)):
            if len(content) < SCALES_AT:
                raise InputError(f"truncated: a leader has {LEADER_BYTES} bytes, and this has {len(content)}")
            if (start := parse_stamp(_text(content, START_AT, 14))) is None:
                raise InputError(f"corrupt: the leader's start time reads {_text(content, START_AT, 16)!r}")
            stated = _sequence_times(content, start)
        self.start, self.listed = start, ~np.isnat(stated)
        filled = np.where(self.listed, stated, start)
        self.times = filled if self.listed.any() else parasol.nominal_times(start)


class CnesReader(Reader):
    formats = ("parasol-cnes",)

    def describe(self, url: str, head: bytes, settings: IngestSettings) -> Granule | None:
        if not (kind := _kind(url, head)):
            return None
        data_url, leader_url = (url, _partner(url, "L")) if kind == "D" else (_partner(url, "D"), url)
        leader = _Leader(leader_url)
        with files.open_file(data_url) as stream:
            opening = stream.read(DESCRIPTOR_BYTES + 1024 * RECORD.itemsize)
            size = files.plain_size(stream)
        ours, theirs = _product(opening), _product(leader.content)
        with naming(files.redact(data_url)):
            count = _record_count(opening)
            if size is not None:
                _require_size(size, count)
            if ours and theirs and ours != theirs:
                raise InputError(f"mismatched pair: it is of {ours}, its leader of {theirs}")
        details = {
            "leader": files.redact(leader_url),
            "software_version": _text(leader.content, 26, 6),
            "elevation_model": _text(leader.content, 180 + 134, 30),
            "version": (ours or _product(files.base_name(data_url).encode()) or "")[-1:],
        }
        details = {key: text for key, text in details.items() if text}
        if details.get("software_version") == SIMULATED_VERSION:
            details["simulated"] = SIMULATED
        identity, start, end = digest(leader.content, opening), leader.times.min(), leader.times.max()
        return Granule("parasol-cnes", (data_url, leader_url), identity, PARASOL, start, end, count, details)

    def read(self, granule: Granule, reading: Reading) -> Iterator[Measurements]:
        leader = _Leader(granule.urls[1])
        if not leader.listed.any():
            reading.note("the leader lists no sequences, so times are estimated from its start time")
        if len(leader.content) != LEADER_BYTES:
            reading.note(f"the leader has {len(leader.content)} bytes where {LEADER_BYTES} are expected")
        scales = _unusual_scales(leader.content, reading)
        seen = np.zeros(grid.ROWS * grid.COLUMNS, bool)
        for first, raw in _read_records(granule.urls[0]):
            row, column = _check_records(raw, first, reading)
            wanted = _new_cells(row * grid.COLUMNS + column, seen)
            reading.count("duplicate", len(raw) - len(wanted))
            wanted = wanted[reading.worth_decoding(*grid.cell_centre(row[wanted], column[wanted]))]
            if not len(wanted):
                continue
            records = _scaled(raw if len(wanted) == len(raw) else raw.take(wanted))
            records |= {"row": row[wanted], "column": column[wanted]}
            for name, (factor, offset) in scales.items():
                records[name] = records[name] * factor + offset
            sequence = parasol.middle_sequence(records)
            if leader.listed.any() and (absent := ~leader.listed[sequence] & (sequence > 0)).any():
                raise InputError(f"mismatched pair: its leader has no sequence {sequence[absent][0]}")
            if ((sequence == 0) & (records["views"] > 0)).any():
                reading.note(f"pixels without a sequence number from 1 to {SEQUENCES} got the start time")
            yield parasol.to_measurements(records, leader.times[sequence], leader.start, reading)


def _text(content: bytes, start: int, length: int) -> str:
    return re.sub(rb"[^ -~]", b" ", content[start : start + length]).decode().strip()


def _integer(content: bytes, start: int) -> int:
    return int.from_bytes(content[start : start + 4], "big")


def _product(content: bytes) -> str | None:
    """The product's name, if the descriptor holds one."""
    match = _PRODUCT.search(_text(content, 0, DESCRIPTOR_BYTES))
    return match[1].upper() if match else None


def _kind(url: str, head: bytes) -> str | None:
    """D for a data file, L for a leader. The name only serves to give a damaged file the right message."""
    if head.startswith(b"\x89HDF"):
        return None
    if _integer(head, LENGTH_AT) == RECORD.itemsize:
        return "D"
    if parse_stamp(_text(head, START_AT, 14)) is not None and b"\n" not in head[180:START_AT]:
        return "L"
    named = _PRODUCT.match(files.base_name(url))
    return named[2].upper() if named else None


def _partner(url: str, kind: str) -> str:
    """The other file of a pair: by its name, or else the only one of its kind in a folder with one pair."""
    name = files.base_name(url)
    named = _PRODUCT.search(name)
    if stem := named or re.match(r"([^.]*)([LD])(?=\.|$)", name):
        other = stem[1] + (kind.lower() if stem[2].islower() else kind)
        before, _, after = url.split("::")[0].rpartition(stem[0])
        outer = url[len(url.split("::")[0]) :]
        # Either file may have been packed on its own, or both into one archive.
        swapped = [before + other + after + outer, before + other + after + outer.replace(stem[0], other)]
        bare = re.sub(r"\.(gz|bz2|xz|zip)$", "", swapped[0])
        for candidate in dict.fromkeys([*swapped, *(bare + suffix for suffix in _PACKED if not outer)]):
            if _head(candidate) is not None:
                return candidate
    if not named:
        kinds = {other: _kind(other, _head(other) or b"") for other in _neighbours(url)}
        if sorted(filter(None, kinds.values())) == ["D", "L"]:
            return next(other for other, found in kinds.items() if found == kind)
    what, letter = ("leader", "data") if kind == "L" else ("data", "leader")
    expected = name.replace(named[0], named[1] + kind) if named else f"P3L1TBG1cccooov{kind}"
    raise InputError(
        f"{files.redact(url)}: this PARASOL {letter} file has no {what} file beside it ({expected})"
    )


def _head(url: str) -> bytes | None:
    """None if there is no such file."""
    try:
        with files.open_file(url) as stream:
            return stream.read(1024)
    except InputError as error:
        return None if "no such file" in str(error) else b""


def _neighbours(url: str) -> list[str]:
    if "::" in url:
        found = files.members(url.split("::", 1)[1])
    else:
        folder = posixpath.dirname(url)
        fs, path = files.filesystem(folder)
        names = [entry["name"] for entry in fs.ls(path, detail=True) if entry["type"] == "file"]
        found = [f"{folder}/{posixpath.basename(name)}" for name in names]
    return found if len(found) <= _MAX_NEIGHBOURS else []


def _sequence_times(content: bytes, start: np.datetime64) -> NDArray[np.datetime64]:
    """By sequence number; NaT where the leader gives none."""
    times = np.full(SEQUENCES + 1, np.datetime64("NaT", "s"))
    for at in range(SEQUENCES_AT, SEQUENCES_AT + SEQUENCES * SEQUENCE_BYTES, SEQUENCE_BYTES):
        number = _text(content, at + 8, 4)
        # Image 5 of 9 is the middle one.
        stamps = (parse_stamp(_text(content, at + 46 + IMAGE_BYTES * image, 14)) for image in (4, 3, 5, 0))
        time = next((stamp for stamp in stamps if stamp is not None), None)
        if number.isdigit() and 1 <= int(number) <= SEQUENCES and time is not None:
            if abs(time - start) > np.timedelta64(100, "m"):
                raise InputError(f"corrupt: the orbit starts at {start}, but sequence {number} is at {time}")
            times[int(number)] = time
    return times


def _unusual_scales(leader: bytes, reading: Reading) -> dict[str, tuple[Float32, Float32]]:
    """By parameter, each view's factor and offset that turn usually scaled values into the leader's."""
    scales: dict[str, tuple[Float32, Float32]] = {}
    for place, (name, usual) in enumerate(parasol.STEPS.items()):
        for view in range(VIEWS):
            at = SCALES_AT + 46 + SCALE_BYTES * (_FIRST_PARAMETER + _VIEW_PARAMETERS * view + place - 1)
            slope, offset = _real(leader, at) or usual, _real(leader, at + 12)
            if abs(slope / usual - 1) > 1e-5 or offset:
                stated = scales.setdefault(name, (np.ones(VIEWS, np.float32), np.zeros(VIEWS, np.float32)))
                stated[0][view], stated[1][view] = slope / usual, offset
                how = f"by the leader's {slope:g} and offset by {offset:g}, not by the usual {usual:g}"
                reading.warn("scale", f"{name} was scaled {how}")
    return scales


def _real(content: bytes, start: int) -> float:
    """0 for a field that holds no number."""
    text = _text(content, start, 12).upper().replace("D", "E")
    return float(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d\d?)?", text) else 0.0


def _record_count(descriptor: bytes) -> int:
    count, length = _integer(descriptor, COUNT_AT), _integer(descriptor, LENGTH_AT)
    if len(descriptor) < DESCRIPTOR_BYTES:
        raise InputError(f"truncated within its {DESCRIPTOR_BYTES}-byte descriptor")
    if length != RECORD.itemsize:
        raise InputError(f"corrupt: it claims records of {length} bytes, not {RECORD.itemsize}")
    if count > _MAX_RECORDS:
        raise InputError(f"corrupt: it claims {count} records, more than the globe has pixels")
    return count


def _require_size(size: int, count: int) -> None:
    expected = DESCRIPTOR_BYTES + count * RECORD.itemsize
    if size != expected:
        fault, found = ("truncated", size) if size < expected else ("corrupt", "more")
        raise InputError(f"{fault}: {count} records take {expected} bytes, and it has {found}")


def _read_records(url: str) -> Iterator[tuple[int, NDArray[Any]]]:
    with files.open_file(url) as stream:
        count = _record_count(stream.read(DESCRIPTOR_BYTES))
        for first in range(0, count, BLOCK_PIXELS):
            wanted = min(BLOCK_PIXELS, count - first) * RECORD.itemsize
            content = stream.read(wanted)
            if len(content) < wanted:
                _require_size(DESCRIPTOR_BYTES + first * RECORD.itemsize + len(content), count)
            yield first, np.frombuffer(content, RECORD)
        # Reading past the end also makes a decompressor verify its checksum.
        _require_size(DESCRIPTOR_BYTES + count * RECORD.itemsize + len(stream.read(1)), count)


def _check_records(raw: NDArray[Any], first: int, reading: Reading) -> tuple[Int64, Int64]:
    row, column = raw["line"].astype(np.int64) - 1, raw["column"].astype(np.int64) - 1
    if (outside := parasol.off_grid(row, column)).any():
        k = int(outside.argmax())
        place = f"line {row[k] + 1}, column {column[k] + 1}"
        raise InputError(f"corrupt: record {first + k + 1} lies off the grid, at {place}")
    parasol.require_sound_views(raw["views"])
    if (raw["length"] != RECORD.itemsize).any():
        reading.note(f"some records do not give their own length as {RECORD.itemsize} bytes")
    return row, column


def _new_cells(cells: Int64, seen: Mask) -> NDArray[np.intp]:
    """The indices of the cells that an orbit lists for the first time. They are added to ``seen``."""
    first = np.sort(np.unique(cells, return_index=True)[1])
    new = first[~seen[cells[first]]]
    seen[cells] = True
    return new


def _scaled(raw: NDArray[Any]) -> Records:
    view = raw["view"]
    content = raw.view(np.uint8).reshape(len(raw), RECORD.itemsize)
    content.flags.writeable = False  # Read-only and writable arrays would each be compiled for.
    channels = np.empty((len(CHANNELS), len(raw), VIEWS), np.float32)
    kernels.unpack_int16(content, _CHANNEL_OFFSETS, parasol.RADIANCE_STEP, channels)
    records: Records = dict(zip(CHANNELS, channels, strict=True))
    for name in ("sza", "vza", "raa", *parasol.SHIFTS):
        records[name] = view[name].astype(np.float32) * np.float32(parasol.STEPS[name])
    for name in parasol.SHIFTS:
        records[name][view[name] == SHIFT_DUMMY] = np.nan
    records |= {name: raw[name].astype(np.float32) for name in ("altitude", "land", "cloud", "solar_azimuth")}
    records["solar_azimuth"] *= np.float32(parasol.SOLAR_AZIMUTH_STEP)
    quality = raw["quality"].astype(np.uint8) & 7
    return records | {
        "views": raw["views"].astype(np.int64),
        "sequence": view["sequence"],
        "quality": quality,
    }
