"""Errors that all pixels share, and what they do to a fit.

Each source is one standard deviation of such an error. It is carried through the joint fit as a change of
the measurements, dx = (K' W K + S_a^-1)^-1 K' W dy (Rodgers 2000, Eq. 3.16), or as one of the prior.
"""

from collections.abc import Sequence

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64, Int64
from aerocomp_cloud.inversion.cost.linearise import Source
from aerocomp_cloud.inversion.cost.links import place_of_pixels
from aerocomp_cloud.inversion.cost.normal_equations import GAIN, POLARISATION_GAIN, SLANT_GAIN
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.inversion.solver.coupling import Limits, factorised, solve_jointly
from aerocomp_cloud.inversion.solver.fit import Fit
from aerocomp_cloud.inversion.state.modes import UNSEEN
from aerocomp_cloud.inversion.state.space import StateSpace
from aerocomp_cloud.transfer import layout

# Over the calibration's error. PARASOL's gain is known to 2 %, its change over the field of view to 0.7 % at
# 60 degrees, and its degree of polarisation to 2 % of itself (Fougnie et al. 2007).
_SLANT_GAIN, _POLARISATION_GAIN = 0.7, 1.0
_BLUE_NM, _BLUE_SLANT_GAIN = 443, 3.0
_FORM = 0.015
# The unknowns that decide the optical depth, and the part of their spread that lies between places.
_PERSISTENT = ("volume_fine", "volume_coarse", "sphere_fraction", "index_offset_coarse")
_PERSISTENT_SHARE = 0.6
# For a place, per unit of optical depth: the ten or so unknowns of the land that are resolved, times the 0.4
# by which the logarithm of its light falls.
_OCCAM_SLOPE = 4.0
# Of the conjugate gradients, with the absolute limit for each pixel. They bring the sigmas within 3 %.
_LIMITS, _SIDES = Limits(200, 4e-6, 3e-8), 8


def uncertain_variables(space: StateSpace) -> dict[str, float]:
    """The fixed variables whose errors change the measurements, with their standard deviations."""
    return {name: sigma for name, sigma in space.uncertain.items() if name not in UNSEEN}


def systematic_sources(settings: RetrievalSettings, space: StateSpace) -> list[Source]:
    wavelengths_nm = space.composition.wavelengths_nm
    gain, everywhere = settings.inversion.noise.calibration, np.ones(len(wavelengths_nm))
    # Stray light, and the land's departure from its form, are largest in the blue, where the land is darkest.
    blue = np.minimum(_BLUE_NM / np.array(wavelengths_nm), 1) ** 3
    form = _FORM * (blue if settings.surface.free_form else everywhere)
    first_lane = layout.FIRST_LANE + space.aerosol.stop - space.aerosol.start
    return [
        *(
            Source(f"gain at {wavelength:g} nm", gain * own, GAIN)
            for wavelength, own in zip(wavelengths_nm, np.eye(len(everywhere)), strict=True)
        ),
        Source("gain by view", _SLANT_GAIN * gain * everywhere, SLANT_GAIN),
        Source("polarisation", _POLARISATION_GAIN * gain * everywhere, POLARISATION_GAIN),
        Source("gain by view in the blue", _BLUE_SLANT_GAIN * gain * blue, SLANT_GAIN),
        *(Source(f"land's form {term}", form, layout.FORM + term) for term in range(layout.FORM_TERMS)),
        *(
            Source(name, sigma * everywhere, lane)
            for lane, (name, sigma) in enumerate(uncertain_variables(space).items(), first_lane)
        ),
    ]


def prior_errors(space: StateSpace) -> Float64:
    """(source, unknown): how far the mean of a place's aerosol may lie from the prior, on all its days.

    Many overpasses of one surface would otherwise seem to average the prior's error away.
    """
    covariance, found = np.linalg.inv(space.prior_precision), []
    for name in (name for name in _PERSISTENT if name in space.places):
        place = space.places[name].start
        found.append(_PERSISTENT_SHARE * covariance[place] / np.sqrt(covariance[place, place]))
    return np.array(found)


def source_count(space: StateSpace, sources: Sequence[Source]) -> int:
    """These, the `prior_errors`, and the `_hidden_ground`."""
    return len(sources) + len(prior_errors(space)) + 1


def _hidden_ground(fit: Fit) -> Float64:
    """(pixel, unknown): the force of the bias that the land's unknowns give to the amount of aerosol.

    The cost's minimum favours thin aerosol, through which those unknowns can follow more of the noise. The
    logarithm of the posterior's determinant would offset that (the Occam factor: MacKay 2003, Ch. 28). Its
    slope is taken as an error instead. It is small unless aerosol hides the ground on all overpasses.
    """
    space, links, land = fit.space, fit.constraints.links, fit.lineariser.scenes.land_fraction
    place = place_of_pixels(links)[: len(land)]
    parameters = space.forward_parameters(fit.state[: len(land)])
    depths = fit.lineariser.physics.exact.optical_depths(parameters)[:, :, 0].mean(1)
    forces = np.zeros_like(fit.state)
    for label, bins in space.composition.distributions.items():
        depth = depths[:, slice(*bins)].sum(1) * np.nan_to_num(land) / np.bincount(place)[place]
        forces[: len(land), space.places[f"volume_{label}"].start] = _OCCAM_SLOPE * depth
    return forces


def respond(fit: Fit, pixels: Int64, forces: Float32) -> Float32:
    """Replace the ``forces`` (pixel, source, unknown) on some pixels by the changes that they make.

    The last sources are the `prior_errors` and the `_hidden_ground`, whose forces are added here. Returns the
    prior's pull (pixel, unknown): how far it would move a fit of noise-free measurements of this very state.
    """
    constraints, blocks = fit.constraints, fit.model.blocks
    pulls = (prior_errors(fit.space) @ constraints.prior_precision).astype(np.float32)
    forces[:, -1] += _hidden_ground(fit)
    forces[:, -1 - len(pulls) : -1] += (constraints.prior_share * fit.observed[:, None])[:, None] * pulls
    chains, _, broken = factorised(fit.model, constraints, fit.state, pixels, np.zeros(len(forces)))
    limits = _LIMITS._replace(absolute=_LIMITS.absolute * len(pixels))
    for first in range(0, forces.shape[1], _SIDES):
        some = chains.pixel, slice(first, first + _SIDES)
        forces[some] = solve_jointly(blocks, constraints, chains, forces[some], limits)
    forces[broken] = 0
    force = constraints.prior_share * ((constraints.prior - fit.state) @ constraints.prior_precision)
    pull = np.where(fit.observed[:, None], force, 0).astype(np.float32)[:, None]
    pull[chains.pixel] = solve_jointly(blocks, constraints, chains, pull[chains.pixel], limits)
    pull[broken] = np.nan
    return pull[:, 0]
