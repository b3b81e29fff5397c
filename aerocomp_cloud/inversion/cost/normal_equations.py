"""Each pixel's Gauss-Newton model of its measurements' term, from radiances and their derivatives."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from aerocomp_cloud.common.arrays import Float32, Float64, Floating, Int64, Mask
from aerocomp_cloud.common.jit import helper, kernel
from aerocomp_cloud.common.simd import LANES, element, load, panel_product, store, total, zeros
from aerocomp_cloud.inversion.cost.blocks import Blocks, block_of, copy_square
from aerocomp_cloud.inversion.cost.misfit import (
    DIMMEST,
    Measurements,
    Residuals,
    fill_residuals,
    minimise,
    own_precision,
    weight_of,
)
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.layout import Light

# Patterns in the measurements, in the spare columns of `Light.jacobian`: the residuals, and the changes by a
# gain, by a gain that grows with the view's slant, and by a factor on the polarisation.
RESIDUAL, GAIN, SLANT_GAIN, POLARISATION_GAIN = range(layout.AEROSOL, layout.FIRST_LANE)
PANEL = 2 * LANES
"""Columns that are summed at once."""


class Linearisation(NamedTuple):
    """Each pixel's term, about the state at which the forward model was last accepted."""

    state: Float64
    cost: Float64
    descent: Float64
    """K' W r, which is minus half the gradient."""
    blocks: Blocks


class Chain(NamedTuple):
    """The chain rule, from a column of `Light.jacobian` to one of the state.

    The aerosol's lanes need none. Past the state's width come the residuals, and then each systematic error.
    """

    aerosol: tuple[int, int]
    source: Int64
    """By entry."""
    target: Int64
    """(band, entry)."""
    slope: Float32
    """(pixel, band, entry)."""


class Workspace(NamedTuple):
    mu_view: Float32
    """(pixel, band, view)."""
    residuals: Residuals
    weighted: Float32
    """One row of `Light.jacobian`."""
    rows: Floating
    """(measurement, column): W^1/2 K."""
    loadings: Float64
    """(band, view): the change of a row by one standard deviation of its view's shared error."""
    normal: Floating
    """(column, unknown)."""
    rounding: float
    """What the sums' precision may take from the diagonal, relative."""


@kernel
def quadratic_forms(model: Linearisation, pixels: Int64, steps: Floating, out: Float64) -> None:
    """Fill ``out`` (2, pixel) with step' K'WK step and step' K'Wr."""
    blocks = model.blocks
    for place, pixel in enumerate(pixels):
        first, curvature = block_of(blocks, blocks.curvature, pixel)
        step, curved, downhill = steps[place, first:], 0.0, 0.0
        for row in range(len(curvature)):
            product = zeros(steps)
            for column in range(0, len(curvature), LANES):
                product += load(curvature, (row, column)) * load(step, (column,))
            curved += total(product) * step[row]
            downhill += step[row] * model.descent[pixel, first + row]
        out[0, place], out[1, place] = curved, downhill


@helper
def _spread(chain: Chain, place: int, band: int, work: Workspace, row: Floating) -> None:
    """Fill a ``row`` from ``work.weighted``."""
    first, last = chain.aerosol
    for at in range(0, first, LANES):
        store(row, (at,), zeros(row))
    for lane in range(0, last - first, LANES):
        store(row, (first + lane,), load(work.weighted, (layout.FIRST_LANE + lane,)))
    for at in range(last, len(row) - LANES, LANES):
        store(row, (at,), zeros(row))
    for entry in range(len(chain.source)):
        slope = element(chain.slope, (place, band, entry)) * element(work.weighted, (chain.source[entry],))
        row[np.uintp(element(chain.target, (band, entry)))] = slope


