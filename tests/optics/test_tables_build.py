"""Building, resuming and packing a table."""

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from aerocomp_cloud.cli.main import main
from aerocomp_cloud.optics.build import assemble
from aerocomp_cloud.optics.build.assemble import PLANS, Plan, build_table, sphere_nodes, spheroid_nodes
from aerocomp_cloud.optics.tables import LognormalBin, bulk_optics, load_table

SMALL = Plan(real=(1.5, 1.52), imaginary=(0, 0.01, 0.02), most_orders=12, ray_count=2000)


def run(*arguments):
    return CliRunner().invoke(main, ["tables", *map(str, arguments)])


def assert_shipped(shape, nodes, row, column):
    table = load_table(shape)
    assert_allclose(table.real, PLANS[shape].real)
    assert_allclose(table.imaginary, PLANS[shape].imaginary)
    assert_allclose(table.scattering[:, row, column], nodes.scattering, rtol=1e-4)
    assert_allclose(table.absorption[:, row, column], nodes.absorption, rtol=1e-4)
    stored = table.matrix[:, row, column]
    error = (stored - nodes.matrix[:, [0, 1, 3, 2][: stored.shape[1]]]) / nodes.matrix[:, :1]
    assert np.sqrt(np.mean(error**2)) < 2 * PLANS[shape].packing_error


def test_the_shipped_spheres_are_what_the_code_computes():
    plan = PLANS["sphere"]
    assert_shipped("sphere", sphere_nodes(complex(plan.real[9], plan.imaginary[3])), 9, 3)


@pytest.mark.slow
def test_the_shipped_spheroids_are_what_the_code_computes(tmp_path):
    plan = PLANS["spheroid"]
    assert_shipped("spheroid", spheroid_nodes(complex(plan.real[5], plan.imaginary[2]), plan, tmp_path), 5, 2)


def test_the_command_builds_a_usable_table(tmp_path, monkeypatch):
    monkeypatch.setitem(PLANS, "sphere", SMALL)
    result = run("sphere", "--output", tmp_path / "new/table.npz", "--work-dir", tmp_path / "work")
    assert result.exit_code == 0, result.output
    arguments = [LognormalBin(1.0, 0.5)], 670, 1.5, 0.01
    built = bulk_optics(tmp_path / "new/table.npz", *arguments)
    assert_allclose(built.matrix[..., 0, :], bulk_optics("sphere", *arguments).matrix[..., 0, :], rtol=3e-3)


def test_the_command_offers_every_shape():
    assert list(main.get_command(None, "tables").params[0].type.choices) == list(PLANS)


def test_a_stopped_build_resumes_and_redoes_only_what_is_missing_or_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(assemble, "AXIS_RATIOS", np.array([0.6, 1.5]))
    monkeypatch.setattr(assemble, "SHAPE_WEIGHTS", np.array([0.5, 0.5]))
    build_table("spheroid", tmp_path / "whole.npz", tmp_path / "other", plan=SMALL)
    solved, solve = [], assemble.t_matrix_optics

    def stopping(*arguments):
        solved.append(arguments[1:])
        if len(solved) == 6:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(assemble, "t_matrix_optics", stopping)
    output, work = tmp_path / "table.npz", tmp_path / "work"
    output.write_bytes(b"the earlier table")
    with pytest.raises(KeyboardInterrupt):
        build_table("spheroid", output, work, plan=SMALL)
    assert output.read_bytes() == b"the earlier table"

    damaged = next(work.glob("spheroid-*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:1000])
    build_table("spheroid", output, work, plan=SMALL)
    assert len(solved) == 12 + 1
    assert output.read_bytes() == (tmp_path / "whole.npz").read_bytes()


@pytest.mark.parametrize(
    ("output", "work_dir", "message"),
    [
        ("table.txt", "work", ".npz"),
        ("table.npz", "file", "cannot write"),
        ("file/table.npz", "work", "cannot write"),
    ],
)
def test_a_place_that_cannot_be_written_is_refused_at_once(tmp_path, output, work_dir, message):
    (tmp_path / "file").touch()
    result = run("sphere", "--output", tmp_path / output, "--work-dir", tmp_path / work_dir)
    assert result.exit_code == 2
    assert message in result.output


def test_a_missing_t_matrix_package_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(assemble, "find_spec", lambda name: None)
    result = run("spheroid", "--output", tmp_path / "table.npz", "--work-dir", tmp_path)
    assert result.exit_code == 2
    assert "aerocomp-cloud[tables]" in result.output
