"""Whole runs with a stand-in for the inversion: resuming, refusing, failing and rerunning."""

import json
import re
import shutil
import signal
import sys
from itertools import islice

import numpy as np
import pytest
import xarray as xr
from distributed import Client

from aerocomp_cloud import InputError, RunError, ingest, load_recipe, plan, reduce, retrieve, run, status
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.pipeline.retrieve import census, executor, task
from aerocomp_cloud.pipeline.runtime import cluster, ledger
from aerocomp_cloud.pipeline.status import describe_status
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.digits import rounded
from aerocomp_cloud.store.tables.encoding import commit_table
from aerocomp_cloud.store.tables.l1 import L1
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.tiling.sweep import solve_in_tiles
from tests.pipeline.toy import BRIGHT, SMALL_CUBES, Smoother, chunks, contents, granules, opened, patch

TILED = (*SMALL_CUBES, "tiling.size=4", "tiling.days=2")
STORES = ("l1.zarr", "l2.zarr", "l3-monthly.zarr", "l3-seasonal.zarr")
pytestmark = pytest.mark.usefixtures("smoother")


@pytest.fixture
def files(tmp_path):
    return granules(patch(edge=7), tmp_path / "in")


def threads(count):
    """A cluster in this process, whose workers see the stand-in."""
    places = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    return Client(processes=False, n_workers=1, threads_per_worker=count, **places)


def test_a_workers_profiler_is_stopped_where_it_can_deadlock():
    def profiling(dask_worker):
        return "profile" in dask_worker.periodic_callbacks

    with threads(1) as client, cluster.Runner(scheduler=client) as runner:
        assert all(client.run(profiling).values())
        assert list(runner.map(abs, [-1])) == [(-1, 1)]
        assert all(client.run(profiling).values()) == (sys.version_info >= (3, 12))


def stores(folder):
    return {name: contents(folder / name) for name in STORES}


@pytest.mark.parametrize("tiling", [TILED, SMALL_CUBES, ("tiling.size=9", "tiling.max_pixels=30")])
def test_a_run_solves_what_the_sweep_in_memory_solves(tmp_path, tiling):
    ingest(inputs=granules(patch(-40, 180, edge=8), tmp_path / "in"), output=tmp_path)
    report = retrieve(output=tmp_path, overrides=tiling)
    observations, recipe = L1(tmp_path).observations(), load_recipe(None, tiling)
    observations = observations.take(np.lexsort((observations.lon, observations.lat, observations.time)))
    solved = solve_in_tiles(Smoother(recipe, observations.instrument), observations, recipe.tiling)
    exact = (observations.i[:, 0].mean(1) > BRIGHT).sum()
    assert report["retrieve"]["tiles"] == solved.tiles
    assert report["retrieve"]["exact_pixels"] == solved.exact_pixels == exact
    assert f"{exact} of those last solved took the exact solver" in describe_status(report)
    assert np.array_equal(opened(tmp_path / "l2.zarr").aod, rounded("aod", solved.variables["aod"]))


def test_a_finished_run_is_tidy_and_repeating_it_does_nothing(files, tmp_path, smoother, aerocomp):
    words = ["run", "--input", *files, "--output", tmp_path / "out", *(f"--set={one}" for one in TILED)]
    result = aerocomp(*words)
    assert result.exit_code == 0
    assert "pixels/s" in result.stderr
    assert "left" in result.stderr
    names = {path.name for path in (tmp_path / "out").iterdir()}
    pages = {"report.html", "index.html", "aerocomp-viewer"}
    assert names == {*STORES, *pages, "aerocomp-run.json", "collection.json", "stac"}
    before, solves = contents(tmp_path / "out"), len(smoother)
    assert aerocomp(*words).exit_code == aerocomp(*words, "--overwrite").exit_code == 0
    assert (contents(tmp_path / "out"), len(smoother)) == (before, solves)
    assert status(tmp_path / "out")["state"] == "done"


