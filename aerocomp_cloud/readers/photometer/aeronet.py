"""AERONET's direct-sun, SDA and inversion products, Versions 2 and 3, joined by site and time."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, base_name, expand, members, redact
from aerocomp_cloud.common.text import Table, read_text
from aerocomp_cloud.readers.photometer.aeronet_text import (
    PHASE_MODE,
    is_raw_scan,
    measurements,
    parse_aeronet_table,
    provenance,
    record_coordinates,
    split_downloads,
)

Sources = Location | Iterable[Location]

WAVELENGTHS_NM = np.array([440.0, 675.0, 870.0, 1020.0])
RADII_UM = np.geomspace(0.05, 15.0, 22)
BAND_TOLERANCE_NM = 15  # Version 2 names columns by each instrument's own filters
_REASONS_SHOWN = 10


@dataclass(frozen=True)
class _Quantity:
    """``pattern`` matches a column's key in Version 3 or 2; its group is the place along ``dim``."""

    pattern: str
    dim: str | None
    units: str
    source: str
    """The column and the product, as a user would look for them."""


def _banded(column: str, version_2: str, product: str, units: str = "1") -> _Quantity:
    pattern = rf"{re.escape(column.lower())}\[(\d+)nm\]" + (f"|{version_2}" if version_2 else "")
    return _Quantity(pattern, "wavelength", units, f"{column}[...] (the .{product} product)")


def _sda(column: str) -> _Quantity:
    return _Quantity(re.escape(column.lower()), None, "1", f"{column} (the SDA product)")


QUANTITIES = {
    "aod_measured": _Quantity(
        r"ao[dt]_(\d+)(?:nm)?(?:-aod)?|aod_coincident_input\[(\d+)nm\]",
        "channel",
        "1",
        "AOD_440nm and other channels (the direct-sun or .cad product)",
    ),
    "aod": _banded("AOD_Extinction-Total", r"aotext(\d+)-t", "aod"),
    "aod_fine": _banded("AOD_Extinction-Fine", r"aotext(\d+)-f", "aod"),
    "aod_coarse": _banded("AOD_Extinction-Coarse", r"aotext(\d+)-c", "aod"),
    "ssa": _banded("Single_Scattering_Albedo", r"ssa(\d+)-t", "ssa"),
    "aaod": _banded("Absorption_AOD", r"aotabsp(\d+)-t", "tab"),
    "n": _banded("Refractive_Index-Real_Part", r"refr\((\d+)\)", "rin"),
    "k": _banded("Refractive_Index-Imaginary_Part", r"refi\((\d+)\)", "rin"),
    "lidar_ratio": _banded("Lidar_Ratio", "", "lid", "sr"),
    "depolarisation": _banded("Depolarization_Ratio", "", "lid"),
    "backscatter_phase": _banded("180.000000", "", "pfn"),
    "surface_albedo": _Quantity(
        r"surface_albedo\[(\d+)n?m\]|albedo[-_](\d+)",
        "wavelength",
        "1",
        "Surface_Albedo[...] (any inversion)",
    ),
    "size_distribution": _Quantity(
        r"(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)", "radius", "um3 um-2", "0.050000 to 15.000000 (the .siz product)"
    ),
    "inflection_radius": _Quantity(r"inflection_(?:radius|point).*", None, "um", "Inflection_Radius"),
    "sphericity": _Quantity(r"sphericity_factor\(%\)|%sphericity", None, "%", "Sphericity_Factor(%)"),
    "coincident_aod_440": _Quantity(
        r"coincident_aod440nm|tau440\(measured\)", None, "1", "Coincident_AOD440nm"
    ),
    "sda_aod": _sda("Total_AOD_500nm[tau_a]"),
    "sda_aod_fine": _sda("Fine_Mode_AOD_500nm[tau_f]"),
    "sda_aod_coarse": _sda("Coarse_Mode_AOD_500nm[tau_c]"),
}
_ANY_QUANTITY = re.compile("|".join(quantity.pattern for quantity in QUANTITIES.values()))
_DIRECT_SUN = re.compile(r"ao[dt]_\d+.*|total_aod_500nm.*")
_AXES = {"wavelength": (WAVELENGTHS_NM, BAND_TOLERANCE_NM), "radius": (RADII_UM, 0.01 * RADII_UM)}
_UNITS = {"lat": "degrees_north", "lon": "degrees_east", "elevation": "m"}
_UNITS |= {"wavelength": "nm", "channel": "nm", "radius": "um"}


