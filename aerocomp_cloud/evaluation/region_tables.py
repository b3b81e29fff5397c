"""Area-weighted statistics of a cube over regions, as in the tables of Li's thesis (chapter 4)."""

import json
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Int64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, redact
from aerocomp_cloud.cubes.area_means import FRACTION
from aerocomp_cloud.cubes.contents import SUFFIXES, how_to_request, nearest
from aerocomp_cloud.cubes.errors import errors_of_mean
from aerocomp_cloud.cubes.part import Part
from aerocomp_cloud.cubes.settings import Frequency
from aerocomp_cloud.evaluation.models.ours import HOW_TO_MAKE
from aerocomp_cloud.geo.cells import Window, cell_areas
from aerocomp_cloud.geo.periods import period_label
from aerocomp_cloud.geo.points import Point, parse_point
from aerocomp_cloud.geo.regions import Region, gather_regions
from aerocomp_cloud.inversion.products.variables import MOSTLY_PRIOR
from aerocomp_cloud.inversion.settings import suggest
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.objects.folder import Folder, naming_damage
from aerocomp_cloud.store.tables.l3 import effects_name, open_cube

PERCENTILES = (5, 25, 50, 75, 95)
_MICROGRAMS_PER_KG = 1e9
_FEW_FINE_CELLS = 1_000_000
_NOT_IN_THE_FIRST_RELEASE = r"(od|abs)\d{3}\w+|mass_(dust|organic)\w*|\w+_error|asymmetry|days"

_Row = tuple[Region | Point, dict[str, Any]]
_log = logging.getLogger(__name__)


def region_statistics(
    run: Location,
    regions: str | Sequence[str] = "global",
    *,
    periods: str | Sequence[str] = ("seasonal", "monthly"),
    variables: str | Sequence[str] = (),
    layer_depth: float | None = None,
    coarse: bool = False,
) -> pd.DataFrame:
    """Tabulate the area-weighted distribution of a run's cubes over the observed area of regions.

    Parameters
    ----------
    run
        A run's folder, or one cube.
    regions
        Each is a name, ``all``, ``WEST,SOUTH,EAST,NORTH`` in degrees, GeoJSON or a shapefile. ``LAT,LON`` is
        the cell that holds a point.
    periods
        Which cubes to read, such as ``seasonal``, ``monthly`` or ``yearly``.
    variables
        By default, every volume and mass. ``aod`` means every band, and ``aod_443`` one. Names such as
        ``dre_toa_daily`` are read from the cubes of `reduce_effects`.
    layer_depth
        In m. Each mass is then also given as ``concentration_<component>`` in ug m-3, as if it were mixed
        evenly through that depth.
    coarse
        Read the coarse copies, which is quicker and gives the same means. A small region that cuts through
        their cells is still read from the fine cubes.

    Returns
    -------
    pandas.DataFrame
        One row for each region, period and variable, in the row's ``units``. ``error`` is the standard error
        of ``mean`` on the observed days, and ``sampling_error`` that of taking those ``days`` for the period,
        of which the run covers the share ``period_covered``.

    Raises
    ------
    InputError
        If a region, period or variable is unknown, or no region holds an observed cell.

    Examples
    --------
    >>> table = ac.region_statistics("demo", "-18,12,-11,17", periods="monthly", variables="mass_bc")
    >>> table.loc[0, ["period", "variable", "units"]].tolist()
    ['2008-02', 'mass_bc', 'kg m-2']
    """
    if layer_depth is not None and not 1 <= layer_depth <= 50_000:
        raise InputError(f"a layer depth of {layer_depth:g} m is not within 1 to 50,000 m")
    points = {text: parse_point(text) for text in _several(regions)}
    places: list[Region | Point] = [*gather_regions(text for text, point in points.items() if not point)]
    places += dict.fromkeys(filter(None, points.values()))
    cubes, names = {}, _several(variables)
    for period in _several(periods):
        if period not in get_args(Frequency):
            raise InputError(f"unknown period {period!r}{suggest(period, list(get_args(Frequency)))}")
        cube = open_cube(_holder(run, period, names), period)
        cubes[cube.attrs["period"]] = cube
    found: dict[Region | Point, list[dict[str, Any]]] = {place: [] for place in places}
    with naming_damage(Folder(run)):
        for period, cube in cubes.items():
            quick, rows = {}, list[_Row]()
            # Before format 3 a coarse copy does not say how much of each cell was observed.
            if coarse and FRACTION.name in (copy := open_cube(_holder(run, period, names), period, coarse)):
                members = {place: _members(place, copy) for place in places}
                quick = {place: one for place, one in members.items() if not one.needs_fine_cells}
                rows += _rows(copy, quick, names, layer_depth)
            members = {place: _members(place, cube) for place in places if place not in quick}
            for place, row in [*rows, *_rows(cube, members, names, layer_depth)]:
                found[place].append(row)

    empty = ", ".join(place.name for place in places if not found[place])
    if not any(found.values()):
        raise InputError(f"{redact(run)}: no observed cell lies in {empty or 'any region'}")
    if empty:
        _log.warning("No observed cell lies in: %s", empty)
    if any("period_covered" not in cube for cube in cubes.values()):
        _log.warning("These cubes hold no errors of their means. %s", HOW_TO_MAKE)
    if any("observed_fraction" not in cube for cube in cubes.values()):
        _log.warning("These cubes count partly observed cells in full, until 'aerocomp reduce --overwrite'.")
    if any("simulated" in cube.attrs for cube in cubes.values()):
        _log.warning("This run was made from SIMULATED data.")
    return pd.DataFrame([row for rows in found.values() for row in rows])


