"""The errors of the quantities that a state stands for."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.special import expit, roots_hermitenorm

from aerocomp_cloud.common.arrays import Float64, Floating
from aerocomp_cloud.inversion.products.averaging import PRIOR, kernel_species, kernel_variables
from aerocomp_cloud.inversion.products.quantities import quantities
from aerocomp_cloud.inversion.state.space import StateSpace

_STEP = 0.01
_NODES, _WEIGHTS = roots_hermitenorm(12)
# The quantities that are proportional to a component's share.
_OF_A_COMPONENT = ("volume", "mass", "fraction", "od550", "abs550")


def aerosol_quantities(space: StateSpace, state: Float64) -> dict[str, Float64]:
    """Each aerosol variable of `variables.declare_variables`."""
    return quantities(space.composition, space.values(state))


def aerosol_with_errors(
    space: StateSpace,
    state: Float64,
    covariance: Float64,
    from_prior: Float64 | float = 0.0,
    from_model: Float64 | float = 0.0,
    varied: Sequence[str] = (),
    a_priori: tuple[Float64, Float64] | None = None,
) -> dict[str, Float64]:
    """The aerosol's quantities, their errors, and how much of them is the prior.

    ``from_prior`` is the part of the posterior ``covariance`` that is not noise. ``from_model`` is the
    covariance of the systematic errors, which come on top. It covers the unknowns and then the ``varied``
    fixed variables, in their sigmas. Their errors change the quantities directly as well as through the fit.
    ``a_priori`` is the prior's state and its pull, for the variables of `averaging`.
    """
    padding = ((0, 0), (0, len(varied)), (0, len(varied)))
    whole, systematic = (
        np.pad(one, padding) + from_model for one in (covariance, 0 * covariance + from_prior)
    )
    values, slopes, places = _linearised(space, state, varied)
    prior_precision = space.prior_precision[space.aerosol, space.aerosol]
    found = {"degrees_of_freedom": len(prior_precision) - np.einsum("pij,ij->p", covariance, prior_precision)}
    shares, logits = _shares(space, places), state[:, space.aerosol]
    skewed = {unknown: _skewed_excess(logits[:, unknown], whole[:, unknown, unknown]) for unknown in shares}
    for suffix, matrix in (("sigma", whole), ("systematic", systematic)):
        variances = _variance(slopes, matrix)
        for unknown, own in shares.items():
            missed = skewed[unknown] * np.maximum(matrix[:, unknown, unknown], 0)
            variances[:, own] += missed[:, None] * slopes[:, own, unknown] ** 2
        sigmas = np.sqrt(variances)
        found |= {f"{name}_{suffix}": sigmas[:, places[name]].reshape(values[name].shape) for name in values}
    if a_priori:
        names = kernel_species(space.composition.aerosol)
        masses = np.maximum(np.column_stack([values[name] for name in names]), 1e-30)
        relative = slopes[:, [places[name].start for name in names]] / masses[..., None]
        found |= kernel_variables(space, relative, a_priori[1], covariance, whole)
        before = aerosol_quantities(space, a_priori[0])
        found[PRIOR] = np.column_stack([before[name] for name in names])
    return values | found | _prior_shares(slopes, places, covariance, prior_precision)


def _prior_shares(
    slopes: Float64, places: dict[str, slice], posterior: Float64, precision: Float64
) -> dict[str, Float64]:
    fractions = [name for name in places if name.startswith("fraction_")]
    own = slopes[:, [places[name].start for name in fractions], : len(precision)]
    variance, a_priori = _variance(own, posterior), _variance(own, np.linalg.inv(precision))
    shares = np.minimum(np.divide(variance, a_priori, out=np.ones_like(variance), where=a_priori > 0), 1)
    names = (name.replace("fraction_", "prior_share_", 1) for name in fractions)
    return dict(zip(names, shares.T, strict=True))


def _shares(space: StateSpace, places: dict[str, slice]) -> dict[int, list[int]]:
    """Each inclusion's share among the aerosol's unknowns, and the elements that are proportional to it."""
    return {
        place.start - space.aerosol.start: [
            places[quantity].start
            for kind in _OF_A_COMPONENT
            if (quantity := name.replace("share", kind, 1)) in places
        ]
        for name, place in space.places.items()
        if name.startswith("share_")
    }


def _skewed_excess(logit: Float64, variance: Float64) -> Float64:
    """By how much a share's mean square error exceeds the linear one, over that, for a normal logit.

    A small, poorly known share may be several times as large as found, but cannot be below zero.
    """
    share, sigma = expit(logit), np.sqrt(np.maximum(variance, _STEP**2))
    errors = expit(logit[:, None] + sigma[:, None] * _NODES) - share[:, None]
    linear = np.maximum(share * (1 - share) * sigma, 1e-30) ** 2
    return np.maximum(errors**2 @ _WEIGHTS / _WEIGHTS.sum() / linear - 1, 0)


def _linearised(
    space: StateSpace, state: Float64, varied: Sequence[str]
) -> tuple[dict[str, Float64], Float64, dict[str, slice]]:
    """The quantities, their slopes (pixel, element, unknown or varied variable), and each one's elements."""
    given, nudged, pixels = space.values(state), space.values(state + _STEP), len(state)
    nudged |= {name: given[name] + _STEP * space.uncertain[name] for name in varied}
    unknowns = [name for name, one in space.parameters.items() if one.domain == "aerosol"]
    changed = [(name, element) for name in [*unknowns, *varied] for element in range(given[name].shape[1])]
    runs = len(changed) + 1
    values = {name: np.tile(given[name], (runs, 1)) for name in [*unknowns, *space.fixed]}
    for run, (name, element) in enumerate(changed, 1):
        values[name][run * pixels : (run + 1) * pixels, element] = nudged[name][:, element]
    found = quantities(space.composition, values, [name for name, _ in changed])

    rows = [one.reshape(runs * pixels, -1).T for one in found.values()]
    edges = pairwise(np.cumsum([0, *map(len, rows)]).tolist())
    table = np.concatenate(rows).reshape(-1, runs, pixels)
    slopes = np.ascontiguousarray(((table[:, 1:] - table[:, :1]) / _STEP).transpose(2, 0, 1))
    places = {name: slice(*ends) for name, ends in zip(found, edges, strict=True)}
    return {name: one[:pixels] for name, one in found.items()}, slopes, places


