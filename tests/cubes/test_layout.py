"""What a cube lists, how it is cut, and what its readers see when it changes."""

import gzip
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from aerocomp_cloud import InputError, export, reduce, region_statistics, run, verify
from aerocomp_cloud.cubes.attrs import refuse_computed
from aerocomp_cloud.cubes.layout import lay_out
from aerocomp_cloud.geo.cells import Window
from aerocomp_cloud.store.tables.l3 import open_cube, open_point
from tests.cubes import made_up

ONLY = ["mass_bc"]
ALONE = ("reduce.yearly=false", "reduce.coarse_resolution=null")


@pytest.fixture(scope="module")
def eight(tmp_path_factory):
    """Eight pixels with every variable."""
    folder, times = tmp_path_factory.mktemp("run"), np.array(["2008-02-01", "2008-02-03"] * 4, "M8[s]")
    made_up.store(folder, *made_up.pixels(13.52 + np.arange(8) // 4 / 18, np.full(8, 2.66), times))
    made_up.reduce(folder)
    return folder


def months(folder, first, last, lon=2.5, skip=()):
    """A run whose mass in each month is that month's number since 1970."""
    times = np.setdiff1d(np.arange(first, np.datetime64(last) + 1, dtype="M8[M]"), np.array(skip, "M8[M]"))
    columns, variables = made_up.pixels(np.full(len(times), 13.5), np.full(len(times), lon), times, only=ONLY)
    shutil.rmtree(folder / "l2.zarr", ignore_errors=True)
    made_up.store(folder, columns | {"mass_bc": times.astype(float)}, variables)
    made_up.reduce(folder, "reduce.resolution=1", *ALONE)
    return xr.open_zarr(folder / "l3-monthly.zarr", chunks=None)


def test_the_root_is_short_and_eight_pixels_make_few_files(eight):
    cube = xr.open_zarr(eight / "l3-monthly.zarr")
    assert len(cube.variables) <= 130
    assert {"mass_bc", "mass_bc_std", "mass_bc_error", "prior_share_bc", "od550aer_error"} <= set(cube)
    assert {
        name for one in cube.values() for name in one.attrs.get("ancillary_variables", "").split()
    } <= set(cube)
    assert sum(path.is_file() for path in eight.rglob("*")) <= 2500


def test_every_statistic_is_made_on_request_and_equals_the_details(eight, tmp_path):
    shutil.copytree(eight / "l2.zarr", tmp_path / "l2.zarr")
    made_up.reduce(tmp_path, "reduce.variables=all", *ALONE)
    whole, lean = xr.open_zarr(tmp_path / "l3-seasonal.zarr", chunks=None), open_cube(eight)
    gridded = xr.open_zarr(eight / "l2.zarr").attrs["gridded"].split()
    assert set(gridded) <= set(lean)
    for name in (name for name in gridded if not name.startswith("prior_share_")):
        assert all(
            f"{name}_{end}" in whole
            for end in ("std", "error", "systematic", "sampling_error", "uncertainty")
        )
    for name in "asymmetry", "aod_systematic", "mass_bc_systematic", "mean_residual", "mass_bc_error":
        assert lean[name].notnull().any()
        xr.testing.assert_equal(lean[name], whole[name])


def test_an_export_has_the_root_and_the_details_that_are_named(eight, tmp_path):
    export(eight / "l3-seasonal.zarr", tmp_path / "root.csv")
    export(eight / "l3-seasonal.zarr", tmp_path / "named.csv", variables=["mass_lt1", "asymmetry"])
    root, named = (set(pd.read_csv(tmp_path / f"{name}.csv")) for name in ("root", "named"))
    assert "mass_bc_error" in root and not {"mass_lt1", "crs"} & root
    assert {"mass_lt1", "asymmetry_443"} <= named


@pytest.mark.parametrize(
    ("name", "advice"),
    [("mass_sea_slat", "did you mean"), ("aod_sampling_error", "reduce.variables=aod_samp")],
)
def test_an_absent_variable_gets_a_short_message(eight, tmp_path, name, advice):
    for ask in region_statistics, lambda cube, **options: export(cube, tmp_path / "a.csv", **options):
        with pytest.raises(InputError, match=advice) as refusal:
            ask(eight / "l3-monthly.zarr", variables=[name])
        assert len(str(refusal.value)) < 300 + len(str(eight))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("variables=[mass_bcc]", "did you mean 'mass_bc'"),
        ("attributes.format_version=x", "their own format_"),
    ],
)
def test_a_wrong_name_is_refused_before_any_work(tmp_path, setting, message):
    (tmp_path / "granule").write_text("Never read.")
    with pytest.raises(InputError, match=message):
        run(inputs=tmp_path / "granule", output=tmp_path / "out", overrides=[f"reduce.{setting}"])


