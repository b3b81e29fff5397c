"""Multiple scattering as the sensor sees it: the Fourier series, integrated along each line of sight."""

from math import cos, radians, sqrt

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.jit import helper
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.atmosphere import decay
from aerocomp_cloud.transfer.dual import constant, value
from aerocomp_cloud.transfer.layout import Quadrature, SurfaceTable, Work
from aerocomp_cloud.transfer.orders import first_degree, layer_passage, multiply, sum_orders
from aerocomp_cloud.transfer.surface import reflect_diffuse


@helper
def _wigner(quadrature: Quadrature, m: int, channel: int, mu: float, out: Float32) -> None:
    """`optics.expansion.wigner` for one direction."""
    sine, current, previous = sqrt(max(1 - mu * mu, 0.0)), quadrature.lowest[m, channel], 0.0
    for _ in range(m if channel == 0 else abs(m - 2)):
        current *= sine
    for _ in range(0 if channel == 0 else min(m, 2)):
        current *= 1 - mu if channel == 1 else 1 + mu
    steps = quadrature.steps[m, channel]
    for l in range(first_degree(m, channel), len(out)):
        out[l] = current
        previous, current = current, (steps[l, 0] * mu - steps[l, 1]) * current - steps[l, 2] * previous


@helper
def _add_term(
    quadrature: Quadrature, m: int, channels: int, geometry: Float32, views: int, work: Work
) -> None:
    """Add one Fourier term's source to that along each view."""
    term, source = work.view_term, work.view_source
    for channel in range(channels):
        for view in range(views):
            _wigner(quadrature, m, channel, geometry[layout.MU_VIEW, view], work.basis[channel, view])
        degrees = (first_degree(m, channel), work.summed.shape[1])
        multiply(work.basis[channel], (0, views), degrees, work.summed[channel], term[channel])
    minus = 2 if channels == 3 else 1
    for view in range(views):
        even, odd = work.harmonics[0, view], work.harmonics[1, view]
        for column in range(source.shape[2]):
            source[0, view, column] += term[0, view, column] * even
            if channels > 1:
                source[1, view, column] += (term[1, view, column] + term[minus, view, column]) * (even / 2)
                source[2, view, column] += (term[1, view, column] - term[minus, view, column]) * (odd / 2)


@helper
def _integrate(geometry: Float32, views: int, components: int, work: Work) -> None:
    """Carry the diffusely reflected light and each layer's source to the sensor."""
    layers = len(work.depth) - 1
    for view in range(views):
        mu = geometry[layout.MU_VIEW, view]
        secant, light = 1 / abs(mu), work.view_ground[view]
        for step in range(layers):
            layer = layers - 1 - step if mu > 0 else step
            thickness = work.depth[layer + 1] - work.depth[layer]
            left, _, tilt = decay(thickness, secant)
            of_slope = tilt * thickness * (1 / (3 * mu))
            for component in range(components):
                source = work.view_source[component, view]
                mean, slope = source[2 * layer], source[2 * layer + 1]
                light[component] = mean + (light[component] - mean) * left + slope * of_slope
        for component in range(components):
            work.stokes[view, component] += light[component]


@helper
def scatter_repeatedly(
    quadrature: Quadrature,
    surface: SurfaceTable,
    kernels: int,
    geometry: Float32,
    views: int,
    polarised: bool,
    work: Work,
) -> None:
    """Add to ``work.stokes`` all light that has been both diffuse and scattered or reflected again."""
    zero, components = constant(work.depth[0], 0.0), 3 if polarised else 1
    # The sun moves by half a degree during an overpass; only multiple scattering takes its mean.
    zenith, curvature, brightness = 0.0, 0.0, 0.0
    for view in range(views):
        zenith += geometry[layout.SUN_ZENITH, view] / views
        curvature += geometry[layout.SUN_MASS, view] * geometry[layout.MU_SUN, view] / views
        brightness += 1 / (abs(value(work.stokes[view, 0])) + 1e-6)
        work.harmonics[0, view], work.harmonics[1, view] = 1, 0
        for component in range(components):
            work.view_ground[view, component] = zero
            for column in range(work.view_source.shape[2]):
                work.view_source[component, view, column] = zero
    negligible = quadrature.tolerance * views / brightness
    mu_sun = cos(radians(zenith))
    irradiance = layer_passage(quadrature, mu_sun, curvature / mu_sun, work)
    sun = work.basis[0, work.basis.shape[1] - 1]
    beam = sun, zenith, irradiance
    for m in range(quadrature.project.shape[0]):
        channels = 2 if m == 0 else 3 if m < quadrature.polarised_terms else 1
        _wigner(quadrature, m, 0, -mu_sun, sun)
        size = sum_orders(quadrature, surface, kernels, m, channels, beam, negligible, work)
        _add_term(quadrature, m, channels if polarised else 1, geometry, views, work)
        sky, coming = work.edge[1], 1 if channels == 1 else 3
        for view in range(views):
            even, odd = work.harmonics[0, view], work.harmonics[1, view]
            if geometry[layout.MU_VIEW, view] > 0:
                angle, ground = geometry[layout.VIEW_ZENITH, view], work.view_ground[view]
                i, plus, minus = reflect_diffuse(surface, kernels, m, angle, sky, coming, components, work)
                ground[0] += i * even
                ground[1] += (plus + minus) * (even / 2)
                ground[2] += (plus - minus) * (odd / 2)
            # The harmonics include the factor 2 of all terms but the first.
            turn_cos, turn_sin = geometry[layout.COS_AZIMUTH, view], geometry[layout.SIN_AZIMUTH, view]
            scale = 2 if m == 0 else 1
            work.harmonics[0, view] = scale * (even * turn_cos - odd * turn_sin)
            work.harmonics[1, view] = scale * (odd * turn_cos + even * turn_sin)
        if m >= 2 and size < negligible / 4:
            break
    _integrate(geometry, views, components, work)
