"""The optics of retrieved aerosol at any wavelengths, for pixels or on a cube's grid."""

import json
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from aerocomp_cloud.api import recorded_settings
from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.cubes.filters import FILTER_INPUTS, passes_filters
from aerocomp_cloud.cubes.settings import ReduceSettings
from aerocomp_cloud.geo.cells import Window
from aerocomp_cloud.geo.periods import period_number
from aerocomp_cloud.inversion.products.spectra import EXTINCTION, FORWARD, SCATTERING, Spectra
from aerocomp_cloud.inversion.products.variables import AEROCOM_NM, declare_variables
from aerocomp_cloud.inversion.state.composition import Composition
from aerocomp_cloud.inversion.state.parameters import state_names
from aerocomp_cloud.inversion.state.space import StateSpace
from aerocomp_cloud.optics.index_file import RANGE_NM
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.objects.folder import Folder, naming_damage, reaching
from aerocomp_cloud.store.opening import zarr_store
from aerocomp_cloud.store.tables import datasets
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.l3 import KIND, open_cube

MOST_WAVELENGTHS = 300
MOST_VALUES = 50_000_000
"""Pixels or cells, times wavelengths."""
_BATCH_VALUES = 50_000
_WAVELENGTH = {"units": "nm", "long_name": "wavelength", "standard_name": "radiation_wavelength"}

_log = logging.getLogger(__name__)


def spectral_optics(results: xr.Dataset | Location, wavelengths: ArrayLike) -> xr.Dataset:
    """Optical depth, single-scattering albedo and asymmetry of the retrieved particles, at any wavelengths.

    Parameters
    ----------
    results
        Pixels (what `invert` returns, an ``l2.zarr`` or a run's folder), or the path of a cube. A cube's
        pixels are read from the ``l2.zarr`` beside it, and filtered and averaged as the cube's were.
    wavelengths
        In nm, from 330 to 2500 and within any index table that the recipe gave. A warning says when the
        indices are extrapolated beyond the instrument's bands.

    Returns
    -------
    xarray.Dataset
        ``aod``, ``ssa`` and ``asymmetry`` (all in units of 1), by pixel and wavelength with ``quality``, or
        by wavelength, time, lat and lon. A cell's albedo and asymmetry are those of the mean extinction and
        scattering. Where a pixel's own index leaves the particle tables, it and its cell are NaN.

    Raises
    ------
    InputError
        For a wavelength out of range, or for results that lack their state or recipe.

    Examples
    --------
    >>> optics = ac.spectral_optics("demo/l3-monthly.zarr", [532, 1000])
    >>> optics.asymmetry.dims
    ('wavelength', 'time', 'lat', 'lon')
    """
    wanted = _checked(wavelengths)
    if isinstance(results, xr.Dataset):
        if results.attrs.get("kind") == KIND:
            raise InputError("results: give a cube by its path, so that its run's l2.zarr can be read")
        return _of_pixels(results, wanted)
    folder = Folder(results)
    with reaching(folder):
        kind = (read_attrs(folder) or {}).get("kind")
    with naming_damage(folder):
        if kind == KIND:
            return _of_cube(folder, wanted)
        return _of_pixels(xr.open_zarr(zarr_store(L2(folder, quiet=True).store), chunks=None), wanted)


def _checked(wavelengths: ArrayLike) -> tuple[float, ...]:
    try:
        wanted = list(dict.fromkeys(np.asarray(wavelengths, float).ravel().tolist()))
    except (TypeError, ValueError):
        raise InputError(f"wavelengths must be numbers in nm, not {wavelengths!r:.80}") from None
    if not 0 < len(wanted) <= MOST_WAVELENGTHS:
        raise InputError(f"give from 1 to {MOST_WAVELENGTHS} wavelengths, not {len(wanted)}")
    low, high = RANGE_NM
    for one in wanted:
        if not low <= one <= high:
            raise InputError(f"a wavelength of {one:g} nm is outside {low:g} to {high:g} nm")
    return tuple(sorted(wanted))


