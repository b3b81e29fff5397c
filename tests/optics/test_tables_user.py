"""A user's own table, made here with miepython."""

import miepython
import numpy as np
import pytest
from numpy.testing import assert_allclose

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.optics import tables, user_table
from aerocomp_cloud.optics.tables import LognormalBin, bulk_optics, cross_sections, index_range, table_digest

BINS = [LognormalBin(0.08, 0.3), LognormalBin(0.15, 0.3)]
CUBES = ("extinction", "scattering", "f11", "f12", "f22", "f33", "f34", "f44")


@pytest.fixture(scope="module")
def spheres():
    x, real, imaginary = np.geomspace(0.1, 8, 60), [1.45, 1.5, 1.55], [0, 0.001, 0.004]
    angles = np.linspace(0, 180, 61)
    cubes = {name: [] for name in CUBES}
    for size, n, k in ((size, n, k) for size in x for n in real for k in imaginary):
        extinction, scattering, _, _ = miepython.efficiencies_mx(complex(n, -k), size)
        s1, s2 = miepython.S1_S2(complex(n, -k), size, np.cos(np.radians(angles)), norm="wiscombe")
        p, s, both = np.array([s2 * s2.conj(), s1 * s1.conj(), 2 * s2 * s1.conj()]) * 2 / size**2 / scattering
        matrix = (p + s).real, (p - s).real, (p + s).real, both.real, both.imag, both.real
        for name, value in zip(CUBES, (extinction, scattering, *matrix), strict=True):
            cubes[name].append(value)
    arrays = {name: np.reshape(rows, (x.size, 3, 3, *np.shape(rows[0]))) for name, rows in cubes.items()}
    return arrays | {"size_parameter": x, "real": real, "imaginary": imaginary, "angles_deg": angles}


def saved(path, arrays):
    np.savez(path, **{name: values for name, values in arrays.items() if values is not None})
    return path


def test_a_users_spheres_agree_with_ours_between_their_nodes(spheres, tmp_path):
    path = saved(tmp_path / "mine.npz", spheres)
    arguments = BINS, 670, [1.47, 1.55], [0, 0.0004, 0.002]
    theirs, ours = bulk_optics(str(path), *arguments), bulk_optics("sphere", *arguments)
    assert index_range(path) == ((1.45, 1.55), (0, 0.004))
    assert_allclose(theirs.angles_deg, ours.angles_deg)
    assert_allclose(theirs.scattering, ours.scattering, rtol=3e-3)
    assert_allclose(theirs.extinction - theirs.scattering, ours.extinction - ours.scattering, rtol=5e-3)
    assert_allclose(theirs.matrix / ours.matrix[..., :1, :], ours.matrix / ours.matrix[..., :1, :], atol=0.01)
    assert_allclose(
        cross_sections(path, *arguments, 0.2), cross_sections("sphere", *arguments, 0.2), rtol=0.01
    )


@pytest.mark.parametrize("kept", [slice(2), slice(1, 3)], ids=["from 0", "without 0"])
def test_one_real_index_two_imaginary_ones_and_four_elements_are_enough(spheres, tmp_path, kept):
    few = spheres | {name: spheres[name][:, 1:2, kept] for name in CUBES}
    few |= {"real": 1.5, "imaginary": spheres["imaginary"][kept], "f34": None, "f44": None}
    k = np.mean(few["imaginary"])
    theirs, ours = (
        bulk_optics(one, BINS, 670, 1.5, k) for one in (saved(tmp_path / "few.npz", few), "sphere")
    )
    assert_allclose(theirs.extinction, ours.extinction, rtol=0.01)


def test_a_users_table_serves_only_its_own_sizes_and_indices(spheres, tmp_path):
    path = saved(tmp_path / "mine.npz", spheres)
    with pytest.raises(InputError, match=r"radii of 0.011 to 0.853 um"):
        bulk_optics(path, [LognormalBin(1.0, 0.5)], 670, 1.5, 0)
    with pytest.raises(InputError, match=r"1.45 to 1.55"):
        bulk_optics(path, BINS, 670, 1.6, 0)


def test_the_digest_and_the_optics_follow_the_content_and_not_the_name(spheres, tmp_path):
    path, twin = (saved(tmp_path / name, spheres) for name in ("a.npz", "b.npz"))
    assert table_digest(path) == table_digest(twin) != table_digest("sphere")
    before = bulk_optics(path, BINS, 670, 1.5, 0.002).extinction
    saved(path, spheres | {name: 2 * spheres[name] for name in CUBES[:2]})
    assert table_digest(path) != table_digest(twin)
    assert_allclose(bulk_optics(path, BINS, 670, 1.5, 0.002).extinction, 2 * before)


def test_a_packed_table_serves_as_a_users_file(tmp_path):
    path = tmp_path / "copy.npz"
    path.write_bytes(tables._table_path("spheroid").read_bytes())
    assert table_digest(path) == table_digest("spheroid")
    assert_allclose(*(bulk_optics(one, BINS, 670, 1.5, 0.002).matrix for one in (path, "spheroid")))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("f22", lambda _: None, "'f22' is missing; the file holds extinction"),
        ("f44", lambda _: None, "'f44' is missing"),
        ("real", lambda n: n[::-1], "real must be a rising list"),
        ("real", lambda n: np.array(n) + 0.01j, "real must hold real numbers"),
        ("real", lambda n: np.array(n, object), "cannot be read"),
        ("imaginary", lambda k: np.array(k) - 0.02, "imaginary 0 or more"),
        ("size_parameter", lambda x: x * 1e5, "outside 0.01 to 1000"),
        ("angles_deg", np.radians, "from 0 to 180, not from 0 to 3.14"),
        ("f11", lambda f: f[..., 1:], r"f11 has the shape \(60, 3, 3, 60\), not \(60, 3, 3, 61\)"),
        ("f11", lambda f: 4 * np.pi * f, "f11 does not average to 1 .* size_parameter = 0.1, real = 1.45"),
        ("f12", np.negative, "f12 is not negative"),
        ("f33", lambda f: 2 * f, r"\|f33\| exceeds f11 at .* angles_deg = 0"),
        ("scattering", np.zeros_like, "scattering is not positive"),
        ("extinction", lambda q: q * [1, 1, np.nan], "extinction is not finite at .* imaginary = 0.004"),
        ("extinction", lambda q: q * [1, 0.5, 1], "does not exceed scattering at .* imaginary = 0.001"),
        ("extinction", lambda q: 1.1 * q, "differs from scattering at .* imaginary = 0$"),
        ("format_version", lambda _: 7, "packed in format 7"),
        ("format_version", lambda _: 1, "cannot be read"),
    ],
)
def test_a_bad_table_is_refused_with_its_file_place_and_cause(spheres, tmp_path, name, change, message):
    path = saved(tmp_path / "bad.npz", spheres | {name: change(spheres.get(name))})
    with pytest.raises(InputError, match=f"bad.npz: .*{message}"):
        index_range(path)


def test_files_that_are_absent_cut_short_or_too_large_are_refused(spheres, tmp_path, monkeypatch):
    whole = saved(tmp_path / "whole.npz", spheres)
    (tmp_path / "cut.npz").write_bytes(whole.read_bytes()[:5000])
    monkeypatch.setattr(user_table, "_MOST_BYTES", 1000)
    for name, message in (("absent", "cannot open"), ("cut", "cannot be read"), ("whole", "than the limit")):
        with pytest.raises(InputError, match=f"{name}.npz: .*{message}"):
            table_digest(tmp_path / f"{name}.npz")