@helper
def _weigh_rows(
    measurements: Measurements, pixel: int, light: Light, place: int, chain: Chain, work: Workspace
) -> int:
    """Fill ``work.rows``: I of every band and view, then Q/I and U/I where measured. Returns their number."""
    residuals, weighted, (bands, views) = work.residuals, work.weighted, work.loadings.shape
    count, sharing, outlier = bands * views, measurements.sharing[pixel], measurements.outlier
    for band in range(bands):
        for view in range(views):
            stokes, jacobian = light.stokes[place, band, view], light.jacobian[place, band, view]
            per_intensity = 1 / max(stokes[0], DIMMEST * measurements.values[pixel, band, view, 0])
            work.loadings[band, view] = 0.0
            for component in range(3):
                row, ratio = work.rows[count if component else band * views + view], 0.0
                if component:
                    residual = residuals.polarisation[2 * (band * views + view) + component - 1]
                    ratio = stokes[component]
                else:
                    residual = residuals.intensity[band, view]
                if residual != residual:
                    for at in range(0, len(row) * (component == 0), LANES):
                        store(row, (at,), zeros(row))
                    continue
                shared = residuals.intensity[bands, view] if sharing > 0 and component == 0 else 0.0
                variance = float(residuals.variance[bands + 1 if component else band])
                root = sqrt(weight_of(residual - sharing * shared, variance, outlier))
                weight = root * own_precision(measurements, pixel, band, component)
                ratio *= per_intensity
                for at in range(0, len(weighted), LANES):
                    slopes = load(jacobian, (component, at)) - load(jacobian, (0, at)) * ratio
                    store(weighted, (at,), slopes * (weight * per_intensity))
                weighted[RESIDUAL], weighted[POLARISATION_GAIN] = root * residual, weight * ratio
                weighted[GAIN] = 0.0 if component else weight
                weighted[SLANT_GAIN] = weighted[GAIN] * (1 - work.mu_view[pixel, band, view])
                _spread(chain, place, band, work, row)
                if component:
                    count += 1
                elif sharing > 0:
                    spread = 1 / sqrt(weight_of(shared, float(residuals.variance[bands]), outlier))
                    work.loadings[band, view] = root * sharing * spread
    return count


@helper
def _whiten_views(first: int, last: int, work: Workspace) -> None:
    """A view's rows have the covariance 1 + aa'. Its inverse root is 1 - aa' / (r + r^2), r^2 = 1 + a'a."""
    rows, (bands, views) = work.rows, work.loadings.shape
    for view in range(views):
        squared = 1.0
        for band in range(bands):
            squared += work.loadings[band, view] ** 2
        for at in range(first, last * (squared > 1), LANES):
            projection = zeros(rows)
            for band in range(bands):
                projection += load(rows, (band * views + view, at)) * element(work.loadings, (band, view))
            projection *= 1 / (squared + sqrt(squared))
            for band in range(bands):
                own = (band * views + view, at)
                store(rows, own, load(rows, own) - projection * element(work.loadings, (band, view)))


@kernel
def accumulate(
    measurements: Measurements,
    model: Linearisation,
    pixels: Int64,
    light: Light,
    chain: Chain,
    work: Workspace,
    costs: Float64,
    accepted: Mask,
    forces: Float32,
) -> None:
    """Replace the highest acceptable ``costs`` by the actual ones, and renew the ``accepted`` pixels.

    ``forces`` (pixel, source, unknown) are the descent with each systematic error in the residuals' place.
    """
    blocks, normal, width = model.blocks, work.normal, model.state.shape[1]
    for place, pixel in enumerate(pixels):
        cost = np.nan
        if fill_residuals(measurements, pixel, light.stokes[place], work.residuals):
            cost = minimise(measurements.sharing[pixel], measurements.outlier, work.residuals)
        accepted[place], costs[place] = cost < costs[place], cost
        if not accepted[place]:
            continue
        first, size, end = blocks.first[pixel], blocks.size[pixel], width + 1 + forces.shape[1]
        count, model.cost[pixel] = _weigh_rows(measurements, pixel, light, place, chain, work), cost
        _whiten_views(first, end, work)
        for at in range(first, first + size, PANEL):
            for top in range(at, end, 4):
                if not first + size <= top < width:
                    for part, (low, high) in enumerate(panel_product(work.rows, top, work.rows, at, count)):
                        store(normal, (top + part, at), low)
                        store(normal, (top + part, at + LANES), high)
        for row in range(max(first, 0), first + size):
            normal[row, row] *= 1 + work.rounding
            for column in range(first + ((row - first) // PANEL + 1) * PANEL, first + size):
                normal[row, np.uintp(column)] = element(normal, (column, row))
        copy_square((0, normal), block_of(blocks, blocks.curvature, pixel), (first, first + size))
        for at in range(first, first + size, LANES):
            store(model.descent, (pixel, at), load(normal, (width, at)))
            for source in range(forces.shape[1]):
                store(forces, (pixel, source, at), load(normal, (width + 1 + source, at)))
