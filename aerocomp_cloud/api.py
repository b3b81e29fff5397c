"""The retrieval on Datasets in memory: the code of a run, without its stores or its cluster."""

import json
import logging
from collections.abc import Sequence
from functools import lru_cache
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.common.observations import Instrument, Observations
from aerocomp_cloud.geo.extent import inside
from aerocomp_cloud.geo.sectors import find_places, place_codes
from aerocomp_cloud.inversion.products.variables import state_names
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.inversion.state.prior_maps import PriorMap, count_gaps, note_gaps
from aerocomp_cloud.readers.satellite.inputs import Inputs, ingest_in_memory, sort_inputs
from aerocomp_cloud.readers.satellite.instruments import from_bands
from aerocomp_cloud.recipe.inheritance import INGEST_SECTIONS, inherit
from aerocomp_cloud.recipe.model import Recipe, RecipeLike, load_recipe
from aerocomp_cloud.store.commit.metadata import store_attrs
from aerocomp_cloud.store.opening import zarr_store
from aerocomp_cloud.store.tables import datasets
from aerocomp_cloud.store.tables.l1 import pack, unpack
from aerocomp_cloud.store.tables.l2 import L2, TITLE, result_schema
from aerocomp_cloud.store.tables.table import expand_runs
from aerocomp_cloud.tiling.pixels import originals, starting_states
from aerocomp_cloud.tiling.sweep import solve_in_tiles

_UNITS = {"long_name": "unit of the unknown"}
_MATRICES = {
    "covariance": "posterior covariance of the aerosol's unknowns, in the product of their units",
    "averaging_kernel": "change of the retrieved aerosol_unknown with the true other_unknown",
}
_MODELLED, _FROM_VALUES = "Modelled radiances", "by aerocomp's own forward model"
_log = logging.getLogger(__name__)


def open_observations(inputs: Inputs, recipe: RecipeLike = None) -> xr.Dataset:
    """Read observations into memory, screened, corrected and rounded as ingest does it.

    Parameters
    ----------
    inputs
        Anything that `run` takes: files, folders, globs, URLs, Datasets or an ``l1.zarr``. One that cannot be
        used is logged and left out.
    recipe
        A YAML file, a mapping or a `Recipe`. Its ``region``, ``period`` and ``ingest`` apply.

    Returns
    -------
    xarray.Dataset
        In L1's layout: ``i``, ``q`` and ``u`` as pi L / E0, and ``sza``, ``vza`` and ``raa`` in degrees, by
        pixel, wavelength (nm) and view. A pixel that several granules hold is there once.

    Raises
    ------
    InputError
        If the recipe is wrong, or no usable pixel is left.

    Examples
    --------
    >>> observations = ac.open_observations("demo/simulated/granules", {"period": "2008-02"})
    >>> observations.i.dims
    ('pixel', 'wavelength', 'view')
    """
    settings = load_recipe(recipe)
    granules, l1 = sort_inputs(inputs, settings.ingest)
    region, span = settings.region, settings.period.span
    if l1 is None:
        pixels, source, entries = ingest_in_memory(granules, settings.ingest, region, span)
        simulated = next((entry["simulated"] for entry in entries if entry.get("simulated")), None)
    else:
        settings = inherit(settings, l1, INGEST_SECTIONS, free=("region", "period"))
        near = l1.pieces_near(region, span)
        counts, simulated = l1.pieces["count"][near], l1.attrs.get("simulated")
        pixels = unpack(l1.records(expand_runs(l1.starts[near], counts)), l1.instrument)
        wanted = inside(pixels.lat, pixels.lon, pixels.time, region, span)
        if not wanted.any():
            raise InputError(f"{l1.store}: has no pixel in the recipe's region and period")
        pixels, source = pixels.take(wanted), np.repeat(l1.pieces["source"][near], counts)[wanted]
    pixels = pixels.take(originals(pixels, source) == np.arange(len(pixels)))
    title = f"Clean observations of {pixels.instrument.name}"
    return datasets.from_observations(pixels, _attrs(title, settings.record(), simulated))


