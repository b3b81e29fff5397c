"""Reads a table of particle optics: a packed one, or a user's plain arrays (docs/particle-tables.md)."""

from pathlib import Path
from zipfile import BadZipFile, ZipFile
from zlib import error as ZlibError

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline

from aerocomp_cloud.common.arrays import Float64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.optics.grids import (
    ANGLES_DEG,
    SIZE_DEGREE,
    SIZE_RANGE,
    angle_weights,
    size_averaging,
    size_knots,
)
from aerocomp_cloud.optics.table_file import FORMAT_VERSION, KernelTable, unpack_table

_MOST_BYTES = 10**9
_MOST_MATRICES = 100_000
_AXES = {"size_parameter": 2, "real": 1, "imaginary": 2, "angles_deg": 19}  # and their least lengths
_ELEMENTS = ("f11", "f12", "f33", "f22", "f34", "f44")  # in the order of a KernelTable
_ROUNDING = 1e-3
_NORMALISATION = 0.02


def read_table(path: Path) -> KernelTable:
    """A table of plain arrays, or a packed one that `aerocomp tables` wrote."""
    try:
        with ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise InputError(f"its arrays are larger than the limit of {_MOST_BYTES / 1e9:g} GB")
        with np.load(path) as file:
            if "format_version" not in file:
                return _averaged(_checked(dict(file)))
            if file["format_version"] != FORMAT_VERSION:
                raise InputError(f"it is packed in format {file['format_version']}, not {FORMAT_VERSION}")
            return unpack_table(dict(file))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, BadZipFile, ZlibError, EOFError, KeyError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as a particle table in .npz form ({error})") from error


def _checked(stored: dict[str, Float64]) -> dict[str, Float64]:
    elements = _ELEMENTS if "f34" in stored or "f44" in stored else _ELEMENTS[:4]
    arrays = {}
    for name in (*_AXES, "extinction", "scattering", *elements):
        if name not in stored:
            raise InputError(f"the array {name!r} is missing; the file holds {', '.join(stored) or 'none'}")
        if np.asarray(stored[name]).dtype.kind not in "fiu":
            raise InputError(f"{name} must hold real numbers")
        arrays[name] = stored[name].astype(float)
    for name, least in _AXES.items():
        axis = arrays[name] = np.atleast_1d(arrays[name])
        if axis.ndim != 1 or axis.size < least or not (np.isfinite(axis).all() and (np.diff(axis) > 0).all()):
            raise InputError(f"{name} must be a rising list of at least {least} finite numbers")
    x, real, imaginary, angles = (arrays[name] for name in _AXES)
    if x[0] <= 0 or real[0] <= 0 or imaginary[0] < 0:
        raise InputError("size_parameter and real must be positive, and imaginary 0 or more (m = n + ik)")
    if x[0] >= SIZE_RANGE[1] or x[-1] <= SIZE_RANGE[0]:
        raise InputError(f"size_parameter lies outside {SIZE_RANGE[0]:g} to {SIZE_RANGE[1]:g}")
    if not np.allclose(angles[[0, -1]], [0, 180]):
        raise InputError(f"angles_deg must run from 0 to 180, not from {angles[0]:g} to {angles[-1]:g}")
    if x.size * real.size * imaginary.size > _MOST_MATRICES:
        raise InputError(f"it has more than {_MOST_MATRICES:,} combinations of size and index")

    for name in ("extinction", "scattering", *elements):
        axes = list(_AXES)[: 4 if name in elements else 3]
        expected = tuple(arrays[axis].size for axis in axes)
        if arrays[name].shape != expected:
            raise InputError(f"{name} has the shape {arrays[name].shape}, not {expected} ({', '.join(axes)})")
        _require(arrays, np.isfinite(arrays[name]), f"{name} is not finite")
    for name in ("scattering", "f11"):
        _require(arrays, arrays[name] > 0, f"{name} is not positive")
    absorbed = arrays["extinction"] / arrays["scattering"] - 1
    _require(arrays, (absorbed > 0) | (imaginary == 0), "extinction does not exceed scattering")
    _require(arrays, (abs(absorbed) < _ROUNDING) | (imaginary > 0), "extinction differs from scattering")
    for name in elements[1:]:
        _require(arrays, abs(arrays[name]) <= (1 + _ROUNDING) * arrays["f11"], f"|{name}| exceeds f11")
    rayleigh = (x < 0.5)[:, None, None, None] & (abs(angles - 90) < 30)
    _require(arrays, (arrays["f12"] < 0) | ~rayleigh, "f12 is not negative, as Rayleigh scattering's is,")
    return arrays


