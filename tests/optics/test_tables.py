"""The shipped tables, through the function that the retrievals call."""

import miepython
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scatrs import tmatrix

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.optics.build.shapes import AXIS_RATIOS, SHAPE_WEIGHTS
from aerocomp_cloud.optics.grids import angle_weights
from aerocomp_cloud.optics.tables import (
    IMAGINARY_RANGE,
    REAL_RANGE,
    LognormalBin,
    TriangleBin,
    bulk_optics,
)

SHAPES = ["sphere", "spheroid"]
FINE, COARSE = LognormalBin(0.15, 0.4), LognormalBin(2.5, 0.6)


def quadrature(size_bin, wavelength_nm, count):
    """Size parameters, and the weights that turn their efficiencies into optical depth per volume."""
    if isinstance(size_bin, LognormalBin):
        position = np.linspace(-5, 5, count)
        width, density = size_bin.ln_sigma, np.exp(-(position**2) / 2)
    else:
        position = np.linspace(-1, 1, count)
        width, density = size_bin.ln_half_width, 1 - np.abs(position)
    radius = size_bin.radius_um * np.exp(width * position)
    return 2000 * np.pi * radius / wavelength_nm, density / density.sum() * 0.75 / radius


def asymmetry(optics):
    cosines = angle_weights(optics.angles_deg) * np.cos(np.radians(optics.angles_deg))
    return optics.matrix[..., 0, :] @ cosines / optics.scattering


@pytest.mark.parametrize(
    ("size_bin", "wavelength_nm", "m", "count"),
    [
        (LognormalBin(0.1, 0.35), 443, 1.437 + 0.0071j, 100),
        (LognormalBin(0.25, 0.45), 340, 1.742 + 0.27j, 200),
        (LognormalBin(0.05, 0.4), 2300, 1.56 + 0.11j, 100),
        (LognormalBin(1.0, 0.5), 865, 1.338 + 1e-7j, 2000),
        (LognormalBin(2.9, 0.5), 670, 1.526 + 0.0019j, 1500),
        (LognormalBin(0.085, 0.3), 670, 1.95 + 0.79j, 101),
        (TriangleBin(0.3347, 0.2716), 440, 1.481 + 0.028j, 101),
        (TriangleBin(2.94, 0.2716), 1020, 1.592 + 0.0008j, 1001),
    ],
)
def test_spheres_are_within_a_thousandth_of_miepython(size_bin, wavelength_nm, m, count):
    x, weights = quadrature(size_bin, wavelength_nm, count)
    extinction, scattering, _, g = miepython.efficiencies_mx(m.conjugate(), x)
    optics = bulk_optics(
        "dark-sphere" if m.imag > 0.3 else "sphere", [size_bin], wavelength_nm, m.real, m.imag
    )
    assert optics.extinction.item() == pytest.approx(weights @ extinction, rel=1e-3)
    assert optics.scattering.item() == pytest.approx(weights @ scattering, rel=1e-3)
    assert asymmetry(optics).item() == pytest.approx(
        weights @ (g * scattering) / (weights @ scattering), rel=1e-3, abs=1e-4
    )
    if m.imag > 1e-4:
        absorption = (optics.extinction - optics.scattering).item()
        assert absorption == pytest.approx(weights @ (extinction - scattering), rel=5e-3)


def test_sphere_matrix_agrees_with_miepython():
    size_bin, m = LognormalBin(0.4, 0.4), 1.459 + 0.008j
    optics = bulk_optics("sphere", [size_bin], 565, m.real, m.imag)
    cosines = np.cos(np.radians(optics.angles_deg[::9]))
    expected = 0
    for x, weight in zip(*quadrature(size_bin, 565, 300), strict=True):
        s1, s2 = miepython.S1_S2(m.conjugate(), x, cosines, norm="wiscombe")
        p, s = abs(s2) ** 2, abs(s1) ** 2
        expected += weight * 2 / x**2 * np.array([p + s, p - s, p + s, 2 * (s1 * s2.conj()).real])
    assert_allclose(optics.matrix[0, 0, 0, :, ::9] / expected[0], expected / expected[0], atol=2e-3)


