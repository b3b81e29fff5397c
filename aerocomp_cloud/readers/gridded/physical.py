"""States of the forward model from physical names: a model's masses, humidity, height and surface."""

import logging
from collections.abc import Iterable

import numpy as np
import xarray as xr

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.common.parameter import Parameter
from aerocomp_cloud.inversion.state.from_masses import assign_masses
from aerocomp_cloud.inversion.state.space import StateSpace
from aerocomp_cloud.readers.gridded.fields import Grids
from aerocomp_cloud.readers.gridded.files import Source
from aerocomp_cloud.readers.gridded.masses import mass_fields, masses_by_pixel, our_species
from aerocomp_cloud.readers.gridded.sampling import Sampler, by_pixel
from aerocomp_cloud.readers.gridded.units import Quantity
from aerocomp_cloud.readers.gridded.weather import usual_formula

_HUMIDITY = "relative_humidity"
# Of the weather that a model may bring, with the values that are no fill values.
_WEATHER = {
    _HUMIDITY: Quantity("1", (0, 1.5), near_ground=True),
    "layer_height": Quantity("m", (0, 20e3), least=50),
    "wind_speed": Quantity("m s-1", (0, 100)),
}


def state_of_dataset(space: StateSpace, given: xr.Dataset, pixels: Observations, label: str) -> Float64:
    """(pixel, width), with NaN where a mass is. Any unknown may be named, and the rest have their prior."""
    masses, state = masses_by_pixel(given, len(pixels), label), _plain(space, len(pixels))
    if space.brightness not in given and (pixels.land_fraction > 0).any():
        raise InputError(f"{label}: lacks '{space.brightness}', the reflectance of the land")
    for name, one in space.parameters.items():
        if name in given and not name.startswith(("volume_", "share_")):
            values = _elements(given[name], one, pixels, f"{label}: '{name}'")
            # A gap keeps its prior, as the land's unknowns do at sea.
            space.assign(state, name, np.where(np.isnan(values), space.values(state)[name], values))
    if passed := assign_masses(space, state, masses):
        raise InputError(f"{label}: {passed[0]}")
    return state


def take_model(
    space: StateSpace, state: Float64, model: Source | Iterable[Source], pixels: Observations
) -> None:
    """Give states a gridded model's aerosol, and what it has of the `_WEATHER`."""
    with Grids(model) as grids:
        fields = mass_fields(grids)
        for name in (name for name in _WEATHER if name in space.places):
            if formula := usual_formula(grids, name):
                fields[name] = grids.field(name, formula, wanted=_WEATHER[name])
            else:
                grids.note(f"there is no {name}, so the scene has the built-in one")
        found = Sampler(fields).at({"time": pixels.time, "lat": pixels.lat, "lon": pixels.lon})
    grids.log_notes()
    for name, field in fields.items():
        if (gaps := np.flatnonzero(np.isnan(found[name]))).size:
            raise InputError(
                f"{field.layers[0].file}: {field.origin} ({field.span}) has no value for {len(gaps):,} of "
                f"the scene's pixels, as at {pixels.lat[gaps[0]]:.2f}, {pixels.lon[gaps[0]]:.2f} "
                f"on {pixels.time[gaps[0]]}"
            )
    state[:, space.aerosol] = _plain(space, 1)[:, space.aerosol]
    for name in _WEATHER.keys() & fields.keys():
        space.assign(state, name, found.pop(name)[:, None])
    for text in assign_masses(space, state, our_species(found)):
        logging.getLogger(__name__).warning("The model: %s. The scene and its truth keep to the limit.", text)


def _plain(space: StateSpace, count: int) -> Float64:
    """The prior, with the dust at the height of the fine mode."""
    state = np.tile(space.prior, (count, 1))
    if "coarse_lift" in space.places:
        space.assign(state, "coarse_lift", 0.0)
    return state


def _elements(given: xr.DataArray, unknown: Parameter, pixels: Observations, label: str) -> Float64:
    """(pixel, element). Air may be drier or wetter than the growth of the salts is known for."""
    wanted = Quantity(unknown.units, (0, 1) if unknown.name.startswith(_HUMIDITY) else unknown.bounds)
    parts, bands = [given], list(pixels.instrument.wavelengths_nm)
    if "wavelength" in given.dims and (unknown.spectral or unknown.grey):
        if absent := [f"{nm:g}" for nm in bands if nm not in given["wavelength"]]:
            raise InputError(f"{label} has no wavelength of {', '.join(absent)} nm")
        parts = [given.sel(wavelength=nm) for nm in bands[: unknown.count]]
    return np.column_stack([by_pixel(part, len(pixels), wanted, label) for part in parts])
