"""PM2.5 at the surface, from the retrieved column and the user's knowledge of its height."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.evaluation.pixels import beside, needed_of, open_pixels
from aerocomp_cloud.readers.gridded.fields import Grids
from aerocomp_cloud.readers.gridded.files import Source
from aerocomp_cloud.readers.gridded.formula import parse_formula
from aerocomp_cloud.readers.gridded.sampling import Sampler, by_pixel
from aerocomp_cloud.readers.gridded.units import Quantity

Height = float | xr.DataArray | Source | Iterable[Source]

SHAPE_ERROR = 0.3
"""Relative, of the share that an exponential profile puts into the boundary layer. It is an assumption."""
_MICROGRAMS_PER_KG = 1e9
_ADVICE = "state the true ones in the variable, as in PBLH:m"
_MERRA = "BC{0}MASS + OC{0}MASS + SO4{0}MASS + DU{0}MASS25 + SS{0}MASS25"
# The most that each can be in m, and how ECMWF, MERRA-2 and CAM, NCEP and CMIP give it.
_HEIGHTS = {
    "boundary_layer": (8000, ("boundary_layer_height", "blh", "PBLH", "hpbl", "bldep", "zmla")),
    "profile": (1e6, (f"({_MERRA.format('C')}) / ({_MERRA.format('S')}):m",)),
}
_PM25 = "mass_concentration_of_pm2p5_dry_aerosol_particles_in_air"


def surface_pm25(
    results: xr.Dataset | Location,
    *,
    boundary_layer: Height | None = None,
    profile: Height | None = None,
    variable: str | None = None,
    height_error: float = 0.2,
) -> xr.Dataset:
    """Dry PM2.5 at the surface, from ``mass_lt2p5`` and either a boundary layer or a model's profile.

    Parameters
    ----------
    results
        What `invert` returns, an ``l2.zarr`` or a run's folder.
    boundary_layer
        Its depth above the ground in m: a number, a DataArray by ``pixel``, or a reanalysis's files. It is
        well mixed, and holds the share of the column that the retrieved ``layer_height`` puts below its top.
    profile
        A model's column of PM2.5 over its concentration at the surface, in m, in any of those forms.
    variable
        The files' variable, or a formula such as ``COLUMN / SURFACE:m``, if it is not a usual one.
    height_error
        The relative error of ``boundary_layer`` or ``profile``, as one standard deviation.

    Returns
    -------
    xarray.Dataset
        ``pm25`` and ``pm25_sigma`` in ug m-3, and ``quality``, row for row. NaN where the height has a gap.

    Raises
    ------
    InputError
        Unless just one height is given, if it is impossible or meets no pixel, or if the results lack a mass.

    Examples
    --------
    >>> ac.surface_pm25("demo", boundary_layer=1200).pm25.units
    'ug m-3'
    """
    if (boundary_layer is None) == (profile is None):
        raise InputError("PM2.5 needs either a boundary layer or a profile: there is no default depth")
    if not 0 <= height_error <= 1:
        raise InputError(f"the height's error is relative, from 0 to 1, not {height_error:g}")
    with open_pixels(results) as pixels:
        names = ("mass_lt2p5", "mass_lt2p5_sigma", "layer_height", "layer_height_sigma")
        mass, mass_sigma, height, height_sigma = needed_of(pixels, names)
        if boundary_layer is not None:
            top = _heights(boundary_layer, pixels, "boundary_layer", variable)
            depth, error = mixed_depth(top, height_error, height, height_sigma / height)
        else:
            depth = _heights(profile, pixels, "profile", variable)
            error = np.full_like(depth, height_error)
        pm25, sigma = _MICROGRAMS_PER_KG / depth * np.array([mass, np.hypot(mass_sigma, mass * error)])
        text = "dry mass of particles under 2.5 um across, in the air at the surface"
        found = {
            "pm25": (pm25, {"units": "ug m-3", "long_name": text, "standard_name": _PM25}),
            "pm25_sigma": (sigma, {"units": "ug m-3", "long_name": "one standard deviation of its error"}),
        }
        return beside(pixels, found, "PM2.5 at the surface")


def mixed_depth(top: Float64, top_error: float, height: Float64, error: Float64) -> tuple[Float64, Float64]:
    """The column over the concentration at the surface in m, and its relative error.

    The share 1 - exp(-h / H) of a profile with the mean ``height`` H is mixed evenly up to the ``top`` h.
    """
    ratio = top / height
    slope = ratio / np.expm1(ratio)  # of the depth's logarithm by that of H; by that of h it is 1 less this
    variance = (slope * error) ** 2 + ((1 - slope) * top_error) ** 2 + SHAPE_ERROR**2
    return top / -np.expm1(-ratio), np.sqrt(variance)


def _heights(given: Height | None, pixels: xr.Dataset, name: str, variable: str | None) -> Float64:
    most, usual = _HEIGHTS[name]
    wanted = Quantity("m", (10, most), least=10, advice=_ADVICE)
    if isinstance(given, int | float | np.number | np.ndarray):
        given = xr.DataArray(given, dims=["pixel"] if np.ndim(given) == 1 else None)
    if isinstance(given, xr.DataArray) and (given.ndim < 2 or "pixel" in given.dims):
        return by_pixel(given, pixels.sizes["pixel"], wanted, name)
    if isinstance(given, xr.DataArray):
        given, variable = given.to_dataset(name=name), name
    with Grids(() if given is None else given) as grids:
        known = (one for one in map(parse_formula, usual) if all(map(grids.places, one.names)))
        formula = parse_formula(variable) if variable else next(known, None)
        if formula is None:
            raise InputError(f"{name}: name its variable or formula with --variable. {grids.contents()}")
        found = Sampler({name: grids.field(name, formula, wanted=wanted)}).at_results(pixels)[name]
    grids.log_notes()
    return found
