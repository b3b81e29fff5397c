"""Compares a run with a model, or with another run."""

from collections.abc import Iterable, Mapping, Sequence
from typing import get_args

import numpy as np
import xarray as xr

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import redact
from aerocomp_cloud.evaluation.models.notes import quantity_notes, trust_notes
from aerocomp_cloud.evaluation.models.ours import Request, Sampling, model_side
from aerocomp_cloud.evaluation.models.pairs import CubePairs, PixelPairs, on_one_grid
from aerocomp_cloud.evaluation.models.scores import Scores
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.regions import gather_regions
from aerocomp_cloud.geo.regrid import part_over
from aerocomp_cloud.readers.gridded.calendars import DAY
from aerocomp_cloud.readers.gridded.fields import Field, Grids
from aerocomp_cloud.readers.gridded.files import Source
from aerocomp_cloud.readers.gridded.periods import NO_BOUNDS, span_text
from aerocomp_cloud.readers.gridded.times import Position
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.objects.folder import Folder, reaching
from aerocomp_cloud.store.tables.l2 import L2

MAX_MAP_CELLS = 1_100_000
_STAMPS = "if those are not the model's periods, say where they are stamped: --stamps start|middle|end"
_CUT_CELLS = "where a region cuts a model's cell, our part inside it is paired with the whole cell's value"
_SYNONYMS = {
    "od550aer": "aod",
    "abs550aer": "aaod",
    "od550lt1aer": "aod_fine",
    "od550gt1aer": "aod_coarse",
    "aod_dust": "od550dust",
    "ssa550aer": "ssa",
    "ang4487aer": "angstrom_exponent",
}


def compare(
    run: Source,
    model: Source | Iterable[Source],
    *,
    regions: str | Sequence[str] = (),
    quantities: str | Sequence[str] = (),
    variables: Mapping[str, str] | None = None,
    sampling: Sampling = "auto",
    resolution: float | None = None,
    climatology: bool = False,
    stamps: Position | None = None,
    kernels: bool = True,
) -> xr.Dataset:
    """Compare a run with a model where and when we observed. Differences are model minus ours.

    Parameters
    ----------
    run
        A run's folder, one of its cubes or its ``l2.zarr``.
    model
        Files, folders, globs, URLs, Datasets or another run.
    regions
        Names, ``WEST,SOUTH,EAST,NORTH``, GeoJSON or shapefiles. By default, the named regions with pairs.
    quantities
        Such as ``aod``, ``od550dust``, ``ssa`` or ``mass_bc``. By default, all that both sides have.
    variables
        Maps a quantity to ``NAME`` or to a formula such as ``1.4 * sum(A + B):g m-2``, where no preset fits.
    sampling
        ``pixels`` takes the model at each pixel's time, and ``cube`` over each period of the cube.
    resolution
        Of the scores and maps, in degrees.
    climatology
        Match calendar months, whatever their year.
    stamps
        Where in its period a step without time bounds is stamped: ``start``, ``middle`` or ``end``.
    kernels
        At pixels, put the model's masses through our averaging kernels, as `as_retrieved` does.

    Returns
    -------
    xarray.Dataset
        Scores such as ``bias`` and ``error`` by ``quantity``, ``region`` and ``season``, in each quantity's
        ``unit``; the same by ``time`` as ``series_bias`` and so on; and maps such as ``mass_bc_difference``.
        The attribute ``notes`` says what was assumed.

    Raises
    ------
    InputError
        If the model cannot be read, or has no values where and when we observed.

    Examples
    --------
    >>> model = 1.5 * xr.open_zarr("demo/l3-monthly.zarr")[["mass_bc"]].drop_attrs()
    >>> comparison = ac.compare("demo", model, regions="global", sampling="cube")
    >>> round(comparison.relative_bias.sel(quantity="mass_bc", season="all").item(), 2)
    0.5
    """
    places = gather_regions(regions or "all")
    if resolution is not None and not (0.01 <= resolution <= 90 and round(180 / resolution, 6).is_integer()):
        raise InputError(f"a resolution of {resolution:g} degrees is under 0.01 or does not divide 180")
    if sampling not in get_args(Sampling):
        raise InputError(f"sampling is auto, pixels or cube, not {sampling!r}")
    if stamps not in (None, *get_args(Position)):
        raise InputError(f"stamps are at the start, middle or end, not {stamps!r}")
    chosen = [_quantity(name) for name in ([quantities] if isinstance(quantities, str) else quantities)]
    mapping = {_quantity(name): text for name, text in (variables or {}).items()}
    with Grids(model, stamps) as grids:
        request = Request(grids, places, chosen, mapping, sampling, climatology, kernels)
        matched = _match(run, request)
        scores = Scores(_map_cells(matched.cells, resolution), places, matched.zones.members)
        for pairs in matched:
            scores.add(pairs)
    if not scores:
        raise InputError("\nNote: ".join([_why_no_pairs(matched, climatology), *grids.notes]))
    result = scores.to_dataset()
    if not regions:
        result = result.isel(region=result["count"].any(["quantity", "season"]))
    compared = result["quantity"].values.tolist()
    notes = list(grids.notes)
    if not stamps and any(NO_BOUNDS in note for note in notes):
        notes.append(_STAMPS)
    if scores.cuts_cells:
        notes.append(_CUT_CELLS)
    notes += [*quantity_notes(request, matched, compared), *trust_notes(run, compared)]
    if matched.simulated or any("simulated" in file.attrs for file in grids.files):
        notes.insert(0, "SIMULATED data are part of this comparison")
        result.attrs["simulated"] = "one side or both"
    if "ssa" in compared:
        result["ssa_ours"].attrs["wavelength"] = matched.ours["ssa"].wavelength
    return result.assign_attrs(
        inputs="; ".join(f"{name}: {matched.model[name].origin}" for name in compared),
        sampling=matched.sampling,
        notes="\n".join(notes),
    )


