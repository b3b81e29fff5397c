"""Write clean observations as granules of any input format."""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aerocomp_cloud.common import files
from aerocomp_cloud.common.arrays import Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.readers.ancillary.landmask import land_fraction
from aerocomp_cloud.readers.satellite.cleaning.gases import Gases
from aerocomp_cloud.readers.satellite.formats.sdata import format_sdata
from aerocomp_cloud.readers.satellite.formats.views_csv import format_csv
from aerocomp_cloud.readers.satellite.model import SIMULATED
from aerocomp_cloud.readers.satellite.settings import GasSettings
from aerocomp_cloud.simulation.writers import pace, parasol

FORMATS = ("parasol-cnes", "parasol-hdf5", "pace-harp2", "pace-spexone", "sdata", "csv")
_CLOUD_REFLECTANCE = 0.7
_CSV_CELLS = 2**21  # Keeps a file far below what its reader takes.
_log = logging.getLogger(__name__)


def write_granules(
    observations: Observations, folder: files.Location, format: str, cloudy: ArrayLike | None = None
) -> list[str]:
    """Write one granule per overpass (SDATA and CSV hold many), and return the files' paths or URLs.

    The built-in gases are put back for every format but SDATA. Pixels marked in ``cloudy`` become bright
    and white, and are flagged where the format has a cloud mask. Every granule is marked as
    simulated. Files of the same name are replaced.
    """
    if format not in FORMATS:
        raise InputError(f"unknown format {format!r}; choose from {', '.join(FORMATS)}")
    if not len(observations):
        raise InputError("there are no pixels to write")
    mask = np.zeros(len(observations), bool) if cloudy is None else np.asarray(cloudy, bool)
    pixels = _under_clouds(observations, mask)
    is_pace = format.startswith("pace")
    if format == "csv" or is_pace:
        transmittance = 1 / Gases(GasSettings()).gain(pixels)
        pixels = replace(pixels, **{name: getattr(pixels, name) * transmittance for name in "iqu"})
    if is_pace and (abs(pixels.land_fraction - land_fraction(pixels.lat, pixels.lon)) > 0.5).any():
        _log.warning(
            "PACE granules hold no land fraction, and these pixels' differs from the built-in mask; "
            "simulate the surface 'earth', or run them with ingest.land_fraction"
        )

    fs, path = files.filesystem(folder)
    fs.makedirs(path, exist_ok=True)
    passes = pixels.overpass if "-" in format else np.zeros(len(pixels))
    # HDF5 needs a local file to write to.
    with tempfile.TemporaryDirectory() as scratch:
        for overpass in np.unique(passes):
            _write(pixels.take(passes == overpass), mask[passes == overpass], format, Path(scratch))
        written = sorted(Path(scratch).iterdir())
        for file in written:
            fs.put_file(str(file), f"{path}/{file.name}")
    return [f"{files.absolute(folder).rstrip('/')}/{file.name}" for file in written]


def _under_clouds(pixels: Observations, cloudy: Mask) -> Observations:
    covered = cloudy[:, None, None]
    white = np.float32(_CLOUD_REFLECTANCE) * np.cos(np.radians(pixels.sza)) + 0 * pixels.i
    return replace(pixels, time=pixels.time.astype("datetime64[s]"), i=np.where(covered, white, pixels.i))


def _write(pixels: Observations, cloudy: Mask, format: str, folder: Path) -> None:
    start = f"{pixels.time.min().item():%Y%m%dT%H%M%S}"
    stem = f"{pixels.instrument.name.lower()}-{start}"
    if format == "sdata":
        (folder / f"{stem}.sdat").write_text(format_sdata(pixels, cloudy, SIMULATED))
    elif format == "csv":
        _write_csv(pixels, folder, stem)
    elif format.startswith("pace"):
        name = f"PACE_{format.removeprefix('pace-').upper()}.{start}.L1C.5km.nc"
        pace.write_pace(str(_unused(folder / name)), pixels, spectral=format == "pace-spexone")
    else:
        _write_parasol(pixels, cloudy, format, folder)


def _write_csv(pixels: Observations, folder: Path, stem: str) -> None:
    # A view takes one row, or up to one for each band where the bands' angles differ.
    rows, columns = format_csv(pixels.take(slice(0, 1))).count("\n"), 11 + 5 * pixels.i.shape[1]
    size = max(_CSV_CELLS // (rows * columns), 1)
    for part, start in enumerate(range(0, len(pixels), size), 1):
        name = f"{stem}-{part:04d}.csv" if len(pixels) > size else f"{stem}.csv"
        (folder / name).write_text(format_csv(pixels.take(slice(start, start + size)), SIMULATED))


def _write_parasol(pixels: Observations, cloudy: Mask, format: str, folder: Path) -> None:
    start = parasol.orbit_start(pixels.time)
    records = parasol.encode(pixels, cloudy, start)
    if format == "parasol-hdf5":
        parasol.write_icare(str(_unused(folder / parasol.icare_name(start))), [records], start)
        return
    product = f"P3L1TBG1{parasol.product_number(start)}"
    with _unused(folder / f"{product}L").open("wb") as leader, (folder / f"{product}D").open("wb") as data:
        parasol.write_cnes_leader(leader, start)
        parasol.write_cnes_data(data, [records], len(records), start)


def _unused(path: Path) -> Path:
    if path.exists():
        raise InputError(f"two overpasses lie within one orbit, and would both be written as {path.name}")
    return path
