"""The optics of particles at one refractive index, size by size."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numba.extending import register_jitable

from aerocomp_cloud.common.arrays import Float64


class Optics(NamedTuple):
    """Efficiencies over the cross section of the sphere of equal volume."""

    scattering: Float64  # (size,)
    absorption: Float64  # (size,)
    matrix: Float64  # (size, element, angle): scattering * (F11, F12, F22, F33), and for grains F34 and F44

    @classmethod
    def stacked(cls, rows: Iterable[Sequence[Any]]) -> Self:
        """Along a new first axis."""
        return cls(*(np.array(part) for part in zip(*rows, strict=True)))

    def summed(self, weights: Float64) -> "Optics":
        """Sums over size, with weights (sum, size)."""
        return Optics(*(np.tensordot(weights, values, axes=1) for values in self))


@register_jitable
def matrix_elements(s2: Any, s3: Any, s4: Any, s1: Any) -> tuple[Any, ...]:
    """F11, F12, F22, F33, F34 and F44 of amplitudes or their arrays (Bohren & Huffman 1983, Eq. 3.16).

    Terms that cancel among randomly oriented particles and their mirror images are left out.
    """
    parallel, perpendicular = s2.real**2 + s2.imag**2, s1.real**2 + s1.imag**2
    crossed = s3.real**2 + s3.imag**2 + s4.real**2 + s4.imag**2
    direct, mixed = s2 * np.conj(s1), (s3 * np.conj(s4)).real
    return (
        (parallel + perpendicular + crossed) / 2,
        (parallel - perpendicular) / 2,
        (parallel + perpendicular - crossed) / 2,
        direct.real + mixed,
        direct.imag,
        direct.real - mixed,
    )
