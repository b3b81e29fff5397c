"""A model's dry column masses, under the names of our species."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.readers.gridded.fields import Field, Grids
from aerocomp_cloud.readers.gridded.sampling import by_pixel
from aerocomp_cloud.readers.gridded.units import MASS

NITRATE = "mass_nitrate"
"""Many models carry none, so it alone may be absent."""
MODEL_MASSES = ("mass_bc", "mass_organic", "mass_sulfate", NITRATE, "mass_dust", "mass_sea_salt")
_ROUNDING = 1e-9  # kg m-2. Advection and packing leave slightly negative masses.


def mass_fields(grids: Grids, variables: Mapping[str, str] | None = None) -> dict[str, Field]:
    """All of the `MODEL_MASSES`, by the presets or by the formulas in ``variables``."""
    fields = grids.fields(MODEL_MASSES, variables)
    if absent := [name for name in MODEL_MASSES if name not in (*fields, NITRATE)]:
        raise InputError(f"the model has no {', '.join(absent)}. {grids.contents()}")
    if NITRATE not in fields:
        grids.note(f"there is no {NITRATE}, which is taken to be 0")
    return fields


def masses_by_pixel(model: xr.Dataset, count: int, label: str) -> dict[str, Float64]:
    """`our_species` from a Dataset of the `MODEL_MASSES`. Our own ``mass_fnas`` may stand for the salts."""
    if "mass_sulfate" not in model and "mass_fnas" in model:
        model = model.assign(mass_sulfate=model["mass_fnas"]).drop_vars(NITRATE, errors="ignore")
    if absent := [f"'{name}'" for name in MODEL_MASSES if name not in (*model.variables, NITRATE)]:
        raise InputError(f"{label}: lacks {', '.join(absent)}; give 0 for a species that is absent")
    wanted = replace(MASS, valid=(-_ROUNDING, MASS.valid[1]))
    held = (name for name in MODEL_MASSES if name in model.variables)
    return our_species({name: by_pixel(model[name], count, wanted, f"{label}: '{name}'") for name in held})


def our_species(masses: Mapping[str, Float64]) -> dict[str, Float64]:
    """No radiance tells sulfate from nitrate: together they are our fine soluble salts."""
    found = {name: np.maximum(values, 0) for name, values in masses.items()}
    nitrate = found.pop(NITRATE, 0.0)
    if "mass_sulfate" in found:
        found["mass_fnas"] = found.pop("mass_sulfate") + nitrate
    return found
