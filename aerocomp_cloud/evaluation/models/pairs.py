"""Pairs our values with a model's, taken only where and when we observed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aerocomp_cloud.common.arrays import Float64, Int64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.cubes.errors import patches as neighbourhoods
from aerocomp_cloud.cubes.errors import random_variance
from aerocomp_cloud.cubes.filters import FILTER_INPUTS, passes_filters, run_filters
from aerocomp_cloud.evaluation.models.operator import KERNEL_INPUTS, kernel_changes, kernel_sampler
from aerocomp_cloud.evaluation.models.ours import INTENSIVE, Request, our_side
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.periods import period_bounds, period_number
from aerocomp_cloud.geo.regions import Region
from aerocomp_cloud.geo.regrid import average, integrate, overlap_weights, part_over
from aerocomp_cloud.inversion.state.prior_maps import steps_at
from aerocomp_cloud.readers.gridded.bands import interpolate, reachable
from aerocomp_cloud.readers.gridded.calendars import DAY
from aerocomp_cloud.readers.gridded.fields import Field, Grids
from aerocomp_cloud.readers.gridded.formula import Formula
from aerocomp_cloud.readers.gridded.units import Quantity
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.l2 import L2

_DAYS = 31
_DRAWS = 2**31 - 1  # More than a month has: its days times the globe's neighbourhoods.
_OBSERVED = "observed_fraction"
_PIXEL_DEGREES = 0.1
"""Pixels leave no gaps on a grid as coarse as this."""


@dataclass(frozen=True)
class Pairs:
    """One quantity in one period, by patch: the observed part of a cell that lies in one zone."""

    name: str
    start: np.datetime64
    end: np.datetime64
    cells: Cells
    cell: Int64
    zone: Int64
    sums: Float64
    """As (patch, 4): the area in m², and the integrals of our value, the model's and our systematic error."""
    random: sparse.csr_array
    """As (patch, draw): the integral of our random error. Draws are independent, and all within one share
    their error: a neighbourhood of `cubes.errors`, in one period of a cube or on one day of pixels."""