def test_the_pace_leaves_out_the_preparation_of_kernels(files, tmp_path, monkeypatch):
    events, build = [], task.ready_retrieval
    monkeypatch.setattr(task, "ready_retrieval", lambda *given: events.append("kernels") or build(*given))
    monkeypatch.setattr(ledger.Claim, "tell", lambda _, activity: events.append(activity["step"]))
    ingest(inputs=files, output=tmp_path)
    retrieve(output=tmp_path)
    assert events.index("Prepare kernels") < events.index("kernels") < events.index("Retrieve")


def test_workers_and_task_order_do_not_change_a_bit(files, tmp_path, monkeypatch):
    run(inputs=files, output=tmp_path / "here", overrides=TILED)
    monkeypatch.setattr(census, "BATCH_PIXELS", 1)
    monkeypatch.setattr(executor, "longest_chains", lambda _, costs: range(len(costs)))
    with threads(3) as client:
        run(inputs=files, output=tmp_path / "there", overrides=TILED, scheduler=client)
    assert chunks(tmp_path / "here") == chunks(tmp_path / "there")


class Killed(BaseException):
    pass


def test_a_run_that_dies_at_any_write_resumes_to_the_same_stores(tmp_path, monkeypatch, smoother):
    files, settings = granules(patch(edge=4, days=[0, 1]), tmp_path / "in"), SMALL_CUBES
    run(inputs=files, output=tmp_path / "calm", overrides=settings)
    solves, write, written = len(smoother), Folder.write, set()

    def write_and_die(folder, name, data):
        write(folder, name, data)
        # Once after each new version of each object, but of a store's many arrays only after `time`.
        key = (folder.url, name, bytes(data) if name == "zarr.json" and "l3-" not in folder.url else b"")
        if key not in written and (
            ".zarr" not in folder.url or name.startswith(("zarr.json", "time/", "cov"))
        ):
            written.add(key)
            raise Killed

    monkeypatch.setattr(Folder, "write", write_and_die)
    deaths = 0
    while True:
        try:
            run(inputs=files, output=tmp_path / "out", overrides=settings)
            break
        except Killed:
            deaths += 1
            assert deaths < 100
    assert deaths > 15
    assert chunks(tmp_path / "out") == chunks(tmp_path / "calm")
    assert len(smoother) == 2 * solves
    assert not (tmp_path / "out" / ledger.WORK).exists()


def test_half_written_work_is_redone_and_a_partial_store_says_so(files, tmp_path, monkeypatch):
    run(inputs=files, output=tmp_path / "calm", overrides=TILED)
    with monkeypatch.context() as broken:
        broken.setattr(
            "aerocomp_cloud.pipeline.runtime.assemble.commit_table",
            lambda _, __, attrs, *more: (
                commit_table(_, __, attrs, *more) if attrs["kind"] == "l1" else (_ for _ in ()).throw(Killed)
            ),
        )
        with pytest.raises(Killed):
            run(inputs=files, output=tmp_path / "out", overrides=TILED)
    assert xr.open_zarr(tmp_path / "out/l2.zarr").attrs["status"] == "partial"
    assert status(tmp_path / "out")["retrieve"]["state"] == "partial"
    with pytest.raises(InputError, match="not finished"):
        reduce(output=tmp_path / "out")
    for number, path in enumerate(sorted((tmp_path / "out" / ledger.WORK).glob("retrieve/*/tiles/*/*"))[::3]):
        path.write_bytes(path.read_bytes()[: -1 if number % 2 else 0])
    run(inputs=files, output=tmp_path / "out", overrides=TILED)
    assert chunks(tmp_path / "out") == chunks(tmp_path / "calm")


