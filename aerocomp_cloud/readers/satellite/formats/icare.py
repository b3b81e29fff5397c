"""PARASOL Level-1 as ICARE distributes it: HDF5 datasets that each cover the whole reference grid."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import base_name
from aerocomp_cloud.geo import grid
from aerocomp_cloud.readers.satellite.formats import parasol
from aerocomp_cloud.readers.satellite.formats.hdf5 import SIGNATURE, Field, Hdf5File, attribute, open_hdf5
from aerocomp_cloud.readers.satellite.formats.parasol import CHANNELS, OXYGEN_CHANNELS, SHIFTS, VIEWS, Records
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.readers.satellite.model import (
    BLOCK_PIXELS,
    Granule,
    Measurements,
    Reader,
    Reading,
    digest,
    simulation_mark,
)
from aerocomp_cloud.readers.satellite.settings import IngestSettings

DIRECTIONAL, PIXELS, PLACE = "Data_Directional_Fields", "Data_Fields", "Geolocation_Fields"
QUALITY = "Quality_Flags_Directional_Fields"
GRID = (grid.ROWS, grid.COLUMNS)
DATASETS = {
    **{name: (DIRECTIONAL, name) for name in CHANNELS},
    "sza": (DIRECTIONAL, "thetas"),
    "vza": (DIRECTIONAL, "thetav"),
    "raa": (DIRECTIONAL, "phi"),
    "shift_cos": (DIRECTIONAL, "delta_thetav.cosphi"),
    "shift_sin": (DIRECTIONAL, "delta_thetav.sinphi"),
    "sequence": (DIRECTIONAL, "sequence_number"),
    "views": (PIXELS, "Nviews"),
    "cloud": (PIXELS, "cloud_indicator"),
    "solar_azimuth": (PIXELS, "phis"),
    "altitude": (PLACE, "surface_altitude"),
    "land": (PLACE, "land_sea_flag"),
    "lat": (PLACE, "Latitude"),
    "lon": (PLACE, "Longitude"),
    "quality": (QUALITY, "Quality_Flags_01"),
}
"""The group and the name of each field of a record."""
PACKING = {
    **dict.fromkeys(CHANNELS, (parasol.RADIANCE_STEP, 32767, -32767)),
    **{name: (parasol.STEPS[name], 65535, 65534) for name in ("sza", "vza", "raa")},
    **{name: (parasol.STEPS[name], 127, -127) for name in SHIFTS},
    "solar_azimuth": (parasol.SOLAR_AZIMUTH_STEP, 255, 254),
}
"""Scale, fill value and missing value. A file's own attributes come first."""

_START = re.compile(r"(\d{4})-(\d\d)-(\d\d)T(\d\d)[-:_](\d\d)[-:_](\d\d)")
_VERSION = re.compile(r"BG1-\d{6}([A-Z])_.*_V(\d+)-(\d+)")
_START_ATTRIBUTES = ("File_Name", "Beginning_Acquisition_Date", "time_coverage_start")
_OPTIONAL = (*OXYGEN_CHANNELS, *SHIFTS, "sequence", "solar_azimuth", "lat", "lon")
_UNITS = {"altitude": "m", **dict.fromkeys(("sza", "vza", "raa", "solar_azimuth"), "degree")}
_GAP_COLUMNS = 128
_SLAB_PIXELS = 2**17


class IcareReader(Reader):
    formats = ("parasol-hdf5",)

    def describe(self, url: str, head: bytes, settings: IngestSettings) -> Granule | None:
        if not head.startswith(SIGNATURE):
            return None
        with open_hdf5(url) as file:
            if not file.has_group(DIRECTIONAL):
                return None
            start = _start_time(file, url)
            pixels = sum(len(rows) for rows, _ in _observed(_fields(file, settings)))
            details = simulation_mark(attribute(file.root, "Comment"))
            for text in (str(attribute(file.root, "File_Name")), base_name(url)):
                if named := _VERSION.search(text):
                    details["version"] = ".".join(named.groups())
        identity, end = digest(file.identity.encode(), str(start).encode()), parasol.nominal_times(start)[-1]
        return Granule("parasol-hdf5", (url,), identity, PARASOL, start, end, pixels, details)

    def read(self, granule: Granule, reading: Reading) -> Iterator[Measurements]:
        times = parasol.nominal_times(granule.start)
        with open_hdf5(granule.urls[0]) as file:
            fields = _fields(file, reading.settings)
            if "sequence" not in fields:
                reading.note("the file has no sequence numbers, so every pixel got the start time")
            _check_scales(fields, reading)
            for rows, columns in _observed(fields):
                wanted = reading.worth_decoding(*grid.cell_centre(rows, columns))
                rows, columns = rows[wanted], columns[wanted]
                if not len(rows):
                    continue
                windows = covering_windows(rows, columns)
                counts = {name: _gather(field, windows, len(rows)) for name, field in fields.items()}
                for first in range(0, len(rows), BLOCK_PIXELS):
                    part = slice(first, first + BLOCK_PIXELS)
                    records = {name: field.physical(counts[name][part]) for name, field in fields.items()}
                    records |= {"row": rows[part], "column": columns[part]}
                    records["views"] = np.nan_to_num(records["views"]).clip(0, VIEWS).astype(np.int64)
                    records.setdefault("sequence", np.zeros_like(records["sza"]))
                    _check_position(records, reading)
                    time = times[parasol.middle_sequence(records)]
                    yield parasol.to_measurements(records, time, granule.start, reading)


