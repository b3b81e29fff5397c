import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from aerocomp_cloud import export, region_statistics
from aerocomp_cloud.cli.main import main
from aerocomp_cloud.common.errors import InputError, RunError
from aerocomp_cloud.geo import grid
from aerocomp_cloud.inversion.products.variables import declare_variables
from aerocomp_cloud.pipeline.reduce import stage
from aerocomp_cloud.pipeline.reduce import tasks as reduce_tasks
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.recipe.model import load_recipe
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.l2 import write_l2
from aerocomp_cloud.store.tables.l3 import open_cube
from tests.cubes import made_up

FEW = ("aod", "ssa", "aaod", "angstrom_exponent", "volume_bc", "volume_coarse", "sphere_fraction")
TIMES = np.array(
    [
        *("2007-11-30T23:59:59", "2007-12-01T00:00:00", "2007-12-31T23:30", "2008-01-01T00:30"),
        *("2008-02-29T12:00", "2008-02-29T13:40", "2008-03-01T00:00", "2008-07-15", "2008-12-31"),
    ],
    "datetime64[s]",
)
SEASON = dict(zip(range(1, 13), ["DJF"] * 2 + ["MAM"] * 3 + ["JJA"] * 3 + ["SON"] * 3 + ["DJF"], strict=True))
LABELS = {
    "daily": lambda t: t.strftime("%F"),
    "monthly": lambda t: t.strftime("%Y-%m"),
    "seasonal": lambda t: f"{t.year + (t.month == 12)}{SEASON[t.month]}",
    "yearly": lambda t: t.year,
    "monthly-climatology": lambda t: t.month,
    "seasonal-climatology": lambda t: SEASON[t.month],
}
EVERYTHING = ("reduce.daily=true", "reduce.climatology=true", "reduce.variables=aod_uncertainty")


