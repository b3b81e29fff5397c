"""The averaging kernel of the species' masses, the effect of their prior, and their errors' correlations.

A noise-free fit of a truth x near the retrieved state r gives r + p + (1 - S / S_a) (x - r), where p is the
prior's pull (Rodgers 2000, Ch. 3). A model gives only masses, so sizes, indices and the surface stay as
retrieved. With the slopes G of the masses' logarithms, and the change B of the volumes and shares that G
turns into 1, the masses' kernel is G (1 - S / S_a) B.
"""

import numpy as np

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.inversion.products.species import is_sea_salt
from aerocomp_cloud.inversion.settings import AerosolSettings
from aerocomp_cloud.inversion.state.space import StateSpace

KERNEL, PRIOR, PULL = "species_kernel", "species_prior", "species_prior_pull"
CORRELATION = "species_error_correlation"
SPECIES = ("mass_bc", "mass_organic", "mass_fnas", "mass_dust", "mass_sea_salt")
_RIDGE = 1e-6  # A recipe may lack a species, or tie two together.


def kernel_species(aerosol: AerosolSettings) -> list[str]:
    """The masses that a recipe's kernel covers."""
    held = {"mass_organic", "mass_dust", *(f"mass_{one.name}" for one in aerosol.all_components)}
    held |= {"mass_sea_salt" for one in aerosol.all_components if is_sea_salt(one)}
    return [name for name in SPECIES if name in held]


def kernel_variables(
    space: StateSpace, slopes: Float64, pull: Float64, posterior: Float64, whole: Float64
) -> dict[str, Float64]:
    """``slopes`` (pixel, species, element) are relative, by the aerosol's unknowns and the varied variables.

    ``posterior`` is the covariance of the first, and ``whole`` that of both, with the systematic errors.
    """
    precision, is_amount = space.prior_precision[space.aerosol, space.aerosol], np.zeros(space.width)
    for name, place in space.places.items():
        is_amount[place] = name.startswith(("volume_", "share_"))
    own, identity = slopes[..., : len(precision)], np.eye(slopes.shape[1])
    # Where several shares make one species, they divide a change as their prior does.
    along = own @ (np.linalg.inv(precision) * np.outer(*[is_amount[space.aerosol]] * 2))
    change = np.linalg.solve(along @ own.swapaxes(1, 2) + _RIDGE * identity, along).swapaxes(1, 2)
    errors, (first, second) = slopes @ whole @ slopes.swapaxes(1, 2), np.triu_indices(len(identity), 1)
    sigmas = np.sqrt(np.maximum(errors.diagonal(0, 1, 2), 1e-30))
    return {
        KERNEL: (own - own @ posterior @ precision) @ change,
        PULL: np.einsum("psu,pu->ps", own, pull[:, space.aerosol]),
        CORRELATION: errors[:, first, second] / (sigmas[:, first] * sigmas[:, second]),
    }


def apply_kernel(retrieved: Float64, kernel: Float64, pull: Float64, true: Float64) -> Float64:
    """The masses (pixel, species) that a fit would give of the ``true`` ones, and at least 0.

    It is linear in the masses, as the optical depth is, and not in their logarithms, so any may be 0.
    """
    excess = np.divide(true - retrieved, retrieved, out=0 * true, where=retrieved > 0)
    return np.maximum(retrieved * (1 + pull + np.einsum("pst,pt->ps", kernel, excess)), 0)
