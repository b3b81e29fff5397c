"""The compiled entry points: Stokes vectors of many pixels, with or without Jacobians."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from numpy import ndindex

from aerocomp_cloud.common.arrays import Float32, Float64, Int64
from aerocomp_cloud.common.jit import helper, kernel
from aerocomp_cloud.transfer.aerosol import mix_aerosol
from aerocomp_cloud.transfer.atmosphere import build_layers, scatter_once, set_profiles
from aerocomp_cloud.transfer.cloud import cover
from aerocomp_cloud.transfer.dual import DERIVATIVES, constant, derivative, dual_zero, unknown, value
from aerocomp_cloud.transfer.layout import ParticleTable, Quadrature, Scenes, SurfaceTable, Work
from aerocomp_cloud.transfer.scratch import Scratch, lay_out
from aerocomp_cloud.transfer.surface import reflect_beam, weigh_kernels
from aerocomp_cloud.transfer.views import scatter_repeatedly

Tables = tuple[ParticleTable, Quadrature, SurfaceTable]
Linearised = tuple[Float64, Float32]
"""I, Q and U (pixel, band, view, 3), and their derivatives by each parameter."""
# The kind of a pixel's band is the sum of these.
HAS_LAND, HAS_SEA, POLARISED = 1, 2, 4


class Wanted(NamedTuple):
    """The parameters to differentiate by, for each kind of band."""

    places: Int64
    """(kind, place): first those that need a whole solution, then those that act on the direct beam alone."""
    whole: Int64
    total: Int64


@helper
def _solve_band(tables: Tables, scenes: Scenes, pixel: int, band: int, whole: bool, work: Work) -> None:
    """Fill ``work.stokes``; unless ``whole``, with only the direct beam through the last solution's air."""
    particles, quadrature, surface = tables
    geometry, views = scenes.geometry[pixel, band], scenes.views[pixel, band]
    polarised, air_depth = scenes.polarised[pixel, band], scenes.air_depth[pixel, band]
    land = scenes.land_fraction[pixel]
    if whole:
        series = 4 * work.scatter.shape[1]
        mix_aerosol(particles, band, geometry, views, polarised, series, work)
        build_layers(quadrature, set_profiles(air_depth, work), work)
        scatter_once(quadrature, geometry, views, polarised, series, work)
    else:
        ground = len(work.depth) - 1
        work.depth[ground] = constant(work.depth[0], value(work.depth[ground]))
        for view in range(views):
            work.stokes[view, 0] = work.stokes[view, 1] = work.stokes[view, 2] = constant(work.depth[0], 0.0)
    reflect_beam(surface, land, geometry, views, work)
    if whole:
        kernels = weigh_kernels(surface, land, polarised, work)
        scatter_repeatedly(quadrature, surface, kernels, geometry, views, polarised, work)
    cover(quadrature, air_depth, geometry, views, whole, work)


@cache
def radiances(terms: int, layers: int) -> Callable[..., None]:
    """A kernel in float64, compiled for these sizes so that short loops unroll. With zeros, for any."""

    def evaluate(tables: Tables, scenes: Scenes, parameters: Float64, scratch: Scratch, out: Float64) -> None:
        work = lay_out(scratch, 0.0, terms, layers)
        for pixel, band in ndindex(scenes.views.shape):
            if scenes.views[pixel, band] == 0:
                continue
            for place in range(parameters.shape[2]):
                work.parameters[place] = parameters[pixel, band, place]
            _solve_band(tables, scenes, pixel, band, True, work)
            for view in range(scenes.views[pixel, band]):
                for component in range(3 if scenes.polarised[pixel, band] else 1):
                    out[pixel, band, view, component] = work.stokes[view, component]

    # Numba names cached files and symbols after the function.
    evaluate.__qualname__ = f"evaluate_{terms}_{layers}"
    return kernel(evaluate)


@cache
def radiances_and_jacobians(terms: int, layers: int) -> Callable[..., None]:
    """The same in duals, in one pass or more."""

    def differentiate(
        tables: Tables, scenes: Scenes, parameters: Float64, wanted: Wanted, scratch: Scratch, out: Linearised
    ) -> None:
        (stokes, jacobian), zero = out, dual_zero()
        work = lay_out(scratch, zero, terms, layers)
        for pixel, band in ndindex(scenes.views.shape):
            views, polarised = scenes.views[pixel, band], scenes.polarised[pixel, band]
            land = scenes.land_fraction[pixel]
            kind = HAS_LAND * (land > 0) + HAS_SEA * (land < 1) + POLARISED * polarised
            if views == 0:
                continue
            for done in range(0, max(wanted.total[kind], 1), DERIVATIVES):
                whole = done == 0 or done < wanted.whole[kind]
                chosen = wanted.places[kind, done : min(done + DERIVATIVES, wanted.total[kind])]
                for place in range(parameters.shape[2]):
                    work.parameters[place] = constant(zero, parameters[pixel, band, place])
                for lane, place in enumerate(chosen):
                    work.parameters[place] = unknown(work.parameters[place], lane + 1)
                _solve_band(tables, scenes, pixel, band, whole, work)
                for view, component in ndindex((views, 3 if polarised else 1)):
                    found = work.stokes[view, component]
                    if whole:
                        stokes[pixel, band, view, component] = value(found)
                    for lane, place in enumerate(chosen):
                        jacobian[pixel, band, view, component, place] = derivative(found, lane + 1)

    differentiate.__qualname__ = f"differentiate_{terms}_{layers}"
    return kernel(differentiate)
