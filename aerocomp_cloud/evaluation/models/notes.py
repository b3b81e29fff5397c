"""What the reader of a comparison must know to judge it."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from aerocomp_cloud.cubes.view import View
from aerocomp_cloud.evaluation.models.ours import HOW_TO_MAKE, Request
from aerocomp_cloud.evaluation.models.pairs import CubePairs, PixelPairs
from aerocomp_cloud.readers.gridded.axes import leaf
from aerocomp_cloud.readers.gridded.fields import some_of
from aerocomp_cloud.readers.gridded.files import Source
from aerocomp_cloud.readers.gridded.presets import formulas
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.l3 import cube_name

_INTERPOLATED = "is interpolated between our bands"
# By our variables.
_CAVEATS = {
    "mass_cnai + mass_cai": "is coarse insoluble matter and iron oxide, without fine dust",
    "mass_brc + mass_fnai": "is brown carbon and fine insoluble matter, which includes fine dust",
    "mass_dust": "includes fine dust, which the retrieval tells from organic matter only roughly",
    "mass_organic": "leaves out fine dust, which the retrieval tells from organic matter only roughly",
    "mass_fnas": "is all fine soluble matter",
    "mass_cnas": "is all coarse soluble matter",
    "aod_fine": "is the fine mode, not the particles under 1 um",
    "aod_coarse": "is the coarse mode, not the particles over 1 um",
    "angstrom_exponent": "is between 443 and 865 nm",
    "aod": _INTERPOLATED,
    "aaod": _INTERPOLATED,
}
_NO_DATA_MAP = re.compile(r"(?i).*(bnds|bounds)|(valid_)?time|l(at|on)(g?itude)?")


def quantity_notes(request: Request, matched: CubePairs | PixelPairs, compared: list[str]) -> Iterator[str]:
    if lacking := [name for name in matched.model if name not in matched.ours]:
        yield f"the run lacks {', '.join(lacking)}. {HOW_TO_MAKE}"
    for name, one in matched.ours.items():
        if name not in compared:
            yield f"{name} has no values where and when we observed"
        elif not request.against_a_run and str(one.formula) in _CAVEATS:
            yield f"{name}: ours {_CAVEATS[str(one.formula)]}"
    if without := [name for name in compared if not matched.ours[name].errors]:
        which = "any quantity" if len(without) == len(compared) else some_of(without, 6)
        yield f"the run has no error of the mean for {which}, so no such bias is judged. {HOW_TO_MAKE}"
    if request.against_a_run:
        return
    if matched.sampling != "pixels":
        yield "the model's means include days that we did not observe, which our error does not allow for"
    used = tuple(leaf(name).lower() for field in matched.model.values() for name in field.formula.names)
    maps = (name for name in request.model.variable_names() if not _NO_DATA_MAP.fullmatch(name))
    if not request.quantities and (unused := [name for name in maps if not name.lower().endswith(used)]):
        yield f"not compared: {some_of(unused, 8)}; --variable QUANTITY=NAME maps one to a quantity"


def trust_notes(run: Source, compared: Iterable[str]) -> Iterator[str]:
    """The report's figures for each component behind the quantities, if ``run`` is a run's folder."""
    if isinstance(run, xr.Dataset):
        return
    if (read_attrs(Folder(run) / cube_name("seasonal")) or {}).get("status", "partial") == "partial":
        return
    view = View(run)
    variables = (variable for name in compared for formula in formulas(name) for variable in formula.names)
    amounts = (variable for variable in variables if variable.startswith(("mass_", "volume_")))
    for component in dict.fromkeys(variable.partition("_")[2] for variable in amounts):
        if f"prior_share_{component}" in view.cube:
            trust = view.trust(component)
            if np.isfinite(trust.uncertainty):
                yield (
                    f"our {component} is uncertain by {100 * trust.uncertainty:.0f} % in one pixel, and "
                    f"mostly repeats its prior over {100 * trust.mostly_prior:.0f} % of the observed area"
                )
