"""Retrieved pixels in, and a Dataset with the same rows out."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import xarray as xr

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.evaluation.models.ours import HOW_TO_MAKE
from aerocomp_cloud.store.objects.folder import naming_damage
from aerocomp_cloud.store.opening import zarr_store
from aerocomp_cloud.store.tables.l2 import L2

MAX_PIXELS = 20_000_000


@contextmanager
def open_pixels(results: xr.Dataset | Location) -> Iterator[xr.Dataset]:
    """What `invert` returns, an ``l2.zarr`` or a run's folder."""
    if isinstance(results, xr.Dataset):
        yield _checked(results)
        return
    store = L2(results, quiet=True).store
    with naming_damage(store):
        yield _checked(xr.open_zarr(zarr_store(store), chunks=None))


def _checked(results: xr.Dataset) -> xr.Dataset:
    count = results.sizes.get("pixel", 0)
    if not 0 < count <= MAX_PIXELS:
        raise InputError(
            f"results: have {count:,} pixels along 'pixel', where 1 to {MAX_PIXELS:,} are needed; "
            "take an l2.zarr, or a part of an opened one"
        )
    return results


def needed_of(results: xr.Dataset, names: Sequence[str]) -> list[Float64]:
    if absent := [name for name in names if name not in results]:
        raise InputError(f"results: lack {', '.join(absent)}. {HOW_TO_MAKE}")
    return [results[name].transpose("pixel", ...).values.astype(np.float64) for name in names]


def beside(results: xr.Dataset, columns: Mapping[str, tuple[Float64, dict]], title: str) -> xr.Dataset:
    """New ``columns`` and their attributes, with the results' places, flags and label of simulated data."""
    found = {name: ("pixel", values.astype(np.float32), attrs) for name, (values, attrs) in columns.items()}
    flags = {name: results[name].variable for name in ("quality",) if name in results}
    places = {name: results[name].variable for name in ("pixel", "time", "lat", "lon") if name in results}
    label = {key: results.attrs[key] for key in ("simulated",) if results.attrs.get(key)}
    return xr.Dataset({**found, **flags}, places, {"title": title} | label).load().drop_encoding()
