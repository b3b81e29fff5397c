"""The compiled loops of ingest, which touch every view of every band.

Sines, arc tangents and exponentials are polynomials here, good to float32, because calls into the maths
library would keep the loops off the vector units. Arrays are float32 and contiguous; angles are in degrees.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.jit import helper, kernel
from aerocomp_cloud.common.simd import LANES, load, store

_f = np.float32
_NAN = _f(np.nan)
_RADIANS = _f(np.pi / 180)


@helper
def _sin(angle: Any) -> Any:
    """Taylor's series, for -90 to 90 degrees."""
    x = angle * _RADIANS
    s = x * x
    tail = _f(-1 / 5040) + s * (_f(1 / 362880) + s * _f(-1 / 39916800))
    return x * (_f(1) + s * (_f(-1 / 6) + s * (_f(1 / 120) + s * tail)))


@helper
def cosine(angle: Any) -> Any:
    """For -360 to 360 degrees."""
    return _sin(abs(abs(angle) - _f(180)) - _f(90))


@helper
def _bearing(a: Any, b: Any) -> Any:
    """atan2(b, a) from 0 to 360 degrees, by Abramowitz and Stegun's 4.4.49."""
    steep = abs(b) > abs(a)
    x = (abs(a) if steep else abs(b)) / ((abs(b) if steep else abs(a)) + _f(1e-30))
    s = x * x
    tail = _f(-0.0752896400) + s * (_f(0.0429096138) + s * (_f(-0.0161657367) + s * _f(0.0028662257)))
    head = _f(0.1999355085) + s * (_f(-0.1420889944) + s * (_f(0.1065626393) + s * tail))
    angle = x * (_f(1) + s * (_f(-0.3333314528) + s * head)) / _RADIANS
    angle = _f(90) - angle if steep else angle
    angle = _f(180) - angle if a < 0 else angle
    return _f(360) - angle if b < 0 else angle


@helper
def _exp(x: Any) -> Any:
    """The fourth power of Taylor's series for exp(x / 4): within 1e-5 up to x = 2."""
    x = x * _f(0.25)
    tail = _f(1 / 24) + x * (_f(1 / 120) + x * _f(1 / 720))
    root = _f(1) + x * (_f(1) + x * (_f(1 / 2) + x * (_f(1 / 6) + x * tail)))
    return (root * root) * (root * root)


@kernel
def unpack_int16(records: NDArray[np.uint8], offsets: NDArray[np.intp], step: float, values: Float32) -> None:
    """Big-endian counts at ``offsets`` (field, view) of each record, as (field, record, view).

    The dummy -32767 and the saturated +32767 become NaN.
    """
    for pixel in range(len(records)):
        record = records[pixel]
        for field in range(offsets.shape[0]):
            for view in range(offsets.shape[1]):
                at = np.uintp(offsets[field, view])
                count = _f(np.int16((record[at] << 8) | record[at + np.uintp(1)]))
                values[field, pixel, view] = count * _f(step) if abs(count) < _f(32767) else _NAN


@kernel
def shift_views(
    vza: Float32,
    raa: Float32,
    shift_cos: Float32,
    shift_sin: Float32,
    steps: float,
    new_vza: Float32,
    new_raa: Float32,
) -> None:
    """Move (vza cos raa, vza sin raa) by ``steps`` shifts; a missing shift counts as 0. Flat arrays."""
    for k in range(len(vza)):
        from_forward = abs(raa[k] - _f(180))
        cos = _sin(from_forward - _f(90))
        sin = _sin(_f(90) - abs(from_forward - _f(90)))
        sin = -sin if raa[k] > _f(180) else sin
        a = vza[k] * cos + _f(steps) * (shift_cos[k] if shift_cos[k] == shift_cos[k] else _f(0))
        b = vza[k] * sin + _f(steps) * (shift_sin[k] if shift_sin[k] == shift_sin[k] else _f(0))
        new_vza[k] = np.sqrt(a * a + b * b)
        # At nadir the azimuth still names the plane that Q and U refer to.
        given = raa[k]
        new_raa[k] = given if (a == 0) & (b == 0) else _bearing(a, b)


