"""The aerosol's forward parameters as duals, whose lanes are its unknowns: `composition`, compiled."""

from cmath import sqrt
from collections.abc import Sequence
from math import log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Complex, Float32, Float64, Int64
from aerocomp_cloud.common.jit import helper, kernel
from aerocomp_cloud.common.simd import aligned
from aerocomp_cloud.inversion.state.composition import DRY_SHARE
from aerocomp_cloud.inversion.state.space import PER_MM3_M2, StateSpace
from aerocomp_cloud.optics.mixing import HUMIDITY_RANGE
from aerocomp_cloud.optics.tables import IMAGINARY_RANGE
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.dual import (
    DERIVATIVES,
    WIDTH,
    Number,
    Numbers,
    constant,
    dual_zero,
    exponential,
    laid_over,
    reciprocal,
    unknown,
    value,
    with_value,
)
from aerocomp_cloud.transfer.splines import fit_matrix, sample_points, spline_weights

_HUMIDITY_NODES, _MOST_INCLUSIONS = 64, 6
_SINGLE = ("humidity", "offset", "slope", "grey", "height", "lift", "spheres", "surface", "roundness")
_MODE = np.dtype(
    [(name, "i8") for name in (*_SINGLE, "is_host_grey", "inclusions")]
    + [(name, "i8", _MOST_INCLUSIONS) for name in ("shares", "absorptions")]
)
"""Where each of a mode's `modes.ModeVariables` lies among the duals, or -1; and its number of inclusions."""


class _Tables(NamedTuple):
    modes: NDArray[np.void]
    sizes: Int64
    """Rows of a volume's place, that of its first size ratio, its first bin, its last, and its mode."""
    compactness: int
    absorption_slope: int
    hosts: Complex
    """(mode, band, node): spline coefficients over the humidity."""
    inclusions: Complex
    """(mode, band, inclusion)."""
    along: Float64
    beyond: Float64
    maxwell_garnett: bool