def test_a_tile_that_keeps_failing_is_recorded_and_the_rest_finishes(files, tmp_path, monkeypatch, aerocomp):
    run(inputs=files, output=tmp_path / "calm", overrides=TILED)
    words = ["run", "-i", tmp_path / "in", "-o", tmp_path / "out", *(f"--set={one}" for one in TILED)]
    solve, cursed = Smoother.solve, L1(tmp_path / "calm").observations().take([0])

    def fail_on_one_pixel(self, pixels, *more, **options):
        if np.any((pixels.lat == cursed.lat) & (pixels.lon == cursed.lon) & (pixels.time == cursed.time)):
            raise ZeroDivisionError("cursed")
        return solve(self, pixels, *more, **options)

    with monkeypatch.context() as broken:
        broken.setattr(Smoother, "solve", fail_on_one_pixel)
        result = aerocomp(*words)
    assert result.exit_code == 1
    assert "ZeroDivisionError: cursed" in result.stderr
    report = status(tmp_path / "out")
    failed = report["retrieve"]["failed"]  # Its tile, and those whose overlap holds it.
    assert 0 < len(failed) < report["retrieve"]["tiles"] / 2
    assert report["state"] == "failed"
    assert len(L2(tmp_path / "out")) == len(L1(tmp_path / "out")) - sum(one["pixels"] for one in failed)
    assert xr.open_zarr(tmp_path / "out/l3-monthly.zarr").attrs["status"] == "incomplete"
    assert aerocomp(*words).exit_code == 0
    assert chunks(tmp_path / "out") == chunks(tmp_path / "calm")


def test_another_run_is_refused_with_the_difference_and_replaced_only_on_request(files, tmp_path, smoother):
    out = tmp_path / "out"
    run(inputs=files[:2], output=out, overrides=SMALL_CUBES)
    (out / "notes.txt").write_text("mine")
    before = contents(out)
    for change, shown in {
        "aerosol.mixing=volume-weighted": "aerosol.mixing: maxwell-garnett -> volume-weighted",
        "aerosol.refractive_indices.cai=hematite-triaud": "cai: default -> hematite-triaud",
        "ingest.screening.min_views=2": "min_views: 4 -> 2",
        "reduce.resolution=2": "reduce.resolution: 1.0 -> 2.0",
    }.items():
        with pytest.raises(InputError, match=shown):
            run(inputs=files[:2], output=out, overrides=[*SMALL_CUBES, change])
    with pytest.raises(InputError, match="other granules"):
        run(inputs=files[2], output=out, overrides=SMALL_CUBES)
    assert contents(out) == before

    solves = len(smoother)
    run(inputs=files[:2], output=out, overrides=[*SMALL_CUBES, "reduce.resolution=2"], overwrite=True)
    assert len(smoother) == solves
    assert xr.open_zarr(out / "l3-monthly.zarr").attrs["resolution"] == 2
    run(inputs=files[2], output=out, overrides=SMALL_CUBES, overwrite=True, drop_missing=True)
    assert len(np.unique(opened(out / "l2.zarr").time)) == 1
    assert (out / "notes.txt").read_text() == "mine"


def test_stores_are_protected_without_the_runs_record(files, tmp_path):
    run(inputs=files, output=tmp_path / "out", overrides=SMALL_CUBES)
    (tmp_path / "out" / ledger.RECORD).unlink()
    with pytest.raises(InputError, match=r"tiling\.size"):
        run(inputs=files, output=tmp_path / "out", overrides=TILED)
    assert run(inputs=files, output=tmp_path / "out", overrides=SMALL_CUBES)["state"] == "done"
    (tmp_path / "foreign/l2.zarr").mkdir(parents=True)
    with pytest.raises(InputError, match="did not write"):
        run(inputs=files, output=tmp_path / "foreign")


def test_granules_added_later_give_the_run_of_them_all(files, tmp_path):
    run(inputs=files, output=tmp_path / "at-once", overrides=TILED)
    run(inputs=files[2], output=tmp_path / "out", overrides=TILED)
    assert ingest(inputs=files[:2], output=tmp_path / "out")["retrieve"]["state"] == "pending"
    run(output=tmp_path / "out", overrides=TILED)
    for name in STORES:
        xr.testing.assert_equal(opened(tmp_path / "out" / name), opened(tmp_path / "at-once" / name))


