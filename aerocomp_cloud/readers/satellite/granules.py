"""From a user's files to clean observations, whatever the format."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points

from aerocomp_cloud.common import files
from aerocomp_cloud.common.errors import InputError, naming
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.readers.satellite.cleaning.cleaner import Cleaner, select
from aerocomp_cloud.readers.satellite.formats.saved import SavedReader
from aerocomp_cloud.readers.satellite.instruments import configured
from aerocomp_cloud.readers.satellite.model import HEAD_BYTES, Granule, Reader, Reading, blank
from aerocomp_cloud.readers.satellite.settings import IngestSettings

ENTRY_POINTS = "aerocomp_cloud.readers"
_BUILT_IN = (
    "sdata:SdataReader",
    "cnes:CnesReader",
    "icare:IcareReader",
    "pace:PaceReader",
    "saved:SavedReader",
    "views_csv:CsvReader",
)
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")


@cache
def _readers() -> tuple[list[Reader], list[str]]:
    """Plug-ins first, so that they can take over a format; and the faults of those that do not load."""
    readers, faults = [], []
    for entry in sorted(entry_points(group=ENTRY_POINTS), key=lambda entry: entry.name):
        try:
            readers.append(entry.load()())
        except Exception as error:
            faults.append(f"; the plug-in reader {entry.name} failed to load ({error})")
    for target in _BUILT_IN:
        module, name = target.split(":")
        readers.append(getattr(import_module(f"{__package__}.formats.{module}"), name)())
    return readers, faults


def list_files(source: files.Location) -> list[str]:
    """The files that one input names: a file, folder, glob or URL, with zip and tar archives opened."""
    found = []
    for url in files.expand(source):
        try:
            found += files.members(url) if files.redact(url).lower().endswith(_ARCHIVE_SUFFIXES) else [url]
        except InputError:
            found.append(url)  # `describe` gives the reason, and the other files go on.
    return found


def describe(url: files.Location, settings: IngestSettings | None = None) -> Granule:
    """Recognise a file by content and read its headers. Either file of a pair gives the same granule."""
    url, settings = files.absolute(url), settings or IngestSettings()
    name = files.redact(url)
    with files.open_file(url) as stream:
        head = stream.read(HEAD_BYTES)
    if not head:
        raise InputError(f"{name}: the file is empty")
    readers, faults = _readers()
    for reader in readers:
        if granule := reader.describe(url, head, settings):
            with naming(name):
                return replace(granule, instrument=configured(granule.instrument, settings))
    formats = ", ".join(known for reader in readers for known in reader.formats)
    raise InputError(f"{name}: unknown format; it is none of {formats}{''.join(faults)}")


def read_granule(granule: Granule, reading: Reading) -> Iterator[Observations]:
    """A granule's clean observations, in blocks of bounded size. ``reading`` collects what was noticed.

    Damage may show only after some blocks have been delivered; they must then be discarded.
    """
    reader = next((reader for reader in _readers()[0] if granule.format in reader.formats), None)
    if reader is None:
        raise InputError(f"{granule.name}: no reader for the format {granule.format} is installed here")
    start, end = reading.period or (None, None)
    if (start is not None and granule.end < start) or (end is not None and granule.start >= end):
        reading.count("outside_period", granule.pixels)
        return
    with naming(granule.name, *map(files.redact, granule.urls)):
        blocks = reader.read(granule, reading)
        is_clean = isinstance(reader, SavedReader)
        cleaned = select(blocks, reading) if is_clean else Cleaner(reader, reading).clean(blocks)
        yield from filter(len, cleaned)


@dataclass(frozen=True)
class Whole:
    observations: Observations
    screened: dict[str, int]
    warnings: list[str]


def read_all(url: files.Location, settings: IngestSettings | None = None) -> Whole:
    """The clean observations of a small granule, with the pixels left out (by reason) and the warnings."""
    granule, reading = describe(url, settings), Reading(settings or IngestSettings())
    pixels = Observations.concatenate([*read_granule(granule, reading), blank(granule.instrument, 0, 1)])
    return Whole(pixels, dict(reading.screened), list(reading.warnings.values()))
