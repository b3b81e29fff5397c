"""Exports, as CDO, NCO, GDAL and pyaerocom read them."""

import json
import logging
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from aerocomp_cloud import InputError, export
from tests.cubes import made_up
from tests.optional import absent

ROOT = Path(__file__).resolve().parents[2]
TOOLS = ROOT / ".tools"
GDAL = {"PROJ_DATA": str(TOOLS / "share/proj"), "GDAL_DRIVER_PATH": str(TOOLS / "lib/gdalplugins")}
AEROCOM = "aerocom3_aerocomp-SIMULATED_{}_Column_{}_monthly.nc"
READ_WITH_PYAEROCOM = """
import json, sys
import pyaerocom
reader = pyaerocom.io.ReadGridded(data_dir=sys.argv[1])
found = {}
for name in ("od550aer", "loadbc"):
    data = reader.read_var(name, start=2007, stop=2009)
    means = data.cube.data.mean(axis=(1, 2)).filled(0).tolist()
    found[name] = [str(data.units), dict(zip(data.time_stamps().astype("M8[M]").astype(str), means))]
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Three months across a new year, each with gaps of its own."""
    folder, random = tmp_path_factory.mktemp("run"), np.random.default_rng(1)
    times = np.array(["2007-12-09", "2008-01-20", "2008-03-02"], "datetime64[s]").repeat(20)
    places = random.uniform(50, 56, 60), random.uniform(-3, 3, 60)
    made_up.store(folder, *made_up.pixels(*places, times, only={"aod", "mass_bc"}))
    made_up.reduce(folder, "reduce.resolution=1")
    return folder


@pytest.fixture(scope="module")
def cube(run):
    return xr.open_zarr(run / "l3-monthly.zarr").load()


@pytest.fixture(scope="module")
def exported(run):
    export(run / "l3-monthly.zarr", run / "cube.nc")
    return run / "cube.nc"


@pytest.fixture(scope="module")
def with_depths(run, cube):
    """The cube with two of AeroCom's optical depths."""
    depths = {
        name: cube["aod"].sel(wavelength=nm, drop=True) for name, nm in (("od550aer", 565), ("od870aer", 865))
    }
    cube.assign(**depths, od440aer=2 * depths["od870aer"]).drop_encoding().to_zarr(run / "depths.zarr")
    return run / "depths.zarr"