def _start_time(file: Hdf5File, url: str) -> np.datetime64:
    name = base_name(url)
    texts = [str(attribute(file.root, key)) for key in _START_ATTRIBUTES]
    for text in [name, *texts] if name.upper().startswith("POLDER") else [*texts, name]:
        start = parasol.parse_stamp("".join(match.groups())) if (match := _START.search(text)) else None
        if start is not None:
            return start
    raise InputError(
        "the start time is in neither its attributes nor its name; restore the original name, "
        "such as POLDER3_L1B-BG1-080146M_2008-06-01T00-08-19_V1-00.h5"
    )


def _fields(file: Hdf5File, settings: IngestSettings) -> dict[str, Field]:
    places, fields = dict(DATASETS), {}
    if file.find(PLACE, "cloud_indicator"):
        places["cloud"] = PLACE, "cloud_indicator"
    if settings.screening.max_attitude_class == 7:
        del places["quality"]
    for name, (group, stored) in places.items():
        if name in _OPTIONAL and not file.find(group, stored):
            continue
        shape = (*GRID, VIEWS) if group in (DIRECTIONAL, QUALITY) else GRID
        fields[name] = field = file.require(group, stored, shape=shape)
        if field.is_integer and name in PACKING:
            scale, *fills = PACKING[name]
            field.scale = field.scale or scale
            field.fills = field.fills if len(field.fills) == 2 else sorted({*field.fills, *fills})
        elif field.is_integer and not field.fills:
            field.fills = [int(np.iinfo(field.dataset.dtype).max)]
    return fields


def _observed(fields: dict[str, Field]) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """Rows and columns of observed pixels, in strips as high as a chunk, so that each is read once."""
    chunk_rows = (fields["I670P"].dataset.chunks or (64,))[0]
    height = min(max(chunk_rows, 32 // chunk_rows * chunk_rows), 256)
    views = fields["views"]
    for top in range(0, grid.ROWS, height):
        counts = views.dataset[top : top + height]
        seen = counts > 0
        for fill in views.fills:
            seen &= counts != fill
        rows, columns = np.divmod(np.flatnonzero(seen), grid.COLUMNS)
        parasol.require_sound_views(counts[rows, columns])
        rows += top
        if parasol.off_grid(rows, columns).any():
            raise InputError("corrupt: Nviews marks pixels beyond the edge of the sinusoidal grid")
        for first in range(0, len(rows), _SLAB_PIXELS):
            yield rows[first : first + _SLAB_PIXELS], columns[first : first + _SLAB_PIXELS]


_Window = tuple[tuple[slice, slice], NDArray[np.intp], tuple[NDArray[np.intp], NDArray[np.intp]]]


def covering_windows(rows: NDArray[np.intp], columns: NDArray[np.intp]) -> list[_Window]:
    """Rectangles that cover the pixels (two across the date line), and which pixel lies where in each."""
    present = np.unique(columns)
    windows = []
    for run in np.split(present, np.flatnonzero(np.diff(present) > _GAP_COLUMNS) + 1):
        members = np.flatnonzero((columns >= run[0]) & (columns <= run[-1]))
        top, bottom = rows[members].min(), rows[members].max()
        box = (slice(top, bottom + 1), slice(run[0], run[-1] + 1))
        windows.append((box, members, (rows[members] - top, columns[members] - run[0])))
    return windows


def _gather(field: Field, windows: list[_Window], pixels: int) -> NDArray[Any]:
    counts = np.empty((pixels, *field.shape[2:]), field.dataset.dtype.newbyteorder("="))
    for box, members, within in windows:
        counts[members] = field.dataset[box][within]
    return counts


def _check_scales(fields: dict[str, Field], reading: Reading) -> None:
    for name, ours in _UNITS.items():
        if name in fields:
            fields[name].convert(ours, reading)
    for name, (usual, *_) in PACKING.items():
        if name in fields and fields[name].is_integer:
            scale, stored = fields[name].scale or usual, DATASETS[name][1]
            if abs(scale / usual - 1) > 0.02:
                reading.warn("scale", f"{stored} was scaled by the file's {scale:g}, not the usual {usual:g}")


def _check_position(records: Records, reading: Reading) -> None:
    if "lat" in records and "lon" in records:
        lat, lon = grid.cell_centre(records["row"], records["column"])
        east = ((records["lon"] - lon + 180) % 360 - 180) * np.cos(np.radians(lat))
        cells = np.fmax.reduce(np.hypot(records["lat"] - lat, east)) * grid.CELLS_PER_DEGREE
        if cells > 0.6:
            where = f"{cells:.1f} cells from the grid position, which was used instead"
            reading.warn("position", f"Latitude and Longitude lie {where}")
