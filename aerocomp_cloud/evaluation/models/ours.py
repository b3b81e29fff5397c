"""What a comparison asks for, and which variables of the model and of the run stand for each quantity."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.geo.regions import Region
from aerocomp_cloud.readers.gridded.fields import Field, Grids, check_quantities
from aerocomp_cloud.readers.gridded.formula import Formula, parse_formula
from aerocomp_cloud.readers.gridded.masses import NITRATE
from aerocomp_cloud.readers.gridded.presets import PRESETS, component_names

Sampling = Literal["auto", "pixels", "cube"]

HOW_TO_MAKE = (
    "A run of an earlier release gains these when it is retrieved again: "
    "aerocomp run --input RUN/l1.zarr --output NEW"
)
WAVELENGTH = 550
OPTICAL = ("aod", "aod_fine", "aod_coarse", "aaod", "od550dust", "od550ss", "ssa", "angstrom_exponent")
INTENSIVE = ("ssa", "angstrom_exponent")
"""These are averaged with AOD as the weight."""
# Our components are optical classes, so a model's species match them only so far.
_SALTS = ("mass_sulfate", "mass_sea_salt")
_SPECIES = ("mass_dust", "mass_organic", *_SALTS)
# Computed at 550 nm from the retrieved particles, and cut by size as models cut them.
_AT_550 = {
    "aod": "od550aer",
    "aaod": "abs550aer",
    "aod_fine": "od550lt1aer",
    "aod_coarse": "od550aer - od550lt1aer",
}


@dataclass(frozen=True)
class Ours:
    """Our side of one quantity."""

    formula: Formula
    errors: tuple[str, ...]
    """The variables with the whole error and with its systematic part, or none."""
    wavelength: float
    """In nm."""


@dataclass(frozen=True)
class Request:
    model: Grids
    regions: Sequence[Region]
    quantities: Sequence[str]
    variables: Mapping[str, str]
    sampling: Sampling
    climatology: bool
    kernels: bool

    @property
    def against_a_run(self) -> bool:
        return any(file.is_ours for file in self.model.files)


def model_side(request: Request, ours: Collection[str]) -> dict[str, Field]:
    """A variable that cannot be used is noted and left out, unless it was asked for or nothing is left."""
    grids, variables = request.model, request.variables
    names = [*OPTICAL, *(f"{kind}_{name}" for kind in ("mass", "volume") for name in component_names(ours))]
    held = grids.variable_names()
    names += [name for name in _SPECIES if name not in names and (not request.against_a_run or name in held)]
    check_quantities([*(name for name in variables if name != NITRATE), *request.quantities], names)
    fields, refusals = {}, {}
    for name in request.quantities or names:
        try:
            if field := grids.find(name, variables.get(name), WAVELENGTH):
                fields[name] = field
            elif request.quantities:
                advice = f"name it with --variable {name}=NAME"
                raise InputError(f"the model has no {name}. {grids.contents()}; {advice}")
        except InputError as error:
            if name in variables or request.quantities:
                raise
            refusals[name] = error
    asked = {*request.quantities, *variables, *ours}
    salts = [name for name in _SALTS if name in fields and name not in asked]
    for name in salts:
        del fields[name]
        grids.note(f"{name} is compared only with --quantity {name}, since ours would be any soluble matter")
    if not fields:
        advice = (
            f"--quantity {salts[0]} compares it with all our soluble matter of that size"
            if salts
            else "name a variable as in --variable mass_bc=NAME"
        )
        nothing = InputError(f"the model has nothing to compare. {grids.contents()}; {advice}")
        raise next(iter(refusals.values()), nothing)
    for name, refusal in refusals.items():
        grids.note(f"{name} is left out: {refusal}")
    return fields


def our_side(
    request: Request, model: Mapping[str, Field], variables: Collection[str], error_suffix: str
) -> dict[str, Ours]:
    """Of the quantities that the run has. Two runs, perhaps of two releases, meet under their own names."""
    ours = {}
    for name, field in model.items():
        texts = [_AT_550.get(name, name), name, *PRESETS["aerocomp"].get(name, [])]
        for text in [name] if request.against_a_run else texts:
            formula = parse_formula(text) if isinstance(text, str) else text
            if all(part in variables for part in formula.names):
                stem = formula.names[0] if len(formula.names) == 1 else name
                errors = (f"{stem}_{error_suffix}", f"{stem}_systematic")
                known = all(error in variables for error in errors)
                ours[name] = Ours(formula, errors if known else (), field.formula.wavelength or WAVELENGTH)
                break
    lacking = [name for name in model if name not in ours]
    if not ours or any(name in (*request.quantities, *request.variables) for name in lacking):
        raise InputError(f"the run lacks {', '.join(lacking)}. {HOW_TO_MAKE}")
    return ours
