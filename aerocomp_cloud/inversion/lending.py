"""Puts a fit's linearisations into loans, and loans into a fit.

A curvature travels with the prior's added, as `factors` in half precision. It only scales a pixel's answer
to a change, since the descent is exact at the lent state.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Int64, Mask
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.inversion import factors
from aerocomp_cloud.inversion.blocks import curvatures
from aerocomp_cloud.inversion.constraints import unknowns_of
from aerocomp_cloud.inversion.fit import Fit
from aerocomp_cloud.inversion.joint import Constraints
from aerocomp_cloud.inversion.keeping import keep
from aerocomp_cloud.inversion.links import IN_TIME, surface_kind
from aerocomp_cloud.inversion.loans import Loans, Role, held_loans
from aerocomp_cloud.inversion.quadratics import STIFF, Quadratics, carried_in_time, measured, summaries
from aerocomp_cloud.inversion.state import StateSpace

_BATCH = 256


@dataclass(frozen=True)
class Lender:
    """A finished fit, with the ``constraints`` among its clear pixels."""

    fit: Fit
    constraints: Constraints
    pixels: Observations
    steadiness: np.ndarray
    clear: Mask
    dtype: np.dtype[np.void]

    def kept(self) -> Float32:
        return keep(self.fit)

    def lend(self, pixels: Int64, roles: Int64) -> Loans:
        fit, space = self.fit, self.fit.space
        loans = held_loans(self.dtype, self.pixels.take(pixels), fit.state[pixels, space.used])
        loans["role"], loans["steadiness"] = roles, self.steadiness[pixels]
        loans["prior"] = self.constraints.prior[pixels, space.used] * (roles >= Role.WHOLE)[:, None]
        wanted = {role: pixels[roles == role] for role in (Role.PAST, Role.FUTURE)}
        summed = dict(zip(wanted, summaries(fit, self.constraints, *wanted.values()), strict=True))
        for role, rows, unknowns in _alike(space, loans):
            if role == Role.WHOLE:
                found = measured(fit, pixels[rows]).of(unknowns)
            else:
                among = np.searchsorted(np.flatnonzero(roles == role), rows)
                found = Quadratics(*(part[among] for part in summed[role]))
                found = found.of(np.searchsorted(carried_in_time(space), unknowns))
            _pack(space, found, unknowns, loans, rows)
        return loans


def _alike(space: StateSpace, loans: Loans) -> Iterator[tuple[Role, Int64, Int64]]:
    """Batches of loans with one role and one set of unknowns."""
    kinds = surface_kind(loans["land_fraction"])
    for role in (Role.WHOLE, Role.PAST, Role.FUTURE):
        for kind in range(IN_TIME):
            rows = np.flatnonzero((loans["role"] == role) & (kinds == kind))
            unknowns = np.flatnonzero(unknowns_of(space, np.array(kind)))
            if role != Role.WHOLE:
                unknowns = np.intersect1d(unknowns, carried_in_time(space))
            for start in range(0, len(rows), _BATCH):
                yield role, rows[start : start + _BATCH], unknowns


def _pack(space: StateSpace, found: Quadratics, unknowns: Int64, loans: Loans, rows: Int64) -> None:
    prior = space.prior_precision[np.ix_(unknowns, unknowns)]
    factor = factors.factorise(found.curvature + prior, found.pulls[..., 1:].swapaxes(1, 2))
    with np.errstate(over="ignore"):
        root = factors.packed(factor).astype(np.float16)
    loans["root"][rows, : root.shape[1]] = root
    loans["descent"][rows[:, None], unknowns - space.used.start] = found.pulls[..., 0]
    loans["role"][rows[~np.isfinite(root).all(1)]] = Role.HELD


def borrow(fit: Fit, loans: Loans) -> None:
    """Give the last pixels of a new fit the linearisations of the ``loans``."""
    space, model, sources = fit.space, fit.model, fit.model.forces.shape[1]
    forces = sources + fit.prior_forces.shape[1]
    for role, rows, unknowns in _alike(space, loans):
        pixels, count = rows + len(fit.state) - len(loans), len(unknowns)
        curvature, lent = factors.multiplied(factors.unpacked(loans["root"][rows], count + forces, count))
        first, size = model.blocks.first[pixels[0]], model.blocks.size[pixels[0]]
        # What a summary has integrated out is pinned, so that it calls for no steps.
        block = np.tile(STIFF * (role != Role.WHOLE) * np.eye(size), (len(rows), 1, 1))
        block[:, unknowns[:, None] - first, unknowns - first] = (
            curvature - space.prior_precision[np.ix_(unknowns, unknowns)]
        )
        curvatures(model.blocks, size)[model.blocks.offset[pixels]] = block.reshape(len(rows), -1)
        model.descent[pixels[:, None], unknowns] = loans["descent"][rows][:, unknowns - space.used.start]
        pulls = np.zeros((len(rows), forces, space.width), np.float32)
        pulls[..., unknowns] = lent
        model.forces[pixels], fit.prior_forces[pixels] = pulls[:, :sources], pulls[:, sources:]
    # Windows that were solved apart disagree, which a link would take for a sudden change of the surface.
    links, is_summary = fit.constraints.links, np.zeros(len(fit.state), bool)
    is_summary[~fit.own] = loans["role"] > Role.WHOLE
    seams = np.flatnonzero(is_summary[links.source] & ~is_summary[links.target] & (links.kind >= IN_TIME))
    fit.state[links.source[seams]] = np.where(
        fit.constraints.link_precision[links.kind[seams]] > 0,
        fit.state[links.target[seams]],
        fit.state[links.source[seams]],
    )