@kernel
def stack_bands(planes: tuple[Float32, ...], added: Float32, stacked: Float32) -> None:
    """Each band's (pixel, view) plus ``added``, as (pixel, band, view). The views are a multiple of eight."""
    for pixel in range(stacked.shape[0]):
        for band in range(stacked.shape[1]):
            for view in range(0, stacked.shape[2], LANES):
                values = load(planes[band], (pixel, view)) + load(added, (pixel, view))
                store(stacked, (pixel, band, view), values)


@kernel
def blank_bad_views(
    sza: Float32, vza: Float32, raa: Float32, i: Float32, max_vza: float, max_radiance: float
) -> int:
    """Blank views that are missing, impossible or too oblique, and count the impossible ones. Flat arrays."""
    impossible = np.int32(0)
    for k in range(len(i)):
        # A negative zenith angle looks the other way. Half a turn changes neither Q nor U.
        s, v, r, value = sza[k], abs(vza[k]), raa[k] + (_f(180) if vza[k] < 0 else _f(0)), i[k]
        sound = (value > 0) & (value < _f(max_radiance)) & (v < _f(90)) & (s >= 0) & (abs(r) <= _f(720))
        impossible = np.int32(impossible + ((value == value) & (not sound)))
        blank = _f(0) if sound & (v <= _f(max_vza)) & (s < _f(90)) else _NAN
        sza[k], vza[k], i[k] = s + blank, v + blank, value + blank
        raa[k] = r - _f(360) * np.floor(r / _f(360)) + blank
    return int(impossible)


@kernel
def blank_bad_polarisation(i: Float32, q: Float32, u: Float32) -> None:
    """Blank Q and U where any of the three is missing, or light is more polarised than noise explains."""
    for k in range(len(i)):
        blank = _f(0) if q[k] * q[k] + u[k] * u[k] <= _f(1.2) * i[k] * i[k] else _NAN
        q[k] += blank
        u[k] += blank


@kernel
def _count_and_highest(values: Float32, count: NDArray[np.int32], highest: Float32) -> None:
    for row in range(len(values)):
        found, top = 0, _f(-1)
        for k in range(values.shape[1]):
            value = values[row, k]
            found += value == value
            top = value if value > top else top
        count[row], highest[row] = found, top


def count_and_highest(values: Float32) -> tuple[NDArray[np.int32], Float32]:
    """How many values each row holds, and the highest of them (-1 if none)."""
    count, highest = np.empty(len(values), np.int32), np.empty(len(values), np.float32)
    _count_and_highest(values, count, highest)
    return count, highest


@kernel
def gas_gain(sza: Float32, vza: Float32, linear: Float32, root: Float32) -> None:
    """Replace ``linear`` by exp(linear m + root sqrt(m)), where m is the air mass. Flat arrays."""
    for k in range(len(sza)):
        down, up = _sin(_f(90) - sza[k]), _sin(_f(90) - vza[k])
        mass = (down + up) / (down * up)
        linear[k] = _exp(linear[k] * mass + root[k] * np.sqrt(mass))


@kernel
def pool_views(
    absorbed: Float32, continuum: Float32, mass: Float32, depth: Float32, mean_mass: Float32
) -> None:
    """Per row, ln(sum of continuum / sum of absorbed) and the weighted air mass, or NaN."""
    for row in range(len(mass)):
        inside, outside, weighted = _f(0), _f(0), _f(0)
        for k in range(mass.shape[1]):
            a, c, m = absorbed[row, k], continuum[row, k], mass[row, k]
            if (a > 0) & (a < _f(1e6)) & (c > 0) & (c < _f(1e6)) & (m > 0) & (m < _f(1e6)):
                inside, outside, weighted = inside + a, outside + c, weighted + c * m
        depth[row] = np.log(outside / inside) if inside > 0 else _NAN
        mean_mass[row] = weighted / outside if inside > 0 else _NAN


def contiguous(values: NDArray[Any]) -> Float32:
    """The form that the kernels take. It is a copy only if it must be."""
    return np.require(values, np.float32, ["C", "W"])
