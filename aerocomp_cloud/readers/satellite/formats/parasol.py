"""What PARASOL's two archive formats share: from a record's physical values to measurements."""

import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.sun import sun_position
from aerocomp_cloud.readers.satellite.cleaning import kernels
from aerocomp_cloud.readers.satellite.cleaning.gases import air_mass, vapour_from_910
from aerocomp_cloud.readers.satellite.cleaning.oxygen import apparent_pressure
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.readers.satellite.model import CLEAR, CLOUDY, UNDETERMINED, Measurements, Reading

VIEWS = 16
SEQUENCES = 130
SEQUENCE_SECONDS = 19.6
CHANNELS = (
    *("I443NP", "I490P", "I1020NP", "I565NP", "I670P", "I763NP", "I765NP", "I865P", "I910NP"),
    *("Q490P", "Q670P", "Q865P", "U490P", "U670P", "U865P"),
)
"""In the order of a CNES record, under their HDF5 names."""
INTENSITIES = ("I443NP", "I490P", "I565NP", "I670P", "I865P", "I1020NP")
"""In the order of the instrument's bands."""
OXYGEN_CHANNELS = ("I763NP", "I765NP")
WHEEL_POSITIONS = np.array([-4, -6, -2, 0, 6, -3], np.float32)
"""Of each band's filter, counted from 670P2, whose view angles a record gives."""
RADIANCE_STEP, SOLAR_AZIMUTH_STEP = 1e-4, 1.42
SHIFTS = ("shift_cos", "shift_sin")
"""The changes of vza cos(raa) and of vza sin(raa) from one filter to the next, in degrees."""
STEPS = {"sza": 0.0015, "vza": 0.0015, "raa": 0.006, **dict.fromkeys(SHIFTS, 0.0016)}
"""The usual worth of one count of each of a view's parameters, in the order of a CNES leader."""
STEPS |= dict.fromkeys(CHANNELS, RADIANCE_STEP)

Records = dict[str, NDArray[Any]]
"""Physical values by the names of `cnes.RECORD`, by pixel or by pixel and view, with NaN where missing.

``row`` and ``column`` count from 0, and ``quality`` is only the attitude class.
"""


def off_grid(row: NDArray[Any], column: NDArray[Any]) -> Mask:
    beyond_edge = np.abs(column - (grid.COLUMNS - 1) / 2) > grid.half_width(row)
    return (row < 0) | (row >= grid.ROWS) | beyond_edge


