"""`ground_sky`: one row of components for each sky scan."""

import sys
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import track

from aerocomp_cloud.common.blas import one_blas_thread
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import standard_pressure
from aerocomp_cloud.ground.records import THIN_AOD_440, assemble, first_known, variable
from aerocomp_cloud.ground.sky.fit import SIZE_BINS, Fit, Measurement, SkyRetrieval, settings_for
from aerocomp_cloud.ground.sky.inputs import read_scans
from aerocomp_cloud.ground.sky.screening import MAX_ZENITH_DEG, screen
from aerocomp_cloud.inversion.products.propagation import aerosol_with_errors
from aerocomp_cloud.inversion.products.variables import declare_variables
from aerocomp_cloud.inversion.settings import AerosolSettings, RetrievalSettings
from aerocomp_cloud.readers.photometer.aeronet import Sources
from aerocomp_cloud.transfer.geometry import air_depth

DEFAULT_ALBEDO = (0.06, 0.11, 0.24, 0.25)  # ours: partly green land
# The assumed errors of a radiance, 5 and 2 %, cannot explain a misfit of over 6 %. Unseen cloud can.
_POOR_RADIANCE, _POOR_AOD = 0.06, 0.02
_MOST_ASYMMETRIC = 0.25  # of the pairs of views


def ground_sky(
    sources: Sources,
    *,
    albedo: float | Sequence[float] | None = None,
    aerosol: AerosolSettings | None = None,
    strict: bool = False,
) -> xr.Dataset:
    """Retrieve the satellite method's components from each sky scan of a sun photometer (Li et al. 2019).

    Parameters
    ----------
    sources
        AERONET's raw almucantar or principal-plane files with the site's direct-sun AOD, or SDATA.
    albedo
        The ground's, in direct sunlight, from 0 to 1: one value, or one for each of the four bands. By
        default it comes from an AERONET inversion among the files.
    aerosol
        That section of a `Recipe`. Its size bins, particle shapes and ``free_infrared_absorption`` do not
        apply.
    strict
        Make a file that cannot be read an error. Otherwise it is named in ``attrs["notes"]``.

    Returns
    -------
    xarray.Dataset
        A ``record`` for each scan, with volumes in mm3 m-2, masses in kg m-2, optical properties, misfits and
        a ``quality`` that is 0 for a good fit.

    Raises
    ------
    InputError
        If the albedo is impossible, or the files hold no scan.

    Examples
    --------
    >>> scans = ac.ground_sky(["out/simulated.alm", "out/simulated.lev15"])
    >>> scans.mass_bc.dims, scans.mass_bc.units
    (('record',), 'kg m-2')
    """
    given = np.ravel([] if albedo is None else albedo).astype(float)
    if albedo is not None and not (len(given) in (1, 4) and ((given >= 0) & (given <= 1)).all()):
        raise InputError(
            f"the albedo must be one value from 0 to 1, or four (440, 675, 870 and 1020 nm), not {albedo}"
        )
    settings = settings_for(aerosol or AerosolSettings())
    scans = read_scans(sources, strict)
    known_albedo = scans["surface_albedo"].values if albedo is None else given + 0 * scans["filter_nm"].values
    albedos = first_known(known_albedo, np.array(DEFAULT_ALBEDO))
    sza, aod, filters = (scans[name].values for name in ("sza", "aod_measured", "filter_nm"))
    skies = list(map(screen, sza, *(scans[name].values for name in ("zenith", "azimuth", "radiance"))))
    pressure = standard_pressure(scans["elevation"].fillna(0).values)
    measurements = [
        Measurement(sky, sza[row], aod[row], air_depth(filters[row], pressure[row, None])[0], albedos[row])
        for row, sky in enumerate(skies)
    ]
    retrieval = _retrieval(settings.model_dump_json())
    shown = track(measurements, "Scans", console=Console(stderr=True), disable=not sys.stderr.isatty())
    with one_blas_thread():
        fits = [retrieval.solve(measured) for measured in shown]
        variables = _quantities(retrieval, fits)

    residual, residual_aod = np.transpose([(fit.residual, fit.residual_aod) for fit in fits])
    views, pairs, asymmetric, covered = (
        np.array([getattr(sky, name) for sky in skies])
        for name in ("views", "pairs", "asymmetric", "covers_the_sky")
    )
    variables |= {
        "aod_measured": variable(aod, "1", "direct-sun aerosol optical depth"),
        "surface_albedo": variable(albedos, "1", "albedo of the ground, as assumed"),
        "solar_zenith": variable(scans["sza"].mean("wavelength").values, "degree", "solar zenith angle"),
        "views": variable(views, "1", "radiances that were fitted, over all bands"),
        "views_asymmetric": variable(asymmetric, "1", "directions left out because left and right differ"),
        "residual": variable(residual, "1", "root mean square of modelled / measured radiance - 1"),
        "residual_aod": variable(residual_aod, "1", "root mean square misfit of the optical depths"),
    }
    faults = {
        "missing_input": views == 0,
        "thin_aerosol": first_known(aod[:, 0], variables["aod"].values[:, 0]) < THIN_AOD_440,
        "no_direct_sun": np.isnan(aod).any(axis=1),
        "asymmetric_sky": asymmetric > _MOST_ASYMMETRIC * pairs,
        "marked_cloudy": scans["cloudy"].values,
        "few_angles": ~covered,
        "low_sun": variables["solar_zenith"].values > MAX_ZENITH_DEG,
        "not_converged": (views > 0) & np.array([not fit.converged for fit in fits]),
        "poor_fit": (residual > _POOR_RADIANCE) | (residual_aod > _POOR_AOD),
    }
    remarks = {
        "symmetry_untested": pairs == 0,
        "default_albedo": np.isnan(known_albedo).any(axis=1),
        "sea_level_assumed": scans["elevation"].isnull().values,
        "simulated": scans["simulated"].values,
    }
    about = {"method": "sky (Li et al. 2019)", "aerosol": settings.aerosol.model_dump_json()}
    radii = [one.radius_um for one in SIZE_BINS]
    return assemble(scans, variables, faults, remarks, **about).assign_coords(
        size_bin=("size_bin", radii, {"units": "um", "long_name": "volume median radius of the size bin"})
    )


@lru_cache(maxsize=1)
def _retrieval(settings_json: str) -> SkyRetrieval:
    return SkyRetrieval(RetrievalSettings.model_validate_json(settings_json))


def _quantities(retrieval: SkyRetrieval, fits: Sequence[Fit]) -> dict[str, xr.Variable]:
    """The aerosol's variables under the names and units of an L2 store; NaN where there is no fit."""
    rows = [
        aerosol_with_errors(retrieval.space, fit.state[None], fit.covariance[None], fit.systematic[None])
        for fit in fits
    ]
    variables = {}
    for name, about in declare_variables(retrieval.settings).items():
        if name in rows[0] and not name.startswith("layer_height"):
            values = np.concatenate([row[name] for row in rows])
            values[np.isnan([fit.residual for fit in fits])] = np.nan
            variables[name] = xr.Variable(("record", *about.dims), values, about.attrs)
    return variables