class AerosolSlopes:
    """The lanes are the aerosol's logits, and then those of the fixed variables that are ``varied``."""

    def __init__(self, space: StateSpace, varied: Sequence[str]) -> None:
        composition, count = space.composition, space.aerosol.stop - space.aerosol.start
        aerosol, fixed = composition.aerosol, [*varied, *(one for one in space.fixed if one not in varied)]
        self._space, self.lanes = space, count + len(varied)
        self._fixed = np.array([space.fixed[name] for name in fixed])
        at = {name: place.start - space.aerosol.start for name, place in space.places.items()}
        at |= {name: place for place, name in enumerate(fixed, count)}
        modes = np.zeros(len(aerosol.modes), _MODE)
        inclusions = np.zeros((len(modes), len(composition.along), _MOST_INCLUSIONS), complex)
        for row, indices, (label, own) in zip(modes, inclusions, composition.variables.items(), strict=True):
            for name in _SINGLE:
                row[name] = at.get(getattr(own, name), -1)
            for name in ("shares", "absorptions"):
                row[name][: len(own.shares)] = [at[one] for one in getattr(own, name)]
            row["is_host_grey"], row["inclusions"] = own.is_host_grey, len(own.shares)
            indices[:, : len(own.shares)] = composition.inclusions[label]
        sizes = [
            (at[f"volume_{label}"], at.get(f"size_ratio_{label}", 0), *bins, composition.mode_of_bin[bins[0]])
            for label, bins in composition.distributions.items()
        ]
        humidities = sample_points(*HUMIDITY_RANGE, _HUMIDITY_NODES)
        hosts = [(fit_matrix(_HUMIDITY_NODES) @ composition.host(one, humidities)).T for one in aerosol.modes]
        self._tables = _Tables(
            modes,
            np.array(sizes),
            at["spheroid_compactness"],
            at["absorption_slope"],
            np.ascontiguousarray(hosts),
            inclusions,
            composition.along,
            composition.beyond,
            aerosol.mixing == "maxwell-garnett",
        )

    def allocate(self, pixels: int, lanes: int) -> Float32:
        """Room for the duals of `layout.Light`, with the first so many ``lanes``."""
        places = self._space.parameter_count - layout.AEROSOL
        return aligned(pixels, len(self._tables.along), -(-lanes // DERIVATIVES), places, WIDTH)

    def variables(self, state: Float64) -> Float64:
        """(pixel, 2, variable): each one's value, and its slope by its lane."""
        space, fixed = self._space, np.stack([self._fixed, np.ones_like(self._fixed)])
        fixed[1, self.lanes - (space.aerosol.stop - space.aerosol.start) :] = 0
        own = np.stack([space.physical(state), space.slopes(state)], 1)[..., space.aerosol]
        return np.concatenate([own, np.broadcast_to(fixed, (len(state), *fixed.shape))], -1)

    def fill(self, variables: Float64, out: Float32) -> None:
        _fill(self._tables, variables, aligned((variables.shape[2] + _MOST_INCLUSIONS) * WIDTH), out)


@helper
def _mixed_index(
    tables: _Tables, mode: int, band: int, duals: Numbers, fractions: Numbers
) -> tuple[Number, Number]:
    """n and k by the mixing rule: see `optics.mixing`."""
    humidity = duals[tables.modes[mode].humidity]
    first, weights, slopes = spline_weights(value(humidity), *HUMIDITY_RANGE, _HUMIDITY_NODES)
    host = by_humidity = 0j
    for node in range(3):
        host += tables.hosts[mode, band, first + node] * weights[node]
        by_humidity += tables.hosts[mode, band, first + node] * slopes[node]
    # Both rules are functions of the host and of a sum over the inclusions.
    summed = sum_by_host = 0j
    real = imaginary = constant(humidity, 0.0)
    for place in range(len(fractions)):
        inside, change = tables.inclusions[mode, band, place], duals[tables.modes[mode].absorptions[place]]
        by_inside = 1j * inside.imag
        inside += by_inside * value(change)
        term, term_by_host = inside - host, -1 + 0j
        if tables.maxwell_garnett:
            below = 1 / (inside * inside + 2 * host * host)
            term, term_by_host = (inside * inside - host * host) * below, -6 * host * (inside * below) ** 2
            by_inside *= 6 * inside * (host * below) ** 2
        more = change * value(fractions[place])  # Only its slope counts.
        real, imaginary = real + more * by_inside.real, imaginary + more * by_inside.imag
        summed += term * value(fractions[place])
        sum_by_host += term_by_host * value(fractions[place])
        real, imaginary = real + fractions[place] * term.real, imaginary + fractions[place] * term.imag
    index, by_sum, by_host = host + summed, 1 + 0j, 1 + 0j
    if tables.maxwell_garnett:
        by_host = sqrt((1 + 2 * summed) / (1 - summed))
        index = host * by_host
        by_sum = 1.5 * index / ((1 + 2 * summed) * (1 - summed))
    by_humidity *= by_host + by_sum * sum_by_host
    n = humidity * by_humidity.real + real * by_sum.real - imaginary * by_sum.imag
    k = humidity * by_humidity.imag + real * by_sum.imag + imaginary * by_sum.real
    return with_value(n, index.real), with_value(k, index.imag)


@helper
def _fill_mode(tables: _Tables, mode: int, duals: Numbers, fractions: Numbers, out: Numbers) -> None:
    """``out`` is (band, parameter), and starts at the mode's real index."""
    at, left = tables.modes[mode], constant(duals[0], 1.0)
    last = constant(left, 0.0)
    for place in range(len(fractions)):
        last = fractions[place] = left * duals[at.shares[place]]
        left -= last
    nonspherical = 1.0 - duals[at.spheres]
    if at.roundness >= 0:
        nonspherical *= last - duals[at.roundness]
    height, (water, dry, most) = duals[at.height] * exponential(duals[at.lift]), DRY_SHARE[0]
    for band in range(len(out)):
        n, k = _mixed_index(tables, mode, band, duals, fractions)
        share = (n - water) * (1 / (dry - water)) if value(n) < dry else (most - n) * (1 / (most - dry))
        if value(share) > 0:
            n += share * (duals[at.offset] + duals[at.slope] * tables.along[band])
        k += (left if at.is_host_grey else last) * duals[at.grey]
        if value(k) < IMAGINARY_RANGE[1]:
            sloped = k * exponential(duals[tables.absorption_slope] * log(tables.beyond[band]))
            k = sloped if value(sloped) <= IMAGINARY_RANGE[1] else constant(k, IMAGINARY_RANGE[1])
        out[band, 0], out[band, 1], out[band, 2], out[band, 3] = n, k, height, nonspherical


@kernel
def _fill(tables: _Tables, variables: Float64, scratch: Float32, out: Float32) -> None:
    zero, count, modes = dual_zero(), variables.shape[2], len(tables.hosts)
    duals = laid_over(scratch, 0, zero, (count + _MOST_INCLUSIONS,))
    found = laid_over(out, 0, zero, out.shape[:4])
    first_mode = layout.REAL - layout.AEROSOL
    for pixel in range(len(variables)):
        for turn in range(out.shape[2]):
            for place in range(count):
                lane, slope = place - DERIVATIVES * turn, variables[pixel, 1, place]
                seed = unknown(zero, lane + 1) * slope if 0 <= lane < DERIVATIVES else zero
                duals[place] = with_value(seed, variables[pixel, 0, place])
            own = found[pixel, :, turn]
            for mode in range(modes):
                fractions = duals[count : count + tables.modes[mode].inclusions]
                _fill_mode(tables, mode, duals, fractions, own[:, first_mode + layout.PER_MODE * mode :])
            volumes = own[:, first_mode + layout.PER_MODE * modes :]
            for volume, ratio, first, last, mode in tables.sizes:
                summed = volumes[0, first] = constant(zero, 1.0)
                for size in range(first + 1, last):
                    share = duals[ratio + size - first - 1]
                    volumes[0, size] = volumes[0, size - 1] * share * reciprocal(1.0 - share)
                    summed += volumes[0, size]
                scale = duals[volume] * reciprocal(summed) * exponential(duals[tables.modes[mode].surface])
                for size in range(first, last):
                    amount = volumes[0, size] * scale * PER_MM3_M2
                    for band in range(len(own)):
                        volumes[band, size] = amount
            for band in range(len(own)):
                own[band, 0] = duals[tables.compactness]
