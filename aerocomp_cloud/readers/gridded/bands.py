"""Takes one wavelength from a quantity that is given at several."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray


def reachable(target: float, nm: NDArray) -> float:
    """The target, or the nearest band if that is as good or if the target lies beyond the outer bands."""
    nearest = float(nm[np.argmin(np.abs(nm - target))])
    return target if nm.min() < target < nm.max() and abs(nearest - target) >= 0.5 else nearest


def interpolate(read: Callable[[int], NDArray], nm: NDArray, target: float) -> NDArray:
    """Ångström's power law through the bands beside the target, which alone are ``read``.

    Where a value is not positive it is a straight line in ln wavelength.
    """
    if target in nm:
        return read(int(np.argmax(nm == target)))
    order = np.argsort(nm)
    above = np.searchsorted(nm[order], target).clip(1, len(nm) - 1)
    first, second = order[above - 1 : above + 1].tolist()
    share = float(np.log(target / nm[first]) / np.log(nm[second] / nm[first]))
    short, long = read(first), read(second)
    with np.errstate(divide="ignore", invalid="ignore"):
        power = short * (long / short) ** share
    return np.where(np.minimum(short, long) > 0, power, short + share * (long - short))