def execute(program, *arguments, folder="bin", **environment):
    search = str(TOOLS / folder) + f"{os.pathsep}{os.environ['PATH']}" * (folder == "bin")
    if not (path := shutil.which(program, path=search)):
        absent(f"{program} is not in .tools/{folder}: run `make tools`")
    done = subprocess.run([path, *arguments], capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done


def test_an_export_holds_the_cubes_values_and_gaps(exported, cube):
    found = xr.load_dataset(exported)
    assert found["aod"].dims == ("time", "wavelength", "lat", "lon")
    assert found["aod"].encoding["_FillValue"] == np.float32(1e20) and cube["aod"].isnull().any()
    xr.testing.assert_equal(found["aod"], cube["aod"].transpose("time", ...))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "dims"),
    [
        ("cdo timmean", ["time"]),
        ("cdo fldmean", ["lat", "lon"]),
        ("ncra", ["time"]),
        ("ncwa -a lat,lon -w cell_area", ["lat", "lon"]),
    ],
)
def test_cdo_and_nco_get_xarrays_means(exported, cube, tmp_path, command, dims):
    done = execute(*command.split(), exported, tmp_path / "mean.nc")
    assert "skipped" not in done.stderr + done.stdout
    found = xr.load_dataset(tmp_path / "mean.nc").squeeze()
    for name in ("aod", "mass_bc"):
        expected = cube[name].weighted(cube["cell_area"]).mean(dims)
        np.testing.assert_allclose(found[name].transpose(*expected.dims), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_gdal_finds_a_place_in_a_cube_and_in_its_exports(run, exported, cube, tmp_path):
    cell = cube["mass_bc"][1].stack(cell=["lat", "lon"]).dropna("cell")[3]
    export(run, tmp_path, convention="aerocom", variables=["loadbc"], period="2008")
    for source, band in (
        (f'ZARR:"{run}/l3-monthly.zarr":/mass_bc:1', "1"),
        (f"NETCDF:{exported}:mass_bc", "2"),
        (f"NETCDF:{tmp_path / AEROCOM.format('loadbc', 2008)}:loadbc", "1"),
    ):
        place = str(cell.lon.item()), str(cell.lat.item())
        found = execute("gdallocationinfo", "-valonly", "-b", band, "-wgs84", source, *place, **GDAL)
        assert float(found.stdout) == pytest.approx(cell.item())
        execute("gdalwarp", "-overwrite", "-t_srs", "EPSG:3857", source, tmp_path / "map.tif", **GDAL)
        corners = json.loads(execute("gdalinfo", "-json", tmp_path / "map.tif", **GDAL).stdout)
        west = corners["cornerCoordinates"]["upperLeft"][0]
        assert west == pytest.approx(6_378_137 * np.radians(cube.attrs["geospatial_lon_min"]), rel=1e-3)


@pytest.mark.slow
def test_nco_averages_an_export_of_pixels(run, tmp_path):
    export(run, tmp_path / "pixels.nc")
    execute("ncra", tmp_path / "pixels.nc", tmp_path / "mean.nc")
    expected = xr.open_zarr(run / "l2.zarr")["aod"].mean("pixel")
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "mean.nc")["aod"].squeeze(), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_pyaerocom_gets_xarrays_means(with_depths, tmp_path):
    export(with_depths, tmp_path / "files", convention="aerocom")
    arguments = ("-c", READ_WITH_PYAEROCOM, tmp_path / "files")
    home = {"HOME": str(tmp_path), "PYAEROCOM_LOG_FILE": str(tmp_path / "log"), "PYTHONPATH": ""}
    done = execute("python", *arguments, folder="pyaerocom/bin", **home)
    found, cube = json.loads(done.stdout.splitlines()[-1]), xr.open_zarr(with_depths)
    for name, ours in (("od550aer", "od550aer"), ("loadbc", "mass_bc")):
        units, means = found[name]
        expected = cube[ours].mean(["lat", "lon"]) * {"1": 1, "kg m-2": 1, "mg m-2": 1e6}[units]
        observed = {month: mean for month, mean in means.items() if mean}
        assert list(observed) == ["2007-12", "2008-01", "2008-03"]
        np.testing.assert_allclose(list(observed.values()), expected.dropna("time"), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_aerocoms_files_hold_whole_years(with_depths, cube, tmp_path, aerocomp):
    options = ["--convention=aerocom", "--variable=mass_bc", "--variable=ang4487aer", "--period=2008"]
    assert aerocomp("export", with_depths, tmp_path, *options).exit_code == 0
    assert sorted(os.listdir(tmp_path)) == [AEROCOM.format(name, 2008) for name in ("ang4487aer", "loadbc")]
    load = xr.load_dataset(tmp_path / AEROCOM.format("loadbc", 2008))["loadbc"]
    assert load["time.month"].values.tolist() == list(range(1, 13)) and load.attrs["units"] == "kg m-2"
    np.testing.assert_array_equal(load[:3], cube["mass_bc"][1:])
    assert load.count() == cube["mass_bc"][1:].count()
    exponent = xr.load_dataset(tmp_path / AEROCOM.format("ang4487aer", 2008))["ang4487aer"]
    assert exponent.mean() == pytest.approx(np.log(2) / np.log(870 / 440))


def test_aerocom_gets_sea_salt(tmp_path):
    pixels = made_up.pixels([50.5], [1.5], "2008-01-20", only={"mass_sea_salt", "od550ss"})
    made_up.store(tmp_path, pixels[0] | {"quality": np.zeros(1)}, pixels[1])
    made_up.reduce(tmp_path, "reduce.resolution=1")
    export(tmp_path, tmp_path / "files", convention="aerocom")
    for name, ours, units in (("loadss", "mass_sea_salt", "kg m-2"), ("od550ss", "od550ss", "1")):
        found = xr.load_dataset(tmp_path / "files" / AEROCOM.format(name, 2008))[name]
        assert found.units == units and found.mean() == pytest.approx(pixels[0][ours].item(), rel=1e-3)


def test_what_aerocom_cannot_have_is_explained(run, tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        export(run, tmp_path, convention="aerocom")
    assert "od550aer" in caplog.text and "aerocomp run --input" in caplog.text
    assert "loadss" not in caplog.text
    for store, target, options, message in (
        (run, tmp_path / "one.nc", {}, "name a folder"),
        (run / "l3-seasonal.zarr", tmp_path, {}, "days, months or years"),
        (run / "l2.zarr", tmp_path, {}, "days, months or years"),
        (run, tmp_path, {"variables": ["od550dust"]}, "aerocomp run --input"),
        (run, tmp_path, {"variables": ["loadbx"]}, "loadbc"),
        (run, tmp_path, {"period": "2001"}, "holds nothing"),
    ):
        with pytest.raises(InputError, match=message):
            export(store, target, convention="aerocom", **options)
