"""Large grains in physical optics: diffraction, reflection, and refracted beams that spread as they leave."""

from collections.abc import Iterator, Sequence

import numpy as np

from aerocomp_cloud.common.arrays import Complex, Float64
from aerocomp_cloud.optics.build.facets import BEAM_WIDTHS, FACET_ANGLES, FACET_PATHS, trace_grains
from aerocomp_cloud.optics.build.geometric import TABLE_WIGNER, ray_optics, wigner_d
from aerocomp_cloud.optics.build.grains import Grain
from aerocomp_cloud.optics.build.optics import Optics
from aerocomp_cloud.optics.grids import ANGLES_DEG

# The grains' shadows diffract as those of this spheroid do, enlarged to the same mean area.
SHADOW_AXIS_RATIO = 3.0
_DEGREES = np.arange(200)
_LEAST_SPREAD = np.radians(2.0)  # smooths the noise of the trace
# The RMS distance in radii from a ray's entrance to its exit sets the width of the peak at 180 degrees.
# It is read from that peak in the dipoles' results, at x = 6 to 9.
_PATH_ENDS = 1.8
# F11, F12, F22 + F33, F22 - F33, F34 and F44 each expand in one of the functions of `wigner_d`.
_COMBINED = np.eye(6)
_COMBINED[2:4, 2:4] = [[1, 1], [1, -1]]
_FUNCTIONS = [0, 1, 2, 3, 1, 0]
# What each path's interference with its reverse adds at 180 degrees (Mishchenko 1992, JOSA A 9, 978).
_REVERSED = np.zeros((6, 6))
_REVERSED[np.ix_([0, 2, 3, 5], [0, 2, 3, 5])] = [[1, 1, -1, 1], [1, 1, 1, -1], [-1, 1, 1, 1], [1, -1, 1, 1]]
_REVERSED /= 2


def beam_optics(x: Float64, indices: Complex, grains: Sequence[Grain], ray_count: int) -> Iterator[Optics]:
    """The optics at sizes x for each of `indices`, which are (real, imaginary). One trace serves every k."""
    area = float(np.mean([grain.area for grain in grains]))
    functions = wigner_d(FACET_ANGLES)[_FUNCTIONS, : _DEGREES.size]
    at_table_angles, spreading = TABLE_WIGNER[_FUNCTIONS, : _DEGREES.size], _spreading(x)
    coherent = np.exp(-((np.outer(x, np.radians(180 - ANGLES_DEG)) * _PATH_ENDS / 2) ** 2))
    for row in indices:
        histogram = _COMBINED @ trace_grains(row[0].real, grains, ray_count)
        # By path, beam width, element and degree.
        moments = np.einsum("pwea,ela->pwel", histogram, functions, optimize=True)
        for m in row:
            surviving = np.exp(-2 * m.imag * np.outer(x, FACET_PATHS))
            absorbed = (1 - surviving) @ moments[:, :, 0, 0].sum(axis=1)
            series = np.einsum("xwel,exwl->exl", np.tensordot(surviving, moments, axes=1), spreading)
            refracted = np.linalg.inv(_COMBINED) @ (series @ at_table_angles).transpose(1, 0, 2)
            refracted += _REVERSED @ refracted[..., -1:] * coherent[:, None]
            yield ray_optics(x, m, area, SHADOW_AXIS_RATIO, absorbed, refracted)


def _spreading(x: Float64) -> Float64:
    """The factors (element, size, beam width, degree) by which diffraction spreads a leaving beam.

    A beam's overlap with itself at a shift s is taken as exp(-s / width), whose slope at 0, and hence the
    light that the edges send to wide angles, is exact. Its transform is weighted by Kirchhoff's obliquity.
    """
    angles = np.geomspace(1e-6, np.pi, 1000)
    transfer = np.outer(x, BEAM_WIDTHS)[..., None] * 2 * np.sin(angles / 2)
    pattern = np.cos(angles / 2) ** 4 / (1 + transfer**2) ** 1.5 * np.sin(angles) * angles
    pattern /= pattern.sum(axis=-1, keepdims=True)
    scalar, linear = (pattern @ functions.T for functions in wigner_d(angles)[[0, 2], : _DEGREES.size])
    mixed = (scalar + linear) / 2
    smoothing = (2 * _DEGREES + 1) * np.exp(-_DEGREES * (_DEGREES + 1) * _LEAST_SPREAD**2 / 2)
    return np.asarray(np.array([scalar, mixed, linear, linear, mixed, scalar]) * smoothing)