def test_pixels_that_two_granules_share_are_retrieved_once(tmp_path):
    scene = patch(days=[0])
    ingest(
        inputs=granules(scene, tmp_path / "a") + granules(scene.take(slice(9)), tmp_path / "b"),
        output=tmp_path,
    )
    assert retrieve(output=tmp_path)["retrieve"]["pixels"] == len(scene)


def test_stages_take_their_earlier_settings_from_the_stores(files, tmp_path):
    ingest(inputs=files, output=tmp_path, overrides=["ingest.screening.min_views=2"])
    with pytest.raises(InputError, match="min_views: 2 -> 3"):
        retrieve(output=tmp_path, overrides=["ingest.screening.min_views=3"])
    retrieve(output=tmp_path, overrides=["tiling.size=5"])
    reduce(output=tmp_path, overrides=SMALL_CUBES)
    recipe = json.loads(xr.open_zarr(tmp_path / "l3-seasonal.zarr").attrs["recipe"])
    assert (recipe["ingest"]["screening"]["min_views"], recipe["tiling"]["size"]) == (2, 5)
    shutil.rmtree(tmp_path / "l3-monthly.zarr")
    assert status(tmp_path)["reduce"]["state"] == "partial"
    assert reduce(output=tmp_path, overrides=SMALL_CUBES)["state"] == "done"


def test_a_rerun_reuses_observations_and_solution_and_leaves_them_untouched(files, tmp_path, smoother):
    old, settings = (
        tmp_path / "old",
        (*TILED, "aerosol.refractive_indices.cai=hematite-triaud"),
    )
    run(inputs=files, output=old, overrides=TILED)
    before = contents(old)
    cold = retrieve(inputs=old / "l1.zarr", output=tmp_path / "cold", overrides=settings)
    smoother.clear()
    warm = run(
        inputs=old / "l1.zarr", output=tmp_path / "warm", overrides=settings, warm_start=old / "l2.zarr"
    )
    assert len(smoother) == warm["retrieve"]["tiles"]
    assert "warm_start" in opened(tmp_path / "warm/l2.zarr").attrs
    assert cold["ingest"]["store"] == str(old / "l1.zarr")
    np.testing.assert_allclose(
        opened(tmp_path / "warm/l2.zarr").aod, opened(tmp_path / "cold/l2.zarr").aod, atol=2e-3
    )
    assert contents(old) == before
    other = retrieve(inputs=old, output=tmp_path / "x", overrides=["surface.brdf=rpv"], warm_start=old)
    assert other["retrieve"]["pixels"] == warm["retrieve"]["pixels"]
    with pytest.raises(InputError, match="took its observations from"):
        run(inputs=files[0], output=tmp_path / "warm", overrides=settings)


def test_a_store_is_no_output_and_a_refusal_leaves_no_trace(files, tmp_path):
    out = tmp_path / "out"
    ingest(inputs=files[0], output=out)
    retrieve(output=out)
    before, names = contents(out / "l1.zarr"), sorted(out.iterdir())
    with pytest.raises(InputError, match="is a Zarr store"):
        run(inputs=files, output=out / "l1.zarr")
    with pytest.raises(InputError, match="other granules"):
        run(inputs=files[1], output=out)
    assert (contents(out / "l1.zarr"), sorted(out.iterdir())) == (before, names)


