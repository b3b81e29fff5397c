"""The work of ingest, on a worker or in memory: recognise files, and stage a granule's clean observations."""

from collections.abc import Container, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.faults import is_passing, is_the_machines
from aerocomp_cloud.common.files import file_info, keeping_downloads, redact
from aerocomp_cloud.common.memory import reuse_freed_memory
from aerocomp_cloud.common.servers import connection_limit
from aerocomp_cloud.geo.extent import Box, Span
from aerocomp_cloud.geo.sectors import place_codes
from aerocomp_cloud.readers.satellite.admission import Entry
from aerocomp_cloud.readers.satellite.granules import describe, read_granule
from aerocomp_cloud.readers.satellite.model import Granule, Reading
from aerocomp_cloud.readers.satellite.settings import IngestSettings
from aerocomp_cloud.readers.satellite.versions import version_of
from aerocomp_cloud.store.objects.checksums import checksum, fingerprint
from aerocomp_cloud.store.objects.folder import patiently
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l1 import instrument_text, pack
from aerocomp_cloud.store.tables.staging import sort_into_pieces

PART_BYTES = 16 * 2**20
"""Small enough for the allocator to reuse its memory: fresh pages cost more than the copying does."""
_VERSION_KEYS = ("size", "mtime", "ETag", "etag", "generation", "LastModified", "created")
_SERVER_TIMES = ("Last-Modified", "modify")


@dataclass(frozen=True)
class Found:
    """A granule, and a stamp that changes when its files do."""

    granule: Granule
    stamp: str
    earlier_stamp: str = ""
    """As stores of format 1 have it."""


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Damage that a reader did not foresee is the file's fault, unlike an outage or a lack of memory."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or is_the_machines(error) or is_passing(error):
            raise
        raise InputError(f"{name}: could not be read ({type(error).__name__}: {error})") from None


def recognise(settings: IngestSettings, urls: Sequence[str]) -> list[Found | str]:
    """For each file, its granule or the reason why it has none."""
    found: list[Found | str] = []
    for url in urls:
        try:
            found.append(patiently(_recognised, url, settings))
        except InputError as error:
            found.append(str(error))
    return found


def _recognised(url: str, settings: IngestSettings) -> Found:
    with _blaming(url), keeping_downloads():
        granule = describe(url, settings)
        versions = [_version(part) for part in granule.urls]
    earlier = [one[:-1] if one[1] is not None else one for one in versions]
    return Found(granule, fingerprint(granule.name, versions), fingerprint(granule.name, earlier))


def _version(url: str) -> list[Any]:
    stored = url.rpartition("::")[2] if url.startswith(("zip://", "tar://")) else url
    info = file_info(stored)
    # A local file's "created" is the time of its last change, which unlike "mtime" nobody can set back.
    return [info.get(key) for key in _VERSION_KEYS] + [info[key] for key in _SERVER_TIMES if key in info]


def unchanged_files(urls: Sequence[str], stamps: Container[str]) -> dict[str, str]:
    """The remote files whose granules have one of these stamps, each with it. No content is fetched."""

    def version(url: str) -> list[Any] | None:
        try:
            with _blaming(url):
                return patiently(_version, url)
        except InputError:
            return None  # Recognising it gives the reason.

    remote, found = sorted(url for url in urls if "://" in url), dict[str, str]()
    with ThreadPoolExecutor(connection_limit()) as pool:
        versions = dict(zip(remote, pool.map(version, remote), strict=True))
    for number, url in enumerate(remote):
        # The leader of a CNES product sorts straight after its data.
        for parts in ([url], remote[number : number + 2]):
            if (stamp := fingerprint(redact(url), [versions[part] for part in parts])) in stamps:
                found |= dict.fromkeys(parts, stamp)
    return found


def clean_records(
    granule: Granule, settings: IngestSettings, region: Box | None, span: Span, summary: Entry
) -> Iterator[NDArray[np.void]]:
    """A granule's packed observations, a few thousand at a time. Its tallies are added to ``summary``."""
    reading = Reading(settings, region, span)
    with _blaming(granule.name):
        for pixels in read_granule(granule, reading):
            summary["instrument"] = instrument_text(pixels.instrument)
            yield pack(pixels)
    summary |= {"screened": dict(reading.screened), "warnings": list(reading.warnings.values())[:20]}


def stage(settings: IngestSettings, region: Box | None, span: Span, work: Work, found: Found) -> Entry:
    """Stage a granule in parts, and then its marker, which is returned. A bad granule gives ``reason``."""
    try:
        with keeping_downloads():
            marker = patiently(_stage_parts, settings, region, span, work, found)
    except InputError as error:
        return {"name": found.granule.name, "stamp": found.stamp, "reason": str(error)}
    work.write_json(f"granules/{found.stamp}", marker)
    return marker


def _stage_parts(settings: IngestSettings, region: Box | None, span: Span, work: Work, found: Found) -> Entry:
    reuse_freed_memory()
    granule = found.granule
    marker = {"name": granule.name, "stamp": found.stamp, "format": granule.format, **version_of(granule)}
    if simulated := granule.details.get("simulated"):
        marker["simulated"] = simulated if isinstance(simulated, str) else "yes"
    parts: list[dict[str, Any]] = []
    places, content, times = 0, [], []
    for blocks in _grouped(clean_records(granule, settings, region, span, marker)):
        lat, lon, time, overpass = (
            np.concatenate([block[name] for block in blocks]) for name in ("lat", "lon", "time", "overpass")
        )
        order, pieces = sort_into_pieces(lat, lon, time)
        data = _in_order(blocks, order).reshape(-1).data
        work.write(f"rows/{found.stamp}-{len(parts)}", data)
        parts.append({"views": blocks[0]["i"].shape[2], "pieces": pieces})
        # By overpass, since the two archive forms of one orbit differ in their pixels' times.
        places += int(place_codes(overpass, lat, lon).sum())
        content.append(checksum(data))
        times += [int(time.min()), int(time.max())]
    marker |= {"pixels": sum(sum(part["pieces"][2]) for part in parts), "parts": parts}
    if parts:
        marker |= {"places": f"{places % 2**64:016x}", "content": fingerprint(content)}
        marker |= {"start": f"{np.datetime64(min(times), 's')}Z", "end": f"{np.datetime64(max(times), 's')}Z"}
    return marker


def _grouped(blocks: Iterator[NDArray[np.void]]) -> Iterator[list[NDArray[np.void]]]:
    """Runs of blocks up to the size of a part, as long as their records are of one type."""
    held: list[NDArray[np.void]] = []
    for block in blocks:
        if held and (block.dtype != held[0].dtype or sum(one.nbytes for one in held) >= PART_BYTES):
            yield held
            held = []
        held.append(block)
    if held:
        yield held


def _in_order(blocks: list[NDArray[np.void]], order: NDArray[np.intp]) -> NDArray[np.uint8]:
    """The blocks' records as rows of bytes, which numpy moves many times faster, copied only once."""
    data = np.empty((len(order), blocks[0].itemsize), np.uint8)
    ends = np.cumsum([len(block) for block in blocks])
    for block, rows in zip(blocks, np.split(np.argsort(order), ends[:-1]), strict=True):
        data[rows] = block.view(np.uint8).reshape(len(block), -1)
    return data