def test_spheres_reproduce_the_kokhanovsky_aerosol(shared):
    published = pd.read_csv(shared / "data/rt-benchmarks/kokhanovsky2010_aerosol_matrix.csv")
    optics = bulk_optics("sphere", [LognormalBin(0.3 * np.exp(3 * 0.92**2), 0.92)], 412, 1.385, 0)
    # The published distribution is cut at 30 um, which lowers its forward peak.
    wide = optics.angles_deg >= 3
    f11, f12 = (np.interp(optics.angles_deg[wide], published.theta_deg, published[c]) for c in ("F11", "F12"))
    matrix = optics.matrix[0, 0, 0][:, wide] / optics.scattering.item()
    assert_allclose(matrix[0], f11, rtol=0.015)
    assert_allclose(matrix[1] / matrix[0], f12 / f11, atol=0.01)


@pytest.mark.parametrize(
    "m", [1.525 + 0.002j, *(pytest.param(m, marks=pytest.mark.slow) for m in (1.37 + 0.04j, 1.68 + 0.16j))]
)
def test_small_spheroids_agree_with_converged_t_matrices(m):
    size_bin = LognormalBin(0.15, 0.25)
    optics = bulk_optics("spheroid", [size_bin], 865, m.real, m.imag)
    x, weights = quadrature(size_bin, 865, 11)
    cosines = np.cos(np.radians(optics.angles_deg))
    extinction = matrix = 0
    for ratio, share in zip(AXIS_RATIOS, SHAPE_WEIGHTS, strict=True):
        for size, weight in zip(x[1:-1], share * weights[1:-1], strict=True):
            solved = tmatrix.compute(size, m, ratio, rtol=1e-3, allow_unvalidated=True)
            f = solved.phase_matrix(cosines, normalized=False)
            extinction += weight * solved.efficiencies().q_ext
            matrix += weight * np.array([f.f11, f.f12, f.f22, f.f33])
    assert optics.extinction.item() == pytest.approx(extinction, rel=2e-3)
    assert_allclose(optics.matrix[0, 0, 0] / matrix[0], matrix / matrix[0], atol=4e-3)


def test_coarse_dust_scatters_more_sideways_and_less_backwards_than_spheres():
    sphere, dust = (bulk_optics(shape, [COARSE], 565, 1.53, 0.002) for shape in SHAPES)
    assert_allclose(sphere.angles_deg, dust.angles_deg)
    side, back = np.searchsorted(dust.angles_deg, [120, 170])
    ratio = (dust.matrix[0, 0, 0, 0] / dust.scattering) / (sphere.matrix[0, 0, 0, 0] / sphere.scattering)
    assert ratio[..., side] > 2
    assert ratio[..., back] < 0.4
    assert 0.4 < dust.matrix[0, 0, 0, 2, -1] / dust.matrix[0, 0, 0, 0, -1] < 0.8


