"""The observation operator: a model's masses as our retrieval would have seen them."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.evaluation.models.ours import HOW_TO_MAKE, Request
from aerocomp_cloud.evaluation.pixels import beside, needed_of, open_pixels
from aerocomp_cloud.inversion.products.averaging import KERNEL, PULL, SPECIES, apply_kernel
from aerocomp_cloud.readers.gridded.fields import Field, Grids
from aerocomp_cloud.readers.gridded.files import Source
from aerocomp_cloud.readers.gridded.masses import (
    MODEL_MASSES,
    NITRATE,
    mass_fields,
    masses_by_pixel,
    our_species,
)
from aerocomp_cloud.readers.gridded.sampling import Sampler

KERNEL_INPUTS = (KERNEL, PULL, *SPECIES)
_OURS = {"mass_sulfate": "mass_fnas"}


def as_retrieved(
    results: xr.Dataset | Location,
    model: Source | Iterable[Source],
    *,
    variables: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """What we would have retrieved, were a model's masses true: each pixel's averaging kernel and prior.

    Parameters
    ----------
    results
        What `invert` returns, an ``l2.zarr`` or a run's folder.
    model
        A Dataset of ``mass_bc``, ``mass_organic``, ``mass_sulfate``, ``mass_nitrate``, ``mass_dust`` and
        ``mass_sea_salt`` by ``pixel``, row for row, or anything that `compare` takes. Masses are dry, and
        in kg m-2 unless they have ``units``. Only nitrate may be absent.
    variables
        For grids, maps a mass to a variable or a formula, as in `compare`.

    Returns
    -------
    xarray.Dataset
        ``mass_bc``, ``mass_organic``, ``mass_fnas`` (sulfate and nitrate), ``mass_dust`` and
        ``mass_sea_salt`` in kg m-2, and ``quality``, row for row. NaN where either side has a gap.

    Raises
    ------
    InputError
        If a mass is absent or impossible, the model meets no pixel, or the results have no kernels.

    Examples
    --------
    >>> results = xr.open_zarr("demo/l2.zarr")
    >>> model = results[["mass_bc", "mass_organic", "mass_fnas", "mass_dust", "mass_sea_salt"]]
    >>> ac.as_retrieved(results, model.assign(mass_bc=2 * model.mass_bc)).mass_bc.dims
    ('pixel',)
    """
    with open_pixels(results) as pixels:
        kernel, pull = needed_of(pixels, (KERNEL, PULL))
        names = [name for name in SPECIES if name in pixels]
        if kernel.shape[1:] != (len(names), len(names)):
            raise InputError(f"results: must keep all of {KERNEL}, and the masses of all its species")
        if isinstance(model, xr.Dataset) and ("pixel" in model.dims or not model.dims):
            true = masses_by_pixel(model, len(kernel), "model")
        else:
            with Grids(model) as grids:
                true = our_species(Sampler(mass_fields(grids, variables)).at_results(pixels))
            grids.log_notes()
        retrieved = np.column_stack(needed_of(pixels, names))
        seen = apply_kernel(retrieved, kernel, pull, np.column_stack([true[name] for name in names]))
        columns = {name: (seen[:, at], dict(pixels[name].attrs)) for at, name in enumerate(names)}
        return beside(pixels, columns, "A model's masses, as they would have been retrieved")


def kernel_sampler(request: Request, ours: Collection[str], compared: Mapping[str, Field]) -> Sampler | None:
    """Of all the model's masses, if a comparison puts any through the kernels. Its notes say which."""
    grids, species = request.model, [name for name in SPECIES if name in ours]
    masses = (name for name in compared if name in MODEL_MASSES and _OURS.get(name, name) in species)
    affected = ", ".join(masses)
    if not request.kernels or request.against_a_run or not affected:
        return None
    if KERNEL not in ours:
        grids.note(f"the run has no averaging kernels, so its masses include their prior. {HOW_TO_MAKE}")
        return None
    fields = {}
    for name in MODEL_MASSES:
        try:
            if field := compared.get(name) or grids.find(name, request.variables.get(name)):
                fields[name] = field
        except InputError as error:
            if name in request.variables:
                raise
            grids.note(f"{name} is left out of the averaging kernels: {error}")
    grids.note(f"the model's {affected} went through our averaging kernels; --no-kernels omits that")
    if lacking := [name for name in MODEL_MASSES if name not in (*fields, NITRATE)]:
        grids.note(f"the kernels take our own values for the model's {', '.join(lacking)}")
    return Sampler(fields)


def kernel_changes(model: Sampler, pixels: Mapping[str, NDArray[Any]]) -> dict[str, Float64]:
    """What the kernels add to each of the model's masses. Where it lacks one, ours stands for it."""
    given, species = model.at(pixels), [name for name in SPECIES if name in pixels]
    true = our_species(given)
    retrieved = np.column_stack([pixels[name] for name in species]).astype(np.float64)
    known = np.column_stack([true.get(name, pixels[name]) for name in species])
    seen = apply_kernel(retrieved, pixels[KERNEL], pixels[PULL], np.where(np.isnan(known), retrieved, known))
    return {
        name: np.nan_to_num(seen[:, species.index(own)] - values)
        for name, values in given.items()
        if (own := _OURS.get(name, name)) in species
    }
