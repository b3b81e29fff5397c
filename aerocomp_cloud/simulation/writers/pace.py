"""A writer of PACE Level-1C granules, for simulated scenes."""

from typing import Any

import h5netcdf
import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.geometry import cos_scattering_angle, polarisation_angle
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.sun import sun_distance, sun_position
from aerocomp_cloud.readers.satellite.formats.pace import BANDS, BINS, DATA, PLACE
from aerocomp_cloud.readers.satellite.model import SIMULATED

_Y, _X, _V = "bins_along_track", "bins_across_track", "number_of_views"
_B, _P = "intensity_bands_per_view", "polarization_bands_per_view"
_FILL = -32767


def _solar_flux(wavelength_nm: NDArray[Any]) -> Float32:
    """W m-2 um-1 of a 5772 K sun. The reader divides by whatever is written, so a black body serves."""
    microns = wavelength_nm / 1000
    return (8094 / microns**5 / np.expm1(2.4927 / microns)).astype(np.float32)


def write_pace(path: str, pixels: Observations, spectral: bool) -> None:
    """One pass with gas absorption in it, as SPEXone if ``spectral`` and else as HARP2.

    Each row of the reference grid becomes a row of bins, from south to north.
    """
    _, y = np.unique(-grid.locate(pixels.lat, pixels.lon)[0], return_inverse=True)
    order = np.lexsort(((pixels.lon - pixels.lon[0] + 180) % 360, y))
    pixels, y = pixels.take(order), y[order]
    x = np.arange(len(y)) - np.searchsorted(y, y)
    bands, (sza, vza, raa), radiances = (_spectra if spectral else _single_views)(pixels)
    day = pixels.time.min().astype("datetime64[D]")
    distance = float(sun_distance(pixels.time.min()))
    saa = sun_position(pixels.time, pixels.lat, pixels.lon)[1][:, None] + 0 * raa
    seconds = np.bincount(y, (pixels.time - day) / np.timedelta64(1, "s")) / np.bincount(y)
    angles = {
        "solar_zenith_angle": sza,
        "sensor_zenith_angle": vza,
        "solar_azimuth_angle": (saa + 180) % 360 - 180,
        "sensor_azimuth_angle": (saa - raa + 180) % 360 - 180,
        "scattering_angle": np.degrees(np.arccos(cos_scattering_angle(sza, vza, raa))),
        "rotation_angle": np.degrees(polarisation_angle(sza, vza, raa)),
    }

    with h5netcdf.File(path, "w", libver=("v110", "v110")) as file:
        sizes = {_B: bands["intensity"].shape[1], _P: bands["polarization"].shape[1]}
        file.dimensions = {_Y: y.max() + 1, _X: x.max() + 1, _V: sza.shape[1], **sizes}
        texts = {
            "title": f"PACE Level-1C data, {SIMULATED}",
            "instrument": "SPEXone" if spectral else "HARP2",
            "processing_level": "L1C",
            "time_coverage_start": f"{pixels.time.min()}Z",
            "time_coverage_end": f"{pixels.time.max()}Z",
        }
        file.attrs.update({key: np.bytes_(text) for key, text in texts.items()})
        file.attrs.update({"sun_earth_distance": distance, "nadir_bin": np.int32(x.max() // 2)})

        def put(
            name: str, dims: tuple[str, ...], values: Any, units: str, dtype: str = "f4", scale: float = 0
        ) -> None:
            if dims[:2] == (_Y, _X):
                bins = np.full((y.max() + 1, x.max() + 1, *values.shape[1:]), np.nan, np.float32)
                bins[y, x] = values
                values = bins
            values = np.rint(values / (scale or 1)) if dtype == "i2" else values
            chunks = (min(len(values), 16), *values.shape[1:])
            counts = np.nan_to_num(values, nan=_FILL).astype(dtype)
            options = {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True}
            variable = file.create_variable(name, dims, data=counts, fillvalue=_FILL, **options)
            variable.attrs["units"] = np.bytes_(units)
            if scale:
                variable.attrs["scale_factor"] = np.float32(scale)

        put(f"{BINS}/nadir_view_time", (_Y,), seconds, f"seconds since {day}", "f8")
        put(f"{PLACE}/latitude", (_Y, _X), pixels.lat, "degrees_north")
        put(f"{PLACE}/longitude", (_Y, _X), pixels.lon, "degrees_east")
        put(f"{PLACE}/height", (_Y, _X), pixels.altitude, "m", "i2")
        for name, values in angles.items():
            put(f"{PLACE}/{name}", (_Y, _X, _V), values, "degrees", "i2", 0.01)
        put(f"{BANDS}/sensor_view_angle", (_V,), bands["angle"], "degrees")
        for kind, dim in (("intensity", _B), ("polarization", _P)):
            put(f"{BANDS}/{kind}_wavelength", (_V, dim), bands[kind], "nm")
            put(f"{BANDS}/{kind}_f0", (_V, dim), _solar_flux(bands[kind]), "W m-2 um-1")
        for name, values in radiances.items():
            kind, dim = ("intensity", _B) if name == "i" else ("polarization", _P)
            radiance = values * _solar_flux(bands[kind]) / np.float32(np.pi * distance**2)
            put(f"{DATA}/{name}", (_Y, _X, _V, dim), radiance, "W m-2 sr-1 um-1")
        intensity = radiances.get("i_polsample", radiances["i"])
        put(f"{DATA}/dolp", (_Y, _X, _V, _P), np.hypot(radiances["q"], radiances["u"]) / intensity, "1")


_Layout = tuple[dict[str, NDArray[Any]], list[NDArray[Any]], dict[str, NDArray[Any]]]


def _single_views(pixels: Observations) -> _Layout:
    """HARP2: each view of each band is a view of the file."""
    band, view = np.nonzero(np.isfinite(pixels.i).any(0))
    wavelength = np.array(pixels.instrument.wavelengths_nm)[band, None]
    angle = 57 - 114 * view / np.maximum(np.bincount(band)[band] - 1, view.clip(1))
    bands = {"angle": angle, "intensity": wavelength, "polarization": wavelength}
    angles = [values[:, band, view] for values in (pixels.sza, pixels.vza, pixels.raa)]
    return bands, angles, {name: getattr(pixels, name)[:, band, view, None] for name in "iqu"}


def _spectra(pixels: Observations) -> _Layout:
    """SPEXone: the bands share their angles, and spectra run through them in straight lines."""
    bands = np.array(pixels.instrument.wavelengths_nm)
    views = pixels.i.shape[2]
    samples = np.linspace(385, 770, 50)
    nearest = np.abs(samples - bands[:, None]).argmin(1)
    samples = np.union1d(np.delete(samples, nearest), bands)
    fine = np.arange(380.0, 780.0)

    def spectrum(values: NDArray[Any], wavelengths: NDArray[Any]) -> NDArray[Any]:
        place = np.interp(wavelengths, bands, np.arange(len(bands)))
        below, above = (values[:, index.astype(np.intp)] for index in (np.floor(place), np.ceil(place)))
        return (below + (above - below) * (place % 1).astype(np.float32)[:, None]).transpose(0, 2, 1)

    radiances = {"i": spectrum(pixels.i, fine), "i_polsample": spectrum(pixels.i, samples)}
    radiances |= {name: spectrum(getattr(pixels, name), samples) for name in "qu"}
    first = np.isfinite(pixels.i).argmax(1)[:, None]
    angles = [np.take_along_axis(values, first, 1)[:, 0] for values in (pixels.sza, pixels.vza, pixels.raa)]
    layout = {"intensity": np.tile(fine, (views, 1)), "polarization": np.tile(samples, (views, 1))}
    return {"angle": np.linspace(50, -50, views), **layout}, angles, radiances