def test_tiny_spheres_scatter_and_absorb_as_rayleigh_says():
    m, size_bin = 1.51 + 0.02j, LognormalBin(0.01, 0.2)
    optics = bulk_optics("sphere", [size_bin], 2000, m.real, m.imag)
    polarisability, wavenumber = (m**2 - 1) / (m**2 + 2), np.pi
    scattering = 2 * wavenumber**4 * abs(polarisability) ** 2 * 0.01**3 * np.exp(4.5 * 0.2**2)
    assert optics.scattering.item() == pytest.approx(scattering, rel=2e-3)
    assert optics.extinction.item() == pytest.approx(3 * wavenumber * polarisability.imag, rel=2e-3)
    c = np.cos(np.radians(optics.angles_deg))
    rayleigh = 0.75 * np.array([1 + c**2, c**2 - 1, 1 + c**2, 2 * c])
    assert_allclose(optics.matrix[0, 0, 0] / optics.scattering.item(), rayleigh, atol=3e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_absorption_is_zero_without_k_and_then_linear(shape):
    k = np.array([0, 1e-8, 1e-6, 1e-5, 1e-4])
    optics = bulk_optics(shape, [FINE, COARSE], 670, 1.47, k)
    absorption = (optics.extinction - optics.scattering)[:, 0]
    assert not absorption[:, 0].any()
    per_k = absorption[:, 1:] / k[1:]
    assert_allclose(per_k / per_k[:, :1], 1, rtol=0.02)


@pytest.mark.parametrize("shape", SHAPES)
@given(
    ln_radius=st.floats(np.log(0.02), np.log(30)),
    wavelength_nm=st.floats(340, 2300),
    n=st.floats(*REAL_RANGE),
    k=st.floats(*IMAGINARY_RANGE),
)
def test_every_promised_size_and_index_gives_physical_optics(shape, ln_radius, wavelength_nm, n, k):
    optics = bulk_optics(shape, [TriangleBin(np.exp(ln_radius), 0.2716)], wavelength_nm, n, k)
    matrix = optics.matrix[0, 0, 0] / optics.scattering.item()
    assert 0 < optics.scattering.item() <= optics.extinction.item()
    assert matrix[0] @ angle_weights(optics.angles_deg) == pytest.approx(1, abs=1e-5)
    assert (matrix[0] > 0).all()
    assert (np.abs(matrix[1:]) <= 1.00001 * matrix[0]).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_grid_holds_the_same_values_as_single_calls(shape):
    grid = bulk_optics(shape, [FINE, COARSE], 490, [1.4, 1.5, 1.6], [0.001, 0.02])
    single = bulk_optics(shape, [COARSE], 490, [1.6], [0.001])
    assert grid.matrix.shape == (2, 3, 2, 4, grid.angles_deg.size)
    assert grid.extinction[1, 2, 0] == pytest.approx(single.extinction.item())
    assert_allclose(grid.matrix[1, 2, 0, 0], single.matrix[0, 0, 0, 0], rtol=1e-4)


def test_angle_weights_integrate_a_sharp_forward_peak():
    angles = bulk_optics("sphere", [FINE], 500, 1.5, 0).angles_deg
    g, cosines = 0.99, np.cos(np.radians(angles))
    henyey_greenstein = (1 - g**2) / (1 + g**2 - 2 * g * cosines) ** 1.5
    assert henyey_greenstein @ angle_weights(angles) == pytest.approx(1, abs=2e-4)
    assert (henyey_greenstein * cosines) @ angle_weights(angles) == pytest.approx(g, abs=2e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"real": [1.5, 1.76]}, "real refractive index 1.76 .* 1.3 to 1.75"),
        ({"real": 1.29}, "real refractive index 1.29"),
        ({"real": np.nan}, "real refractive index nan"),
        ({"real": []}, "one or more"),
        ({"imaginary": [[0.01]]}, "must be a list"),
        ({"imaginary": -1e-4}, "imaginary refractive index -0.0001"),
        ({"imaginary": 0.31}, "imaginary refractive index 0.31"),
        ({"bins": [LognormalBin(30, 0.7)]}, "radius_um=30.* outside .* at 500 nm"),
        ({"bins": [LognormalBin(0.002, 0.5)]}, "outside"),
        ({"bins": [LognormalBin(0.2, 50)]}, "outside"),
        ({"bins": [TriangleBin(1e4, 0.3)]}, "outside"),
        ({"bins": [LognormalBin(-1, 0.5)]}, "radius_um must be"),
        ({"bins": [LognormalBin(1, 0)]}, "ln_sigma must be"),
        ({"bins": [TriangleBin(1, np.nan)]}, "ln_half_width must be"),
        ({"bins": []}, "at least one"),
        ({"wavelength_nm": 0}, "wavelength_nm must be"),
        ({"wavelength_nm": 0.5}, "outside"),
        ({"shape": "cube"}, "unknown particle shape"),
    ],
)
def test_what_the_table_does_not_cover_is_refused(change, message):
    arguments = {"shape": "sphere", "bins": [FINE], "wavelength_nm": 500, "real": 1.5, "imaginary": 0.01}
    with pytest.raises(InputError, match=message):
        bulk_optics(**arguments | change)