def test_an_attribute_is_either_kept_or_refused(eight, tmp_path):
    given = {}
    for name in xr.open_zarr(eight / "l3-monthly.zarr").attrs:
        try:
            refuse_computed({name: ""})
            given[name] = f"my {name}"
        except InputError:
            pass
    made_up.store(tmp_path, *made_up.pixels([13.2], [2.2], "2008-01-04", only=ONLY))
    made_up.reduce(tmp_path, *ALONE, recipe={"reduce": {"attributes": given}})
    assert "product_version" in given
    assert given.items() <= xr.open_zarr(tmp_path / "l3-monthly.zarr").attrs.items()


def test_a_chunk_is_gzip_of_plain_floats(eight):
    node = json.loads((eight / "l3-monthly.zarr/mass_bc/zarr.json").read_text())
    assert [codec["name"] for codec in node["codecs"]] == ["bytes", "gzip"]
    values = np.frombuffer(gzip.decompress((eight / "l3-monthly.zarr/mass_bc/c/0/0/0").read_bytes()), "<f4")
    np.testing.assert_array_equal(values, open_cube(eight, "monthly").mass_bc.values.ravel())


def test_empty_months_are_on_the_axis(tmp_path):
    cube = months(tmp_path, "2008-11", "2009-03", skip=["2008-12", "2009-01"])
    assert cube["time.month"].values.tolist() == [11, 12, 1, 2, 3]
    assert cube["count"].squeeze().values.tolist() == [1, 0, 0, 1, 1]
    assert (cube.time_bnds[1:, 0] == cube.time_bnds[:-1, 1].values).all()


@pytest.mark.parametrize(
    "versions",
    [
        [("2008-02", "2009-06"), ("2008-01", "2009-06"), ("2007-01", "2009-06"), ("2006-12", "2009-06")],
        [("2008-02", "2008-04"), ("2008-02", "2008-05"), ("2008-03", "2008-05")],
        [("2008-02", "2008-05"), ("2008-02", "2008-04"), ("2008-01", "2008-04")],
        [("2008-02", "2008-03"), ("2008-02", "2008-03", 7.5)],
    ],
    ids=["back-fills", "a month comes and the first goes", "the last goes and one comes", "another place"],
)
def test_an_open_reader_fails_when_positions_change_their_meaning(tmp_path, versions):
    *earlier, last = (months(tmp_path, *version) for version in versions)
    np.testing.assert_array_equal(last.mass_bc.squeeze(), last.time.values.astype("M8[M]").astype(int))
    for held in earlier:
        with pytest.raises(ValueError, match=r"reshape|larger than"):  # The words depend on zarr's release.
            held.mass_bc[0].load()
    assert verify(tmp_path)["sound"]


def test_an_open_reader_goes_on_when_months_are_added_or_filled_in(tmp_path):
    held = months(tmp_path, "2008-01", "2009-02", skip=["2008-05"])
    months(tmp_path, "2008-01", "2009-06")
    np.testing.assert_array_equal(held.mass_bc.squeeze(), held.time.values.astype("M8[M]").astype(int))