def invert(
    observations: xr.Dataset,
    recipe: RecipeLike = None,
    *,
    start: xr.Dataset | Location | None = None,
    diagnostics: bool = False,
) -> xr.Dataset:
    """Retrieve aerosol and surface, in this process, with the tiles and the numbers of `run`.

    Parameters
    ----------
    observations
        In L1's layout. They are rounded to its steps, and every row is inverted.
    recipe
        A YAML file, a mapping or a `Recipe`. Its ``region``, ``period`` and ``ingest`` belong to
        `open_observations`.
    start
        Earlier results, or the path of an ``l2.zarr``. Pixels that it holds, by time and place, start from
        its state.
    diagnostics
        Add the fitted ``i``, ``q`` and ``u``, and the ``covariance`` and ``averaging_kernel`` of the
        aerosol's unknowns in their own units, by (pixel, aerosol_unknown, other_unknown). The kernel is the
        change of the retrieved ``aerosol_unknown`` with the true ``other_unknown``.

    Returns
    -------
    xarray.Dataset
        In L2's layout, row for row, with rising wavelengths (nm). Volumes are in mm3 m-2 and masses in kg
        m-2; every variable has its ``units``.

    Raises
    ------
    InputError
        For a bad recipe or file of priors, or for a variable that is absent or impossible.

    Examples
    --------
    >>> observations = ac.open_observations("demo/l1.zarr").isel(pixel=[0, 1])
    >>> results = ac.invert(observations, diagnostics=True)
    >>> results.aod.dims, results.mass_bc.units
    (('pixel', 'wavelength'), 'kg m-2')
    """
    settings, given = load_recipe(recipe), _pixels(observations)
    instrument, maps = given.instrument, dict[str, PriorMap]()
    settings.check_bands(instrument)
    if settings.inversion.prior_files():
        from aerocomp_cloud.readers.ancillary.priors import read_prior_maps  # Its libraries are slow to load.

        settings, maps = read_prior_maps(settings)
    pixels = unpack(pack(given), instrument)
    earlier = None if start is None else _start(start, pixels, state_names(settings, instrument))
    solver = settings.retrieval_settings().model_dump_json()
    retrieval = _retrieval(solver, instrument)
    if maps:
        retrieval = retrieval.with_priors(maps)
        note_gaps(settings, count_gaps(maps, pixels))
    solved = solve_in_tiles(retrieval, pixels, settings.tiling, start=earlier, diagnostics=diagnostics)
    attrs = _attrs(TITLE, _record(settings, observations), observations.attrs.get("simulated"))
    results = datasets.from_results(result_schema(solver, instrument), pixels, solved.variables, attrs)
    if diagnostics:
        results.update(_modelled(retrieval, pixels, results["state"].values.astype(np.float64), {}))
        dims, names = ("aerosol_unknown", "other_unknown"), retrieval.aerosol_names
        units = dict(zip(state_names(settings, instrument), _units(retrieval), strict=True))
        results.coords.update({dim: (dim, names, {"long_name": "unknown of the aerosol"}) for dim in dims})
        results.coords["aerosol_unknown_units"] = (dims[0], [units[name] for name in names], _UNITS)
        for name, text in _MATRICES.items():
            results[name] = (("pixel", *dims), solved.variables[name], {"long_name": text})
    return _labelled_like(results, observations)


def radiances(
    results: xr.Dataset, observations: xr.Dataset, *, jacobians: bool = False, recipe: RecipeLike = None
) -> xr.Dataset:
    """The forward model: I, Q and U of the results' state, at the observations' angles.

    Parameters
    ----------
    results
        From `invert`, or an opened ``l2.zarr``. Only their ``state``, their pixels' times and places, and
        their recipe are read. Or, in place of results, physical values for all pixels or row for row: the
        masses that `as_retrieved` takes, ``surface_isotropic`` over land, and in its own unit any unknown
        that is no volume or share, such as ``relative_humidity``, ``layer_height`` or ``wind_speed``.
    observations
        In L1's layout, with any of the results' bands. Pixels are paired by time and place; pixels from
        elsewhere are paired row for row.
    jacobians
        Add ``i_jacobian``, ``q_jacobian`` and ``u_jacobian``: derivatives along ``unknown`` by each unknown
        in its own unit, which ``unknown_units`` gives.
    recipe
        For physical values: the particles, surface models and solver, and the priors of what is not named.

    Returns
    -------
    xarray.Dataset
        ``i``, ``q`` and ``u`` (pixel, wavelength, view) as pi L / E0, in the order of the observations, and
        NaN where those have no value or the pixel has no result.

    Raises
    ------
    InputError
        If a variable is absent or impossible, or the pixels cannot be paired.

    Examples
    --------
    >>> observations = ac.open_observations("demo/l1.zarr").isel(pixel=[0, 1])
    >>> fitted = ac.radiances(xr.open_zarr("demo/l2.zarr"), observations, jacobians=True)
    >>> bool(abs(fitted.i / observations.i - 1).mean() < 0.05)
    True
    >>> fitted.i_jacobian.sel(unknown="volume_fine", wavelength=670).dims
    ('pixel', 'view')
    """
    pixels = _pixels(observations)
    if _is_physical(results):
        from aerocomp_cloud.readers.gridded.physical import state_of_dataset  # It is slow to load.

        loaded = load_recipe(recipe)
        retrieval = _retrieval(loaded.retrieval_settings().model_dump_json(), pixels.instrument)
        state = state_of_dataset(retrieval.space, results, pixels, "results")[:, retrieval.space.used]
        names = state_names(loaded, pixels.instrument)
        attrs = _attrs(_MODELLED, loaded.record(), _FROM_VALUES)
    else:
        if recipe is not None:
            raise InputError("results with a 'state' bring their own recipe")
        places = datasets.to_places(results, "results")
        settings = recorded_settings(results.attrs)
        names = state_names(settings, pixels.instrument)
        state = datasets.to_states(results, names, "results")[_paired(pixels, places)]
        retrieval = _retrieval(settings.model_dump_json(), pixels.instrument)
        attrs = _attrs(_MODELLED, json.loads(results.attrs["recipe"]), results.attrs.get("simulated"))
    found = _modelled(retrieval, pixels, state, attrs)
    if jacobians:
        slopes = retrieval.jacobians(pixels, state)
        found.coords["unknown"] = ("unknown", names, {"long_name": "element of the state vector"})
        found.coords["unknown_units"] = ("unknown", _units(retrieval), _UNITS)
        for place, name in enumerate("iqu"):
            about = {"long_name": f"derivative of {name.upper()} by each unknown, per unknown_units"}
            found[f"{name}_jacobian"] = (*datasets.VIEW_DIMS, "unknown"), slopes[..., place, :], about
    bands = np.atleast_1d(observations["wavelength"].values).astype(float)
    return _labelled_like(found, observations).sel(wavelength=bands)


