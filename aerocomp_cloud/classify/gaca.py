"""The Global Aerosol Classification Algorithm (Penning de Vries et al. 2015), from files to maps."""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from aerocomp_cloud.classify.categories import GASES
from aerocomp_cloud.classify.output import to_dataset
from aerocomp_cloud.classify.rules import affected_rules
from aerocomp_cloud.classify.seasons import Boxes, classify_seasons, months_of
from aerocomp_cloud.classify.settings import ClassifySettings
from aerocomp_cloud.classify.tables import agreement, composition
from aerocomp_cloud.common.arrays import Float32, Int64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.geo.periods import period_bounds
from aerocomp_cloud.readers.gridded.fields import Field, Grids, check_quantities
from aerocomp_cloud.readers.gridded.files import Source
from aerocomp_cloud.readers.gridded.periods import MONTH

QUANTITIES = ("aod", "angstrom_exponent", "uvai", "ssa", *GASES)
MAX_SEASON_BYTES = 8 * 2**30


def classify_aerosol(
    sources: Source | Iterable[Source],
    settings: ClassifySettings | None = None,
    *,
    variables: Mapping[str, str] | None = None,
    model: Source | Iterable[Source] = (),
    model_variables: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Map each season's dominant aerosol type and source (Penning de Vries et al. 2015).

    Parameters
    ----------
    sources
        Monthly or finer grids: files, folders, globs, URLs or Datasets. One of our runs among them supplies
        the aerosol quantities that the others lack, and a table of composition by source.
    settings
        The thresholds, with gas columns in molecules cm-2. None gives the defaults.
    variables
        Maps a quantity to ``NAME`` or ``NAME:UNITS``, where no preset fits.
    model
        A model's fields. They are classified by the same rules, and an ``agreement`` table is added.
    model_variables
        As ``variables``, for the model.

    Returns
    -------
    xarray.Dataset
        The categories ``type`` and ``source``, by ``season``, ``lat`` and ``lon`` (degrees). The attribute
        ``notes`` says what was assumed.

    Raises
    ------
    InputError
        If a file cannot be read, or the AOD, the Ångström exponent or a measure of absorption is absent.

    Examples
    --------
    >>> classes = ac.classify_aerosol("demo", ac.ClassifySettings(minimum_points=1))
    >>> classes["type"].dims
    ('season', 'lat', 'lon')
    """
    settings = settings or ClassifySettings()
    with Grids(sources) as grids, Grids(model) as modelled:
        fields = _choose_fields(grids, variables, "the input")
        months, boxes = months_of(fields["aod"]), Boxes(fields["aod"], settings)
        if modelled.files:
            model_fields = _choose_fields(modelled, model_variables, "the model")
            model_months = _shared_months(months, months_of(model_fields["aod"]), modelled)
        maps, attrs = _run(grids, fields, months, boxes, settings)
        tables = []
        if modelled.files:
            model_maps, model_attrs = _run(modelled, model_fields, model_months, boxes, settings)
            maps |= {f"model_{name}": model_maps[name] for name in ("type", "source")}
            attrs |= {f"model_{name}": text for name, text in model_attrs.items()}
            tables.append(agreement(maps, boxes.cells))
        if (ours := grids.only(ours=True)).files:
            tables.append(composition(maps["source"], boxes.cells, ours))
        notes = grids.notes + [f"model: {note}" for note in modelled.notes]
    result = to_dataset(maps, boxes.cells)
    for table in tables:
        result.update(table)
    return result.assign_attrs(attrs, settings=settings.model_dump_json(), notes="\n".join(notes))


def _choose_fields(grids: Grids, variables: Mapping[str, str] | None, what: str) -> dict[str, Field]:
    """Other products come before our own cube, and a UV index before an albedo."""
    variables = variables or {}
    check_quantities(variables, QUANTITIES)
    fields: dict[str, Field] = {}
    for name in QUANTITIES:
        if (name == "uvai" and "ssa" in variables) or (name == "ssa" and "uvai" in fields):
            continue
        for part in [grids] if name in variables else [grids.only(ours=False), grids.only(ours=True)]:
            if field := part.find(name, variables.get(name)):
                fields[name] = field
                break
    lacking = [name for name in ("aod", "angstrom_exponent") if name not in fields]
    lacking += [] if fields.keys() & {"uvai", "ssa"} else ["uvai (or ssa)"]
    if lacking:
        raise InputError(
            f"{what} has no {' and no '.join(lacking)}. {grids.contents()}; name a variable with "
            f"--{'model-' * (what == 'the model')}variable QUANTITY=NAME"
        )
    if fields["aod"].longest_step > MONTH:
        raise InputError(
            f"{fields['aod'].layers[0].file}: AOD must be monthly or finer, but here one map stands for "
            f"more than a month ({fields['aod'].span})"
        )
    if "ssa" in fields:
        grids.note(
            "absorption is judged by single-scattering albedo, with thresholds of ours, not by UV index"
        )
    return fields


def _shared_months(observed: Int64, own: Int64, model: Grids) -> Int64:
    shared = np.intersect1d(observed, own)
    if not len(shared):
        model.note("shares no month with the observations, so its own years are pooled")
    elif len(shared) < len(observed):
        model.note(f"has only {len(shared)} of the {len(observed)} observed months")
    return shared if len(shared) else own


def _run(
    grids: Grids, fields: dict[str, Field], months: Int64, boxes: Boxes, settings: ClassifySettings
) -> tuple[dict[str, Float32], dict[str, str]]:
    fields = {name: field for name, field in fields.items() if _usable(field, fields["aod"], months, grids)}
    if (size := np.prod(boxes.cells.shape) * len(months) * len(fields)) > MAX_SEASON_BYTES:
        raise InputError(
            f"a season's values would take about {size / 2**30:.0f} GiB, past the limit of "
            f"{MAX_SEASON_BYTES // 2**30}; use fewer years or a coarser classify.type_resolution"
        )
    if "co" in fields and np.diff(fields["co"].layers[0].cells.lon_bounds).sum() < 180:
        grids.note("co spans less than half of the longitudes, so its background is regional, not zonal")
    if fields["aod"].layers[0].cells.size > 1.5 * boxes.cells.size:
        grids.note(
            "aod is coarser than the cells, so its values count several times and can correlate by chance"
        )
    maps = classify_seasons(fields, months, boxes, settings)
    if np.isnan(maps["source"]).all():
        grids.note(
            f"no box has {settings.minimum_points} monthly values in a season with AOD of "
            f"{settings.aod_minimum:g} or more, so none has a source"
        )
    missing = [gas for gas in GASES if gas not in fields or np.isnan(maps[f"mean_{gas}"]).all()]
    off, unchecked = affected_rules(missing, settings)
    first, last = months[[0, -1]].astype("datetime64[M]")
    return maps, {
        "inputs": "; ".join(f"{name}: {field.origin}" for name, field in fields.items()),
        "months": f"{len(months)} from {first} to {last}",
        "missing_gases": " ".join(missing),
        "rules_off": " ".join(off),
        "rules_without_veto": " ".join(unchecked),
    }


def _usable(field: Field, aod: Field, months: Int64, grids: Grids) -> bool:
    covered = sum(bool(field.during(start, end)) for start, end in period_bounds(months, "monthly"))
    if not covered:
        complaint = f"{field.name} ({field.span}) shares no month with the AOD ({aod.span})"
        if field.name not in GASES:
            raise InputError(f"{field.layers[0].file}: {complaint}")
        grids.note(f"{complaint}, so it is left out")
        return False
    if covered < len(months):
        grids.note(f"{field.name} has only {covered} of the {len(months)} months")
    if field.longest_step > MONTH:
        grids.note(f"{field.name} is not monthly ({field.span}): its mean stands for each month")
    return True
