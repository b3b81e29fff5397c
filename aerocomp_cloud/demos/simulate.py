"""Write a simulated scene as granules, with its truth."""

import hashlib
from collections.abc import Sequence
from typing import Any

import xarray as xr

from aerocomp_cloud import __version__
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.inversion.products.variables import coordinates, declare_variables
from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.pipeline.runtime.ledger import locked
from aerocomp_cloud.readers.gridded.files import Source
from aerocomp_cloud.recipe.model import Recipe, RecipeLike, load_recipe
from aerocomp_cloud.simulation.design import design
from aerocomp_cloud.simulation.scene import Simulated, simulate_scene
from aerocomp_cloud.simulation.writers.granules import FORMATS, write_granules
from aerocomp_cloud.store.layout import refuse_published
from aerocomp_cloud.store.objects.folder import Folder, reaching
from aerocomp_cloud.store.output import write

_DESCRIPTION = "simulation.json"
_Model = Source | Sequence[Source] | None


def simulate(
    recipe: RecipeLike = None,
    *,
    output: Location,
    format: str | None = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    model: Source | Sequence[Source] | None = None,
) -> xr.Dataset:
    """Measure the recipe's ``simulate`` scene with our forward model, and return the truth.

    The instrument is ``simulate.instrument``, at the bands of ``ingest.bands``.

    Parameters
    ----------
    recipe
        A YAML file, a mapping or a `Recipe`. None gives the defaults.
    output
        A folder or URL. It gets the folder ``granules``, and ``truth.csv``.
    format
        Of the granules. By default PARASOL's are ``parasol-cnes``, and any other instrument's ``csv``.
    overrides
        Changes to the recipe, each ``KEY=VALUE``.
    overwrite
        Replace a different simulation in ``output``.
    model
        Anything that `compare` takes. Its masses, and any humidity, ``layer_height`` and wind that it has,
        replace the scene's background and plumes.

    Returns
    -------
    xarray.Dataset
        The truth of each cloud-free pixel, in L2's layout: volumes in mm3 m-2 and masses in kg m-2.

    Raises
    ------
    InputError
        If the recipe is wrong, the format cannot hold the instrument, or ``output`` holds other granules.

    Examples
    --------
    >>> scene = {"size": [2, 2], "overpasses": 2, "cloud_fraction": 0}
    >>> truth = ac.simulate({"simulate": scene}, output="out/scene")
    >>> truth.sizes["pixel"], truth.volume_bc.units
    (8, 'mm3 m-2')
    """
    if format is not None and format not in FORMATS:
        raise InputError(f"unknown format {format!r}; choose from {', '.join(FORMATS)}")
    settings, folder = load_recipe(recipe, overrides), Folder(output)
    with locked(folder):
        return _simulate(settings, folder, format, overwrite, model)


def _simulate(
    settings: Recipe, folder: Folder, format: str | None, overwrite: bool, model: _Model
) -> xr.Dataset:
    described, instrument, format = design(settings, format)
    record = settings.record()
    description: dict[str, Any] = {"format": format} | {
        key: record[key] for key in ("simulate", "aerosol", "surface", "transfer")
    }
    # Keys at their defaults stay out, so that folders written before those keys existed still match.
    if settings.simulate.instrument is None:
        del description["simulate"]["instrument"]
    if "calibration" in settings.model_fields_set:
        description["calibration"] = record["calibration"]
    if instrument.wavelengths_nm != described.polarimeter.bands:
        description["bands"] = list(instrument.wavelengths_nm)
    with reaching(folder):
        refuse_published(folder)
        present = folder.names()
    earlier = (folder.read_json(_DESCRIPTION) if _DESCRIPTION in present else None) or {}
    if present & {"granules", "truth.csv"} and not earlier:
        raise InputError(
            f"{folder}: holds granules or a truth.csv that no simulation made; choose another output"
        )
    retrieval, scene = Retrieval(settings, instrument), None
    if model is not None:  # What it gives identifies it, wherever its files lie.
        scene = simulate_scene(described, retrieval, model)
        description["model"] = hashlib.sha256(scene.observations.i.tobytes()).hexdigest()[:20]
    if earlier and earlier["description"] != description and not overwrite:
        raise InputError(f"{folder}: holds a different simulation; choose another output, or add --overwrite")

    scene = scene or simulate_scene(described, retrieval)
    truth = truth_dataset(scene.clear(), retrieval)
    # Unchanged granules keep their dates, so that a run that has read them can resume.
    done = {"description": description, "code_version": __version__, "complete": True}
    if {key: earlier.get(key) for key in done} != done:
        # Until the record can list the new granules, it lists the files beside them that are the user's.
        granules = folder / "granules"
        held = granules.walk().keys()
        others = held - set(earlier["files"]) if "files" in earlier else set(earlier.get("others", ()))
        folder.write_json(_DESCRIPTION, done | {"complete": False, "others": sorted(others)})
        granules.delete(sorted(held - others))
        write_granules(scene.observations, granules.url, format, scene.cloudy)
        write(truth, (folder / "truth.csv").url)
        folder.write_json(_DESCRIPTION, done | {"files": sorted(granules.walk().keys() - others)})
    return truth


def truth_dataset(scene: Simulated, retrieval: Retrieval) -> xr.Dataset:
    """The truth, laid out like an L2 store."""
    declared, pixels = declare_variables(retrieval.settings), scene.observations
    labels = coordinates(retrieval.settings, retrieval.instrument)
    return xr.Dataset(
        {
            name: (("pixel", *one.dims), scene.truth[name].astype(one.dtype), one.attrs)
            for name, one in declared.items()
            if name in scene.truth
        },
        {name: ("pixel", getattr(pixels, name)) for name in ("time", "lat", "lon", "land_fraction")}
        | {dim: (dim, *labels[dim]) for dim in ("wavelength", "size_bin")},
        {"title": "The truth of a simulated scene", "simulated": "by aerocomp's own forward model"},
    )