def _require(arrays: dict[str, Float64], holds: Mask, fault: str) -> None:
    if not holds.all():
        place = np.unravel_index(np.argmin(holds), holds.shape)
        where = ", ".join(f"{axis} = {arrays[axis][at]:g}" for axis, at in zip(_AXES, place, strict=False))
        raise InputError(f"{fault} at {where}")


def _averaged(arrays: dict[str, Float64]) -> KernelTable:
    """The table at our own angles and size nodes, as far as its sizes reach."""
    f11 = arrays["f11"]
    ratios = [arrays[name] / f11 for name in _ELEMENTS[1:] if name in arrays]
    matrix = np.empty((*f11.shape[:3], len(ratios) + 1, ANGLES_DEG.size), np.float32)
    for size, node in enumerate(matrix):
        given = np.stack([np.log(f11[size]), *(ratio[size] for ratio in ratios)], axis=-2)
        node[...] = PchipInterpolator(arrays["angles_deg"], given, axis=-1)(ANGLES_DEG)
    matrix[..., 0, :] = np.exp(matrix[..., 0, :])
    matrix[..., 1:, :] *= matrix[..., :1, :]
    ln_x = np.log(arrays["size_parameter"])
    _require(
        arrays,
        (abs(matrix[..., 0, :] @ angle_weights(ANGLES_DEG) - 1) < _NORMALISATION)
        | (ln_x > np.log(SIZE_RANGE[1]))[:, None, None],
        f"f11 does not average to 1 over the sphere within {_NORMALISATION:.0%} "
        "(its angles must resolve the forward peak)",
    )

    low, high = np.clip(ln_x[[0, -1]], *np.log(SIZE_RANGE))
    inner = [knot for knot in size_knots() if low + 0.03 < knot < high - 0.03]
    knots = np.pad([low, *inner, high], SIZE_DEGREE, mode="edge")
    edges = np.union1d(np.linspace(low, high, 1200), np.clip(ln_x, low, high))
    samples = (edges[1:] + edges[:-1]) / 2
    averaging = size_averaging(np.exp(samples), np.diff(edges), knots)
    between = make_interp_spline(ln_x, np.eye(ln_x.size), k=1)(samples)

    # Efficiencies follow power laws between the sizes, and the matrix is linear in ln x.
    absorbs = arrays["imaginary"] > 0
    ln_absorption = np.log(np.where(absorbs, arrays["extinction"] - arrays["scattering"], 1))
    absorption = np.exp(np.tensordot(between, ln_absorption, axes=1)) * absorbs
    scattering = np.exp(np.tensordot(between, np.log(arrays["scattering"]), axes=1))
    nodes = np.empty((len(averaging), *matrix.shape[1:]), np.float32)
    for n, k in np.ndindex(scattering.shape[1:]):
        nodes[:, n, k] = np.tensordot(averaging * scattering[:, n, k] @ between, matrix[:, n, k], axes=1)
    return KernelTable(
        size_knots=knots,
        real=arrays["real"],
        imaginary=arrays["imaginary"],
        angles_deg=ANGLES_DEG,
        scattering=np.tensordot(averaging, scattering, axes=1),
        absorption=np.tensordot(averaging, absorption, axes=1),
        matrix=nodes,
    )