def _variance(slopes: Float64, covariance: Floating) -> Float64:
    return np.maximum(np.einsum("pqu,pqu->pq", slopes @ covariance, slopes), 0)


def error_matrices(space: StateSpace, state: Float64, covariance: Float64) -> dict[str, Float64]:
    """From logits to own units: the covariance S, and the averaging kernel 1 - S / S_a (Rodgers 2000)."""
    slopes = space.slopes(state)[:, space.aerosol]
    kernel = np.eye(slopes.shape[1]) - covariance @ space.prior_precision[space.aerosol, space.aerosol]
    return {
        "covariance": slopes[:, :, None] * covariance * slopes[:, None],
        "averaging_kernel": slopes[:, :, None] * kernel / slopes[:, None],
    }


def surface_with_errors(
    space: StateSpace, state: Float64, variance: Float64, has: np.ndarray
) -> dict[str, Float64]:
    """The surface's unknowns and their sigmas, NaN where a pixel ``has`` no such surface."""
    values, sigmas = space.values(state), space.slopes(state) * np.sqrt(variance)
    found, bands = {}, len(space.composition.wavelengths_nm)
    for name, one in space.parameters.items():
        if one.domain != "aerosol":
            place = space.places[name]
            for key, array in ((name, values[name]), (f"{name}_sigma", sigmas[:, place])):
                masked = np.where(has[:, place], array, np.nan)
                found[key] = masked.repeat(bands, 1) if one.grey else masked if one.spectral else masked[:, 0]
    return found
