"""Bulk optics of size bins, from a shipped kernel table or from a user's own."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from aerocomp_cloud.common.arrays import Float32, Float64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.optics.grids import SIZE_DEGREE, piecewise_gauss
from aerocomp_cloud.optics.table_file import KernelTable
from aerocomp_cloud.optics.user_table import read_table

Shape = Literal["sphere", "dark-sphere", "spheroid", "irregular"]
SPHERES = ("sphere", "dark-sphere")  # the second has the indices of pure soot
TableName = str | Path  # a Shape, or the path of an .npz file

# Of spheres and spheroids. `index_range` gives that of any table.
REAL_RANGE = (1.30, 1.75)
IMAGINARY_RANGE = (0.0, 0.3)
K_OFFSET = 5e-4  # k is interpolated in ln(k + K_OFFSET)

_LARGEST_SHARE_OUTSIDE = 1e-3
_SAMPLES_PER_BIN = 1601
_INDEX_DEGREE = 5
_ROUNDING = 1e-9  # a caller's exp(ln k) may overshoot the last node by this much


@dataclass(frozen=True)
class LognormalBin:
    """A lognormal volume distribution; `radius_um` is its volume median."""

    radius_um: float
    ln_sigma: float

    def volume_shares(self) -> tuple[Float64, Float64]:
        """Offsets in ln r from `radius_um`, and the share of the volume at each."""
        _require_positive("ln_sigma", self.ln_sigma)
        deviation = np.linspace(-8, 8, _SAMPLES_PER_BIN)
        density = np.exp(-(deviation**2) / 2)
        return deviation * self.ln_sigma, density / density.sum()


@dataclass(frozen=True)
class TriangleBin:
    """A hat function of volume in ln r, as each of AERONET's 22 bins is."""

    radius_um: float
    ln_half_width: float

    def volume_shares(self) -> tuple[Float64, Float64]:
        """Offsets in ln r from `radius_um`, and the share of the volume at each."""
        _require_positive("ln_half_width", self.ln_half_width)
        position = np.linspace(-1, 1, _SAMPLES_PER_BIN)
        density = 1 - np.abs(position)
        return position * self.ln_half_width, density / density.sum()


SizeBin = LognormalBin | TriangleBin


@dataclass(frozen=True)
class BulkOptics:
    """Optical depths per unit volume concentration (um3 um-2), hence in um-1.

    `matrix` is scattering * (F11, F12, F22, F33). F11 averages to 1 over the sphere, and F12 is
    negative for Rayleigh scattering.
    """

    angles_deg: Float64  # (angle,)
    extinction: Float64  # (bin, real, imaginary)
    scattering: Float64  # (bin, real, imaginary)
    matrix: Float32  # (bin, real, imaginary, 4, angle)


def bulk_optics(
    shape: TableName,
    bins: Sequence[SizeBin],
    wavelength_nm: float,
    real: ArrayLike,
    imaginary: ArrayLike,
) -> BulkOptics:
    """Optics of each bin on the outer product of the refractive indices `real` + i `imaginary`.

    The optical depth is the integral of 3 Q / (4 r) dV/dln r over ln r (Dubovik et al. 2006),
    r being the radius of the sphere of equal volume.
    """
    table = load_table(shape)
    at = _Indices(table, real, imaginary)
    sizes = _size_weights(table.size_knots, bins, wavelength_nm)
    extinction, scattering = at.sections(sizes)
    matrix = at.matrix(np.tensordot(sizes.astype(np.float32), table.matrix, axes=1), scattering)
    return BulkOptics(table.angles_deg.copy(), extinction, scattering, matrix)


def cross_sections(
    shape: TableName,
    bins: Sequence[SizeBin],
    wavelength_nm: float,
    real: ArrayLike,
    imaginary: ArrayLike,
    cut_um: float,
) -> Float64:
    """`bulk_optics` without the matrix, as (4, bin, real, imaginary), in um-1.

    They are extinction, scattering, scattering times asymmetry, and extinction by radii under `cut_um`.
    """
    table = load_table(shape)
    at = _Indices(table, real, imaginary)
    sizes, small = (_size_weights(table.size_knots, bins, wavelength_nm, cut) for cut in (np.inf, cut_um))
    extinction, scattering = at.sections(sizes)
    scattered, absorbed, pressure = (
        np.tensordot(sizes, one, axes=1) for one in (table.scattering, table.absorption, table.pressure)
    )
    asymmetry = 1 - at.between_nodes(pressure / scattered)
    below = np.tensordot(small, table.scattering + table.absorption, axes=1)
    share = np.clip(at.between_nodes(below / (scattered + absorbed)), 0, 1)
    return np.stack([extinction, scattering, scattering * asymmetry, extinction * share])


