"""The a priori terms of the cost, for a set of linked pixels. `function` states them."""

from typing import NamedTuple

import numpy as np

from aerocomp_cloud.common.arrays import Float64, Int64, Mask
from aerocomp_cloud.common.jit import kernel
from aerocomp_cloud.common.simd import LANES, load, total, zeros
from aerocomp_cloud.inversion.cost.links import IN_TIME, LAND, SEA, Links
from aerocomp_cloud.inversion.state.space import StateSpace

LINK_LIMIT = np.array([12.0, 180.0])
"""The most that a link can cost, in space and in time. So a plume's edge or fresh snow survives."""
CLOUD_TAIL = 2.0
"""Of Cauchy's loss on the cloud fraction. Measurements free it if they ask by twice its root, in sigmas."""
_SEASON_DAYS = 180.0


class Constraints(NamedTuple):
    """All that is known a priori, with the present weights of the robust terms."""

    prior: Float64
    """(pixel, unknown)."""
    prior_precision: Float64
    prior_share: Float64
    """(pixel, unknown): the part of the prior's weight that a pixel bears. The cloud's is a robust weight."""
    dust_shape: tuple[int, int, float]
    """See `StateSpace.dust_shape`."""
    links: Links
    link_precision: Float64
    """(kind, unknown), at a closeness of 1."""
    link_span: Int64
    """(kind, 2): the whole vectors of the state that a kind of link acts on."""
    link_weight: Float64
    """By link: its closeness times its robust weight."""


def unknowns_of(space: StateSpace, kind: Int64) -> Mask:
    """(..., unknown): the unknowns that pixels or links of these kinds have."""
    has = kind[..., None]
    return (
        space.domains["aerosol"]
        | space.domains["cloud"]
        | space.domains["land"] & (has & LAND > 0)
        | space.domains["sea"] & (has & SEA > 0)
        | space.domains["coast"] & (has & (LAND | SEA) == LAND | SEA)
    )


def build_constraints(space: StateSpace, links: Links, prior: Float64, known: Mask) -> Constraints:
    """The ``known`` unknowns (pixel, unknown) bear no prior, since the surface filter holds theirs."""
    kinds = np.arange(2 * IN_TIME)
    precision = np.where(kinds[:, None] >= IN_TIME, space.time_precision, space.space_precision)
    precision *= unknowns_of(space, kinds)
    acts = precision > 0
    first, after = (one.argmax(1) // LANES * LANES for one in (acts, acts[:, ::-1]))
    # Tied pixels depart from the prior together. If each bore its whole weight, they would gain nothing
    # on it by pooling their measurements.
    counts = np.bincount(links.source * len(kinds) + links.kind, minlength=len(prior) * len(kinds))
    share = 1 / (1 + counts.reshape(-1, len(kinds)) @ acts.astype(float))
    # A series of land surfaces bears its prior once, and again for each season: an Ornstein-Uhlenbeck chain.
    chained = links.kind & (IN_TIME | LAND) == IN_TIME | LAND
    relief = (1 - np.tanh(1 / (links.closeness[chained] * _SEASON_DAYS))) / 2
    steady = (space.domains["land"] | space.domains["coast"]) & (space.space_precision == 0)
    share[:, steady] = 1 - np.bincount(links.source[chained], relief, len(share))[:, None]
    share[known] = 0
    span = np.column_stack([first, space.width - after]) * acts.any(1, keepdims=True)
    return Constraints(
        prior, space.prior_precision, share, space.dust_shape, links, precision, span, links.closeness.copy()
    )


def reweight(space: StateSpace, constraints: Constraints, state: Float64, pixels: Mask) -> None:
    """Set the weights of these pixels' robust terms to the slopes of their losses at the ``state``."""
    _reweight_links(constraints, state, pixels)
    if cloud := space.places.get("cloud_fraction"):
        at = cloud.start
        excess = np.maximum(state[:, at] - constraints.prior[:, at], 0)
        squared = constraints.prior_precision[at, at] * excess**2
        constraints.prior_share[pixels, at] = 1 / (1 + squared[pixels] / CLOUD_TAIL)


@kernel
def _reweight_links(constraints: Constraints, state: Float64, pixels: Mask) -> None:
    links = constraints.links
    for link, kind in enumerate(links.kind):
        source, target, summed = links.source[link], links.target[link], zeros(state)
        if pixels[source] or pixels[target]:
            for at in range(constraints.link_span[kind, 0], constraints.link_span[kind, 1], LANES):
                difference = load(state, (source, at)) - load(state, (target, at))
                summed += difference * difference * load(constraints.link_precision, (kind, at))
            squared, limit = total(summed) * links.closeness[link], LINK_LIMIT[kind // IN_TIME]
            constraints.link_weight[link] = links.closeness[link] / (1 + squared / limit) ** 2
