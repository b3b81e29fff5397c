"""Smooth departures of real land from the form of its reflection model.

Ross-Li and RPV each miss real ground by a per cent or two, in smooth patterns that aerosol can imitate.
Over a desert that would decide the optical depth. So the direct beam's reflectance is multiplied by
1 + sum(a_k shape_k), alike in all bands. The shapes are what the other models can do and this one cannot.
"""

from functools import cache

import numpy as np

from aerocomp_cloud.common.arrays import Float64, Floating
from aerocomp_cloud.common.parameter import Parameter
from aerocomp_cloud.transfer.layout import FORM_TERMS
from aerocomp_cloud.transfer.surfaces.directions import Rays
from aerocomp_cloud.transfer.surfaces.ross_li import li_sparse, ross_thick
from aerocomp_cloud.transfer.surfaces.rpv import bowl_and_hot_spot

UNKNOWNS = tuple(
    Parameter(
        f"surface_form_{name}",
        "land",
        bounds=(-0.1, 0.1),
        prior=0.0,
        sigma=sigma,
        time_sigma=0.004,
        description=f"RMS of the {name} departure of the land's reflectance from its model's form, relative",
    )
    # These are 0.75, 0.5 and 0.4 %. Years of overpasses of Libya 4 give 1.0, 1.0 and 0.1 %.
    for name, sigma in (("first", 0.15), ("second", 0.1), ("third", 0.075))
)
# The columns of `_patterns` that a model has of its own.
_OWN = {"ross-li": [0, 1, 2], "rpv": [0, 3, 4, 5]}
_LOWEST_MU = 0.3


def _patterns(rays: Rays) -> Floating:
    """A constant, Ross-Li's kernels and the derivatives of RPV, each at a size that is usual on land."""
    mu_in, mu_out, cos_phase = np.maximum(rays[0], _LOWEST_MU), np.maximum(rays[1], _LOWEST_MU), rays[2]
    bowl, hot_spot = bowl_and_hot_spot(mu_in, mu_out, cos_phase)
    kernels = ross_thick(mu_in, mu_out, cos_phase)[0], li_sparse(mu_in, mu_out, cos_phase)
    found = (1 + 0 * bowl, 0.4 * kernels[0], 0.1 * kernels[1], 0.2 * bowl, 0.3 * cos_phase, 0.5 * hot_spot)
    return np.stack([*found, 0.05 * cos_phase**2], -1)


@cache
def _weights(brdf: str) -> Float64:
    """(pattern, term): the principal components of what is left after a fit of the model's own patterns."""
    sun, view, azimuth = np.radians(np.mgrid[15:66:5, 0:66:5, 5:180:10].reshape(3, -1))
    mu_in, mu_out = np.cos(sun), np.cos(view)
    patterns = _patterns((mu_in, mu_out, mu_in * mu_out + np.sin(sun) * np.sin(view) * np.cos(azimuth)))
    left, own = np.eye(patterns.shape[1]), _OWN.get(brdf, [0])
    left[own] -= np.linalg.lstsq(patterns[:, own], patterns)[0]
    _, sizes, directions = np.linalg.svd(patterns @ left / np.sqrt(len(patterns)), full_matrices=False)
    weights = left @ directions[:FORM_TERMS].T / sizes[:FORM_TERMS]
    # Rounded, and with a fixed sign, so that every machine has the same.
    return (weights * np.sign(weights[-1])).round(2)


def shapes(rays: Rays, brdf: str) -> Floating:
    """Along a first axis. Each has an RMS of 1 over a polarimeter's usual angles."""
    return np.moveaxis(_patterns(rays) @ _weights(brdf).astype(np.float32), -1, 0)
