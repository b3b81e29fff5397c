"""Reads the gridded files that a recipe gives as priors."""

import logging
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError, naming
from aerocomp_cloud.common.parameter import Parameter
from aerocomp_cloud.inversion.products.averaging import SPECIES
from aerocomp_cloud.inversion.settings import PriorFile, RetrievalSettings
from aerocomp_cloud.inversion.state.from_masses import unknowns_of_masses
from aerocomp_cloud.inversion.state.parameters import parameters
from aerocomp_cloud.inversion.state.prior_maps import PriorMap
from aerocomp_cloud.inversion.state.space import StateSpace
from aerocomp_cloud.readers.gridded.fields import Field, Grids
from aerocomp_cloud.readers.gridded.masses import mass_fields, our_species
from aerocomp_cloud.readers.gridded.units import BESIDE_FILE, Quantity
from aerocomp_cloud.readers.gridded.weather import read_maps, whole_maps

FROM_MASSES = "masses"
"""As a prior's ``variable``: the volume or share that holds a model's masses."""
# A bound's logit is infinite, so a prior keeps this share of the built-in one's distance from it.
_MARGIN = 0.01

AnyRecipe = TypeVar("AnyRecipe", bound=RetrievalSettings)


def read_prior_maps(settings: AnyRecipe) -> tuple[AnyRecipe, dict[str, PriorMap]]:
    """The settings with the ``content`` of each prior's file filled in, and the maps by unknown."""
    unknowns, maps = {one.name: one for one in parameters(settings)}, {}
    changes = dict(settings.inversion.parameters)
    for name, source in settings.inversion.prior_files().items():
        with naming(f"inversion.parameters.{name}.prior"):
            maps[name] = _read(source, unknowns[name], settings)
        pinned = source.model_copy(update={"content": maps[name].digest()})
        changes[name] = changes[name].model_copy(update={"prior": pinned})
    inversion = settings.inversion.model_copy(update={"parameters": changes})
    return settings.model_copy(update={"inversion": inversion}), maps


def _read(source: PriorFile, unknown: Parameter, settings: RetrievalSettings) -> PriorMap:
    low, high = unknown.bounds
    # Real humidity and wind pass the bounds, but only fill values and wrong units pass them by far.
    valid = (0 if low >= 0 else 2 * low - high, 2 * high - low)
    near_ground = unknown.name == "relative_humidity"
    wanted = Quantity(unknown.units, valid, max(low, 0) / 4, advice=BESIDE_FILE, near_ground=near_ground)
    with Grids(source.file) as grids:
        if source.variable == FROM_MASSES:
            maps = whole_maps(_from_masses(grids, unknown.name, settings))
        else:
            maps = read_maps(grids, unknown.name, wanted, source.variable, source.units)
    for note in grids.notes:
        logging.getLogger(__name__).info("The prior of %s: %s.", unknown.name, note)
    least = low + _MARGIN * (np.min(unknown.prior) - low)
    most = high - _MARGIN * (high - np.max(unknown.prior))
    cells, periods = maps.field.layers[0].cells, maps.field.periods.astype("datetime64[s]")
    values = np.clip(maps.values, np.float32(least), np.float32(most), out=maps.values)
    return PriorMap(values, periods, cells.lat_bounds, cells.lon_bounds, maps.every_year)


def _from_masses(grids: Grids, name: str, settings: RetrievalSettings) -> Field:
    """At the recipe's a priori humidities."""
    space, fields = StateSpace(settings.resolved(), (550.0,)), mass_fields(grids)
    convert = partial(unknowns_of_masses, space.composition, values=space.values(space.prior[None]))
    if name not in (known := convert(dict.fromkeys(SPECIES, np.zeros(1)))):
        raise InputError(f"masses decide only {', '.join(known)}")
    first = fields["mass_bc"]
    places = {key: [(one.start, one.end, one.cells) for one in field.layers] for key, field in fields.items()}
    for key in (key for key in fields if places[key] != places[first.name]):
        raise InputError(f"{fields[key].origin} and {first.origin} differ in their grid or their steps")

    def read(step: int) -> Float64:
        masses = our_species({key: field.layers[step].read().ravel() for key, field in fields.items()})
        return convert(masses)[name].reshape(first.layers[step].cells.shape)

    layers = [replace(one, read=partial(read, step)) for step, one in enumerate(first.layers)]
    return replace(first, layers=layers)