def middle_sequence(records: Records) -> NDArray[np.intp]:
    """The sequence of each pixel's middle view, whose time stands for the pixel's; 0 if unknown."""
    views = records["views"]
    sequence = np.nan_to_num(records["sequence"][np.arange(len(views)), views // 2])
    return np.where((views > 0) & (sequence >= 1) & (sequence <= SEQUENCES), sequence, 0).astype(np.intp)


def nominal_times(start: np.datetime64) -> NDArray[np.datetime64]:
    """The time of each sequence by its number, if sequence 1 is at ``start``. Entry 0 is the start too."""
    return start + np.rint(np.arange(-1, SEQUENCES).clip(0) * SEQUENCE_SECONDS).astype("timedelta64[s]")


def to_measurements(
    records: Records, time: NDArray[np.datetime64], start: np.datetime64, reading: Reading
) -> Measurements:
    """Give each band its own view angles, and blank the unused view slots."""
    count = len(time)
    lat, lon = grid.cell_centre(records["row"], records["column"])
    # Unused slots hold angles of 0, which look valid.
    used = np.arange(VIEWS) < records["views"][:, None]
    if "quality" in records:
        used &= ~(records["quality"] > reading.settings.screening.max_attitude_class)
    used &= (records["raa"] <= 360.01) & (records["vza"] < 90) & (records["sza"] < 98)
    blanks = np.where(used, np.float32(0), np.float32(np.nan))

    zeros, absent = np.zeros_like(blanks), np.full_like(blanks, np.nan)
    shifts = [records.get(name, absent) for name in SHIFTS]
    sza = _stacked([records["sza"]] * len(INTENSITIES), blanks)
    vza, raa = (_stacked(planes, zeros) for planes in _band_angles(records["vza"], records["raa"], *shifts))
    i = _stacked([records[name] for name in INTENSITIES], blanks)
    q, u = (_stacked([records.get(one + name[1:], absent) for name in INTENSITIES], zeros) for one in "QU")
    if used.any() and np.isnan(shifts[0] + shifts[1]).all():
        reading.note("DVzC or DVzS is missing, so the bands' view angles are up to 1.2 degrees off")
    mass = air_mass(records["sza"] + blanks, records["vza"])
    vapour = vapour_from_910(records["I865P"], records["I910NP"], records["I1020NP"], mass)

    known = (CLEAR, UNDETERMINED, CLOUDY)
    flags = np.array([records["land"], records["cloud"]])
    sound = (np.isin(flags, known) | np.isnan(flags)).all(0)
    if not sound.all():
        reading.note("pixels whose land or cloud flag is not 0, 50 or 100 were left out as invalid")
    land = np.where(sound, records["land"] / 100, -1).astype(np.float32)
    # A dummy, or the depth of the sea.
    altitude = np.where(records["altitude"] >= -500, records["altitude"], np.float32(np.nan))
    overpass = np.full(count, start.astype("datetime64[s]").astype(np.int64))
    pressure = np.full(count, np.nan, np.float32)
    pixels = Observations(PARASOL, time, overpass, lat, lon, altitude, pressure, land, sza, vza, raa, i, q, u)
    if "solar_azimuth" in records:
        _check_solar_azimuth(records["solar_azimuth"], pixels, reading)
    if all(name in records for name in OXYGEN_CHANNELS):
        pixels.oxygen_pressure[:] = apparent_pressure(records["I763NP"], records["I765NP"], mass)
    cloud = np.where(np.isin(records["cloud"], known), records["cloud"], UNDETERMINED).astype(np.uint8)
    return Measurements(pixels, cloud, vapour)


def _stacked(planes: Iterable[Float32], added: Float32) -> Float32:
    """(pixel, band, view) from each band's (pixel, view)."""
    added, *bands = map(kernels.contiguous, (added, *planes))
    if any(plane.shape != (len(added), VIEWS) for plane in (added, *bands)):
        raise ValueError(f"every field must have {VIEWS} views for each pixel")
    stacked = np.empty((len(added), len(bands), VIEWS), np.float32)
    kernels.stack_bands(tuple(bands), added, stacked)
    return stacked


def _band_angles(vza: Float32, raa: Float32, *shifts: Float32) -> Float32:
    """By band, pixel and view: (vza cos raa, vza sin raa) moves in a line while the filter wheel turns."""
    zenith, azimuth, cos, sin = map(np.ravel, (vza, raa, *shifts))
    moved = np.empty((2, len(WHEEL_POSITIONS), *vza.shape), np.float32)
    for band, position in enumerate(WHEEL_POSITIONS.tolist()):
        kernels.shift_views(zenith, azimuth, cos, sin, position, *map(np.ravel, moved[:, band]))
    return moved


def _check_solar_azimuth(stated: Float32, pixels: Observations, reading: Reading) -> None:
    sample = slice(None, None, max(1, len(pixels) // 32))
    zenith, azimuth = sun_position(pixels.time[sample], pixels.lat[sample], pixels.lon[sample])
    error = np.abs((stated[sample] - azimuth + 180) % 360 - 180)
    error = error[(zenith > 20) & ~np.isnan(error)]
    if len(error) and np.median(error) > 5:
        message = f"the solar azimuth is {np.median(error):.0f} degrees from the sun's position"
        reading.warn("solar azimuth", message)


def parse_stamp(digits: str) -> np.datetime64 | None:
    """A time written as YYYYMMDDhhmmss."""
    if not re.fullmatch(r"(19|20)[0-9]{12}", digits):
        return None
    try:
        return np.datetime64(datetime.strptime(digits, "%Y%m%d%H%M%S"), "s")
    except ValueError:
        return None


def require_sound_views(views: NDArray[Any]) -> None:
    if (views > VIEWS).any():
        raise InputError(f"corrupt: a pixel claims {int(views.max())} views, where {VIEWS} is the most")
