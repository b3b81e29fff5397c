"""From a converged fit to the variables of L2."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32, Float64, Int64
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.inversion.cost.constraints import unknowns_of
from aerocomp_cloud.inversion.cost.function import chi_squared
from aerocomp_cloud.inversion.cost.links import surface_kind
from aerocomp_cloud.inversion.errors.posterior import Posterior
from aerocomp_cloud.inversion.products import propagation
from aerocomp_cloud.inversion.products.variables import Quality, declare_variables, species_labels
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.inversion.solver.fit import Fit
from aerocomp_cloud.inversion.state.modes import UNSEEN
from aerocomp_cloud.inversion.state.space import StateSpace

Variables = dict[str, NDArray[Any]]


def failed_results(
    settings: RetrievalSettings, space: StateSpace, count: int, diagnostics: bool
) -> Variables:
    """The variables of so many pixels that have no fit."""
    lengths = {
        "wavelength": len(space.composition.wavelengths_nm),
        "size_bin": len(settings.aerosol.size_bins),
        "unknown": space.used.stop - space.used.start,
    } | {dim: len(names) for dim, names in species_labels(settings).items()}
    variables = {}
    for name, one in declare_variables(settings).items():
        shape = (count, *(lengths[dim] for dim in one.dims))
        variables[name] = np.full(shape, np.nan if one.dtype == "float32" else 0, one.dtype)
    variables["quality"][:] = Quality.FAILED
    for name in ("covariance", "averaging_kernel") if diagnostics else ():
        variables[name] = np.full((count, *[space.domains["aerosol"].sum()] * 2), np.nan, np.float32)
    return variables


def with_errors(
    fit: Fit, pixels: Int64, posterior: Posterior, responses: Float32, pull: Float32, diagnostics: bool
) -> Variables:
    """The quantities of some pixels. ``responses`` are to each systematic error: (pixel, source, unknown)."""
    space, state, sources = fit.space, fit.state[pixels], fit.lineariser.physics.sources
    varied, names = list(space.uncertain), [one.name for one in sources]
    # If a fixed variable is one sigma higher in truth, the fit moves by its response, and the truth too.
    direct = np.zeros((responses.shape[1] + len(UNSEEN), len(varied)))
    for column, name in enumerate(varied):
        direct[names.index(name) if name in names else -1 - UNSEEN.index(name), column] = -1
    moved = np.pad(responses[..., space.aerosol].astype(float), ((0, 0), (0, len(UNSEEN)), (0, 0)))
    errors = np.concatenate([moved, np.broadcast_to(direct, (len(moved), *direct.shape))], -1)
    parts = posterior.covariance, posterior.from_prior, errors.swapaxes(1, 2) @ errors
    a_priori = fit.constraints.prior[pixels], pull.astype(float)
    found = propagation.aerosol_with_errors(space, state, *parts, varied, a_priori)
    has = unknowns_of(space, surface_kind(fit.lineariser.scenes.land_fraction[pixels]))
    found |= propagation.surface_with_errors(space, state, posterior.variance, has)
    if diagnostics:
        found |= propagation.error_matrices(space, state, posterior.covariance)
    return found | {"state": state[:, space.used]}


def goodness(settings: RetrievalSettings, fit: Fit, pixels: Int64, read: Observations) -> Variables:
    """The residuals and flags of some pixels, which were ``read`` so before calibration."""
    whole, stokes = fit.lineariser.measurements, fit.lineariser.fitted[pixels].astype(float)
    measurements = whole._replace(values=whole.values[pixels], sharing=whole.sharing[pixels])
    as_read = settings.calibration.as_read(stokes, read)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.stack([read.i, read.q / read.i, read.u / read.i], -1)
        values[np.isnan(measurements.values)] = np.nan
        polarisation = np.hypot(as_read[..., 1], as_read[..., 2]) / as_read[..., 0]
        found = {
            "chi_squared": chi_squared(measurements, stokes),
            "residual": _rms(as_read[..., 0] / values[..., 0] - 1),
            "residual_dolp": _rms(polarisation - np.hypot(values[..., 1], values[..., 2])),
        }
    flags = (
        Quality.NOT_CONVERGED * fit.unconverged[pixels]
        + Quality.POOR_INTENSITY_FIT * ~(found["residual"] <= settings.inversion.max_residual)
        + Quality.POOR_POLARISATION_FIT * (found["residual_dolp"] > settings.inversion.max_residual_dolp)
    )
    return found | {"quality": flags, "iterations": fit.evaluations[pixels]}


def _rms(misfits: Float64) -> Float64:
    return np.sqrt(np.nansum(misfits**2, (1, 2)) / (~np.isnan(misfits)).sum((1, 2)))