def scattered(size=600, seed=0):
    """Pixels well inside half-degree cells, with gaps, repeated orbits and a fifth of them flagged."""
    random = np.random.default_rng(seed)
    lat, lon = (
        first + 0.5 * random.integers(0, 7, size) + random.uniform(0.1, 0.4, size) for first in (9.0, -2.0)
    )
    columns, variables = made_up.pixels(lat, lon, random.choice(TIMES, size), seed, only=FEW)
    columns["quality"] = random.choice([0, 2, 8], size, p=[0.8, 0.1, 0.1]).astype("int16")
    return columns, variables


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and "work" not in path.parts]
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    made_up.store(folder, *scattered())
    made_up.reduce(folder, "reduce.resolution=0.5", *EVERYTHING)
    export(folder / "l2.zarr", folder / "l2.csv")
    return folder


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("period", LABELS)
def test_equals_a_pandas_group_by(run, period, coarse):
    step, names = 1 if coarse else 0.5, {f"{name}_443": name for name in ("aod", "aaod", "aod_sigma")}
    table = pd.read_csv(run / "l2.csv", parse_dates=["time"]).rename(columns=names | {"aod_865": "red"})
    table = table[table.quality == 0].assign(spheres=lambda t: t.sphere_fraction * t.volume_coarse)
    keys = [table.time.map(LABELS[period]), *((table[axis] // step + 0.5) * step for axis in ("lat", "lon"))]
    groups = table.drop(columns="time").astype(float).groupby(keys)
    mean = groups.mean()
    expected = {
        "count": groups.size(),
        "weight": groups.size(),
        "aod": mean.aod,
        "aod_std": groups.aod.std(),
        "aod_uncertainty": mean.aod_sigma,
        "volume_bc": mean.volume_bc,
        "volume_bc_std": groups.volume_bc.std(),
        "mean_residual": mean.residual,
        "ssa": 1 - mean.aaod / mean.aod,
        "angstrom_exponent": np.log(mean.aod / mean.red) / np.log(865 / 443),
        "sphere_fraction": mean.spheres / mean.volume_coarse,
    }

    cube = open_cube(run, period, coarse)[list(expected)].sel(wavelength=443)
    cube["time"] = cube.indexes["time"].map(LABELS[period])
    found = cube.to_dataframe(["time", "lat", "lon"])
    assert found[found["count"] == 0].drop(columns=["count", "weight", "wavelength"]).isna().all(axis=None)
    found = found[found["count"] > 0].sort_index()
    assert list(found.index) == list(mean.index)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=2e-6, atol=1e-6, err_msg=name)


def test_december_is_in_the_next_years_winter(run):
    cube = xr.open_zarr(run / "l3-seasonal.zarr")
    assert list(zip(cube.time.dt.year.values, cube.time.dt.season.values, strict=True)) == [
        (2007, "SON"),
        (2008, "DJF"),
        (2008, "MAM"),
        (2008, "JJA"),
        (2008, "SON"),
        (2009, "DJF"),
    ]
    assert (cube["count"].sum(["lat", "lon"]) > 0).values.tolist() == [True] * 4 + [False, True]
    assert cube.period_covered[4] == 0
    assert [str(t)[:10] for t in cube.time_bnds.values[1]] == ["2007-12-01", "2008-03-01"]


def test_a_small_run_gets_a_small_cube_that_describes_itself(run):
    cube = xr.open_zarr(run / "l3-monthly.zarr")
    assert cube.aod.dims == ("wavelength", "time", "lat", "lon")
    assert (cube.lat_bnds.values[[0, -1], [0, 1]] == [9, 13]).all()
    assert (cube.lon_bnds.values[[0, -1], [0, 1]] == [-2, 2]).all()
    assert cube.cell_area[0, 0].values == pytest.approx(55_597**2 * np.cos(np.radians(9.25)), rel=1e-4)
    assert json.loads(cube.attrs["recipe"])["reduce"]["resolution"] == 0.5
    assert cube.attrs["status"] == "complete"
    assert cube.attrs["title"].startswith("SIMULATED")
    tally = json.loads(cube.attrs["pixel_tally"])
    assert (tally["retrieved"], tally["averaged"]) == (600, cube["count"].sum().values)
    xr.testing.assert_identical(cube.aod, xr.open_zarr(run / "l3-monthly.zarr", consolidated=False).aod)


@pytest.mark.parametrize(
    ("rule", "kept"),
    [
        ("allow_flags=[suspected_cloud]", lambda c: c["quality"] != 2),
        ("max_residual=0.02", lambda c: (c["quality"] == 0) & (c["residual"] <= 0.02)),
        ("max_residual_dolp=0.005", lambda c: (c["quality"] == 0) & (c["residual_dolp"] <= 0.005)),
        ("min_aod=0.4", lambda c: (c["quality"] == 0) & (c["aod"][:, 0] >= 0.4)),
        ("surface=sea", lambda c: (c["quality"] == 0) & (c["land_fraction"] < 0.5)),
    ],
)
def test_filters(tmp_path, rule, kept):
    columns, variables = scattered(200)
    columns["land_fraction"] = np.linspace(0, 1, 200)
    made_up.store(tmp_path, columns, variables)
    made_up.reduce(tmp_path, "reduce.resolution=1", f"reduce.{rule}")
    assert 0 < open_cube(tmp_path)["count"].sum() == kept(columns).sum() < 200


def test_shares_of_footprints_weight_the_mean_and_the_deviation(tmp_path):
    """Three pixels on the equator's row: inside a cell, half in it, and a quarter in it."""
    lon = np.array([0.5, 1, 1 + 0.25 / 18])
    columns, variables = made_up.pixels(np.full(3, 0.5), lon, "2008-07-01", only=["volume_bc"])
    values, shares = np.array([1.0, 4, 10]), np.array([1, 0.5, 0.25])
    columns |= {"volume_bc": values, "residual_dolp": np.array([0.01, np.nan, 0.01]), "quality": np.zeros(3)}
    made_up.store(tmp_path, columns, variables)
    made_up.reduce(tmp_path, "reduce.resolution=1")
    cell = open_cube(tmp_path).sel(lat=0.5, lon=0.5).squeeze()
    assert (cell["count"], cell["weight"]) == (3, pytest.approx(1.75))
    assert cell["volume_bc"] == pytest.approx(np.average(values, weights=shares))
    assert cell["volume_bc_std"] == pytest.approx(np.cov(values, aweights=shares) ** 0.5)
    assert cell["mean_residual_dolp"] == pytest.approx(0.01)


def test_too_few_pixels_leave_a_count_but_no_value(tmp_path):
    made_up.store(tmp_path, *scattered(200))
    made_up.reduce(tmp_path, "reduce.resolution=1", "reduce.min_count=3")
    cube = open_cube(tmp_path)
    assert (cube["count"] == 2).any()
    assert (cube.volume_bc.notnull() == (cube["count"] >= 3)).all()
    assert (cube.angstrom_exponent.notnull() == (cube["count"] >= 3)).all()


def test_a_run_without_a_good_pixel_warns_and_gives_empty_cubes(tmp_path, caplog):
    columns, variables = scattered(20)
    made_up.store(tmp_path, columns | {"quality": np.full(20, 2)}, variables)
    made_up.reduce(tmp_path)
    assert "20 poor_intensity_fit" in caplog.text
    assert open_cube(tmp_path).aod.isnull().all()


@pytest.mark.parametrize("south", [-90, -57, 0, 75, 89])
def test_footprints_leave_no_stripe_or_seam_and_lose_no_pixel(tmp_path, south):
    """A full band round the globe crosses every block's edge and the date line."""
    rows = grid.locate(south + (np.arange(9) + 0.5) / 18 + (0.5 if south == 89 else 0), 0)[0]
    halves = grid.half_width(rows)
    column = np.concatenate([np.arange(-half, half) + grid.COLUMNS // 2 for half in halves])
    lat, lon = grid.cell_centre(np.repeat(rows, 2 * halves), column)
    made_up.store(tmp_path, *made_up.pixels(lat, lon, "2008-07-01", only=["volume_bc"]))
    made_up.reduce(tmp_path, "reduce.yearly=false")
    cube = open_cube(tmp_path).isel(time=0)
    band = cube.sel(lat=slice(lat.min() - 0.025, lat.max() + 0.025))
    assert band.volume_bc.shape == (5, 3600)
    assert band.volume_bc.notnull().all()
    assert cube["count"].sum() == band["count"].sum()
    assert (band.weight.std("lon") < 0.02 * band.weight.mean("lon")).all()
    for copy in cube, open_cube(tmp_path, coarse=True):
        assert copy.weight.astype(float).sum() == pytest.approx(len(lat), rel=1e-6)


def test_many_tasks_give_the_cubes_of_one(run, tmp_path, monkeypatch):
    monkeypatch.setattr("aerocomp_cloud.pipeline.reduce.plan.FEW_PIXELS", 0)
    monkeypatch.setattr(reduce_tasks, "_BATCH", 256)
    monkeypatch.setattr("aerocomp_cloud.cubes.layout._PARALLEL_DEGREES", 1.5)
    monkeypatch.setattr("aerocomp_cloud.cubes.layout.CHUNK_VALUES", 48)
    shutil.copytree(run / "l2.zarr", tmp_path / "l2.zarr")
    names = made_up.reduce(tmp_path, "reduce.resolution=0.5", *EVERYTHING)
    assert len(list((tmp_path / "work").rglob("done/*"))) > 40
    for name in names:
        cut, whole = (
            open_cube(folder / name)[["count", "volume_bc", "volume_bc_std"]] for folder in (tmp_path, run)
        )
        xr.testing.assert_allclose(cut, whole)
        assert cut.attrs["pixel_tally"] == whole.attrs["pixel_tally"]


class Killed(BaseException):
    pass


@pytest.mark.parametrize("share", [0.02, 0.2, 0.4, 0.55, 0.8, 0.99])
def test_resuming_after_a_kill_gives_the_same_bytes(tmp_path, monkeypatch, share):
    lon = np.linspace(-100, 100, 9)
    for name in "calm", "killed":
        made_up.store(tmp_path / name, *made_up.pixels(lon * 0, lon, TIMES, only=["volume_bc"]))
    written, write, limit = [], Folder.write, [np.inf]

    def counted(self, name, data):
        if len(written) >= limit[0]:
            raise Killed
        written.append(f"{self}/{name}")
        write(self, name, data)

    monkeypatch.setattr(Folder, "write", counted)
    made_up.reduce(tmp_path / "calm")
    limit[0] = int(share * len(written))
    written.clear()
    with pytest.raises(Killed):
        made_up.reduce(tmp_path / "killed")
    limit[0] = np.inf
    made_up.reduce(tmp_path / "killed")
    assert contents(tmp_path / "killed") == contents(tmp_path / "calm")
    markers = [name for name in written if "/done/" in name]
    assert len(markers) == len(set(markers))


def test_a_failing_task_leaves_a_cube_that_readers_refuse(tmp_path, monkeypatch):
    made_up.store(tmp_path, *scattered(20))
    monkeypatch.setattr(reduce_tasks.BlockTask, "run", lambda self: 1 / 0)
    with pytest.raises(RunError, match="ZeroDivisionError"):
        made_up.reduce(tmp_path)
    with pytest.raises(InputError, match="not finished"):
        open_cube(tmp_path)


def test_spread_across_index_sets(tmp_path, caplog):
    columns, variables = scattered(100)
    sets = {"base": tmp_path, "more": tmp_path / "sets/more", "most": tmp_path / "sets/most"}
    for factor, folder in enumerate(sets.values(), 1):
        quality = np.where((factor == 3) & (columns["lat"] > 11), 1, columns["quality"])
        made_up.store(folder, columns | {"aod": factor * columns["aod"], "quality": quality}, variables)
        made_up.reduce(folder)
    output, folders = Folder(tmp_path), {name: Folder(folder) for name, folder in sets.items()}
    stage.write_spread(folders, load_recipe(None), Runner(), output / "work", "spread")
    spread, base = xr.open_zarr(tmp_path / "spread-seasonal.zarr", chunks=None), open_cube(tmp_path).aod
    base = base.where(base.lat < 11)
    assert base.notnull().any()
    for name, factor in {"aod": 2, "aod_spread": 1, "aod_min": 1, "aod_max": 3}.items():
        np.testing.assert_allclose(spread[name], factor * base, rtol=1e-5)
    assert spread.volume_bc_spread.max() < 1e-12
    assert len(region_statistics(tmp_path / "spread-seasonal.zarr", variables="sphere_fraction_spread"))
    with pytest.raises(InputError, match="did you mean 'aod"):
        region_statistics(tmp_path / "spread-seasonal.zarr", variables="aod_error")
    assert "earlier release" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("store", ["l3-seasonal.zarr", "l3-monthly-climatology.zarr"])
def test_the_cf_checker_finds_nothing_in_an_export(tmp_path, store):
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.load_all_available_checkers()
    # The checker is slow, so it gets one variable for each standard name, and for each unit without one.
    kinds = {
        one.standard_name or one.units: one.name
        for one in declare_variables(load_recipe(None)).values()
        if one.gridded
    }
    only = ["aod", *(kinds.values() if store == "l3-seasonal.zarr" else ())]
    made_up.store(tmp_path, *made_up.pixels(np.full(9, 13.5), np.arange(9) / 9, TIMES, only=only))
    made_up.reduce(tmp_path, "reduce.climatology=true")
    export(tmp_path / store, tmp_path / "cube.nc")
    with suite.load_dataset(str(tmp_path / "cube.nc")) as dataset:
        results, crashes = suite.run_all(dataset, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    assert len(results) > 15
    assert not crashes
    assert [message for result in results for message in result.msgs] == []


def test_the_catalogue_validates(run):
    pystac = pytest.importorskip("pystac")
    collection = pystac.Collection.from_file(run / "collection.json")
    assert collection.validate()
    assert collection.validate_all() == 12
    for item in collection.get_items():
        assert open_cube(item.assets["data"].get_absolute_href()).attrs["period"] in item.id


@pytest.mark.parametrize("setting", ["resolution=0.7", "resolution=0.0001", "allow_flags=[failed]"])
def test_bad_settings_are_refused(setting):
    with pytest.raises(InputError, match=setting.split("=")[0]):
        load_recipe(None, [f"reduce.{setting}"])


def test_pixels_of_a_single_band_are_averaged_without_an_angstrom_exponent(tmp_path):
    columns, variables = made_up.pixels([13.2, 13.3], [2.2, 2.3], "2008-01-04", only=FEW)
    columns = {name: values[:, :1] if values.ndim == 2 else values for name, values in columns.items()}
    columns["angstrom_exponent"][:] = np.nan
    attrs = {"recipe": json.dumps(load_recipe().record())}
    write_l2(f"{tmp_path}/l2.zarr", columns, variables, {"wavelength": (np.array([670.0]), {})}, attrs)
    made_up.reduce(tmp_path, "reduce.resolution=1")
    cell = xr.open_zarr(tmp_path / "l3-monthly.zarr").squeeze().load()
    assert cell["count"] == 2
    assert cell["aod"].item() == pytest.approx(columns["aod"].mean(), rel=1e-3)
    assert np.isnan(cell["angstrom_exponent"])


def test_pixels_and_cells_share_their_standard_names(tmp_path):
    names = {
        "mass_bc": "atmosphere_mass_content_of_elemental_carbon_dry_aerosol_particles",
        "relative_humidity": "relative_humidity",
    }
    made_up.store(tmp_path, *made_up.pixels([13.2], [2.2], "2008-01-04", only=[*names, "aod"]))
    made_up.reduce(tmp_path, "reduce.resolution=1")
    for store in ("l2.zarr", "l3-monthly.zarr"):
        data = xr.open_zarr(tmp_path / store)
        assert {name: data[name].attrs["standard_name"] for name in names} == names


@pytest.mark.parametrize(
    "selection",
    [
        "--bbox -1,9,0.5,11 --period 2007-12-01/2008-02",
        "--bbox -1 9 0.5 11 --period 2007-12-01 2008-02",
        "--period 2007-12-01T00:00:2008-02 --bbox -1, 9, 0.5, 11",
    ],
)
def test_an_export_takes_a_box_and_a_period_as_people_type_them(run, tmp_path, selection):
    part = tmp_path / "part.csv"
    result = CliRunner().invoke(main, ["export", *selection.split(), str(run), str(part)])
    assert result.exit_code == 0, result.output
    whole = pd.read_csv(run / "l2.csv").query("-1 < lon < 0.5 and lat < 11 and '2007-12' < time < '2008-03'")
    assert len(whole) > 20
    assert sorted(pd.read_csv(part)["aod_443"]) == sorted(whole["aod_443"])