def read_aeronet(sources: Sources, *, strict: bool = False) -> xr.Dataset:
    """Read AERONET's direct-sun, SDA and inversion files, Versions 2 and 3, as downloaded.

    Parameters
    ----------
    sources
        Paths, folders, globs, archives or URLs.
    strict
        Make a file that cannot be read an error. Otherwise it is named in ``attrs["notes"]``.

    Returns
    -------
    xarray.Dataset
        One ``record`` per site and time (UTC), whichever files hold its products, and NaN for missing values.
        Wavelengths are in nm, radii in um, and the size distribution dV/dln r in um3 um-2.

    Raises
    ------
    InputError
        If no file can be read, or with ``strict`` if any cannot.

    Examples
    --------
    >>> records = ac.read_aeronet("out/simulated.all")
    >>> records.ssa.dims, records.wavelength.values.tolist()
    (('record', 'wavelength'), [440.0, 675.0, 870.0, 1020.0])
    """
    return join_records(*read_each(sources, parse_aeronet, strict))


def read_each(
    sources: Sources, parse: Callable[[str, str], xr.Dataset], strict: bool
) -> tuple[list[xr.Dataset], list[str]]:
    """``parse(text, name)`` of every file, and a note for each file that was set aside."""
    parts, reasons = [], []
    named = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    for url in dict.fromkeys(url for source in named for url in expand(source)):
        try:
            inside = members(url)
        except InputError as error:
            inside = []
            reasons.append(str(error))
        for member in inside:
            try:
                downloads = split_downloads(read_text(member), redact(member))
            except InputError as error:
                downloads = []
                reasons.append(str(error))
            for text, name in downloads:
                try:
                    parts.append(parse(text, name).assign_attrs(source=base_name(member)))
                except InputError as error:
                    reasons.append(str(error))
    if not parts or (strict and reasons):
        more = [f"and {len(reasons) - _REASONS_SHOWN} more files"] * (len(reasons) > _REASONS_SHOWN)
        raise InputError("\n".join([*reasons[:_REASONS_SHOWN], *more]) or "no AERONET file was named")
    return parts, [f"Set aside {reason}" for reason in reasons]


def parse_aeronet(text: str, name: str, inversion_for: Sequence[str] = ()) -> xr.Dataset:
    """The records of one file. ``inversion_for`` names wanted variables, and refuses direct-sun files."""
    if is_raw_scan(text):
        raise InputError(f"{name}: raw sky radiances, which only `aerocomp ground sky` reads")
    table = parse_aeronet_table(text, name, _ANY_QUANTITY.fullmatch)
    coordinates: dict[str, Any] = {key: ("record", row) for key, row in record_coordinates(table).items()}
    variables = {}
    for variable, quantity in QUANTITIES.items():
        columns = [match for key in table.cells if (match := re.fullmatch(quantity.pattern, key))]
        if not columns:
            continue
        if quantity.dim is None:
            values, dims = measurements(table, columns[0][0]), ["record"]
        else:
            places = {float(match[match.lastindex or 0].replace(",", ".")): match[0] for match in columns}
            coordinates[quantity.dim], values = _along(table, quantity.dim, places)
            dims = ["record", quantity.dim]
        variables[variable] = (dims, values, {"units": quantity.units})
    if not variables:
        raise InputError(f"{name}: no column of optical depth or of an inversion product")
    part = xr.Dataset(variables, coordinates, provenance(table))
    if inversion_for and any(map(_DIRECT_SUN.fullmatch, table.cells)) and "radius" not in part.dims:
        raise InputError(f"{name}: a direct-sun file, without the columns {describe_columns(inversion_for)}")
    if table.find(PHASE_MODE):  # Each mode's phase function comes in the layout of the total one.
        modes = pd.Series(table.texts(PHASE_MODE)).str.casefold()
        part = part.isel(record=~modes.str.startswith(("fine", "coarse")).to_numpy())
        if not part.sizes["record"]:
            held = f"the phase function of the {' and '.join(sorted(set(modes)))} mode"
            raise InputError(f"{name}: holds {held} only; download the total one")
    return part.dropna("channel", how="all") if "channel" in part.dims else part