def _holder(run: Location, period: str, names: Sequence[str]) -> Location:
    """A run's radiative effects are in cubes of their own."""
    effects = [name.strip().lower().startswith("dre_") for name in names]
    if not any(effects) or read_attrs(Folder(run)) is not None:
        return run
    if not all(effects):
        raise InputError("the dre_ variables are in cubes of their own: ask for them apart from the others")
    if read_attrs(store := Folder(run) / effects_name(period)) is None:
        raise InputError(f"{store}: is absent; 'aerocomp effects' makes the monthly and the seasonal cube")
    return store.url


def distribution(values: NDArray[Any], area: Float64) -> dict[str, float]:
    """Weighted mean and standard deviation, and percentiles of the area without interpolation."""
    mean = np.average(values, weights=area)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=area))
    levels = np.percentile(values, PERCENTILES, weights=area, method="inverted_cdf")
    return {"mean": mean, "std": spread, **{f"p{p:02}": v for p, v in zip(PERCENTILES, levels, strict=True)}}


def _several(given: str | Sequence[str]) -> Sequence[str]:
    return [given] if isinstance(given, str) else given


class _Members(NamedTuple):
    """A place's cells. Each keeps its own, so that a file of all countries costs as much as the globe."""

    rows: Int64
    columns: Int64
    shares: Float64
    """Of each cell, that lies in the place."""
    area: float
    """Of the whole place, also outside the cube, in m2."""
    needs_fine_cells: bool


def _rows(
    cube: xr.Dataset, places: Mapping[Region | Point, _Members], names: Sequence[str], depth: float | None
) -> Iterator[_Row]:
    fields = fields_of(cube, names)
    if not any(len(one.rows) for one in places.values()):
        return
    rows, columns = np.concatenate([(one.rows, one.columns) for one in places.values()], axis=1)
    part = Part(cube, slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1))
    south, west, width = part.rows.start, part.columns.start, part.area.shape[1]
    insides = {place: (one.rows - south) * width + one.columns - west for place, one in places.items()}
    labels = [period_label(time, cube.attrs["period"]) for time in cube["time"].values]
    covered = cube["period_covered"].values if "period_covered" in cube else np.full(len(labels), np.nan)

    for name, (stored, band) in fields.items():
        kind, _, component = name.partition("_")
        prior = f"prior_share_{component}" if kind in ("volume", "mass") else ""
        forms = [(name, cube[stored].attrs["units"], 1.0)]
        if depth and re.fullmatch(r"mass_[^_]+", name):
            forms.append((f"concentration_{component}", "ug m-3", _MICROGRAMS_PER_KG / depth))
        beside = (part.maps(one) for one in (prior, "days", "local_time"))
        maps = (part.observed_areas(), *beside, part.with_errors(stored, band))
        for step, (area, prior_share, days, hours, (values, *errors)) in enumerate(zip(*maps, strict=True)):
            for place, inside in insides.items():
                known = np.isfinite(values[inside]) & (area[inside] > 0)
                if not len(seen := inside[known]):
                    continue
                weights = area[seen] * places[place].shares[known]
                mean = partial(np.average, weights=weights)
                statistics = distribution(values[seen].astype(np.float64), weights)
                error, sampling = errors_of_mean([one[seen] for one in errors], weights, part.patch[seen])
                extent = {
                    "cells": len(weights),
                    "coverage": min(weights.sum() / places[place].area, 1),
                    "mostly_prior": mean(prior_share[seen] > MOSTLY_PRIOR) if prior in cube else np.nan,
                    "days": mean(days[seen]),
                    "period_covered": float(covered[step]),
                }
                for variable, units, factor in forms:
                    row = {"region": place.name, "period": labels[step], "variable": variable, "units": units}
                    row |= {key: factor * value for key, value in statistics.items()} | extent
                    row |= {"error": factor * error, "sampling_error": factor * sampling}
                    yield place, row | {"local_time": mean(hours[seen])}