class Zones:
    """Parts of the map, each of which lies wholly inside or outside every region.

    They are made of our own fine ``cells``, so that a region holds the same observations as in the regional
    tables. ``zone`` is each cell's, flat, and ``members`` says as (zone, region) which zones make a region.
    """

    def __init__(self, cells: Cells, regions: Sequence[Region]) -> None:
        self.cells, self.zone = cells, np.zeros(np.prod(cells.shape), dtype=np.int64)
        self.members: Mask = np.ones((1, 0), dtype=bool)
        for region in regions:
            split = 2 * self.zone + region.mask(cells.lat, cells.lon).ravel()
            occurs = np.bincount(split) > 0
            self.zone, kept = (np.cumsum(occurs) - 1)[split], np.flatnonzero(occurs)
            self.members = np.column_stack([self.members[kept // 2], kept % 2 == 1])

    def __len__(self) -> int:
        return len(self.members)

    def patches(self, coarse: Cells) -> tuple[Int64, Int64, sparse.csr_array]:
        """On a coarser grid: each patch's cell and zone, and the areas in m² as (patch, fine cell)."""
        shared = sparse.kron(*overlap_weights(self.cells, coarse), format="coo")
        keys, patch = np.unique(np.int64(len(self)) * shared.row + self.zone[shared.col], return_inverse=True)
        areas = sparse.csr_array((shared.data, (patch, shared.col)), shape=(len(keys), len(self.zone)))
        return keys // len(self), keys % len(self), areas


class CubePairs:
    """For each period of a cube, the model's mean over that period in the cells that we observed."""

    def __init__(self, request: Request, model: dict[str, Field], cube: Grids) -> None:
        file, note = cube.files[0], request.model.note
        self.cube, self.model, self.ours = cube, model, our_side(request, model, file.variables, "error")
        self.fields = {name: cube.field(name, one.formula, one.wavelength) for name, one in self.ours.items()}
        first = next(iter(self.fields.values()))
        self.climatology = request.climatology or first.years is not None
        self.sampling = "cube, any year" if self.climatology else "cube"
        self.periods, self.simulated = first.periods, "simulated" in file.attrs
        self.zones = Zones(first.layers[0].cells, request.regions)
        self.cells = _common_cells(self.zones.cells, model[first.name])
        for name, field in self.fields.items():
            if model[name].longest_step > 1.2 * field.longest_step:
                note(f"the model's longer mean ({model[name].span}) stands for each of our periods")
            elif not self.climatology and (partly := _partly_covered(field, model[name])):
                note(f"the model covers only part of {partly} of our {len(field.layers)} periods, or none")
        for text in cube.notes:
            note(f"ours: {text}")

    def __iter__(self) -> Iterator[Pairs]:
        select, own = Field.in_any_year if self.climatology else Field.during, self.zones.cells
        draw = neighbourhoods(*np.meshgrid(own.lat, own.lon, indexing="ij")).ravel()
        patches, observed = cache(self.zones.patches), None
        if _OBSERVED in self.cube.files[0].variables:
            observed = self.cube.field(_OBSERVED, Formula((_OBSERVED,)), wanted=Quantity("1", (0, 1)))
        for name, one in self.ours.items():
            if 0 in (cells := _common_cells(own, self.model[name])).shape:
                continue
            errors = [self.cube.field(name, Formula((error,)), one.wavelength) for error in one.errors]
            weights = self.model.get("aod") if name in INTENSIVE else None
            cell, zone, overlaps = patches(cells)
            for step, layer in enumerate(self.fields[name].layers):
                if not (layers := select(self.model[name], layer.start, layer.end)):
                    continue
                weighing = select(weights, layer.start, layer.end) if weights else []
                modelled = average(layers, cells, weighing).ravel()[cell]
                values = layer.read().ravel()
                share = observed.layers[step].read().ravel() if observed else np.ones(len(values))
                areas = overlaps @ sparse.diags_array(np.nan_to_num(share))
                maps = [error.layers[step].read().ravel() for error in errors]
                whole, systematic = maps or [values * np.nan] * 2
                known = np.isfinite(values)
                seen, total, bias = (areas @ np.where(known, term, 0.0) for term in (1.0, values, systematic))
                sigma = np.sqrt(random_variance(whole[known], systematic[known]))
                shape = len(draw), draw.max() + 1
                random = sparse.csr_array((sigma, (np.flatnonzero(known), draw[known])), shape)
                kept = (seen > 0) & np.isfinite(modelled)
                sums = np.column_stack([part[kept] for part in (seen, total, seen * modelled, bias)])
                where = cells, cell[kept], zone[kept]
                yield Pairs(name, layer.start, layer.end, *where, sums, areas[kept] @ random)


class PixelPairs:
    """For each month, the sums over the good pixels and over the model's cell and step that hold each."""

    sampling = "pixels"

    def __init__(self, request: Request, model: dict[str, Field], l2: L2, run: Folder) -> None:
        if not len(l2):
            raise InputError(f"{run}: holds no pixels")
        if not on_one_grid(model):
            raise InputError("sampling at pixels needs each of the model's variables on one grid throughout")
        self.l2, self.model, self.ours = l2, model, our_side(request, model, l2.variables, "sigma")
        self.filters, self.note = run_filters(run), request.model.note
        west, south, east, north = np.add(l2.bounds, [-1e-3, -1e-3, 1e-3, 1e-3])
        observed = [Cells(np.array([[south, north]]), np.array([[west, east]]))]
        globe = Cells.globe(max(self.filters.resolution, _PIXEL_DEGREES))
        self.cells = part_over(model[next(iter(self.ours))].layers[0].cells, observed)
        self.zones = Zones(part_over(globe, observed), request.regions)
        days = np.unique(l2.coverage()[2])
        self.periods, self.simulated = np.stack([days, days + DAY], 1), "simulated" in l2.attrs
        self.masses = kernel_sampler(request, l2.variables, {name: model[name] for name in self.ours})

    def __iter__(self) -> Iterator[Pairs]:
        l2, ours, zones, wavelengths = self.l2, self.ours, self.zones, self.l2.labels["wavelength"]
        needed = [name for one in ours.values() for name in (*one.formula.names, *one.errors)]
        needed += [name for name in KERNEL_INPUTS if self.masses and name in l2.variables]
        pixels, unmatched = 0, dict.fromkeys(ours, 0)

        def at(values: NDArray, target: float) -> Float64:
            if values.ndim == 1:
                return values.astype(np.float64)
            target = reachable(target, wavelengths)
            return interpolate(lambda band: values[:, band].astype(np.float64), wavelengths, target)

        for start, end in period_bounds(np.unique(period_number(self.periods[:, 0], "monthly")), "monthly"):
            tallies: dict[str, list[tuple[Float64, sparse.csr_array]]] = {}
            observed = np.zeros(zones.cells.shape)
            for batch in l2.batches([*FILTER_INPUTS, *needed], period=(start, end)):
                passes = passes_filters(batch, wavelengths, self.filters)
                good = {name: values[passes] for name, values in batch.items()}
                place = zones.cells.locate(good["lat"], good["lon"])
                observed.flat[place], good["zone"] = 1, zones.zone[place]
                day = (good["time"] - start) // DAY
                good["draw"] = neighbourhoods(good["lat"], good["lon"]) * _DAYS + day
                pixels += len(place)
                changes = kernel_changes(self.masses, good) if self.masses else {}
                for name, one in ours.items():
                    good["step"] = steps_at(self.model[name].periods, good["time"])
                    unmatched[name] += int((good["step"] < 0).sum())
                    inputs = (at(good[part], one.wavelength) for part in one.formula.names)
                    values = one.formula.combine(*inputs)
                    errors = [at(good[part], one.wavelength) for part in one.errors] or [values * np.nan] * 2
                    change = changes.get(name, np.zeros(len(place)))
                    terms = (values, change, errors[1], np.sqrt(random_variance(*errors)))
                    tallies.setdefault(name, []).append(_tally(good, len(zones), terms, self.model[name]))
            for name, parts in tallies.items():
                yield Pairs(name, start, end, *_sample(parts, zones, observed, self.model[name]))
        for count in sorted(set(unmatched.values()) - {0}):
            names = ", ".join(name for name in ours if unmatched[name] == count)
            when = f"at the time of {count:,} of our {pixels:,} good pixels"
            self.note(f"the model has no step of {names} {when}")


def on_one_grid(model: Mapping[str, Field]) -> bool:
    return all(len({layer.cells for layer in field.layers}) == 1 for field in model.values())


def _common_cells(ours: Cells, model: Field) -> Cells:
    """The coarser of two grids where they overlap."""
    grids = list({layer.cells: None for layer in model.layers})
    if grids[0].size < 0.999 * ours.size:
        return part_over(ours, grids)
    coarse = grids[0] if len(grids) == 1 else Cells.globe(max(grid.size for grid in grids) ** 0.5)
    return part_over(coarse, [ours])


def _partly_covered(ours: Field, model: Field) -> int:
    def covered(start: np.datetime64, end: np.datetime64) -> float:
        return sum((layer.end - layer.start) / (end - start) for layer in model.during(start, end))

    return sum(covered(start, end) < 0.9 for start, end in ours.periods)


def _tally(
    pixels: Mapping[str, NDArray], zones: int, terms: tuple[NDArray, ...], model: Field
) -> tuple[Float64, sparse.csr_array]:
    """Step, patch, number of pixels and the sum of each term, for each step and patch that holds any.

    The last term, the random error, is summed apart, by draw.
    """
    cells = model.layers[0].cells
    size = cells.shape[0] * cells.shape[1] * zones
    cell, step = cells.locate(pixels["lat"], pixels["lon"]), pixels["step"]
    held = (cell >= 0) & (step >= 0) & np.isfinite(terms[0])
    keys, group = np.unique((step * size + cell * zones + pixels["zone"])[held], return_inverse=True)
    *plain, sigma = (term[held] for term in terms)
    sums = np.array([*np.divmod(keys, size), np.bincount(group), *(np.bincount(group, t) for t in plain)])
    return sums, sparse.csr_array((sigma, (group, pixels["draw"][held])), (len(keys), _DRAWS))


def _sample(
    tallies: Sequence[tuple[Float64, sparse.csr_array]], zones: Zones, observed: Float64, model: Field
) -> tuple[Cells, Int64, Int64, Float64, sparse.csr_array]:
    """A month's tallies, set beside the model's maps. Each map is read once."""
    cells, tally = model.layers[0].cells, np.concatenate([sums for sums, _ in tallies], axis=1)
    random = sparse.vstack([by_draw for _, by_draw in tallies], "csr")
    draws, column = np.unique(random.indices, return_inverse=True)
    random = sparse.csr_array((random.data, column, random.indptr), (random.shape[0], len(draws)))
    order = np.argsort(tally[0], kind="stable")
    step, patch, count, total, by_kernels, systematic = tally[:, order]
    patch, modelled = patch.astype(np.int64), np.empty(len(patch))
    for number, first, length in zip(*np.unique(step, return_index=True, return_counts=True), strict=True):
        these = slice(first, first + length)
        modelled[these] = model.layers[int(number)].read().ravel()[patch[these] // len(zones)]
    paired = np.isfinite(modelled)
    keys, group = np.unique(patch[paired], return_inverse=True)
    terms = (count, total, count * modelled + by_kernels, systematic)
    sums = np.column_stack([np.bincount(group, term[paired]) for term in terms])
    cell, zone = np.divmod(keys, len(zones))
    # A cell's pixels share the area that was observed, however often it was seen.
    each = integrate(observed, zones.cells, cells).ravel()[cell] / np.bincount(cell, sums[:, 0])[cell]
    gather = sparse.csr_array((each[group], (group, order[paired])), (len(keys), len(order)))
    return cells, cell, zone, sums * each[:, None], gather @ random
