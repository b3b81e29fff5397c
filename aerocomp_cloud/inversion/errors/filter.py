"""The surface filter: what a place's overpasses know of its ground, for the fit of later ones.

This is an information filter (Rodgers 2000, Sect. 7.2). The last overpass of each place stands for all before
it, as a pixel whose term in the cost is (x - m)' L (x - m) - 2 g' (x - m). Its precision L comes from
eliminating its aerosol and all earlier overpasses. At a minimum, g balances the link to the next overpass.
"""

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32, Float64, Floating, Mask
from aerocomp_cloud.inversion.cost.blocks import alike, squares
from aerocomp_cloud.inversion.cost.constraints import unknowns_of
from aerocomp_cloud.inversion.cost.links import PLACE, Places, surface_kind
from aerocomp_cloud.inversion.cost.normal_equations import Linearisation
from aerocomp_cloud.inversion.errors.posterior import inverses, unlinked_in_space
from aerocomp_cloud.inversion.solver.coupling import factorised
from aerocomp_cloud.inversion.solver.fit import Fit
from aerocomp_cloud.inversion.state.space import StateSpace

Surfaces = NDArray[np.void]
"""Records of `surface_type`."""


def surface_type(space: StateSpace, sources: int) -> np.dtype[np.void]:
    """m, g and L over the unknowns that are linked in time, and the force of each systematic error."""
    count = int((space.time_precision > 0).sum())
    arrays = {"state": (count,), "descent": (count,), "precision": (count, count), "forces": (sources, count)}
    return np.dtype([("place", PLACE), *((name, "f4", shape) for name, shape in arrays.items())])


def known_unknowns(space: StateSpace, past: Surfaces) -> Mask:
    return unknowns_of(space, surface_kind(past["place"]["land_fraction"])) & (space.time_precision > 0)


def widened(space: StateSpace, values: Floating, others: Float64 | float = 0.0) -> Float64:
    """From the filtered unknowns to all, along the last axis."""
    whole = np.zeros((*values.shape[:-1], space.width)) + others
    whole[..., space.time_precision > 0] = values
    return whole


def background_term(space: StateSpace, past: Surfaces, state: Float64) -> tuple[float, Float64]:
    """The term and its gradient, for a state whose last pixels are those of the ``past``."""
    gradient, rows = np.zeros_like(state), slice(len(state) - len(past), None)
    departure = state[rows, space.time_precision > 0] - past["state"]
    pull = np.einsum("pij,pj->pi", past["precision"], departure)
    gradient[rows] = widened(space, 2 * (pull - past["descent"]))
    return float(((pull - 2 * past["descent"]) * departure).sum()), gradient


def set_background(space: StateSpace, past: Surfaces, model: Linearisation) -> None:
    """Give the last pixels of a new model the terms of the ``past``."""
    pixels = np.arange(len(model.state) - len(past), len(model.state))
    model.descent[pixels], blocks = widened(space, past["descent"]), model.blocks
    for batch, span in alike(blocks, pixels):
        precision = widened(space, widened(space, past["precision"][batch]).swapaxes(1, 2))[:, span, span]
        squares(blocks.curvature, span)[blocks.offset[pixels[batch]]] = precision


def filter_surfaces(fit: Fit, places: Places, responses: Float32, included: Mask) -> Surfaces:
    """Sum up the ``included`` pixels of a fit, which must come before the others in time."""
    space, links, blocks = fit.space, fit.constraints.links, fit.model.blocks
    alone, carried = unlinked_in_space(fit), space.time_precision > 0
    alone.link_weight[~included[links.target]] = 0
    chains = factorised(fit.model, alone, fit.state, np.flatnonzero(included), np.zeros(len(places)))[0]
    ends = chains.pixel[chains.onward < 0]
    found = np.zeros(len(ends), surface_type(space, responses.shape[1]))
    found["place"], found["state"] = places[ends], fit.state[ends][:, carried]
    for batch, span in alike(blocks, ends):
        own = np.flatnonzero(carried[span])
        covariance = squares(blocks.inverse, span)[blocks.offset[ends[batch]]]
        at = np.flatnonzero(carried).searchsorted(own + span.start)
        found["precision"][np.ix_(batch, at, at)] = inverses(covariance[:, own[:, None], own])
    known = known_unknowns(space, found)[:, carried]
    found["precision"] *= known[:, None] & known[..., None]
    # Each one's next overpass, and the precision of its link to that.
    weights, later, linked = np.zeros((len(ends), space.width)), ends.copy(), links.next_in_time[ends] >= 0
    link = links.next_in_time[ends[linked]]
    weights[linked] = fit.constraints.link_weight[link, None] * alone.link_precision[links.kind[link]]
    later[linked] = links.target[link]
    found["descent"] = (weights * (fit.state[ends] - fit.state[later]))[:, carried]
    pulls = weights[:, None] * (responses[ends] - responses[later])
    found["forces"] = responses[ends][..., carried] @ found["precision"] + pulls[..., carried]
    return found[np.isfinite(found["forces"]).all((1, 2))]