def _quantity(name: str) -> str:
    return _SYNONYMS.get(name.strip().lower(), name.strip().lower())


def _match(run: Source, request: Request) -> CubePairs | PixelPairs:
    """By the sampling that is asked for, or that suits. The pairs can be read while the model is open."""

    def dated(model: Mapping[str, Field]) -> bool:
        return not request.climatology and all(field.years is None for field in model.values())

    kind, model = None, None
    folder = None if isinstance(run, xr.Dataset) else Folder(run)
    if folder is not None:
        with reaching(folder):
            kind = (read_attrs(folder) or {}).get("kind")
    if kind == "l2" and request.sampling == "cube":
        raise InputError(f"{redact(str(run))}: holds pixels, so it cannot be sampled as a cube")
    if kind != "l2" and request.sampling != "pixels":
        cube = request.model.enter_context(Grids(run))
        first = cube.files[0]
        if not all(file.is_ours for file in cube.files):
            raise InputError(f"{first.name}: not a run or a cube of ours; the run comes before the model")
        model = model_side(request, first.variables)
        quick = any(field.longest_step < 28 * DAY for field in model.values())
        has_pixels = folder is not None and read_attrs(folder / "l2.zarr") is not None
        if request.sampling == "cube" or not (quick and has_pixels and on_one_grid(model) and dated(model)):
            return CubePairs(request, model, cube)
    if folder is not None:
        l2 = L2(folder)
        model = model or model_side(request, l2.variables)
        if dated(model):
            return PixelPairs(request, model, l2, folder)
    raise InputError("sampling at pixels needs a run's l2.zarr, and the model's own dates")


def _why_no_pairs(matched: CubePairs | PixelPairs, climatology: bool) -> str:
    model = next(iter(matched.model.values()))
    ours = span_text(matched.periods)
    message = f"the model ({model.span}) has no values where and when we observed ({ours})"
    starts, ends = (model.periods if model.years is None else model.years).T
    if any(((starts < end) & (ends > start)).any() for start, end in matched.periods):
        return f"{message}; the dates meet, so check that the run has good pixels where the model has values"
    return message if climatology else f"{message}; if only the years differ, use --climatology"


def _map_cells(common: Cells, resolution: float | None) -> Cells:
    if 0 in common.shape:
        raise InputError("the model's grid does not overlap the area that we observed")
    if resolution is None and np.prod(common.shape) <= MAX_MAP_CELLS:
        return common
    cells = part_over(Cells.globe(resolution or 0.5), [common])
    if np.prod(cells.shape) > MAX_MAP_CELLS:
        raise InputError(f"maps of {resolution:g} degrees would pass the limit of {MAX_MAP_CELLS:,} cells")
    return cells