class _Optics:
    """Of the states of one recipe, which were fitted at some ``bands``."""

    def __init__(self, attrs: dict[str, Any], bands: ArrayLike, wanted: Sequence[float], size: int) -> None:
        if size * len(wanted) > MOST_VALUES:
            raise InputError(
                f"{size:,} pixels or cells at {len(wanted)} wavelengths are more than {MOST_VALUES:,} "
                "values: take fewer of either, or a cube's coarse copy"
            )
        fitted = tuple(np.atleast_1d(bands).astype(float).tolist())
        self._settings, self._wanted = recorded_settings(attrs), list(wanted)
        self._space, self.names = StateSpace(self._settings, fitted), state_names(self._settings, fitted)
        self._composition = Composition(self._settings.aerosol, tuple(wanted), strict=False)
        self._spectra = Spectra(self._composition, wanted)
        self.batch = _BATCH_VALUES // max(len(wanted), len(fitted))
        low, high = min(*fitted, *AEROCOM_NM), max(*fitted, *AEROCOM_NM)
        if wanted[0] < low or wanted[-1] > high:
            _log.warning("Outside %g to %g nm the optics rest on the assumed indices alone.", low, high)

    def depths(self, state: NDArray[Any]) -> Float64:
        """(pixel, wavelength, 3): extinction, scattering, and scattering times asymmetry."""
        space, known = self._space, np.isfinite(state).all(1)
        whole = np.tile(space.prior, (known.sum(), 1))
        whole[:, space.used] = state[known]
        values = space.values(whole)
        parameters = self._spectra.parameters(space.forward_parameters(whole, values), values)
        found = np.full((len(state), len(self._wanted), 3), np.nan)
        depths = self._spectra.depths(parameters, (EXTINCTION, SCATTERING, FORWARD)).sum(-1)
        found[known] = np.where(self._composition.is_tabulated(values)[..., None], depths, np.nan)
        return found

    def dataset(self, depths: Float64, dims: Sequence[str], source: dict[str, Any]) -> xr.Dataset:
        extinction, scattering, forward = np.moveaxis(depths, -1, 0)
        declared, albedo = declare_variables(self._settings), np.minimum(scattering / extinction, 1)
        found = {"aod": extinction, "ssa": albedo, "asymmetry": forward / scattering}
        return xr.Dataset(
            {name: (dims, one.astype(np.float32), declared[name].attrs) for name, one in found.items()},
            {"wavelength": ("wavelength", self._wanted, _WAVELENGTH)},
            {"title": "Optics of the retrieved aerosol"}
            | {key: source[key] for key in ("recipe", "simulated", "instrument") if source.get(key)},
        )


def _of_pixels(results: xr.Dataset, wanted: Sequence[float]) -> xr.Dataset:
    if "wavelength" not in results.coords or not results.sizes.get("pixel"):
        raise InputError("results: need a wavelength coordinate, and at least one pixel along 'pixel'")
    optics = _Optics(results.attrs, results["wavelength"].values, wanted, results.sizes["pixel"])
    state = datasets.to_states(results, optics.names, "results")
    parts = [optics.depths(some) for some in np.split(state, range(optics.batch, len(state), optics.batch))]
    found = optics.dataset(np.concatenate(parts), ("pixel", "wavelength"), results.attrs)
    places = [name for name in ("pixel", "time", "lat", "lon") if name in results.coords]
    kept = {name: results[name].variable for name in places}
    flags = {"quality": results["quality"].variable} if "quality" in results else {}
    return found.assign(flags).assign_coords(kept).load().drop_encoding()


def _of_cube(folder: Folder, wanted: Sequence[float]) -> xr.Dataset:
    cube, run = open_cube(folder), folder.parent
    source = (read_attrs(run / "l2.zarr") or {}).get("fingerprint")
    if not source or source not in cube.attrs.get("l2_fingerprint", cube.attrs["history"]):
        raise InputError(f"{folder}: its optics need the l2.zarr that it was made from, in the same folder")
    l2, (steps, rows, columns) = L2(run, quiet=True), cube["count"].shape
    bands, period, step = l2.labels["wavelength"], cube.attrs["period"], cube.attrs["resolution"]
    optics = _Optics(cube.attrs, bands, wanted, steps * rows * columns)
    rules = ReduceSettings.model_validate(json.loads(cube.attrs["recipe"])["reduce"])
    south = round((cube.attrs["geospatial_lat_min"] + 90) / step)
    west = round((cube.attrs["geospatial_lon_min"] + 180) / step)
    window = Window(round(180 / step), range(south, south + rows), range(west, west + columns))
    numbers = period_number(cube["time"].values, period)
    sums, weight = np.zeros((steps * rows * columns, len(wanted), 3)), np.zeros(steps * rows * columns)
    for batch in l2.batches(["state", *FILTER_INPUTS], size=optics.batch):
        kept = passes_filters(batch, bands, rules) & np.isfinite(batch["state"]).all(1)
        if kept.any():
            pixel, cell, share = window.overlaps(batch["lat"][kept], batch["lon"][kept])
            time_step = np.searchsorted(numbers, period_number(batch["time"][kept], period))
            cell = cell + window.size * time_step[pixel]
            np.add.at(sums, cell, share[:, None, None] * optics.depths(batch["state"][kept])[pixel])
            np.add.at(weight, cell, share)
    sums /= np.where(cube["count"].values.ravel() >= rules.min_count, weight, np.nan)[:, None, None]
    depths = np.moveaxis(sums.reshape(steps, rows, columns, -1, 3), 3, 0)
    found = optics.dataset(depths, ("wavelength", "time", "lat", "lon"), cube.attrs)
    kept_coords = {name: one for name, one in cube.coords.items() if name != "wavelength"}
    return found.assign_coords(kept_coords).load()
