"""Which views and pixels are fit for a retrieval."""

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64, Mask
from aerocomp_cloud.common.geometry import cos_scattering_angle
from aerocomp_cloud.common.observations import SEA_LEVEL_HPA, VIEW_FIELDS, Observations
from aerocomp_cloud.geo import grid
from aerocomp_cloud.readers.satellite.cleaning import kernels
from aerocomp_cloud.readers.satellite.cleaning.gases import RADIANS
from aerocomp_cloud.readers.satellite.cleaning.wild_views import blank_wild_views
from aerocomp_cloud.readers.satellite.settings import ScreeningSettings

MAX_RADIANCE = 10.0
_RAYLEIGH_DEPTH_443 = 0.236


def screen_views(pixels: Observations, settings: ScreeningSettings) -> tuple[int, int]:
    """Blank views that are missing, too oblique, impossible or wild, in place, and count the last two."""
    sza, vza, raa, i, q, u = (getattr(pixels, name).reshape(-1) for name in VIEW_FIELDS)
    if settings.min_glint_angle:
        cosine = -cos_scattering_angle(pixels.sza, pixels.vza, pixels.raa + 180)
        glint = cosine > np.cos(np.radians(settings.min_glint_angle))
        pixels.i[glint & (pixels.land_fraction < 1)[:, None, None]] = np.nan
    impossible = kernels.blank_bad_views(sza, vza, raa, i, float(settings.max_view_zenith), MAX_RADIANCE)
    wild = 0
    if settings.wild_view_factor:
        land = kernels.contiguous(pixels.land_fraction)
        wild = blank_wild_views(pixels.sza, pixels.vza, pixels.raa, pixels.i, land, settings.wild_view_factor)
    kernels.blank_bad_polarisation(i, q, u)
    return impossible, wild


def enough_views_and_brightest(pixels: Observations, needed: int) -> tuple[Mask, Float32]:
    """Whether half of the bands have the ``needed`` views, and the first band's highest radiance."""
    count, bands, slots = pixels.i.shape
    views, highest = kernels.count_and_highest(pixels.i.reshape(count * bands, slots))
    enough = 2 * np.einsum("pb->p", (views.reshape(count, bands) >= needed).astype(np.int32)) >= bands
    return enough, highest[::bands]


def highest_solar_zenith(pixels: Observations) -> Float32:
    """-1 for a pixel that has none."""
    count, bands, slots = pixels.sza.shape
    return kernels.count_and_highest(pixels.sza.reshape(count, bands * slots))[1]


def window_bands(wavelengths: tuple[float, ...]) -> tuple[int, int] | None:
    """The blue and the near-infrared band of the brightness tests, if the instrument has them."""
    blue, infrared = (int(np.abs(np.array(wavelengths) - wanted).argmin()) for wanted in (443, 865))
    return (blue, infrared) if wavelengths[blue] < 520 and wavelengths[infrared] > 650 else None


def whiteness(pixels: Observations, bands: tuple[int, int], floor: float) -> Float32:
    """The least reflectance of any view, in the near infrared and, less single scattering by air, the blue.

    Cloud and snow are bright in both bands from every side. Glint is bright in few views, deserts and dust
    are dark in the blue, and smoke is dark in the near infrared. Values under ``floor`` are upper bounds.
    """
    blue, infrared = bands
    darkness = np.cos(pixels.sza[:, blue] * RADIANS) / pixels.i[:, blue]
    result = np.reciprocal(kernels.count_and_highest(darkness)[1])
    bright = np.flatnonzero(result > floor)
    sza, vza, raa, i = (getattr(pixels, name)[bright, blue] for name in ("sza", "vza", "raa", "i"))
    sun, view = np.cos(np.radians(sza)), np.cos(np.radians(vza))
    depth = _RAYLEIGH_DEPTH_443 * (443 / pixels.instrument.wavelengths_nm[blue]) ** 4
    slant = depth * pixels.pressure[bright, None] / SEA_LEVEL_HPA * (1 / sun + 1 / view)
    air = 0.75 * (1 + cos_scattering_angle(sza, vza, raa) ** 2) * (1 - np.exp(-slant)) / (4 * (sun + view))
    far = pixels.i[bright, infrared] / np.cos(np.radians(pixels.sza[bright, infrared]))
    result[bright] = np.fmin(np.fmin.reduce(i / sun - air, axis=1), np.fmin.reduce(far, axis=1))
    return result


class CloudMap:
    """The cells of the reference grid in which one pass has seen cloud."""

    def __init__(self, buffer: int) -> None:
        self._buffer = buffer
        self._near_in_row = np.zeros((grid.ROWS, grid.COLUMNS), bool)
        self._rows = np.zeros(grid.ROWS, bool)

    def add(self, lat: Float64, lon: Float64) -> None:
        row, column = grid.locate(lat, lon)
        width = grid.half_width(row)
        first = grid.COLUMNS // 2 - width
        for step in range(-self._buffer, self._buffer + 1):
            beside = first + np.mod(column - first + step, 2 * width)
            self._near_in_row[row, beside] = True
        self._rows[row] = True

    def near(self, lat: Float64, lon: Float64) -> Mask:
        """Whether cloud lies within the buffer. Rows are compared at equal longitude, not column."""
        found = np.zeros(len(lat), bool)
        if self._rows.any():
            for step in range(-self._buffer, self._buffer + 1):
                found |= self._near_in_row[grid.locate(lat + step / grid.CELLS_PER_DEGREE, lon)]
        return found


def thin_views(pixels: Observations, limit: int) -> Observations:
    """Move each band's views to the front, keeping at most ``limit``, evenly spread from first to last."""
    valid = ~np.isnan(pixels.i)
    count = valid.sum(2, keepdims=True)
    kept = np.minimum(count, limit)
    slots = np.arange(max(1, kept.max(initial=0)))
    rank = np.where(kept > 1, np.rint(slots * (count - 1) / np.maximum(kept - 1, 1)), count // 2)
    filled, order = slots < kept, np.argsort(~valid, axis=2, kind="stable")
    source = np.take_along_axis(order, np.where(filled, rank, 0).astype(np.intp), 2)
    return pixels.map_views(lambda values: np.where(filled, np.take_along_axis(values, source, 2), np.nan))
