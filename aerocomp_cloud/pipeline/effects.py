"""The direct radiative effect: of pixels in memory, and as a run's cubes."""

from typing import Any

import xarray as xr

from aerocomp_cloud.api import recorded_settings
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.effects.pixels import ready_effects
from aerocomp_cloud.effects.variables import declare_effects
from aerocomp_cloud.inversion.state.parameters import state_names
from aerocomp_cloud.pipeline.driver import Driver
from aerocomp_cloud.pipeline.reduce.effects import HOW_TO_GAIN, EffectsPlan
from aerocomp_cloud.pipeline.reduce.stage import write_cubes
from aerocomp_cloud.pipeline.run import claimed, explained, past_damaged_work
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.pipeline.runtime.ledger import Ledger, locked
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.commit.metadata import read_attrs, read_root
from aerocomp_cloud.store.commit.revision import abandon_drafts
from aerocomp_cloud.store.layout import refuse_published
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.folder import Folder, naming_damage, reaching
from aerocomp_cloud.store.opening import zarr_store
from aerocomp_cloud.store.tables import datasets
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.l3 import cube_name, effects_name

MOST_PIXELS = 2_000_000
_ONLY_TWO_CUBES = {
    "coarse_resolution": None,
    "yearly": False,
    "daily": False,
    "climatology": False,
    "variables": (),
}


def radiative_effect(results: xr.Dataset | Location) -> xr.Dataset:
    """The aerosol's change of the clear-sky shortwave net downward flux, for each retrieved pixel.

    Parameters
    ----------
    results
        What `invert` returns, an ``l2.zarr`` or a run's folder, with at most two million pixels.

    Returns
    -------
    xarray.Dataset
        Row for row, in W m-2, and NaN where the fit failed. ``dre_toa`` and ``dre_surface`` are at the
        overpass. ``dre_toa_daily`` and ``dre_surface_daily`` are means over 24 hours, and come also with
        ``_bc``, ``_organic``, ``_dust`` and ``_sea_salt``, where the recipe has those: all aerosol, less all
        but that species. ``_remainder`` completes their sum. Each has a ``_sigma``, of which ``_systematic``
        does not average out.

    Raises
    ------
    InputError
        If the results are not pixels, are too many, or lack their recipe or a variable.

    Examples
    --------
    >>> effect = ac.radiative_effect("demo")
    >>> effect.dre_surface_daily_bc.units, bool(effect.dre_surface_daily.mean() < 0)
    ('W m-2', True)
    """
    if not isinstance(results, xr.Dataset):
        with reaching(folder := Folder(results)):
            store = L2(folder, quiet=True).store
        with naming_damage(store):
            return radiative_effect(xr.open_zarr(zarr_store(store), chunks=None))
    if "wavelength" not in results.dims or "state" not in results:
        raise InputError("results: must be pixels with their 'state' and all their bands, as `invert` gives")
    if "pixel" not in results.dims:
        return radiative_effect(results.expand_dims("pixel")).isel(pixel=0)
    if results.sizes["pixel"] > MOST_PIXELS:
        raise InputError(f"results: are over {MOST_PIXELS:,} pixels; select fewer, or use 'aerocomp effects'")
    results, settings = results.sortby("wavelength"), recorded_settings(results.attrs)
    bands = tuple(results["wavelength"].values.astype(float).tolist())
    effects = ready_effects(settings.model_dump_json(), bands)
    if absent := [name for name in effects.inputs if name not in results]:
        raise InputError(f"results: lack {', '.join(absent[:3])}, for the sigmas; {HOW_TO_GAIN}")
    pixels = datasets.to_columns(results, ["lat", "lon", "land_fraction", *effects.inputs], "results")
    pixels["time"] = datasets.to_times(results, "results")
    pixels["state"] = datasets.to_states(results, state_names(settings, bands), "results")
    if pixels["state"].shape[1] < results.sizes["unknown"]:
        raise InputError("results: were fitted at more bands than they hold; keep every wavelength")
    declared, found = declare_effects(settings.aerosol), effects.of_pixels(pixels)
    kept = [name for name in ("pixel", "time", "lat", "lon", "quality") if name in results.variables]
    attrs = {
        key: results.attrs[key] for key in ("recipe", "simulated", "instrument") if results.attrs.get(key)
    }
    effect = xr.Dataset(
        {name: ("pixel", values, declared[name].attrs) for name, values in found.items()},
        attrs={"title": "Direct radiative effect of the retrieved aerosol"} | attrs,
    ).assign({name: results[name].variable for name in kept})
    return effect.set_coords(set(kept) - {"quality"}).load().drop_encoding()


def reduce_effects(
    run: Location, *, workers: int | None = None, scheduler: Any = None, progress: bool = False
) -> list[str]:
    """Average a run's `radiative_effect` into cubes. A repeated call resumes, and does only what is left.

    Parameters
    ----------
    run
        A run's folder or URL. Its ``reduce`` settings give the grid and choose the pixels. It gets
        ``effects-seasonal.zarr`` and ``effects-monthly.zarr``, in W m-2, and their maps in its report.
    workers, scheduler, progress
        As for `run`.

    Returns
    -------
    list of str
        The places of the two cubes.

    Raises
    ------
    InputError
        If the run has no finished ``l2.zarr``, or one that lacks a variable.
    RunError
        If work kept failing.

    Examples
    --------
    >>> seasonal, monthly = ac.reduce_effects("demo", workers=1)
    >>> xr.open_zarr(monthly).dre_toa_daily_dust.dims
    ('time', 'lat', 'lon')
    """
    folder, runner = Folder(run), Runner(workers, scheduler, progress)
    with explained(folder), locked(folder):
        with reaching(folder):
            refuse_published(folder)
            driver = Driver(ledger := Ledger(folder), Recipe(), runner, overwrite=False, drop_missing=False)
        driver.prepare(("reduce",), None, keeps=True)
        settings = driver.recipe.reduce.model_copy(update=_ONLY_TWO_CUBES)
        recipe, l2 = driver.recipe.model_copy(update={"reduce": settings}), L2(folder)
        plan, names = EffectsPlan(l2, recipe, folder), [effects_name(one) for one in settings.periods]
        for name in set(names) & folder.names():
            root = read_root(folder / name)
            if not (root.is_ours if root else name in ledger["effects"].get("stores", ())):
                raise InputError(f"{folder}: has an {name} that aerocomp did not write. Move it away.")
        digest = fingerprint("effects", l2.attrs["fingerprint"], recipe.record()["reduce"])
        work = ledger.work("effects")

        def perform() -> None:
            write_cubes(plan, runner, work, digest)

        with claimed(folder, runner), runner:
            ledger.update("effects", stores=names)
            past_damaged_work(perform, folder, runner)
            for name in names:
                abandon_drafts(folder / name)
            work.remove()
            if ledger["effects"].get("report") != digest and _has_cubes(folder):
                from aerocomp_cloud.pipeline.report import write_report

                write_report(folder)
                ledger.update("effects", report=digest)
    return [str(folder / name) for name in names]


def _has_cubes(run: Folder) -> bool:
    return (read_attrs(run / cube_name("seasonal")) or {}).get("status", "partial") != "partial"
