"""Builds the Fourier terms of the surface kernels, which couple the surface to diffuse light."""

import numpy as np

from aerocomp_cloud.common.simd import LANES
from aerocomp_cloud.transfer.layout import FULL, GLOSSY, POLARISING, UNPOLARISED, SurfaceTable
from aerocomp_cloud.transfer.settings import SurfaceSettings
from aerocomp_cloud.transfer.surfaces.directions import Directions
from aerocomp_cloud.transfer.surfaces.registry import place_of

_MAX_TERMS = 24
# From (I, Q, U) to the solver's channels (I, Q + U, Q - U).
_CHANNELS = np.array([[1.0, 0, 0], [0, 1, 1], [0, 1, -1]])


def tabulate_surface(settings: SurfaceSettings, nodes: int, terms: int) -> SurfaceTable:
    """The table for ``nodes`` directions in each hemisphere and up to ``terms`` Fourier terms."""
    step = 2.0 if nodes <= 8 else 1.0
    terms = min(terms, _MAX_TERMS)
    directions = Directions(np.minimum(np.arange(0, 90 + 2 * step, step), 89.99), nodes, terms)
    lambert = directions.terms({(0, 0): 1 + 0 * directions.rays()[2]})[None]
    groups = [(UNPOLARISED, lambert)]
    for model in settings.models:
        kernels = model.kernels(directions, settings.water_index)
        if model.elements == POLARISING and not settings.gloss:
            kernels[..., 0, 0, :] = 0
        groups.append(
            (GLOSSY if model.elements == POLARISING and settings.gloss else model.elements, kernels)
        )
    stokes = np.concatenate([kernels for _, kernels in groups])
    diffuse = np.einsum("ao,kmzoin,ib->kmzbna", _CHANNELS, stokes, np.linalg.inv(_CHANNELS), optimize=True)
    # By reciprocity, a beam's reflection is the first row read backwards, with U reversed.
    beam = np.einsum("ai,kmzin->kmzan", _CHANNELS * [1, 1, -1], stokes[:, :, :, 0]) / directions.node_weight
    elements = np.concatenate([np.full(len(kernels), kind) for kind, kernels in groups])
    # Land reflects smoothly, so its higher terms count only when the solver resolves much more.
    needed = np.where(elements == FULL, terms, min(terms, max(3, nodes - 1)))
    needed[0] = 1
    diffuse = (diffuse * 2 * directions.node_mu[:, None]).reshape(*diffuse.shape[:3], -1)
    diffuse = np.pad(diffuse, [(0, 0)] * 3 + [(0, -diffuse.shape[3] % LANES)])
    return SurfaceTable(
        diffuse=np.ascontiguousarray(diffuse, np.float32),
        beam=np.ascontiguousarray(beam, np.float32),
        elements=elements,
        terms=needed,
        node_zenith=np.degrees(np.arccos(directions.node_mu)),
        zenith_step=step,
        models=np.array([place_of(model) for model in settings.models]),
        first_kernel=np.cumsum([len(kernels) for _, kernels in groups[:-1]]),
    )