def index_range(shape: TableName) -> tuple[tuple[float, float], tuple[float, float]]:
    """The lowest and highest real index of a table, and its lowest and highest imaginary one."""
    table = load_table(shape)
    real, imaginary = table.real.tolist(), table.imaginary.tolist()
    return (real[0], real[-1]), (imaginary[0], imaginary[-1])


def table_digest(shape: TableName) -> str:
    """A digest of a table's content, whatever its file is called."""
    load_table(shape)
    with _table_path(shape).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def load_table(shape: TableName) -> KernelTable:
    """A shipped table or a user's, as its file now stands."""
    path = _table_path(shape)
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot open the particle table ({error.strerror})") from error
    return _read(path.absolute(), status.st_size, status.st_ctime_ns)


@lru_cache(maxsize=8)
def _read(path: Path, size: int, changed_ns: int) -> KernelTable:
    """The size and the time are only keys, so that a file that was rewritten is read again."""
    return read_table(path)


def require_shape(shape: TableName, alternative: str = "") -> None:
    if shape not in get_args(Shape):
        choices = ", ".join(map(repr, get_args(Shape)))
        raise InputError(f"unknown particle shape {str(shape)!r}: choose one of {choices}{alternative}")


def _table_path(shape: TableName) -> Path:
    if Path(shape).suffix.lower() == ".npz":
        return Path(shape).expanduser()
    require_shape(shape, ", or name a table's .npz file")
    return Path(__file__).parent / "data" / f"{shape}.npz"


class _Indices:
    """Interpolates from a table's refractive indices to the outer product of others."""

    def __init__(self, table: KernelTable, real: ArrayLike, imaginary: ArrayLike) -> None:
        self._table = table
        self._along_n = _spline_weights(table.real, _indices_within(table.real, real, "real"))
        self._k = _indices_within(table.imaginary, imaginary, "imaginary")
        self._along_k = _spline_weights(np.log(table.imaginary + K_OFFSET), np.log(self._k + K_OFFSET))

    def between_nodes(self, nodes: Float64) -> Float64:
        return self._along_n @ nodes @ self._along_k.T

    def sections(self, sizes: Float64) -> tuple[Float64, Float64]:
        """Extinction and scattering of the bins that have these `_size_weights`."""
        table = self._table
        per_k = _absorption_per_k(np.tensordot(sizes, table.absorption, axes=1), table.imaginary)
        scattering = np.exp(self.between_nodes(np.log(np.tensordot(sizes, table.scattering, axes=1))))
        return scattering + self._k * np.exp(self.between_nodes(np.log(per_k))), scattering

    def matrix(self, nodes: Float32, scattering: Float64) -> Float32:
        """Interpolate ln F11 and the ratios to F11, which vary far less than the elements do."""
        # A bin much narrower than a size node can come out below zero in a deep minimum.
        f11 = np.maximum(nodes[..., 0, :], 1e-9 * nodes[..., 0, :1])
        nodes /= f11[..., None, :]
        nodes[..., 0, :] = np.log(f11)
        bins, reals, imaginaries, _, angles = nodes.shape
        flat = self._along_n.astype(np.float32) @ nodes.reshape(bins, reals, -1)
        flat = self._along_k.astype(np.float32) @ flat.reshape(bins, len(self._along_n), imaginaries, -1)
        values = flat.reshape(*scattering.shape, -1, angles)

        matrix = np.empty((*scattering.shape, 4, angles), np.float32)
        f11 = np.exp(values[..., 0, :], out=matrix[..., 0, :])
        f11 *= (scattering / (f11 @ self._table.directions.astype(np.float32))).astype(np.float32)[..., None]
        ratios = values[..., 1:, :]
        np.clip(ratios, -1, 1, out=ratios)  # packing and splines overshoot where a ratio is exactly 1
        np.multiply(f11, values[..., 1, :], out=matrix[..., 1, :])
        np.multiply(f11, values[..., 3, :] if values.shape[-2] > 3 else 1, out=matrix[..., 2, :])
        np.multiply(f11, values[..., 2, :], out=matrix[..., 3, :])
        return matrix