def test_years_of_months_are_cut_for_series_and_give_the_same_cells(tmp_path):
    days = np.arange("2005-03", "2014-03", dtype="M8[M]").astype("M8[D]")
    chunks = [lay_out("", period, Window.globe(0.1), days).chunk for period in ("monthly", "seasonal")]
    assert chunks == [(12, 90, 90), (1, 360, 720)]
    lon, time = (axis.ravel() for axis in np.meshgrid([0.5, 6, 11.5], days[[0, 13]]))
    made_up.store(tmp_path, *made_up.pixels(lon * 0 + 0.55, lon, time, only=ONLY))
    made_up.reduce(tmp_path)
    monthly, yearly = (open_cube(tmp_path, period) for period in ("monthly", "yearly"))
    assert (monthly.mass_bc.encoding["chunks"][2], yearly.mass_bc.encoding["chunks"][2]) == (60, 120)
    np.testing.assert_array_equal(monthly.mass_bc[[0, 13]], yearly.mass_bc)
    fine, coarse = (
        region_statistics(tmp_path, periods="monthly", coarse=one)["mean"] for one in (False, True)
    )
    np.testing.assert_allclose(coarse, fine, rtol=1e-6)
    export(tmp_path / "l3-monthly.zarr", tmp_path / "cells.csv")
    assert pd.read_csv(tmp_path / "cells.csv")["weight"].sum() == pytest.approx(6)


def test_a_points_series_is_read_without_the_manifest_and_names_damage(tmp_path):
    cube = months(tmp_path, "2008-01", "2010-03", skip=np.arange("2009-01", "2010-01", dtype="M8[M]"))
    store = tmp_path / "l3-monthly.zarr"
    (store / "mass_bc_std/c/0/0/0").unlink()
    (store / "mass_bc_error/c/0/0/0").write_bytes(b"harmed")
    for name in "mass_bc_std", "mass_bc_error":
        with pytest.raises(InputError, match="a chunk is damaged"):
            open_point(tmp_path, 13.1, 2.9)[name].load()
    for page in (store / "manifest").glob("page-*"):
        page.unlink()
    np.testing.assert_array_equal(open_point(tmp_path, 13.1, 2.9).mass_bc, cube.mass_bc.squeeze())
    with pytest.raises(InputError, match="outside the cube"):
        open_point(tmp_path, 15, 2.9)


def test_lost_details_are_made_again(eight, tmp_path):
    shutil.copytree(eight / "l2.zarr", tmp_path / "l2.zarr")
    reduce(output=tmp_path, overrides=ALONE)
    before = (lost := tmp_path / "l3-monthly.zarr/details/maps/c/0/0/0/0").read_bytes()
    lost.unlink()
    with pytest.raises(InputError, match="a chunk is damaged"):
        region_statistics(tmp_path, variables="mass_bc")
    assert not verify(tmp_path, repair=True)["sound"]
    reduce(output=tmp_path)
    assert lost.read_bytes() == before


def test_a_large_variable_is_exported_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr("aerocomp_cloud.pipeline.writers.netcdf.PIECE_BYTES", 0)
    monkeypatch.setattr("aerocomp_cloud.pipeline.writers.netcdf.CELLS_PER_PIECE", 2)
    times = np.array(["2008-01-04", "2008-06-01", "2009-02-01"], "M8[s]")
    made_up.store(tmp_path, *made_up.pixels([13.5, 14.5, 15.5], [2.5, 3.5, 2.5], times, only=["aod"]))
    made_up.reduce(tmp_path, "reduce.resolution=1", *ALONE)
    export(tmp_path / "l3-monthly.zarr", tmp_path / "cube.nc", variables=["aod"])
    expected = open_cube(tmp_path, "monthly")["aod"].transpose("time", ...)
    assert expected.count() == 18
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "cube.nc")["aod"], expected)
