"""Observations in L1's layout: a Dataset in memory, or one that xarray or ``export`` saved.

They are clean already. A second correction for gases would spoil them, so the recipe only selects from them.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import filesystem, open_file, read_bytes, redact
from aerocomp_cloud.common.observations import OPTIONAL_FIELDS, PIXEL_FIELDS, VIEW_FIELDS, Instrument
from aerocomp_cloud.common.text import read_table
from aerocomp_cloud.readers.satellite.instruments import MAX_BANDS, MAX_VIEWS, configured, from_bands
from aerocomp_cloud.readers.satellite.model import (
    Granule,
    Measurements,
    Reader,
    Reading,
    block_pixels,
    digest,
)
from aerocomp_cloud.readers.satellite.settings import IngestSettings
from aerocomp_cloud.store.commit.metadata import SPARE_ROOT
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.opening import zarr_store

if TYPE_CHECKING:
    import xarray as xr

MAX_CSV_BYTES = 2**28
_MOST_CSV_VALUES = 2**26
_WIDE_COLUMN = re.compile(r"(sza|vza|raa|i|q|u)_(\d+(?:\.\d+)?)_(\d+)")
_VERSION_KEYS = ("size", "mtime", "ETag", "etag", "generation", "created")


class SavedReader(Reader):
    formats = ("l1-netcdf", "l1-csv", "l1-zarr", "l1-dataset")
    swath = False
    prepared = True

    def describe(self, url: str, head: bytes, settings: IngestSettings) -> Granule | None:
        from aerocomp_cloud.readers.satellite.formats.hdf5 import SIGNATURE, open_hdf5

        if head.startswith(SIGNATURE):
            with open_hdf5(url) as file:
                is_ours, identity = "wavelength" in file.root and "view" in file.root, file.identity
            return _granule("l1-netcdf", url, identity) if is_ours else None
        if head.startswith(b"CDF"):
            is_ours = b"wavelength" in head and b"\x04view" in head
            return _granule("l1-netcdf", url, digest(head)) if is_ours else None
        text = head.replace(b"\0", b"").lower()
        is_wide = re.search(rb"\b[sv]za_[\d.]+_\d", text)
        is_long = all(re.search(word, text) for word in (rb"\bpixel\b", b"wavelength", b"view", b"sza"))
        if is_wide or (is_long and not re.search(rb"\b(rho|i)[_ ]?\d{3}", text)):
            return _granule("l1-csv", url, digest(read_bytes(url, MAX_CSV_BYTES)))
        return None

    def read(self, granule: Granule, reading: Reading) -> Iterator[Measurements]:
        from aerocomp_cloud.store.tables.datasets import to_observations

        with _opened(granule.format, granule.urls[0], granule.details.get("dataset")) as data:
            instrument = _instrument(data, granule.name)
            if "instrument_description" not in data.attrs:
                reading.note("it does not describe its instrument, so PARASOL's noise is assumed")
            # At least a whole chunk, which would otherwise be decoded once for every block.
            chunk = data["q"].encoding.get("preferred_chunks", {}).get("pixel", 1)
            step = max(block_pixels(len(instrument.wavelengths_nm), data.sizes.get("view", 1)), chunk)
            for first in range(0, granule.pixels, step):
                part = data.isel(pixel=slice(first, first + step), missing_dims="ignore")
                yield Measurements(to_observations(part, instrument, granule.name, first))


def is_saved_store(store: Folder) -> bool:
    """Whether a Zarr store holds observations without the coverage table, which xarray does not copy."""
    if store.read("coverage/zarr.json") is not None or store.read(SPARE_ROOT) is not None:
        return False
    return any(store.read(f"{name}/{key}") for name in ("i", "sza") for key in ("zarr.json", ".zarray"))


def describe_store(store: Folder, settings: IngestSettings) -> Granule:
    fs, path = filesystem(store.url)
    objects = sorted(fs.find(path, detail=True).items())
    identity = fingerprint([(name, [info.get(key) for key in _VERSION_KEYS]) for name, info in objects])
    return _with_bands(_granule("l1-zarr", store.url, identity), settings)


def describe_dataset(data: "xr.Dataset", settings: IngestSettings) -> Granule:
    """It is checked and copied here, and named after its content, so that a run of it can resume."""
    from aerocomp_cloud.store.tables.datasets import from_observations, to_observations

    pixels = to_observations(data, _instrument(data, "the Dataset"), "the Dataset")
    copy = from_observations(pixels)
    copy.attrs = {
        key: data.attrs[key] for key in ("instrument_description", "simulated") if key in data.attrs
    }
    content = (getattr(pixels, name).tobytes() for name in (*PIXEL_FIELDS, *VIEW_FIELDS))
    identity = digest(repr(pixels.instrument).encode(), *content)
    return _with_bands(_granule("l1-dataset", f"Dataset {identity[:8]}", identity, copy), settings)


def _with_bands(granule: Granule, settings: IngestSettings) -> Granule:
    return replace(granule, instrument=configured(granule.instrument, settings))


def _instrument(data: "xr.Dataset", name: str) -> Instrument:
    from aerocomp_cloud.store.tables.datasets import instrument_of

    instrument = instrument_of(data, name, from_bands)
    if len(instrument.wavelengths_nm) > MAX_BANDS or data.sizes.get("view", 1) > MAX_VIEWS:
        raise InputError(f"{name}: has more than {MAX_BANDS} bands or {MAX_VIEWS} views")
    return instrument


def _granule(kind: str, url: str, identity: str, held: "xr.Dataset | None" = None) -> Granule:
    from aerocomp_cloud.store.tables.datasets import to_times

    name = redact(url)
    with _opened(kind, url, held) as data:
        time = to_times(data, name)
        if not len(time):
            raise InputError(f"{name}: holds no pixel")
        details = {"simulated": data.attrs.get("simulated"), "dataset": held}
        details = {key: value for key, value in details.items() if value is not None}
        return Granule(
            kind, (url,), identity, _instrument(data, name), time.min(), time.max(), len(time), details
        )


@contextmanager
def _opened(kind: str, url: str, held: "xr.Dataset | None") -> Iterator["xr.Dataset"]:
    import xarray as xr

    if held is not None:
        yield held
    elif kind == "l1-csv":
        yield _from_csv(url)
    elif kind == "l1-zarr":
        yield xr.open_zarr(zarr_store(Folder(url)), chunks=None, consolidated=False)
    else:
        with open_file(url, random_access=True) as stream, xr.open_dataset(stream, cache=False) as data:  # type: ignore[arg-type]
            yield data


def _from_csv(url: str) -> "xr.Dataset":
    """``export`` writes a row for each pixel; xarray's ``to_dataframe`` one for each band and view too."""
    import xarray as xr

    table = read_table(url, ["lat", "lon"], limit=MAX_CSV_BYTES)
    cells: list[tuple[str, Any, Any, Any]]
    if wide := [match for key in table.cells if (match := _WIDE_COLUMN.fullmatch(key))]:
        first = pixel = np.arange(len(table))
        cells = [(match[1], float(match[2]), int(match[3]), match[0]) for match in wide]
    else:
        label, band, view = (table.numbers(key, required=True) for key in ("pixel", "wavelength", "view"))
        _, first, pixel = np.unique(label, return_index=True, return_inverse=True)
        cells = [(name, band, view, name) for name in VIEW_FIELDS]
    bands, views = (np.unique([cell[axis] for cell in cells]) for axis in (1, 2))
    shape = (len(first), len(bands), len(views))
    if np.prod(shape, dtype=float) > _MOST_CSV_VALUES:
        raise InputError(f"{table.name}: {shape} pixels, bands and views are too many for a CSV")
    data = {name: np.full(shape, np.nan, np.float32) for name in {cell[0] for cell in cells}}
    for name, band, view, column in cells:
        data[name][pixel, bands.searchsorted(band), views.searchsorted(view)] = table.numbers(column)
    given = [name for name in PIXEL_FIELDS if name not in OPTIONAL_FIELDS or table.find(name)]
    return xr.Dataset(
        {name: (("pixel", "wavelength", "view"), values) for name, values in data.items()}
        | {name: ("pixel", table.numbers(name)[first]) for name in given if name != "time"},
        {"time": ("pixel", table.times("time")[first]), "wavelength": bands},
    )