def _require_positive(name: str, value: float) -> None:
    if not 0 < value < np.inf:
        raise InputError(f"{name} must be a positive number, not {value}")


def _indices_within(nodes: Float64, values: ArrayLike, part: str) -> Float64:
    indices = np.atleast_1d(np.asarray(values, float))
    if indices.ndim != 1 or indices.size == 0:
        raise InputError(f"the {part} refractive indices must be a list of one or more numbers")
    outside = ~((indices >= nodes[0] - _ROUNDING) & (indices <= nodes[-1] + _ROUNDING))
    if outside.any():
        raise InputError(
            f"the {part} refractive index {indices[outside][0]:.9g} is outside the particle "
            f"table, which covers {nodes[0]:g} to {nodes[-1]:g}"
        )
    return np.asarray(np.clip(indices, nodes[0], nodes[-1]))


def _size_weights(
    knots: Float64, bins: Sequence[SizeBin], wavelength_nm: float, cut_um: float = np.inf
) -> Float64:
    """Weights (bin, size node) in um-1, of the radii under `cut_um`.

    Each bin is expanded by least squares in the B-splines under which the nodes were averaged,
    so the averaging does not broaden it.
    """
    _require_positive("wavelength_nm", wavelength_nm)
    if len(bins) == 0:
        raise InputError("at least one size bin is needed")
    wavenumber = 2000 * np.pi / wavelength_nm
    moments = []
    for size_bin in bins:
        _require_positive("radius_um", size_bin.radius_um)
        offsets, shares = size_bin.volume_shares()
        ln_x = np.log(wavenumber * size_bin.radius_um) + offsets
        inside = (ln_x >= knots[0]) & (ln_x <= knots[-1])
        if not _share_outside(ln_x, shares, inside) <= _LARGEST_SHARE_OUTSIDE:
            smallest, largest = np.exp(knots[[0, -1]]) / wavenumber
            raise InputError(
                f"{size_bin} reaches outside the particle table, which covers radii of "
                f"{smallest:.2g} to {largest:.3g} um at {wavelength_nm:g} nm"
            )
        basis = BSpline.design_matrix(ln_x[inside], knots, SIZE_DEGREE, extrapolate=True)
        moments.append(basis.T @ (shares * (offsets < np.log(cut_um / size_bin.radius_um)))[inside])
    return np.asarray(0.75 * wavenumber * np.array(moments) @ _projection(tuple(knots)))


@lru_cache(maxsize=4)
def _projection(knots: tuple[float, ...]) -> Float64:
    """From a function's B-spline moments to its coefficients times each B-spline's integral."""
    samples, weights = piecewise_gauss(np.unique(knots))
    basis = BSpline.design_matrix(samples, np.array(knots), SIZE_DEGREE).toarray()
    weighted = basis.T * weights
    return np.asarray(np.linalg.inv(weighted @ basis) * weighted.sum(axis=1))


def _share_outside(ln_x: Float64, shares: Float64, inside: Mask) -> float:
    """The larger of the shares of absorption and of scattering that the table would miss.

    Per unit volume, both fall as 1 / x in large particles; in small ones absorption is constant
    and scattering goes as x^3.
    """
    if not inside.any():
        return 1.0
    above_peak = ln_x - np.log(3.0)
    absorption = shares * np.exp(-np.maximum(above_peak, 0))
    scattering = absorption * np.exp(3 * np.minimum(above_peak, 0))
    return max(float(part[~inside].sum() / part.sum()) for part in (absorption, scattering))


def _spline_weights(nodes: Float64, values: Float64) -> Float64:
    if nodes.size == 1:
        return np.ones((values.size, 1))
    degree = min(_INDEX_DEGREE, nodes.size - 1)
    return np.asarray(make_interp_spline(nodes, np.eye(nodes.size), k=degree)(values))


def _absorption_per_k(absorption: Float64, k: Float64) -> Float64:
    """Absorption / k, which is smooth down to k = 0, where its inverse is nearly linear in k."""
    if k[0] > 0:
        return absorption / k
    inverse = np.empty_like(absorption)
    inverse[..., 1:] = k[1:] / absorption[..., 1:]
    slope = (inverse[..., 2] - inverse[..., 1]) / (k[2] - k[1]) if k.size > 2 else 0
    # A first node that already absorbs nearly all the light says little about k = 0.
    inverse[..., 0] = np.maximum(inverse[..., 1] - slope * k[1], 0.01 * inverse[..., 1])
    return 1 / inverse
