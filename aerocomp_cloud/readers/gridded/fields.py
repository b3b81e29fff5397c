"""Reads named quantities from regular grids, in our units and cell order, one map at a time."""

import logging
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property, partial
from os import PathLike
from typing import Self

import numpy as np
import xarray as xr

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.dates import Times
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.periods import period_number
from aerocomp_cloud.geo.regrid import Layer
from aerocomp_cloud.readers.gridded.axes import leaf
from aerocomp_cloud.readers.gridded.calendars import DAY
from aerocomp_cloud.readers.gridded.files import GridFile, Source, open_sources, reading
from aerocomp_cloud.readers.gridded.formula import Formula, parse_formula
from aerocomp_cloud.readers.gridded.periods import ALWAYS, Schedule, settle_periods, span_text
from aerocomp_cloud.readers.gridded.presets import formulas
from aerocomp_cloud.readers.gridded.stored import BlockCache, StoredVariable, sample_of
from aerocomp_cloud.readers.gridded.times import Position
from aerocomp_cloud.readers.gridded.units import Quantity, conversion, quantity

_SAME_BAND_NM = 10
_PACKING = 1e-4
"""Two downloads of one map, each packed in 16 bits, differ by less than this share of its largest value."""

_Place = tuple[GridFile, str]
_Key = tuple[np.datetime64, np.datetime64, Cells]


@dataclass(frozen=True)
class Field:
    """One quantity through time. Its layers are in order of time."""

    name: str
    units: str
    formula: Formula
    layers: Sequence[Layer]
    years: Times | None = None
    """The whole span of a climatology, whose layers lie in its first year."""

    @property
    def origin(self) -> str:
        return str(self.formula)

    @cached_property
    def periods(self) -> Times:
        return np.array([(layer.start, layer.end) for layer in self.layers])

    @cached_property
    def middles(self) -> Times:
        return self.periods[:, 0] + (self.periods[:, 1] - self.periods[:, 0]) // 2

    @property
    def longest_step(self) -> np.timedelta64:
        return np.diff(self.periods).max()

    @property
    def span(self) -> str:
        return span_text(self.periods if self.years is None else self.years)

    def during(self, start: np.datetime64, end: np.datetime64) -> list[Layer]:
        """The layers centred in a period, or else those that hold the whole of it."""
        if self.years is not None:
            return self.in_any_year(start, end) if start < self.years[0, 1] and end > self.years[0, 0] else []
        chosen = (self.middles >= start) & (self.middles < end)
        if not chosen.any():
            chosen = (self.periods[:, 0] <= start) & (self.periods[:, 1] >= end)
        return [self.layers[index] for index in np.flatnonzero(chosen).tolist()]

    def in_any_year(self, start: np.datetime64, end: np.datetime64) -> list[Layer]:
        """The layers that hold any of a period's calendar months."""
        wanted = _calendar_months(start, end)
        return [layer for layer, months in zip(self.layers, self._months, strict=True) if wanted & months]

    @cached_property
    def _months(self) -> list[set[int]]:
        return [_calendar_months(start, end) for start, end in self.periods]