@pytest.mark.parametrize(
    ("array", "command"),
    [
        ("l1.zarr/i", "export out/l1.zarr out/new.csv"),
        ("l2.zarr/lat", "export out/l2.zarr out/new.nc"),
        ("l2.zarr/wavelength", "compare out out --sampling=pixels --output=out/new.csv"),
        ("l3-seasonal.zarr/aod", "export out/l3-seasonal.zarr out/new.nc"),
        ("l3-seasonal.zarr/aod", "regions out --variable=aod_443 --output=out/new.csv"),
        ("l3-seasonal.zarr/lat", "regions out --output=out/new.csv"),
        ("l3-seasonal.zarr/aod", "report out --output=out/new.html"),
    ],
)
def test_a_damaged_store_is_named(array, command, files, tmp_path, aerocomp, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(load_recipe(overrides=SMALL_CUBES), inputs=files, output="out")
    damage(tmp_path / "out" / array)
    result = aerocomp(*command.split())
    assert result.exit_code == 2
    assert re.search(rf"{re.escape(str(tmp_path))}/out\S*: a chunk is damaged", result.output)
    assert not list(tmp_path.glob("out/new.*"))


def test_a_damaged_chunk_is_the_reason_of_the_tiles_that_need_it(files, tmp_path):
    ingest(inputs=files, output=tmp_path / "out")
    damage(tmp_path / "out/l1.zarr/i")
    with pytest.raises(RunError, match=r"tile.*l1\.zarr/i: a chunk is damaged"):
        retrieve(output=tmp_path / "out")


def damage(array):
    for chunk in (array / "c").rglob("*"):
        if chunk.is_file():
            chunk.write_bytes(bytes(40))


def test_observations_are_recognised_under_any_name(files, tmp_path):
    pixels = ingest(inputs=files, output=tmp_path / "old")["ingest"]["pixels"]
    renamed = (tmp_path / "old/l1.zarr").rename(tmp_path / "observations")
    assert retrieve(inputs=renamed, output=tmp_path / "new")["retrieve"]["pixels"] == pixels


@pytest.mark.slow
def test_embedded_workers_leave_an_interrupt_to_the_driver():
    with cluster.Runner(workers=2) as runner:
        handlers = [handler for _, handler in runner.map(signal.getsignal, [signal.SIGINT] * 2)]
    assert handlers == [signal.SIG_IGN] * 2


@pytest.mark.parametrize("size", [32, 5])
def test_a_rerun_may_keep_to_a_region_and_period(tmp_path, size):
    scene = Observations.concatenate([patch(edge=8), patch(15, 6, edge=2), patch(40, 6, edge=2)])
    ingest(inputs=granules(scene, tmp_path / "in"), output=tmp_path / "old")
    settings = [f"tiling.size={size}", "region=2,0,20,30", "period.start=2008-01-02T11:00"]
    planned = plan(inputs=tmp_path / "old/l1.zarr", overrides=settings)
    report = retrieve(inputs=tmp_path / "old/l1.zarr", output=tmp_path / "new", overrides=settings)[
        "retrieve"
    ]
    wanted = (scene.lon >= 2) & (scene.lat < 30) & (scene.time > np.datetime64("2008-01-02"))
    assert report["pixels"] == planned["pixels"] == wanted.sum()
    assert report["tiles"] == planned["tiles"]


def test_index_sets_give_a_cube_each_and_their_spread(files, tmp_path):
    sets = [*SMALL_CUBES, "index_sets.triaud.cai=hematite-triaud"]
    run(inputs=files, output=tmp_path / "out", overrides=SMALL_CUBES)
    base = stores(tmp_path / "out")
    report = run(inputs=files, output=tmp_path / "out", overrides=sets)
    assert report["state"] == report["index_sets"]["triaud"]["reduce"]["state"] == "done"
    assert stores(tmp_path / "out") == base
    ours, theirs = (opened(tmp_path / "out" / name / "l3-seasonal.zarr") for name in ("", "sets/triaud"))
    assert float((theirs.aod / ours.aod).mean()) == pytest.approx(1.15, abs=0.001)
    assert opened(tmp_path / "out/spread-seasonal.zarr").attrs["index_sets"] == "base triaud"
    assert "spread-seasonal" in json.loads((tmp_path / "out/collection.json").read_text())["assets"]
    with pytest.raises(InputError, match="different recipe"):
        run(inputs=files, output=tmp_path / "out", overrides=[*sets, "index_sets.triaud.bc=black-carbon-low"])
    assert (
        run(inputs=files, output=tmp_path / "out", overrides=SMALL_CUBES, overwrite=True)["state"] == "done"
    )
    assert not [*(tmp_path / "out").glob("sets"), *(tmp_path / "out").glob("spread*")]


def test_a_second_driver_is_refused_here_and_takes_over_from_elsewhere(files, tmp_path, monkeypatch):
    out, solve, refusals = tmp_path / "out", Smoother.solve, []
    monkeypatch.setattr(ledger, "_SECONDS_BETWEEN_CHECKS", 0)

    def meddle(self, pixels, *more, **options):
        if not refusals:
            with pytest.raises(InputError, match="another aerocomp is running") as refusal:
                run(inputs=files, output=out, overrides=TILED)
            refusals.append(refusal)
            ledger.Claim(Folder(out)).take()
        return solve(self, pixels, *more, **options)

    monkeypatch.setattr(Smoother, "solve", meddle)
    with pytest.raises(RunError, match="taken over"):
        run(inputs=files, output=out, overrides=TILED)
    assert run(inputs=files, output=out, overrides=TILED)["state"] == "done"


def test_a_dry_run_counts_what_the_run_does_and_writes_nothing(files, tmp_path, aerocomp, monkeypatch):
    words = [
        "run",
        "-i",
        tmp_path / "in",
        "-o",
        tmp_path / "out",
        "--json",
        *(f"--set={one}" for one in TILED),
    ]
    planned = json.loads(aerocomp(*words, "--dry-run").stdout)
    assert not (tmp_path / "out").exists()
    done = json.loads(aerocomp(*words).stdout)["retrieve"]
    assert (planned["exact"], planned["pixels"], planned["tiles"]) == (True, done["pixels"], done["tiles"])
    monkeypatch.setattr("aerocomp_cloud.pipeline.plan.SAMPLE_FILES", 1)
    sampled = plan(inputs=files)
    assert (sampled["exact"], sampled["granules"]) == (False, 3)
    assert sampled["pixels"] == pytest.approx(done["pixels"], rel=0.2)


def test_a_dry_run_needs_only_a_region_and_a_period(tmp_path, aerocomp):
    year, month = (plan(overrides=[f"period={period}"]) for period in ("2008", "2008-03"))
    assert year["pixels"] == pytest.approx(5e8, rel=0.01)
    assert month["pixels"] == pytest.approx(year["pixels"] * 31 / 366, rel=0.01)
    east, across = (
        plan(overrides=["period=2008", f"region={box}"]) for box in ("[0,-10,20,10]", "[170,-10,-170,10]")
    )
    assert (east["pixels"], east["tiles"]) == (across["pixels"], across["tiles"])
    # A cube that crosses the date line has all longitudes.
    assert east["requests"]["writes"] < across["requests"]["writes"]
    assert 0 < east["storage_bytes"]["l2"] < year["storage_bytes"]["l2"] / 50
    shown = aerocomp("run", "-o", tmp_path / "out", "--dry-run", "--set=period=2008").stdout
    assert all(word in shown for word in ("none given", "core-hours", "storage"))
    with pytest.raises(InputError, match="a start and an end"):
        plan()


def test_tasks_are_drawn_as_workers_need_them():
    def most_drawn_ahead(count):
        drawn = []
        tasks = (drawn.append(number) or number for number in range(count))
        results = islice(cluster.Runner(scheduler=client).map(abs, tasks), 100)
        return max(len(drawn) - done for done, _ in enumerate(results, 1))

    with threads(2) as client:
        short, long = most_drawn_ahead(200), most_drawn_ahead(2000)
    assert short >= 2  # Both threads have a task waiting,
    assert long == short  # and the driver's memory does not grow with the run.


def test_a_run_works_on_any_fsspec_filesystem(files, tmp_path):
    output = f"memory://{tmp_path.name}/out"
    run(inputs=files, output=output, overrides=TILED)
    run(inputs=files, output=tmp_path / "out", overrides=TILED)
    for name in STORES:
        xr.testing.assert_equal(opened(f"{output}/{name}"), opened(tmp_path / "out" / name))
    assert ledger.WORK not in Folder(output).names()
    Folder(output).remove()
