"""The effects of retrieved pixels, and their cubes. The scene is simulated."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import aerocomp_cloud as ac
from aerocomp_cloud.api import recorded_settings
from aerocomp_cloud.effects import cases
from aerocomp_cloud.effects.aerosol import BroadbandAerosol
from aerocomp_cloud.effects.pixels import Effects
from aerocomp_cloud.inversion.state.space import StateSpace
from aerocomp_cloud.pipeline.reduce import effects as stage
from tests.pipeline.tiny import Killed, die, objects

PARTS = ("bc", "organic", "dust", "sea_salt", "remainder")
CUBES = ("effects-seasonal.zarr", "effects-monthly.zarr")
SCENE = {"size": [3, 6], "overpasses": 3, "start": "2008-02-27", "cloud_fraction": 0, "surface": "coast"}


@pytest.fixture(scope="module")
def retrieved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("effects")
    ac.simulate({"simulate": SCENE}, output=folder / "scene")
    settings = ["reduce.resolution=1", "reduce.yearly=false"]
    ac.run(inputs=folder / "scene/granules", output=folder / "run", overrides=settings, workers=1)
    return folder / "run"


@pytest.fixture(scope="module")
def results(retrieved):
    return xr.open_zarr(retrieved / "l2.zarr", chunks=None).load()


@pytest.fixture(scope="module")
def effect(results):
    return ac.radiative_effect(results)


@pytest.fixture(scope="module")
def finished(retrieved):
    ac.reduce_effects(run := shutil.copytree(retrieved, retrieved.parent / "finished"), workers=1)
    return run


def test_the_broadband_optics_are_those_of_l2_also_by_species(results):
    settings, bands = recorded_settings(results.attrs), tuple(results.wavelength.values)
    space, aerosol = StateSpace(settings, bands), BroadbandAerosol(settings.aerosol, bands)
    state = np.tile(space.prior, (results.sizes["pixel"], 1))
    state[:, space.used] = results.state
    modes = aerosol.modes(space.values(state), results.angstrom_exponent.values)
    rows = cases.aerosol_cases(modes, aerosol.beyond)[0][..., cases.GREEN].sum(2)
    whole, (soot, _, dust, salt) = rows[:, cases.RETRIEVED], rows.swapaxes(0, 1)[cases.WITHOUT :]
    absorbed = whole[:, 0] - whole[:, 1]
    for ours, name in (
        (whole[:, 0], "od550aer"),
        (absorbed, "abs550aer"),
        (absorbed - (soot[:, 0] - soot[:, 1]), "abs550_bc"),
        (whole[:, 0] - dust[:, 0], "od550dust"),
        (whole[:, 0] - salt[:, 0], "od550ss"),
    ):
        assert ours == pytest.approx(results[name].values, rel=0.02), name


def test_soot_warms_the_top_salt_cools_it_and_the_remainder_completes_the_sum(effect):
    assert (effect.dre_toa_daily_bc > 0).all() and (effect.dre_toa_daily_sea_salt < 0).all()
    assert (effect.dre_surface < effect.dre_surface_daily).all()
    assert (effect.dre_surface_daily < effect.dre_toa_daily).all()
    for name in ("dre_toa_daily", "dre_surface_daily"):
        xr.testing.assert_allclose(sum(effect[f"{name}_{one}"] for one in PARTS), effect[name], atol=1e-3)
        for one in (name, *(f"{name}_{part}" for part in PARTS)):
            assert (effect[f"{one}_systematic"] > 0).all()
            assert (effect[f"{one}_systematic"] <= effect[f"{one}_sigma"] * 1.01).all()


def test_what_is_assumed_stays_in_the_sigma_of_a_perfect_retrieval(results, effect):
    perfect = ac.radiative_effect(
        results.assign({n: 0 * results[n] for n in results if n.endswith("_sigma")})
    )
    assert (perfect.dre_toa_daily_sigma > 0).all()
    assert (perfect.dre_toa_daily_sigma < effect.dre_toa_daily_sigma).all()


def test_each_row_stands_alone_and_a_failed_fit_is_nan(results, effect):
    some = results.isel(pixel=[9, 2, 5]).copy(deep=True)
    some["state"][1] = np.nan
    found = ac.radiative_effect(some)
    assert found.dre_toa.values == pytest.approx(
        effect.dre_toa.values[[9, 2, 5]] * [1, np.nan, 1], 1e-3, nan_ok=True
    )
    assert ac.radiative_effect(results.isel(pixel=9)).dre_toa == pytest.approx(effect.dre_toa[9].item(), 1e-3)


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (lambda data: data.drop_vars("state"), "'state'"),
        (lambda data: data.drop_vars("od550ss_sigma"), "od550ss_sigma"),
        (lambda data: data.isel(wavelength=[0, 1, 2]), "keep every wavelength"),
        (lambda data: data.drop_attrs(deep=False), "'recipe'"),
    ],
)
def test_results_that_lack_something_are_told_what(results, change, told):
    with pytest.raises(ac.InputError, match=told):
        ac.radiative_effect(change(results))


def test_the_cubes_hold_the_means_of_the_good_pixels(finished, effect):
    cube, good = xr.open_zarr(finished / CUBES[1]), effect.where(effect.quality == 0, drop=True)
    for name in ("dre_toa", "dre_surface_daily_dust", "dre_toa_daily_bc_sigma"):
        means = cube[name].weighted(cube.weight).mean(["lat", "lon"]).values
        assert means == pytest.approx(good[name].groupby("time.month").mean().values, rel=1e-3)
    assert cube.title.startswith("SIMULATED DATA. Direct radiative effect")


def test_the_report_regions_and_export_take_the_cubes(finished, tmp_path):
    assert "At the top: black carbon" in (finished / "report.html").read_text(encoding="utf-8")
    table = ac.region_statistics(finished, variables="dre_toa_daily", periods="monthly", coarse=True)
    assert table.units.tolist() == ["W m-2"] * 2 and (table.error > 0).all()
    assert "dre_toa_daily_dust" in set(ac.region_statistics(finished / CUBES[0]).variable)
    ac.export(finished / CUBES[1], tmp_path / "effects.csv")
    assert pd.read_csv(tmp_path / "effects.csv").dre_surface_daily.max() < 0
    with pytest.raises(ac.InputError, match="aerocomp effects"):
        ac.export(finished, tmp_path / "pixels.csv", variables=["dre_toa"])


def test_a_killed_stage_resumes_without_computing_a_pixel_twice(retrieved, finished, tmp_path, monkeypatch):
    run, solved, solve = shutil.copytree(retrieved, tmp_path / "run"), [], Effects.of_pixels

    def counted(self, pixels):
        solved.append(len(pixels["lat"]))
        return die() if len(solved) == 3 else solve(self, pixels)

    monkeypatch.setattr(stage, "PART_ROWS", 16)
    monkeypatch.setattr(Effects, "of_pixels", counted)
    with pytest.raises(Killed):
        ac.reduce_effects(run, workers=1)
    ac.reduce_effects(run, workers=1)
    ac.reduce_effects(run, workers=1)
    assert solved == [16, 16, 16, 16, 6] and not (run / "aerocomp-work").exists()
    xr.testing.assert_allclose(*(xr.open_zarr(one / CUBES[1]) for one in (run, finished)), atol=1e-2)


def test_the_cubes_follow_added_days(retrieved, tmp_path, caplog):
    granules, run = (
        sorted(one for one in (retrieved.parent / "scene/granules").rglob("*") if one.is_file()),
        tmp_path,
    )
    ac.run(inputs=granules[:2], output=run, workers=1)
    ac.reduce_effects(run, workers=1)
    ac.run(inputs=granules, output=run, workers=1)
    assert "Direct radiative effect" not in (run / "report.html").read_text(encoding="utf-8")
    ac.region_statistics(run, variables="dre_toa")
    assert "and then 'aerocomp effects'" in caplog.text
    assert ac.status(run)["effects"] == dict.fromkeys(CUBES, "stale")
    ac.publish(run, run / "versions", version="stale")
    ac.reduce_effects(run, workers=1)
    ac.publish(run, run / "versions", version="fresh")
    assert [(run / "versions" / name / CUBES[1]).exists() for name in ("stale", "fresh")] == [False, True]
    assert ac.verify(run / "versions/fresh")["sound"]
    cube, effect = xr.open_zarr(run / CUBES[1]), ac.radiative_effect(run)
    mean = cube.dre_toa.weighted(cube.weight).mean().values
    assert effect.sizes["pixel"] == 54 and mean == pytest.approx(
        effect.dre_toa[effect.quality == 0].mean().item(), 1e-3
    )


def test_damage_is_found_withdrawn_and_made_again(finished, tmp_path, aerocomp):
    run = shutil.copytree(finished, tmp_path / "run")
    next(one for one in (run / CUBES[1] / "dre_toa/c").rglob("*") if one.is_file()).write_bytes(b"harm")
    assert "'aerocomp effects'" in aerocomp("verify", run, "--repair").output
    assert aerocomp("effects", run, "--workers", 1).exit_code == 0
    assert ac.verify(run)["sound"] and objects(run / CUBES[1]) == objects(finished / CUBES[1])


def test_another_store_of_that_name_is_kept_and_a_folder_without_a_run_is_refused(retrieved, tmp_path):
    run = shutil.copytree(retrieved, tmp_path / "run")
    (run / CUBES[0]).mkdir()
    (run / CUBES[0] / "notes.txt").write_text("mine")
    with pytest.raises(ac.InputError, match="did not write"):
        ac.reduce_effects(run)
    with pytest.raises(ac.InputError, match=r"holds no l2\.zarr"):
        ac.reduce_effects(tmp_path / "nothing")