def _calendar_months(start: np.datetime64, end: np.datetime64) -> set[int]:
    # Bounds that were counted without leap days stray a little into the next month.
    inset = min(3 * DAY, (end - start) // 2)
    first, last = period_number(np.array([start + inset, end - inset]), "monthly")
    return {month % 12 for month in range(first, min(last + 1, first + 12))}


class Grids(ExitStack):
    """Open files, from which quantities are picked by name. Use it in a ``with`` block.

    ``notes`` collects what had to be assumed or left out, also while layers are read. ``stamps`` says
    where in its period a step without bounds is stamped.
    """

    def __init__(self, sources: Source | Iterable[Source], stamps: Position | None = None) -> None:
        super().__init__()
        if isinstance(sources, str | PathLike | xr.Dataset):
            sources = [sources]
        self.notes: list[str] = []
        self._stamps, self._cache = stamps, BlockCache()
        with ExitStack() as stack:
            self.files = open_sources(sources, stack, self.notes)
            self.push(stack.pop_all())

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def log_notes(self) -> None:
        for note in self.notes:
            logging.getLogger(__name__).info("The model: %s.", note)

    def only(self, ours: bool) -> Self:
        """Our own cubes among the files, or else the others. The notes are shared."""
        part = copy(self)
        part.files = [file for file in self.files if file.is_ours == ours]
        return part

    def fields(self, names: Sequence[str], variables: Mapping[str, str] | None = None) -> dict[str, Field]:
        """Those of the named quantities that the files hold. ``variables`` replaces the presets for some."""
        variables = variables or {}
        check_quantities(variables, names)
        return {name: field for name in names if (field := self.find(name, variables.get(name)))}

    def find(self, name: str, text: str | None = None, wavelength: float | None = None) -> Field | None:
        """A quantity by a user's formula, or else by the presets. ``wavelength``, in nm, replaces its own."""
        if text is None:
            return self._preset(name, wavelength)
        formula = parse_formula(text, lambda variable: bool(self.places(variable)))
        if formula.as_stored and not formula.units and quantity(name).units != "1":
            raise InputError(f"{name}={formula}: add the units of the result, as in {formula}:kg m-2")
        return self.field(name, formula, wavelength)

    def field(
        self, name: str, formula: Formula, wavelength: float | None = None, wanted: Quantity | None = None
    ) -> Field:
        """A quantity by one formula. ``wanted`` describes one that is not among the known ones."""
        places = [self.places(variable) for variable in formula.names]
        if not all(places):
            absent = formula.names[places.index([])]
            close = get_close_matches(absent, self.variable_names(), n=1)
            hint = f"Did you mean {close[0]}?" if close else self.contents()
            raise InputError(f"no file has a variable {absent!r}. {hint}")
        wanted = wanted or quantity(name)
        read_as = quantity(formula.read_as) if formula.read_as else wanted
        if wanted.wavelength:
            read_as = replace(read_as, wavelength=formula.wavelength or wavelength or wanted.wavelength)
        stored = [
            [self._open(place, read_as, formula, variable in formula.layered) for place in found]
            for variable, found in zip(formula.names, places, strict=True)
        ]
        schedules = [settle_periods([item.timing for item in part], self._stamps) for part in stored]
        parts = [_layers(*pair, self.note) for pair in zip(stored, schedules, strict=True)]
        shared = [key for key in parts[0] if all(key in part for part in parts)]
        if not shared:
            raise InputError(f"{', '.join(formula.names)}: no step has them all, on one grid and at one time")
        levels = {item.levels for part in stored for item in part} - {0}
        if len(levels) > 1:
            raise InputError(f"{formula}: the variables differ in their number of levels")

        for text in (text for schedule in schedules for text in schedule.notes):
            self.note(text)
        if formula.layered:
            self.note(f"{name} is summed over {f'{levels.pop()} levels' if levels else 'the only level'}")
        if formula.caveat:
            self.note(f"{name} from {formula} {formula.caveat}")
        target = wavelength or wanted.wavelength
        if formula.wavelength and target and abs(formula.wavelength - target) > _SAME_BAND_NM:
            self.note(f"{name} from {formula} is at {formula.wavelength:g} nm, not {target:g} nm")
        checked = not all(file.is_ours for file, _ in places[0])

        def read(key: _Key) -> Float64:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                values = formula.combine(*(part[key].read() for part in parts))
            if formula.scaled:
                values = _in_our_units(values, wanted, formula, parts[0][key].file)
            low, high = wanted.valid
            if checked and (wild := (values < low) | (values > high)).any():
                values[wild] = np.nan
                self.note(f"values of {name} outside {low:g} to {high:g} are taken for gaps")
            return values

        shared.sort(key=lambda key: key[:2])
        layers = [Layer(*key, partial(read, key), parts[0][key].file) for key in shared]
        return Field(name, wanted.units, formula, layers, schedules[0].years)

    def places(self, name: str) -> list[_Place]:
        """The files that hold a variable, in any letter case, and its path in each."""
        # Giovanni puts the product and its version in front of the name.
        pattern = re.compile(rf"(.*/)?(\w+_\d+_)?{re.escape(name.strip('/'))}", re.IGNORECASE)
        places = []
        for file in self.files:
            paths = [path for path, item in file.variables.items() if item.ndim and pattern.fullmatch(path)]
            exact = [path for path in paths if path == name.strip("/")]
            if len(exact or paths) > 1:
                raise InputError(f"{file.name}: {name} could be {' or '.join(paths)}; choose with --variable")
            places += [(file, path) for path in exact or paths]
        return places

    def variable_names(self) -> list[str]:
        maps = (path for file in self.files for path, item in file.variables.items() if item.ndim > 1)
        return sorted({leaf(path) for path in maps})

    def contents(self) -> str:
        """A sentence, without its full stop, that helps a user see why a quantity was not found."""
        files = some_of([file.name for file in self.files], 3) or "no files"
        return f"The maps in {files} are: {some_of(self.variable_names(), 12) or 'none'}"

    def _preset(self, name: str, wavelength: float | None) -> Field | None:
        """By the first formula that works: a gas on levels gives way to its column in the same file."""
        refusals, held = [], {leaf(path) for file in self.files for path in file.variables}
        candidates = formulas(name, wavelength)
        # Letter case counts only where it tells two models apart: AODDUST is CAM's, and AODDust GEOS-Chem's.
        exact = {one.lower() for formula in candidates for one in formula.names if one in held}
        for formula in candidates:
            if all(one in held if one.lower() in exact else self.places(one) for one in formula.names):
                try:
                    if formula.void_with and (signs := sorted(filter(formula.void_with.match, held))):
                        raise InputError(f"{formula} {formula.caveat}, and the files have {signs[0]}")
                    field = self.field(name, formula, wavelength)
                except InputError as error:
                    refusals.append(error)
                else:
                    if refusals:
                        self.note(f"{name} is read from {formula}, since {refusals[0]}")
                    return field
        if refusals:
            raise refusals[0]
        return None

    def _open(self, place: _Place, wanted: Quantity, formula: Formula, layered: bool) -> StoredVariable:
        with reading(place[0].name):
            return StoredVariable(*place, wanted, formula, layered, self.note, self._cache)


def check_quantities(given: Iterable[str], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{name!r} is not a quantity that is read here; use {', '.join(known)}")


def _layers(
    stored: Sequence[StoredVariable], schedule: Schedule, note: Callable[[str], None]
) -> dict[_Key, Layer]:
    layers: dict[_Key, Layer] = {}
    leads: dict[_Key, np.timedelta64 | None] = {}
    for item, periods in zip(stored, schedule.periods, strict=True):
        for place in np.flatnonzero(periods[:, 1] > periods[:, 0]).tolist():
            step = place % math.prod(item.timing.sizes.values())
            key = (periods[place, 0], periods[place, 1], item.layout.cells)
            layer = Layer(*key, partial(item.read, step), item.file.name)
            lead = None if item.timing.leads is None else item.timing.leads[step]
            if key in layers:
                if lead is None or (rival := leads[key]) is None or lead == rival:
                    _check_repeat(layers[key], layer, leaf(item.path))
                    note(f"steps of {leaf(item.path)} that are repeated with the same values count once")
                    continue
                if lead > rival:
                    continue
            layers[key], leads[key] = layer, lead
    return layers


def _check_repeat(first: Layer, second: Layer, name: str) -> None:
    one, other = first.read(), second.read()
    rounding = _PACKING * np.abs(one[np.isfinite(one)]).max(initial=0)
    if one.shape != other.shape or not np.allclose(one, other, 0, rounding, equal_nan=True):
        when = "state no time" if first.start == ALWAYS[0, 0] else f"start at {first.start}"
        files = " and ".join(dict.fromkeys((second.file, first.file)))
        raise InputError(f"{files}: two maps of {name} {when}, and they differ")


def _in_our_units(values: Float64, wanted: Quantity, formula: Formula, file: str) -> Float64:
    """The result of a formula with factors, which must be plausible."""
    label = (formula.as_stored and formula.units) or wanted.units
    try:
        return values * conversion(label, wanted, sample)[0] if len(sample := sample_of(values)) else values
    except ValueError as error:
        raise InputError(f"{file}: {formula} {error}; check its factors and units") from None


def some_of(names: list[str], limit: int) -> str:
    return ", ".join(names[:limit] + ["..."] * (len(names) > limit))
