"""Irregular grains: the solvers, and the shipped table against theory and measurements."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from aerocomp_cloud.cli.main import main
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.optics.build.assemble import PLANS, Plan
from aerocomp_cloud.optics.build.dipoles import DIPOLE_ANGLES_DEG, lattice_optics
from aerocomp_cloud.optics.build.facets import FACET_PATHS, trace_grains
from aerocomp_cloud.optics.build.grains import ensemble
from aerocomp_cloud.optics.build.mie import sphere_optics
from aerocomp_cloud.optics.grids import ANGLES_DEG, angle_weights
from aerocomp_cloud.optics.tables import LognormalBin, bulk_optics, cross_sections, index_range, load_table
from benchmarks.particle_table_irregular import DUST_INDEX, MODES, lidar_ratios

BINS = [LognormalBin(radius, 0.35) for radius in np.geomspace(0.1, 10, 9)]


def test_the_grains_have_unit_volume_and_shadows_as_long_as_saharan_dusts(shared):
    measured = pd.read_csv(shared / "data/dust-optics/aspect_ratio_kandler2009.csv")
    grains = ensemble()[::4]
    assert_allclose([ConvexHull(grain.vertices).volume for grain in grains], 4 * np.pi / 3)
    turns, ratios = Rotation.from_quat(np.random.default_rng(0).normal(size=(len(grains), 4))), []
    directions = np.array([np.cos(np.radians(np.arange(180))), np.sin(np.radians(np.arange(180)))])
    for grain, turn in zip(grains, turns, strict=True):
        widths = np.ptp(turn.apply(grain.vertices)[:, :2] @ directions, axis=0)
        ratios.append(widths.max() / widths.min())
    assert np.mean(ratios) == pytest.approx(measured.aspect_ratio @ measured.weight, rel=0.15)


def test_dipoles_reduce_to_mie_for_several_indices_at_once():
    inside = ((np.indices((14, 14, 14)) - 6.5) ** 2).sum(axis=0) < 7**2
    indices = np.array([1.4, 1.53 + 0.004j, 1.7 + 0.05j])
    ours = lattice_optics(inside, 2.0, indices, seed=0)
    for row, m in enumerate(indices):
        mie = sphere_optics(np.array([2.0]), m, DIPOLE_ANGLES_DEG, np.eye(1))
        assert ours.scattering[row] == pytest.approx(mie.scattering[0], rel=0.02)
        assert ours.absorption[row] == pytest.approx(mie.absorption[0], rel=0.02, abs=1e-12)
        # The lattice's steps show most in the deep minimum of F11.
        assert (abs(ours.matrix[row, :4] - mie.matrix[0]) < 0.03 * (mie.matrix[0, 0] + mie.scattering)).all()
        # The optical theorem bounds the forward peak from below.
        assert ours.matrix[row, 0, 0] > (ours.scattering[row] + ours.absorption[row]) ** 2


@pytest.mark.slow
def test_rays_in_grains_have_the_mean_path_of_any_body_that_they_fill():
    """4 V / S, where nothing refracts (Cauchy)."""
    grains = ensemble()[::40]
    shares = trace_grains(1.0001, grains, 50_000)[:, :, 0].sum(axis=(1, 2))
    assert shares @ FACET_PATHS == pytest.approx(4 / 3 / np.mean([grain.area for grain in grains]), rel=0.015)


@pytest.mark.parametrize("wavelength_nm", [350, 865, 2300])
def test_interpolation_keeps_the_end_values_and_bounds_of_the_elements_in_use(wavelength_nm):
    optics = bulk_optics("irregular", BINS, wavelength_nm, np.linspace(1.4, 1.7, 9), [0, 0.002, 0.008, 0.05])
    _, b1, a2, a3 = np.moveaxis(optics.matrix / optics.matrix[..., :1, :], -2, 0)
    assert (2 * abs(b1) <= 1 + a2 + 0.01).all()
    for zero in (b1[..., [0, -1]], (a2 - a3)[..., 0], (a2 + a3)[..., -1]):
        assert_allclose(zero, 0, atol=0.01)


def test_every_node_conserves_energy():
    table = load_table("irregular")
    assert_allclose(table.matrix[..., 0, :] @ angle_weights(ANGLES_DEG), table.scattering, rtol=2e-3)
    assert not table.absorption[..., 0].any()
    assert (np.diff(table.absorption, axis=-1) > 0).all()


def test_the_matrix_is_one_that_particles_can_have():
    """The inequalities and end values of Hovenier et al. (1986), A&A 157, 301."""
    matrix = load_table("irregular").matrix
    _, b1, a3, a2, b2, a4 = np.moveaxis(matrix / matrix[..., :1, :], -2, 0)
    assert (np.sqrt((a3 + a4) ** 2 + 4 * b2**2 + 4 * b1**2) <= 1 + a2 + 0.01).all()
    assert (abs(a3 - a4) <= 1 - a2 + 0.01).all()
    for zero in (b1[..., [0, -1]], b2[..., [0, -1]], (a2 - a3)[..., 0], (a2 + a3)[..., -1]):
        assert_allclose(zero, 0, atol=0.01)
    assert_allclose(a4[..., -1], 1 - 2 * a2[..., -1], atol=0.01)


def test_tiny_grains_scatter_as_rayleigh_says_of_a_body_that_is_no_sphere():
    m = 1.53 + 0.02j
    grains, spheres = (
        bulk_optics(shape, [LognormalBin(0.01, 0.2)], 2000, m.real, m.imag)
        for shape in ("irregular", "sphere")
    )
    # No shape is less polarisable than the sphere, and none more than a thin disc.
    disc = (2 + abs(m) ** -4) / 3 * abs(m**2 + 2) ** 2 / 9
    assert 1.02 < grains.scattering.item() / spheres.scattering.item() < disc
    assert 1.02 < grains.extinction.item() / spheres.extinction.item() < disc
    matrix, c = grains.matrix[0, 0, 0] / grains.scattering.item(), np.cos(np.radians(ANGLES_DEG))
    isotropic = -4 / 3 * matrix[1, ANGLES_DEG == 90]  # Hansen & Travis (1974), Eq. 2.15
    assert 0.9 < isotropic < 1
    expected = 0.75 * isotropic * np.array([1 + c**2, c**2 - 1, 1 + c**2, 2 * c])
    expected[0] += 1 - isotropic
    assert_allclose(matrix, expected, atol=3e-3)


def test_large_grains_remove_twice_their_shadow():
    size_bin = LognormalBin(20, 0.2)
    shadow = np.mean([grain.area for grain in ensemble()]) * 0.75 / 20 * np.exp(0.2**2 / 2)
    assert_allclose(
        bulk_optics("irregular", [size_bin], 350, 1.53, [0, 0.04]).extinction, 2 * shadow, rtol=0.02
    )


def test_optics_are_as_smooth_in_the_index_as_those_of_spheroids():
    real, imaginary = np.linspace(1.4, 1.7, 31), np.geomspace(5e-4, 0.0505, 31) - 5e-4

    def curvatures(shape):
        optics = bulk_optics(shape, BINS, 670, real, imaginary)
        side = optics.matrix[..., 0, (ANGLES_DEG >= 80) & (ANGLES_DEG <= 175)]
        logs = np.log(optics.extinction), np.log(side)
        return np.array([abs(np.diff(values, 2, axis)).max() for values in logs for axis in (1, 2)])

    assert (curvatures("irregular") < 1.5 * curvatures("spheroid")).all()


def test_cross_sections_reach_4_um_and_agree_with_the_matrix():
    optics = bulk_optics("irregular", BINS, 4000, 1.48, 0.006)
    extinction, _, forward, _ = cross_sections("irregular", BINS, 4000, 1.48, 0.006, 1.0)
    assert_allclose(extinction, optics.extinction, rtol=1e-6)
    cosines = angle_weights(ANGLES_DEG) * np.cos(np.radians(ANGLES_DEG))
    assert_allclose(
        forward / optics.scattering, optics.matrix[..., 0, :] @ cosines / optics.scattering, atol=2e-3
    )


def test_each_table_states_and_keeps_to_its_own_indices():
    assert index_range("irregular") == ((1.4, 1.7), (0, 0.05))
    assert index_range("spheroid") == ((1.3, 1.75), (0, 0.3))
    with pytest.raises(InputError, match=r"1.39 .* 1.4 to 1.7"):
        bulk_optics("irregular", BINS, 670, 1.39, 0)


@pytest.mark.parametrize(
    ("wavelength_nm", "measured", "sigma"), [(355, 0.242, 0.024), (532, 0.31, 0.03), (1064, 0.27, 0.04)]
)
def test_depolarisation_is_that_of_saharan_dust(wavelength_nm, measured, sigma):
    """In Morocco (Freudenthaler et al. 2009, Tellus B 61, 165), and at 355 nm over Leipzig (below).

    Leipzig's 0.206 +- 0.010 at 1064 nm is not met with these sizes, which are those near the source.
    """
    _, ours = lidar_ratios("irregular", wavelength_nm, DUST_INDEX[wavelength_nm])
    assert ours == pytest.approx(measured, abs=2 * sigma)


def test_lidar_ratios_are_those_of_saharan_dust():
    """Pure dust over Leipzig (Haarig et al. 2022, ACP 22, 355)."""
    for wavelength_nm, measured, sigma in ((532, 50, 5), (1064, 69, 14)):
        ours, _ = lidar_ratios("irregular", wavelength_nm, DUST_INDEX[wavelength_nm])
        assert ours == pytest.approx(measured, abs=2 * sigma)
    # At 355 nm the ratio follows k, whose range is that of Di Biagio et al. (2019, ACP 19, 15503).
    palest, darkest = (lidar_ratios("irregular", 355, complex(1.52, k))[0] for k in (0.0011, 0.0088))
    assert palest < 47 + 8 < darkest


@pytest.mark.slow
def test_a_tiny_build_agrees_with_the_load_table(tmp_path, monkeypatch):
    plan = Plan(real=(1.5, 1.55), imaginary=(0, 0.004), ray_count=20_000, largest_dipole_x=5.1, most_grains=1)
    monkeypatch.setitem(PLANS, "irregular", plan)
    path = tmp_path / "tiny.npz"
    result = CliRunner().invoke(main, ["tables", "irregular", f"--output={path}", f"--work-dir={tmp_path}"])
    assert result.exit_code == 0, result.output
    tiny, whole = (bulk_optics(one, MODES, 865, 1.53, 0.002) for one in (path, "irregular"))
    assert_allclose(tiny.extinction, whole.extinction, rtol=0.2)
    assert_allclose(tiny.matrix[..., 0, :], whole.matrix[..., 0, :], rtol=0.4)
