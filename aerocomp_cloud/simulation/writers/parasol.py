"""Writers of PARASOL's archive formats, for simulated scenes."""

from collections.abc import Iterable
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import VIEW_FIELDS, Observations, pad_views
from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.sun import sun_position
from aerocomp_cloud.readers.satellite.cleaning.gases import Gases, air_mass, band_absorption, continuum_910
from aerocomp_cloud.readers.satellite.cleaning.oxygen import band_ratio
from aerocomp_cloud.readers.satellite.cleaning.screening import thin_views
from aerocomp_cloud.readers.satellite.formats import cnes, icare, parasol
from aerocomp_cloud.readers.satellite.formats.parasol import CHANNELS, INTENSITIES, SEQUENCES, STEPS, VIEWS
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.readers.satellite.model import CLEAR, CLOUDY, SIMULATED
from aerocomp_cloud.readers.satellite.settings import GasSettings

_LEAD = np.timedelta64(round(VIEWS // 2 * parasol.SEQUENCE_SECONDS), "s")
_SAME_VIEW_DEGREES = 2.5
_CHUNK = (36, 72)
_DATASETS = icare.DATASETS | {"line": (icare.PLACE, "row_number"), "column": (icare.PLACE, "column_number")}


def orbit_start(time: NDArray[np.datetime64]) -> np.datetime64:
    """A start time that leaves room for the views before each pixel's middle one."""
    return time.min().astype("datetime64[s]") - _LEAD


def product_number(start: np.datetime64) -> str:
    """Cycle and orbit, counted as if 233 orbits of 5933 s had made up each cycle since the launch."""
    cycle, orbit = divmod(int((start - np.datetime64("2004-12-18T00:00:00")).astype(np.int64)) // 5933, 233)
    return f"{cycle % 1000:03d}{orbit + 1:03d}M"


@np.errstate(all="ignore")
def encode(pixels: Observations, cloudy: Mask, start: np.datetime64) -> NDArray[Any]:
    """CNES records, north to south, of gas-free pixels of one pass, with the built-in gases put back."""
    if pixels.instrument.wavelengths_nm != PARASOL.wavelengths_nm:
        raise InputError(f"PARASOL's formats cannot hold the bands of {pixels.instrument.name}")
    pixels = _in_common_slots(pixels)
    gases = Gases(GasSettings())
    transmittance = 1 / gases.gain(pixels)
    channels = {}
    for band, name in enumerate(INTENSITIES):
        for stokes in "iqu":
            channels[stokes.upper() + name[1:]] = getattr(pixels, stokes)[:, band] * transmittance[:, band]
    path = air_mass(pixels.sza[:, 4], pixels.vza[:, 4]) * gases.water_vapour(pixels)[:, None]
    vapour_depth = band_absorption(910).vapour_depth(path)
    channels["I910NP"] = continuum_910(pixels.i[:, 4], pixels.i[:, 5]) * np.exp(-vapour_depth)
    # Only the ratio of the oxygen bands is read, so the wide one needs no more than a likely level.
    ratio = band_ratio(pixels.oxygen_pressure[:, None], air_mass(pixels.sza[:, 3], pixels.vza[:, 3]))
    channels["I765NP"] = (pixels.i[:, 3] + pixels.i[:, 4]) / 2 + 0 * ratio
    channels["I763NP"] = channels["I765NP"] * ratio

    records = np.zeros(len(pixels), cnes.RECORD)
    row, column = grid.locate(pixels.lat, pixels.lon)
    used = np.isfinite(pixels.i).any(1)
    records["length"], records["line"], records["column"] = cnes.RECORD.itemsize, row + 1, column + 1
    records["altitude"] = np.rint(pixels.altitude)
    records["land"] = np.where(pixels.land_fraction >= 1, 100, np.where(pixels.land_fraction > 0, 50, 0))
    records["cloud"] = np.where(cloudy, CLOUDY, CLEAR)
    solar_azimuth = sun_position(pixels.time, pixels.lat, pixels.lon)[1]
    records["solar_azimuth"] = np.rint(solar_azimuth / parasol.SOLAR_AZIMUTH_STEP) % 254
    records["views"] = np.where(used, np.arange(1, VIEWS + 1), 0).max(1)
    middle = np.rint((pixels.time - start) / np.timedelta64(1, "s") / parasol.SEQUENCE_SECONDS) + 1
    if middle.max() > SEQUENCES:
        longest = SEQUENCES * parasol.SEQUENCE_SECONDS
        raise InputError(f"a PARASOL pass lasts at most {longest:.0f} s, and this is longer")
    view = records["view"]
    sequence = (middle - records["views"] // 2)[:, None] + np.arange(VIEWS)
    view["sequence"] = np.where(np.arange(VIEWS) < records["views"][:, None], sequence.clip(1, SEQUENCES), 0)
    _encode_angles(pixels, view)
    for name in CHANNELS:
        counts = np.rint(channels[name] / parasol.RADIANCE_STEP)
        counts = np.where(np.abs(counts) >= -cnes.DUMMY, -cnes.DUMMY, counts)
        view[name] = np.nan_to_num(counts, nan=cnes.DUMMY)
    return records.take(np.lexsort((column, row)))


def _directions(pixels: Observations) -> NDArray[Any]:
    """vza exp(i raa), NaN for missing views."""
    turn = np.radians(pixels.raa + 0 * pixels.i)
    return pixels.vza * (np.cos(turn) + 1j * np.sin(turn))


def _in_common_slots(pixels: Observations) -> Observations:
    """16 slots, with each view in the same slot in every band, also where a band has dropped one."""
    if pixels.i.shape[2] > VIEWS:
        pixels = thin_views(pixels, VIEWS)
    pixels = pixels.map_views(lambda values: pad_views(values, VIEWS).copy())
    direction = _directions(pixels)
    fullest = direction[np.arange(len(pixels)), np.isfinite(direction).sum(2).argmax(1)]
    for pixel, band in np.argwhere((np.abs(direction - fullest[:, None]) > _SAME_VIEW_DEGREES).any(2)):
        views = np.flatnonzero(np.isfinite(direction[pixel, band]))
        slots = np.nanargmin(np.abs(direction[pixel, band, views, None] - fullest[pixel]), axis=1)
        for name in VIEW_FIELDS:
            values = getattr(pixels, name)[pixel, band]
            moved = values[views]
            values[:] = np.nan
            values[slots] = moved
    return pixels


def _encode_angles(pixels: Observations, view: NDArray[Any]) -> None:
    """Fit each view's straight line through the bands' directions."""
    direction = _directions(pixels)
    seen = np.isfinite(direction)
    count = np.maximum(seen.sum(1), 1)
    direction = np.where(seen, direction, 0)
    position = parasol.WHEEL_POSITIONS[:, None] * seen
    centre = position.sum(1) / count
    offset = (position - centre[:, None]) * seen
    step = STEPS["shift_cos"]
    slope = (offset * direction).sum(1) / np.maximum((offset**2).sum(1), 1e-6) / step
    view["shift_cos"], view["shift_sin"] = np.rint([slope.real, slope.imag]).clip(-126, 126)
    base = direction.sum(1) / count - centre * (view["shift_cos"] + 1j * view["shift_sin"]) * step
    view["vza"] = np.rint(np.abs(base) / STEPS["vza"])
    view["raa"] = np.rint(np.angle(base, deg=True) % 360 / STEPS["raa"])
    view["sza"] = np.rint(np.where(seen, pixels.sza, 0).sum(1) / count / STEPS["sza"])


def _descriptor(name: str) -> bytearray:
    descriptor = bytearray(b" " * cnes.DESCRIPTOR_BYTES)
    descriptor[:8] = (1).to_bytes(4, "big") + cnes.DESCRIPTOR_BYTES.to_bytes(4, "big")
    descriptor[26:32] = cnes.SIMULATED_VERSION.ljust(6).encode()
    descriptor[cnes.NAME_AT : cnes.NAME_AT + 16] = name.encode()
    return descriptor


def write_cnes_leader(stream: IO[bytes], start: np.datetime64) -> None:
    leader = _descriptor(f"P3L1TBG1{product_number(start)}L").ljust(cnes.LEADER_BYTES)

    def put(at: int, text: str) -> None:
        leader[at : at + len(text)] = text.encode()

    def stamp(time: np.datetime64) -> str:
        return f"{time.item():%Y%m%d%H%M%S}00"

    put(cnes.START_AT, stamp(start))
    for index, time in enumerate(parasol.nominal_times(start)[1:]):
        at = cnes.SEQUENCES_AT + index * cnes.SEQUENCE_BYTES
        put(at + 8, f"{index + 1:4d}")
        for image in range(9):
            put(at + 46 + image * cnes.IMAGE_BYTES, stamp(time))
    for parameter in (14 + 23 * view + channel for view in range(VIEWS) for channel in range(len(CHANNELS))):
        put(cnes.SCALES_AT + 46 + cnes.SCALE_BYTES * (parameter - 1), f"{parasol.RADIANCE_STEP:+.5E}{0:+.5E}")
    stream.write(leader)


def write_cnes_data(
    stream: IO[bytes], blocks: Iterable[NDArray[Any]], count: int, start: np.datetime64
) -> None:
    """``blocks`` of records, ``count`` in all, are written as they come."""
    descriptor = _descriptor(f"P3L1TBG1{product_number(start)}D")
    descriptor[cnes.COUNT_AT : cnes.LENGTH_AT + 4] = np.array([count, cnes.RECORD.itemsize], ">u4").tobytes()
    stream.write(descriptor)
    number = 2
    for records in blocks:
        records["number"] = np.arange(number, number + len(records))
        number += len(records)
        stream.write(records.tobytes())


def icare_name(start: np.datetime64) -> str:
    return f"POLDER3_L1B-BG1-{product_number(start)}_{start.item():%Y-%m-%dT%H-%M-%S}_V1-01.h5"


def write_icare(path: str, blocks: Iterable[NDArray[Any]], start: np.datetime64) -> None:
    """An HDF5 file from blocks of CNES records that share no row. Only observed chunks take up room."""
    with h5py.File(path, "w", libver=("v110", "v110")) as file:
        file.attrs["File_Name"] = np.bytes_(icare_name(start))
        file.attrs["Comment"] = np.bytes_(SIMULATED)
        for records in blocks:
            records = records[records["views"] > 0]
            rows, columns = records["line"].astype(np.intp) - 1, records["column"].astype(np.intp) - 1
            windows = icare.covering_windows(rows, columns) if len(rows) else []
            for name, values in _icare_fields(records).items():
                dataset = file.get("/".join(_DATASETS[name])) or _create(file, name, values)
                for box, members, within in windows:
                    window = dataset[box]
                    window[within] = values[members]
                    dataset[box] = window


def _icare_fields(records: NDArray[Any]) -> parasol.Records:
    lat, lon = np.array(grid.cell_centre(records["line"] - 1, records["column"] - 1), np.float32)
    fields = {name: part[name] for part in (records, records["view"]) for name in part.dtype.names or ()}
    fields |= {"lat": lat, "lon": lon, "quality": (records["quality"] & 7).astype(np.uint8)}
    return {name: fields[name] for name in _DATASETS}


def _create(file: h5py.File, name: str, values: NDArray[Any]) -> h5py.Dataset:
    dtype = values.dtype.newbyteorder("=")
    unscaled = (1.0, -999 if dtype.kind == "f" else np.iinfo(dtype).max, None)
    scale, fill, missing = icare.PACKING.get(name, unscaled)
    dataset = file.create_dataset(
        "/".join(_DATASETS[name]),
        (*icare.GRID, *values.shape[1:]),
        dtype,
        chunks=(*_CHUNK, *values.shape[1:]),
        fillvalue=fill,
        shuffle=True,
        compression="gzip",
        compression_opts=1,
    )
    dataset.attrs.update({"scale_factor": scale, "add_offset": 0.0, "_FillValue": np.int64(fill)})
    if missing is not None:
        dataset.attrs["missing_value"] = np.int64(missing)
    return dataset