def _along(table: Table, dim: str, columns: dict[float, str]) -> tuple[np.ndarray, np.ndarray]:
    """An axis, and the nearest column to each of its points."""
    found = np.array(sorted(columns))
    axis, tolerance = _AXES.get(dim, (found, 0))
    nearest = found[np.abs(found - axis[:, None]).argmin(axis=1)]
    present = np.abs(nearest - axis) <= tolerance
    if dim == "radius" and not present.all():
        raise InputError(f"{table.name}: no column {axis[~present][0]:.6f} in the size distribution")
    values = np.full((len(table), len(axis)), np.nan)
    for place in np.flatnonzero(present):
        values[:, place] = measurements(table, columns[nearest[place]])
    return axis, values


def join_records(parts: Sequence[xr.Dataset], notes: Sequence[str] = ()) -> xr.Dataset:
    """One record per site and time, sorted by both. Letter case does not tell sites apart.

    Where files overlap, the higher level wins, and ``level`` is the lowest that gave the record a value.
    Rows that share site and time within one file stay separate records.
    """
    parts = sorted(parts, key=lambda part: -np.nan_to_num(part["level"].values).max(initial=0))
    spellings = Counter(site for part in parts for site in part["site"].values)
    commonest = {site.casefold(): site for site, _ in reversed(spellings.most_common())}
    keys = []
    for part in parts:
        key = pd.DataFrame({name: part[name].values for name in ("site", "time", "averaging")})
        key["site"] = [commonest[site.casefold()] for site in key["site"]]
        keys.append(key.assign(repeat=key.groupby(list(key), dropna=False).cumcount()))
    everything = pd.concat(keys)
    record = everything.groupby(list(everything), dropna=False).ngroup().to_numpy()
    first = np.unique(record, return_index=True)[1]
    labels = {name: ("record", column.to_numpy()[first]) for name, column in everything.items()}
    joined = xr.Dataset(coords={name: labels[name] for name in ("time", "site")})
    for dim in ("wavelength", "channel", "radius"):
        if axes := [part[dim].values for part in parts if dim in part.dims]:
            joined.coords[dim] = np.unique(np.concatenate(axes))
    level = np.full(len(first), np.nan)
    ends = np.cumsum([part.sizes["record"] for part in parts])
    for part, rows in zip(parts, np.split(record, ends[:-1]), strict=True):
        part = part.reindex(channel=joined["channel"]) if "channel" in part.dims else part
        used = np.isnan(level[rows])
        for name in ("lat", "lon", "elevation", *part.data_vars):
            new = part.variables[name]
            if name not in joined:
                joined[name] = (new.dims, np.full((len(first), *new.shape[1:]), np.nan), new.attrs)
            values = joined.variables[name].values
            gaps = np.isnan(values[rows]) & ~np.isnan(new.values)
            values[rows] = np.where(gaps, new.values, values[rows])
            used |= gaps.any(axis=tuple(range(1, gaps.ndim)))
        level[rows[used]] = np.fmin(level[rows], part["level"].values)[used]
    joined.coords.update({"level": ("record", level), "averaging": labels["averaging"]})
    for name in _UNITS.keys() & joined.variables.keys():
        joined[name].attrs["units"] = _UNITS[str(name)]
    return joined.set_coords(["lat", "lon", "elevation"]).assign_attrs(describe_files(parts, notes))


def describe_files(parts: Sequence[xr.Dataset], notes: Sequence[str] = ()) -> dict[str, str]:
    """A result's attributes: the files, whom they credit, which are simulated, and what was set aside."""
    attrs = {"source": ", ".join(sorted({part.attrs.get("source", "") for part in parts}))}
    if from_aeronet := {part.attrs["investigators"] for part in parts if "investigators" in part.attrs}:
        credited = "; ".join(sorted(from_aeronet - {""}))
        attrs["acknowledgement"] = "Data from AERONET" + (f"; investigators: {credited}" if credited else "")
    if simulated := {part.attrs.get("source", "") for part in parts if "simulated" in part.attrs}:
        attrs["simulated"] = ", ".join(sorted(simulated))
    return attrs | {"notes": "\n".join(notes)}


def describe_columns(names: Iterable[str], word: str = "and") -> str:
    """The columns and products that hold these variables, for a message."""
    *first, last = (QUANTITIES[name].source for name in names)
    return f"{', '.join(first)} {word} {last}" if first else last