def _members(place: Region | Point, cube: xr.Dataset) -> _Members:
    """A region is drawn on the run's fine grid, so that it is the same region in a coarse copy."""
    lat, lon, step = cube["lat"].values, cube["lon"].values, cube.attrs["resolution"]
    if isinstance(place, Point):
        rows, columns = np.nonzero(np.outer(*place.spans(lat, lon, step)))
        area = float(cube["cell_area"][rows, columns].sum())
        return _Members(rows, columns, np.ones(len(rows)), area, True)
    parts = round(step / json.loads(cube.attrs["recipe"])["reduce"]["resolution"]) or 1
    globe = Window.globe(step / parts)
    y, x = (np.round((edges[1:] + edges[:-1]) / 2, 10) for edges in (globe.lat_edges, globe.lon_edges))
    mask = place.mask(y, x)
    whole = float(mask.sum(axis=1) @ cell_areas(globe.lat_edges, globe.lon_edges[:2])[:, 0])
    blocks = mask.reshape(len(y) // parts, parts, -1, parts).sum(axis=(1, 3), dtype=np.int32)
    own = blocks[np.ix_(((lat + 90) // step).astype(int), ((lon + 180) // step).astype(int))]
    rows, columns = np.nonzero(own)
    shares = own[rows, columns] / parts**2
    return _Members(rows, columns, shares, whole, (shares < 1).any() and own.sum() <= _FEW_FINE_CELLS)


def fields_of(cube: xr.Dataset, names: str | Sequence[str]) -> dict[str, tuple[str, int | None]]:
    """The variables and bands that are asked for. ``aod`` means every band, and ``aod_443`` one."""
    known: dict[str, dict[str, tuple[str, int | None]]] = {}
    for name, field in ((str(name), field) for name, field in cube.data_vars.items() if field.ndim > 2):
        known[name] = {name: (name, None)}
        if "wavelength" in field.dims:
            known[name] = {f"{name}_{nm:g}": (name, n) for n, nm in enumerate(cube["wavelength"].values)}
            known |= {key: {key: band} for key, band in known[name].items()}
    amounts = sorted(name for name in known if re.fullmatch(r"volume_[^_]+", name))
    amounts += sorted(name for name in known if re.fullmatch(r"mass_[^_]+", name))
    effects = (name for name in known if name.startswith("dre_"))
    amounts += [name for name in effects if not name.endswith((*SUFFIXES, "_sigma"))]
    fields: dict[str, tuple[str, int | None]] = {}
    for name in (name.strip().lower() for name in _several(names or amounts)):
        if name not in known:
            raise InputError(f"the cube has no variable {name!r}{why_absent(name, known)}")
        fields |= known[name]
    return fields


def why_absent(name: str, variables: Collection[str]) -> str:
    """The end of a message about a variable that one of our stores lacks."""
    if "sampling_factor" in variables and any(
        name.endswith(suffix) and name.removesuffix(suffix) in variables for suffix in SUFFIXES
    ):
        return f"; {how_to_request(name)}"
    if name.startswith("dre_") and "dre_toa" not in variables:
        return f"; 'aerocomp effects RUN' writes the radiative effect to RUN/{effects_name('monthly')}"
    is_first = not any(one == "od550aer" or one.endswith("_spread") for one in variables)
    if is_first and re.fullmatch(_NOT_IN_THE_FIRST_RELEASE, name):
        return f". {HOW_TO_MAKE}"
    return nearest(name, variables)
