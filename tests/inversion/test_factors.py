"""Packed Cholesky factors, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aerocomp_cloud.inversion.factors import Squares, factorise, multiply


@pytest.mark.parametrize("chosen", [np.arange(40), np.arange(3, 40, 2), np.array([5])])
def test_curvatures_and_forces_come_back_and_an_indefinite_one_spoils_no_other(chosen):
    random, count, part = np.random.default_rng(0), len(chosen), (slice(None), chosen[:, None], chosen)
    roots, forces = random.standard_normal((3, 40, 40)), random.standard_normal((3, 5, count))
    curvature, prior, offset = roots @ roots.swapaxes(1, 2), np.eye(count), np.arange(3) * 40**2
    curvature[1] *= -1
    packed = factorise(Squares(curvature.ravel(), offset, 40, chosen), prior, forces)
    lower = np.linalg.cholesky(curvature[part][2] + prior)[np.tril_indices(count)]
    assert_allclose(packed[2, : len(lower)], lower, rtol=1e-6)
    assert np.isfinite(packed).all(1).tolist() == [True, False, True]

    again = np.zeros_like(curvature)
    returned = multiply(packed, prior, 5, Squares(again.ravel(), offset, 40, chosen))
    assert_allclose(again[part][::2], curvature[part][::2], atol=1e-4)
    assert_allclose(returned[::2], forces[::2], atol=1e-5)
