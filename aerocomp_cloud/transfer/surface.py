"""Reflection by land and sea, of the direct beam exactly and of diffuse light through tabulated kernels."""

from math import exp

from numba import float32

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.jit import helper
from aerocomp_cloud.common.simd import LANES, load, store
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.dual import Number, Numbers, chain, constant, exponential, reciprocal, value
from aerocomp_cloud.transfer.layout import SurfaceTable, Work
from aerocomp_cloud.transfer.surfaces.model import add_kernel
from aerocomp_cloud.transfer.surfaces.registry import reflect_beam_of, weigh_kernels_of


@helper
def land_share(land: float, work: Work) -> Number:
    """The given land fraction, as a coast's unknown shifts it."""
    odds = exponential(work.parameters[layout.MORE_LAND]) * land
    return odds * reciprocal(odds + (1 - land)) if 0 < land < 1 else constant(odds, land)


@helper
def _share(part: int, land: float, work: Work) -> Number:
    """Of a part of the surface in the pixel."""
    return 1.0 - land_share(land, work) if part == layout.SEA_PART else land_share(land, work)


@helper
def _has_part(part: int, land: float) -> bool:
    return land < 1 if part == layout.SEA_PART else land > 0


@helper
def weigh_kernels(table: SurfaceTable, land: float, polarised: bool, work: Work) -> int:
    """List the kernels of this surface with their weights, and return their count. Lambert's is first."""
    count = add_kernel(work, 0, 0, constant(work.parameters[0], 0.0))
    for part in range(len(table.models)):
        first = table.first_kernel[part]
        if _has_part(part, land) and (polarised or table.elements[first] != layout.POLARISING):
            own = work.parameters[layout.SURFACE_PARAMETERS[part] :]
            count = weigh_kernels_of(table.models[part], (own, first, _share(part, land, work), count, work))
    return count


@helper
def _bend_form(geometry: Float32, views: int, work: Work) -> None:
    """Apply the land's departure from its model's form: see `surfaces.form`."""
    for view in range(views):
        factor = constant(work.parameters[0], 1.0)
        for term in range(layout.FORM_TERMS):
            factor += work.parameters[layout.FORM + term] * geometry[layout.FORM_SHAPES + term, view]
        work.reflectance[view, 0] *= factor


@helper
def reflect_beam(table: SurfaceTable, land: float, geometry: Float32, views: int, work: Work) -> None:
    """Add sunlight that reaches the ground and then the sensor without being scattered."""
    stokes, depth = work.stokes, work.depth[len(work.depth) - 1]
    for view in range(views):
        work.reflectance[view, 0] = work.reflectance[view, 1] = constant(depth, 0.0)
    for part in range(len(table.models)):
        if _has_part(part, land):
            own, share = work.parameters[layout.SURFACE_PARAMETERS[part] :], _share(part, land, work)
            shapes = geometry[layout.SHAPES + part * layout.SHAPE_ROWS :]
            reflect_beam_of(table.models[part], (own, shapes, geometry, views, share, work))
            if part == layout.BRDF_PART:
                _bend_form(geometry, views, work)
            elif table.elements[table.first_kernel[part]] == layout.GLOSSY:
                for view in range(views):
                    work.reflectance[view, 0] -= work.reflectance[view, 1]
    for view in range(views):
        mu_sun, mu_view = geometry[layout.MU_SUN, view], geometry[layout.MU_VIEW, view]
        if mu_view < 0:
            continue
        mass = geometry[layout.SUN_MASS, view] + 1 / mu_view
        through = mu_sun * exp(-mass * value(depth))
        transmission = chain(depth, through, -mass * through)
        polarised = work.reflectance[view, 1] * transmission
        stokes[view, 0] += work.reflectance[view, 0] * transmission
        stokes[view, 1] += polarised * geometry[layout.COS_2CHI, view]
        stokes[view, 2] += polarised * geometry[layout.SIN_2CHI, view]


@helper
def _between(table: SurfaceTable, zenith: float) -> tuple[int, float]:
    place = zenith / table.zenith_step
    return int(place), float32(place - int(place))


@helper
def diffuse_from_beam(
    table: SurfaceTable, kernels: int, m: int, zenith: float, irradiance: Number, work: Work
) -> None:
    """Set the radiance that leaves the ground along the quadrature's directions to the beam's reflection."""
    up = work.edge[2]
    row, onward = _between(table, zenith)
    for place in range(kernels):
        kernel = work.kernels[place]
        if m >= table.terms[kernel]:
            continue
        near, far = table.beam[kernel, m, row], table.beam[kernel, m, row + 1]
        weight = work.weights[place] * irradiance
        for channel in range(1 if table.elements[kernel] == layout.UNPOLARISED else 3):
            for node in range(up.shape[1]):
                share = near[channel, node] + onward * (far[channel, node] - near[channel, node])
                up[channel, node] += weight * share


@helper
def reflect_diffuse(
    table: SurfaceTable,
    kernels: int,
    m: int,
    zenith: float,
    down: Numbers,
    coming: int,
    going: int,
    work: Work,
) -> tuple[Number, Number, Number]:
    """One Fourier term of diffuse light reflected into a zenith angle.

    ``coming`` and ``going`` are the numbers of channels that the light has and that are wanted.
    """
    (row, onward), nodes = _between(table, zenith), down.shape[1]
    first = second = third = zero = constant(down[0, 0], 0.0)
    for place in range(kernels):
        kernel = work.kernels[place]
        elements = table.elements[kernel]
        if m >= table.terms[kernel] or (elements == layout.POLARISING and going == 1):
            continue
        near, far, shares = table.diffuse[kernel, m, row], table.diffuse[kernel, m, row + 1], work.reflection
        channels = coming if elements == layout.FULL else 1
        for at in range(0, 3 * channels * nodes, LANES):
            store(shares, (at,), load(near, (at,)) + (load(far, (at,)) - load(near, (at,))) * onward)
        one = two = three = zero
        if going > 1 and elements != layout.UNPOLARISED:
            for channel in range(channels):
                for node in range(nodes):
                    light, at = down[channel, node], 3 * (channel * nodes + node)
                    one += light * shares[at]
                    two += light * shares[at + 1]
                    three += light * shares[at + 2]
            second += work.weights[place] * two
            third += work.weights[place] * three
        else:
            for channel in range(channels):
                for node in range(nodes):
                    one += down[channel, node] * shares[3 * (channel * nodes + node)]
        first += work.weights[place] * one
    return first, second, third
