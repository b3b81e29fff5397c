"""A user's fields at our pixels, whether they come on grids or already by pixel."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32, Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.geo.regrid import Layer
from aerocomp_cloud.inversion.state.prior_maps import steps_at
from aerocomp_cloud.readers.gridded.fields import Field
from aerocomp_cloud.readers.gridded.stored import BlockCache
from aerocomp_cloud.readers.gridded.units import Quantity, conversion
from aerocomp_cloud.store.tables.datasets import decoded, to_times

Places = Mapping[str, NDArray[Any]]
"""The ``time``, ``lat`` and ``lon`` of some pixels."""


class Sampler:
    """Takes the cell and the step that hold each pixel. It keeps the maps that it last read."""

    def __init__(self, fields: Mapping[str, Field]) -> None:
        self.fields, self._maps = fields, BlockCache()

    def at(self, places: Places) -> dict[str, Float64]:
        """NaN where a field has no value."""
        return {name: self._one(name, places) for name in self.fields}

    def at_results(self, results: xr.Dataset) -> dict[str, Float64]:
        """As `at`, but a field that meets no pixel is refused."""
        results = decoded(results, "results", ("time", "lat", "lon"))
        places = {key: np.atleast_1d(results[key].values) for key in ("lat", "lon")}
        found = self.at(places | {"time": to_times(results, "results")})
        for name, field in self.fields.items():
            if np.isnan(found[name]).all():
                raise InputError(
                    f"{field.layers[0].file}: {field.origin} ({field.span}) has no value at the place and "
                    "time of any pixel"
                )
        return found

    def _one(self, name: str, places: Places) -> Float64:
        field, found = self.fields[name], np.full(len(places["lat"]), np.nan)
        steps = steps_at(field.periods.astype("datetime64[s]"), places["time"], field.years is not None)
        for step in np.unique(steps[steps >= 0]).tolist():
            layer, rows = field.layers[step], np.flatnonzero(steps == step)
            values = self._maps.get((name, step), partial(_flat, layer))
            cell = layer.cells.locate(places["lat"][rows], places["lon"][rows])
            found[rows] = np.where(cell >= 0, values[cell], np.nan)
        return found


def _flat(layer: Layer) -> Float32:
    return layer.read().astype(np.float32).ravel()


def by_pixel(given: xr.DataArray, count: int, wanted: Quantity, label: str) -> Float64:
    """A value for each pixel, from one or from all, in the ``wanted`` units. NaN is a gap."""
    if given.dims not in ((), ("pixel",)) or given.sizes.get("pixel", count) != count:
        raise InputError(
            f"{label} has the dimensions {dict(given.sizes)}, where one value or {count} along 'pixel' "
            "are needed"
        )
    if given.dtype.kind not in "iuf":
        raise InputError(f"{label} holds {given.dtype}, not numbers")
    try:
        values = np.full(count, conversion(given.attrs.get("units"), wanted, np.zeros(1))[0]) * given.values
    except ValueError as error:
        raise InputError(f"{label} {error}") from None
    low, high = wanted.valid
    if (wrong := (values < low) | (values > high)).any():
        unit = "" if wanted.units == "1" else f" {wanted.units}"
        raise InputError(
            f"{label} must lie between {low:g} and {high:g}{unit}, but is {values[wrong.argmax()]:g} "
            f"in pixel {wrong.argmax()}"
        )
    return values
