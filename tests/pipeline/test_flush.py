"""A new l2.zarr is written during the sweep, so staging does not hold the results of the whole run."""

import random
from contextlib import suppress

import numpy as np
import pytest

from aerocomp_cloud import RunError, ingest, retrieve, status, verify
from aerocomp_cloud.pipeline.retrieve import census, executor, stage
from aerocomp_cloud.pipeline.runtime import assemble
from aerocomp_cloud.simulation.writers.granules import write_granules
from tests.pipeline import tiny
from tests.pipeline.tiny import dying_after, results
from tests.pipeline.toy import Smoother, patch

WINDOWS = ("tiling.size=3", "tiling.days=10")


@pytest.fixture(scope="module")
def solves():
    with tiny.shrunk() as made, pytest.MonkeyPatch.context() as small:
        small.setattr(census, "BATCH_PIXELS", 1)
        small.setattr(assemble, "TASK_BYTES", 1)
        small.setattr(executor, "CHUNK", stage.CHUNK)
        yield made


@pytest.fixture(scope="module")
def calm(tmp_path_factory, solves):
    """Observations of a year, their results if all wait for the end, and the number of tiles."""
    folder, scene = tmp_path_factory.mktemp("calm"), patch(edge=3, days=range(0, 360, 30), cloud=0)
    ingest(inputs=write_granules(scene, folder / "in", "sdata"), output=folder)
    with pytest.MonkeyPatch.context() as late:
        late.setattr(stage._Solver, "flush_early", lambda *_: None)
        tiles = retrieve(output=folder, overrides=WINDOWS)["retrieve"]["tiles"]
    return folder / "l1.zarr", results(folder / "l2.zarr"), tiles


def resumed(calm, out, solves):
    """The solves that it takes to come to the right bytes."""
    solves.clear()
    retrieve(inputs=calm[0], output=out, overrides=WINDOWS)
    assert results(out / "l2.zarr") == calm[1]
    assert not (out / "aerocomp-work").exists()
    return len(solves)


def solved_but_not_committed(calm, out):
    with pytest.MonkeyPatch.context() as stop, suppress(tiny.Killed):
        stop.setattr(stage, "assemble", tiny.die)
        retrieve(inputs=calm[0], output=out, overrides=WINDOWS)


def test_few_tiles_are_staged_at_any_time(calm, tmp_path, solves, monkeypatch):
    staged, solve = [], Smoother.solve

    def counting(*given, **options):
        staged.append(len(list(tmp_path.rglob("tiles/*/*"))))
        return solve(*given, **options)

    monkeypatch.setattr(Smoother, "solve", counting)
    assert resumed(calm, tmp_path, solves) == calm[2]
    assert max(staged) <= calm[2] / 3


def test_a_kill_at_any_change_costs_no_solve_that_was_staged(calm, tmp_path, solves):
    with dying_after(10**9) as changes:
        retrieve(inputs=calm[0], output=tmp_path / "counted", overrides=WINDOWS)
    release = [number for number, name in enumerate(changes) if "/released/" in name][2]
    # Around one release, and within the writing of the chunk before it.
    for number in (release - 5, release, release + 1, release + 2):
        out = tmp_path / f"killed-{number}"
        with dying_after(number) as made:
            retrieve(inputs=calm[0], output=out, overrides=WINDOWS)
        done = sum("/tiles/" in name for name in made[:-1])
        # Between a record and the deletion of its tiles, those count twice.
        assert status(out)["retrieve"]["tiles_done"] == done or number == release + 1
        assert resumed(calm, out, solves) == calm[2] - done


def test_a_failed_tile_is_mended_although_earlier_ones_were_released(calm, tmp_path, solves, monkeypatch):
    solve = Smoother.solve

    def failing(self, pixels, *more, **options):
        if np.datetime64("2008-09-01") < pixels.time[0] < np.datetime64("2008-10-01"):
            raise ZeroDivisionError
        return solve(self, pixels, *more, **options)

    with monkeypatch.context() as broken, pytest.raises(RunError, match="kept failing"):
        broken.setattr(Smoother, "solve", failing)
        retrieve(inputs=calm[0], output=tmp_path, overrides=WINDOWS)
    assert any(tmp_path.rglob("released/*")) and verify(tmp_path)["sound"]
    assert 0 < resumed(calm, tmp_path, solves) <= calm[2] / 3


@pytest.mark.parametrize(
    ("kind", "how"),
    [
        ("l2.zarr/aod/c/*/*", "delete all"),
        ("**/released/*", "cut one"),
        ("**/copied/*", "delete one"),
        ("**/tiles/*/*", "delete all"),
        ("**/tiles/*/*", "cut one"),
    ],
)
def test_what_is_lost_after_a_release_is_solved_again(calm, tmp_path, solves, kind, how):
    solved_but_not_committed(calm, tmp_path)
    paths = sorted(tmp_path.glob(kind))
    for path in paths if how == "delete all" else [random.Random(how).choice(paths)]:
        path.write_bytes(path.read_bytes()[:-3]) if how == "cut one" else path.unlink()
    assert resumed(calm, tmp_path, solves) > 0


def test_chunks_that_another_recipe_has_overwritten_are_not_kept(calm, tmp_path, solves):
    solved_but_not_committed(calm, tmp_path)
    for coupled in ("false", "true"):
        settings = (*WINDOWS, f"inversion.multi_pixel={coupled}")
        with pytest.MonkeyPatch.context() as stop, suppress(tiny.Killed):
            stop.setattr(stage, "assemble", tiny.die)
            retrieve(inputs=calm[0], output=tmp_path, overrides=settings, overwrite=True)
    assert resumed(calm, tmp_path, solves) > 0


def test_a_tile_that_fails_when_it_is_solved_again_costs_no_later_work(calm, tmp_path, solves, monkeypatch):
    costs = []
    for out in (tmp_path / "calm", tmp_path / "failing"):
        solved_but_not_committed(calm, out)
        (out / "l2.zarr/aod/c/0/0").unlink()
        if costs:
            with monkeypatch.context() as broken, pytest.raises(RunError, match="kept failing"):
                broken.setattr(Smoother, "solve", lambda *_, **__: 1 / 0)
                retrieve(inputs=calm[0], output=out, overrides=WINDOWS)
        costs.append(resumed(calm, out, solves))
    assert 0 < costs[0] == costs[1] < calm[2] / 2


def test_a_run_is_not_done_while_its_solved_tiles_wait_to_replace_a_finished_store(calm, tmp_path, solves):
    tiles = resumed(calm, tmp_path, solves)
    with pytest.MonkeyPatch.context() as stop, suppress(tiny.Killed):
        stop.setattr(stage, "is_outdated", lambda _: True)
        stop.setattr(stage, "assemble", tiny.die)
        retrieve(inputs=calm[0], output=tmp_path, overrides=WINDOWS, overwrite=True)
    found = status(tmp_path)["retrieve"]
    assert (found["state"], found["tiles_done"]) == ("partial", tiles)