def _is_physical(given: xr.Dataset) -> bool:
    """Results that have only lost their state are not taken for physical values."""
    if not isinstance(given, xr.Dataset) or "state" in given:
        return False
    return "mass_sulfate" in given or (
        "recipe" not in given.attrs and any(str(name).startswith("mass_") for name in given)
    )


def recorded_settings(attrs: dict[str, Any]) -> RetrievalSettings:
    """The settings of the retrieval that made some results."""
    try:
        return RetrievalSettings.recorded(json.loads(attrs["recipe"]))
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"results: the attribute 'recipe' is absent or damaged ({error})") from None


@lru_cache(maxsize=2)
def _retrieval(settings: str, instrument: Instrument) -> Any:
    from aerocomp_cloud.inversion.retrieval import Retrieval  # Loading the kernels takes seconds.

    return Retrieval(RetrievalSettings.model_validate_json(settings), instrument)


def _pixels(observations: xr.Dataset) -> Observations:
    def guess(wavelengths: Sequence[float], polarised: Sequence[bool]) -> Instrument:
        _log.warning("The observations have no 'instrument_description', so PARASOL's noise is assumed.")
        return from_bands(wavelengths, polarised)

    instrument = datasets.instrument_of(observations, "observations", guess)
    pixels = datasets.to_observations(observations, instrument, "observations")
    if not pixels.i.size:
        raise InputError("observations: hold no pixel, or no view")
    return pixels


def _paired(pixels: Observations, places: np.ndarray) -> np.ndarray:
    """For each pixel, its row among the results."""
    own = place_codes(pixels.time, pixels.lat, pixels.lon)
    rows = find_places(own, places)
    if len(own) == len(places) and ((own == places) | (rows < 0)).all():
        return np.arange(len(own))
    if (rows < 0).any():
        raise InputError(
            f"results: lack {(rows < 0).sum()} of the observations' {len(own)} pixels, by 'time', 'lat' and "
            f"'lon' (the first is pixel {rows.argmin()}); select the same pixels of both"
        )
    return rows


def _modelled(retrieval: Any, pixels: Observations, state: np.ndarray, attrs: dict[str, Any]) -> xr.Dataset:
    found = datasets.from_observations(pixels, attrs)[["i", "q", "u"]]
    for name, values in zip("iqu", retrieval.model(pixels, state), strict=True):
        found[name] = found[name].copy(data=values)
        found[name].attrs["long_name"] = f"modelled {found[name].long_name}"
    return found


def _start(start: xr.Dataset | Location, pixels: Observations, unknowns: list[str]) -> Float32:
    if isinstance(start, str | PathLike):
        stored = xr.open_zarr(zarr_store(L2(start, quiet=True).store), chunks=None)
        return _start(stored, pixels, unknowns)
    places = datasets.to_places(start, "start")
    found = starting_states(pixels, places, datasets.to_states(start, unknowns, "start", partial=True))
    if np.isnan(found).all():
        _log.warning("The start holds none of these pixels, so all start cold.")
    return found


def _record(recipe: Recipe, observations: xr.Dataset) -> dict[str, Any]:
    """The recipe, with the sections that made the observations."""
    record, made_with = recipe.record(), json.loads(observations.attrs.get("recipe", "{}"))
    for section in INGEST_SECTIONS:
        if section in recipe.model_fields_set and made_with.get(section) != record[section]:
            _log.warning("invert does not apply the recipe's '%s'; open_observations does.", section)
    return record | {key: made_with.get(key, Recipe().record()[key]) for key in INGEST_SECTIONS}


def _attrs(title: str, recipe: dict[str, Any], simulated: str | None) -> dict[str, Any]:
    """A store's attributes, less those that would pass a Dataset for a store once it is saved."""
    attrs = store_attrs("", title, recipe, "") | {"simulated": simulated, "status": None}
    return {key: value for key, value in attrs.items() if value}


def _units(retrieval: Any) -> list[str]:
    return [one.units for one in retrieval.space.parameters.values() for _ in range(one.count)]


def _labelled_like(data: xr.Dataset, observations: xr.Dataset) -> xr.Dataset:
    """With the labels that the user gave to pixels and views, so that the two Datasets align."""
    dims = [dim for dim in ("pixel", "view") if dim in observations.indexes and dim in data.dims]
    return data.assign_coords({dim: observations[dim].variable for dim in dims})
