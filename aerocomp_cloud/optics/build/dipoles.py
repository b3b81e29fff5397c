"""A randomly oriented grain by filtered coupled dipoles (Piller & Martin 1998; Yurkin et al. 2010).

The moments P solve (1 / alpha - G) P = E. The refractive index enters through the number alpha alone,
so one Krylov space of G serves every index. Lengths are in lattice spacings.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lu_factor, lu_solve, qr
from scipy.spatial.transform import Rotation
from scipy.special import sici

from aerocomp_cloud.common.arrays import Complex, Float64, Mask
from aerocomp_cloud.common.errors import RunError
from aerocomp_cloud.optics.build.grains import Grain
from aerocomp_cloud.optics.build.optics import Optics, matrix_elements

DIPOLE_ANGLES_DEG = np.linspace(0, 180, 61)
_AZIMUTHS = np.arange(16) * np.pi / 8
_LARGEST_PHASE_STEP = 0.72  # wavenumber times spacing: 9 dipoles to a wavelength in air
_LEAST_RADIUS = 6.5
_RESIDUAL = 0.02  # at the hardest index; the others are far closer
_MOST_STEPS = 300
# An icosahedron's six axes average polynomials up to degree 5 exactly, and so Rayleigh scattering.
_GOLDEN = (1 + 5**0.5) / 2
_AXES = np.array([np.roll([0, 1, side * _GOLDEN], turn) for side in (1, -1) for turn in range(3)])


def dipole_optics(grain: Grain, x: float, indices: Complex, seed: int) -> Optics:
    """The optics at `DIPOLE_ANGLES_DEG`, with a row for each index, averaged over six incident beams."""
    inside = _lattice(grain, max(x / _LARGEST_PHASE_STEP, _LEAST_RADIUS))
    return lattice_optics(inside, x, indices, seed)


def lattice_optics(inside: Mask, x: float, indices: Complex, seed: int) -> Optics:
    """`dipole_optics` of any body, given as the occupied cells of a cubic lattice."""
    points = np.argwhere(inside) - np.array(inside.shape) / 2
    k = x / np.cbrt(3 * len(points) / (4 * np.pi))
    turned = Rotation.from_quat(np.random.default_rng(seed).normal(size=4)).apply(_AXES)
    # Each frame's rows are the two polarisations and the beam.
    frames = np.array([Rotation.align_vectors(axis, [0, 0, 1])[0].as_matrix().T for axis in turned])
    incident = np.einsum("pb,bec->pcbe", np.exp(1j * k * points @ frames[:, 2].T), frames[:, :2])

    clausius_mossotti = 4 * np.pi / 3 * (indices**2 + 2) / (indices**2 - 1)
    self_term = 4 / 3 * k**2 + 2 / 3 * (1j + np.log((np.pi - k) / (np.pi + k)) / np.pi) * k**3
    basis, weights = _shifted_solutions(
        _interaction(inside, k), incident.reshape(3 * len(points), -1), clausius_mossotti - self_term
    )
    matrix, absorption = np.zeros((indices.size, 6, DIPOLE_ANGLES_DEG.size)), np.zeros(indices.size)
    for beam, frame in enumerate(frames):
        moments = basis.T @ weights[:, :, 2 * beam : 2 * beam + 2].reshape(len(basis), -1)
        moments = moments.reshape(len(points), 3, indices.size, 2)
        absorption -= 2 * k**3 * clausius_mossotti.imag * (abs(moments) ** 2).sum((0, 1, 3), dtype=float)
        matrix += 4 * _far_field(moments, points, k, frame)
    absorption, matrix = absorption / (len(frames) * x**2), matrix / (len(frames) * x**2)
    return Optics(matrix[:, 0] @ _clenshaw_curtis(), absorption, matrix)


def _lattice(grain: Grain, radius: float) -> Mask:
    low, high = (np.rint(radius * end).astype(int) for end in (grain.vertices.min(0), grain.vertices.max(0)))
    cells = np.moveaxis(np.indices(high - low + 1), 0, -1) + low
    inside = (cells @ grain.normals.T <= radius * grain.distances).all(axis=-1)
    return np.asarray(inside[tuple(slice(used.min(), used.max() + 1) for used in np.nonzero(inside))])


def _green(offsets: Float64, k: float) -> Complex:
    """The Green's tensor without wavenumbers above the lattice's pi (Yurkin et al. 2010, PRE 82, 036703)."""

    def scalar(r: Float64) -> Complex:
        (si_low, ci_low), (si_high, ci_high) = sici((np.pi - k) * r), sici((np.pi + k) * r)
        waves = np.sin(k * r) * (np.pi * 1j + ci_low - ci_high) + np.cos(k * r) * (si_low + si_high)
        return np.asarray(waves / (np.pi * r))

    distance = np.linalg.norm(offsets, axis=-1)[..., None, None]
    r, step = np.maximum(distance, 1), 1e-3
    below, here, above = scalar(r - step), scalar(r), scalar(r + step)
    slope, curvature = (above - below) / (2 * step * r), (above - 2 * here + below) / step**2
    low_pass = (np.sin(np.pi * r) - np.pi * r * np.cos(np.pi * r)) / (2 * np.pi**2 * r**3)
    radial = offsets[..., None] * offsets[..., None, :] / r**2
    tensor = (k**2 * here + slope + 4 * np.pi / 3 * low_pass) * np.eye(3) + (curvature - slope) * radial
    return np.asarray(tensor * (distance > 0))


def _interaction(inside: Mask, k: float) -> Callable[[Complex], Complex]:
    """G times columns of moments, as a convolution. Transforms this short are fastest as matrix products."""
    lags = [np.fft.ifftshift(np.arange(1 - n, n)) for n in inside.shape]
    offsets = np.stack(np.meshgrid(*lags, indexing="ij"), axis=-1)
    spectrum = np.fft.fftn(_green(offsets, k).astype(np.complex64), axes=(0, 1, 2), norm="forward")
    spectrum = spectrum.transpose(0, 3, 4, 1, 2)[:, :, :, None].copy()  # (x, 3, 3, column, y, z)
    along_x, along_y, along_z = (
        np.fft.fft(np.eye(2 * n - 1, n, dtype=np.complex64), axis=0) for n in inside.shape
    )
    nx, ny, nz = inside.shape
    ix, iy, iz = np.nonzero(inside)

    def product(moments: Complex) -> Complex:
        box = np.zeros((nx, 3 * moments.shape[1], ny, nz), np.complex64)
        box[ix, :, iy, iz] = moments.reshape(ix.size, -1)
        slabs = (along_x @ box.reshape(nx, -1)).reshape(-1, *box.shape[1:])
        for slab, tensor in zip(slabs, spectrum, strict=True):
            waves = ((along_y @ slab).reshape(-1, nz) @ along_z.T).reshape(3, -1, *tensor.shape[-2:])
            for row, part in zip(tensor, np.split(slab, 3), strict=True):
                field = row[0] * waves[0] + row[1] * waves[1] + row[2] * waves[2]
                field = field.reshape(-1, 2 * nz - 1) @ along_z.conj()
                part[...] = along_y.conj().T @ field.reshape(len(part), -1, nz)
        box = (along_x.conj().T @ slabs.reshape(len(slabs), -1)).reshape(box.shape)
        return np.asarray(box[ix, :, iy, iz].reshape(moments.shape))

    return product


def _shifted_solutions(
    product: Callable[[Complex], Complex], incident: Complex, shifts: Complex
) -> tuple[Complex, Complex]:
    """Solve (shift - G) P = incident by block Arnoldi (full orthogonalisation; Saad 2003, section 6.12).

    P is basis.T @ weights, with weights as (vector, shift, column).
    """
    width = incident.shape[1]
    block, start = qr(incident.astype(np.complex64), mode="economic")
    basis = np.empty((_MOST_STEPS * width, len(block)), np.complex64)
    projected = np.zeros((len(basis) + width, len(basis)), np.complex64)  # G in the basis
    hardest = shifts[np.argmin(shifts.real - shifts.imag)]  # the highest n, with the least k

    def solved(shift: complex, size: int) -> Complex:
        system = np.complex64(shift) * np.eye(size, dtype=np.complex64) - projected[:size, :size]
        return np.asarray(lu_solve(lu_factor(system), np.pad(start, ((0, size - width), (0, 0)))))

    for size in range(width, len(basis) + 1, width):
        last = slice(size - width, size)
        basis[last] = block.T
        rest = product(block)
        # Removing the large overlaps first keeps the basis orthogonal in single precision.
        for known in (slice(max(size - 3 * width, 0), size), slice(size)):
            overlap = (basis[known] @ rest.conj()).conj()
            rest -= (overlap.T @ basis[known]).T
            projected[known, last] += overlap
        block, coupling = qr(rest, mode="economic", check_finite=False)
        projected[size : size + width, last] = coupling
        if size % (4 * width) == 0:
            residual = coupling @ solved(hardest, size)[last]
            if np.linalg.norm(residual) < _RESIDUAL * np.linalg.norm(start):
                return basis[:size], np.stack([solved(shift, size) for shift in shifts], axis=1)
    raise RunError(f"the dipoles did not converge in {_MOST_STEPS} steps")


def _far_field(moments: Complex, points: Float64, k: float, frame: Float64) -> Float64:
    """The matrix (index, element, angle) of one beam, averaged over the azimuth."""
    cos, sin = np.cos(_AZIMUTHS), np.sin(_AZIMUTHS)
    incoming = np.array([[cos, sin], [sin, -cos]]).transpose(2, 0, 1)  # (azimuth, parallel or not, 2)
    outward, perpendicular = np.moveaxis(incoming @ frame[:2], 1, 0)
    rings = []
    for angle in np.radians(DIPOLE_ANGLES_DEG):
        directions = np.sin(angle) * outward + np.cos(angle) * frame[2]
        outgoing = np.stack([np.cos(angle) * outward - np.sin(angle) * frame[2], perpendicular], axis=1)
        phase = (k * directions @ points.T).astype(np.float32)
        fields = (np.cos(phase) - 1j * np.sin(phase)) @ moments.reshape(len(points), -1)
        fields = k**3 * outgoing @ fields.reshape(cos.size, 3, -1)
        amplitudes = (fields.reshape(cos.size, -1, 2) @ incoming.mT).reshape(cos.size, 2, -1, 2)
        elements = matrix_elements(*amplitudes.transpose(1, 3, 0, 2).reshape(4, cos.size, -1))
        rings.append(np.mean(elements, axis=1))
    return np.array(rings).transpose(2, 1, 0)


def _clenshaw_curtis() -> Float64:
    """Weights that average over the sphere from evenly spaced angles."""
    degrees = np.arange(DIPOLE_ANGLES_DEG.size)
    means = np.zeros(degrees.size)
    means[::2] = 1 / (1 - degrees[::2] ** 2)
    return np.asarray(np.linalg.solve(np.cos(np.outer(degrees, np.radians(DIPOLE_ANGLES_DEG))), means))
