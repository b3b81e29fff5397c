import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from aerocomp_cloud import InputError, ground_absorption, ground_compare, ground_partition, read_aeronet
from aerocomp_cloud.cli.main import main
from aerocomp_cloud.common.variables import Variable
from aerocomp_cloud.store.tables.l2 import write_l2

SITE = "=$\\bad{$<b>"


def run(*arguments):
    result = CliRunner().invoke(main, ["ground", *map(str, arguments)], catch_exceptions=False)
    return result.exit_code, result.output


@pytest.fixture(scope="module")
def site(shared, tmp_path_factory):
    """Taihu's first records, under a name that is a formula to spreadsheets and to Matplotlib."""
    lines = (shared / "data/aeronet/19930101_20190209_Taihu.all").read_text().splitlines()[:60]
    path = tmp_path_factory.mktemp("site") / "site.all"
    path.write_text("\n".join(lines).replace("Taihu", SITE))
    return path


@pytest.mark.parametrize("large", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_file_gives_a_result_or_names_what_it_lacks(shared, tmp_path, large):
    methods = {"partition": (".siz", ".rin"), "absorption": (".lid",), "sky": (".alm",)}
    solved = set()
    for path in sorted((shared / "data/aeronet").iterdir()):
        if (path.stat().st_size > 150_000) != large:
            continue
        for method, products in methods.items():
            more = ["--rh", 0.6] if method == "partition" else []
            status, output = run(method, path, *more, "--output", tmp_path / "out.csv")
            if status == 0:
                solved.add((method, path.suffix))
                assert "-999" not in (tmp_path / "out.csv").read_text()
            else:
                assert status == 2
                assert path.stem in output
                assert any(word in output for word in (*products, "column Date(dd:mm:yyyy)"))
    assert solved == {
        ("partition", ".all" if large else ".dubovik"),
        ("absorption", ".all" if large else ".lid"),
    }


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".zarr"])
def test_from_files_to_the_side_by_side(site, tmp_path, suffix):
    outputs = [tmp_path / f"{name}{suffix}" for name in ("partition", "absorption")]

    def extras(name):
        return ["--plot", tmp_path / f"{name}.png"] if suffix == ".csv" else []

    summary = ["--summary", tmp_path / f"summary{suffix}"]
    assert run("partition", site, "--rh", "0,6", "--output", outputs[0], *summary, *extras("p"))[0] == 0
    assert run("absorption", site, "--output", outputs[1], *summary, *extras("a"))[0] == 0
    assert run("compare", *outputs, "--output", tmp_path / "both.csv", *extras("c"))[0] == 0
    table = pd.read_csv(tmp_path / "both.csv")
    direct = ground_compare([ground_partition(site, 0.6), ground_absorption(site)])
    np.testing.assert_allclose(table.filter(like="mass_"), direct.filter(like="mass_"))
    assert set(table["site"]) == {f"'{SITE}"}
    if suffix == ".csv":
        header = pd.read_csv(outputs[1]).columns
        assert header[0] == "time"
        assert {"dust_ratio_1020", "aod_dust_1020", "aaod_nondust_440", "aaod_bc_440"} <= set(header)
        assert len(list(tmp_path.glob("*.png"))) == 3


def test_side_by_side_with_the_sky_method_and_the_satellite(site, tmp_path):
    absorption = ground_absorption(read_aeronet(site).isel(record=[0]))
    place = f"{SITE},31.421,120.215"
    (tmp_path / "sky.csv").write_text(
        "time,site,lat,lon,quality,mass_bc,mass_cnai,mass_cai\n"
        f"2005-09-06T01:00Z,{place},0,1e-6,1e-4,1e-5\n2005-09-06T02:00Z,{place},0,3e-6,1e-4,1e-5\n"
        f"2005-09-07T01:00Z,{place},0,6e-6,2e-4,2e-5\n2005-09-08T01:00Z,{place},1,9e-6,9e-4,9e-5\n"
    )
    masses = {
        "mass_bc": [2e-6, 9e-6, 9e-6],
        "mass_cnai": [1e-4] * 3,
        "mass_cai": [2e-5] * 3,
        "quality": [0, 0, 2],
    }
    pixels = {
        "time": np.array(["2005-09-20T05:00"] * 3, "M8[s]"),
        "lat": [31.45, 31.6, 31.42],
        "lon": [120.2] * 3,
    }
    variables = {name: Variable(name, "1", name) for name in masses}
    write_l2(
        tmp_path / "l2.zarr", {name: np.array(row) for name, row in (pixels | masses).items()}, variables, {}
    )
    row = ground_compare([tmp_path / "sky.csv", absorption], satellite=tmp_path).iloc[0]
    assert row[["mass_bc_sky", "mass_dust_sky", "days_sky"]].tolist() == pytest.approx([4e-6, 1.65e-4, 2])
    assert row[["mass_bc_satellite", "mass_dust_satellite"]].tolist() == pytest.approx([2e-6, 1.2e-4])
    assert row["mass_bc_absorption"] == pytest.approx(absorption["aaod_bc"].values[0, 2] / 6300)
    with pytest.raises(InputError, match="several sites"):
        ground_compare([tmp_path / "sky.csv", absorption.assign_coords(site=("record", ["Other"]))])
    with pytest.raises(InputError, match="what ground sky, partition or absorption wrote"):
        ground_compare(site)


def test_the_satellites_dust_includes_its_fine_tail(site, tmp_path):
    masses = {"mass_bc": 2e-6, "mass_cnai": 1e-4, "mass_cai": 2e-5, "mass_dust": 1.3e-4}
    pixel = {"time": np.datetime64("2005-09-20T05:00", "s"), "lat": 31.45, "lon": 120.2} | masses
    variables = {name: Variable(name, "1", name) for name in masses}
    write_l2(tmp_path / "l2.zarr", {name: np.array([one]) for name, one in pixel.items()}, variables, {})
    table = ground_compare(ground_absorption(site), satellite=tmp_path)
    assert table["mass_dust_satellite"].dropna().tolist() == pytest.approx([1.3e-4])


def test_records_without_any_result_still_give_tables_and_plots(site, tmp_path):
    lines = site.read_text().splitlines()
    (tmp_path / "thin").write_text("\n".join(lines[:7] + [line for line in lines if line.count("-999") > 12]))
    plot = ["--plot", tmp_path / "p.png"]
    assert run("partition", tmp_path / "thin", "--rh", 0.5, "--output", tmp_path / "p.csv")[0] == 0
    status, output = run("compare", tmp_path / "p.csv", "--output", tmp_path / "c.nc", *plot)
    assert (status, "No usable values from partition" in output) == (0, True)


def test_a_bad_output_name_is_refused_before_any_work(tmp_path):
    status, output = run("absorption", "absent.all", "--output", tmp_path / "a.csv", "--plot", "a.doc")
    assert (status, "must end in .png" in output) == (2, True)
    status, output = run(
        "partition", "absent.all", "--rh", tmp_path / "a.csv", "--output", tmp_path / "a.csv"
    )
    assert (status, "named twice" in output) == (2, True)


def test_direct_sun_files_among_inversions_are_set_aside(shared, site, tmp_path):
    sun = shared / "data/aeronet/100101_100131_SEDE_BOKER.lev20"
    status, output = run("absorption", site, sun, "--output", tmp_path / "a.csv")
    assert (status, "Wrote 53 records" in output, "lev20: a direct-sun file" in output) == (0, True, True)
    assert run("absorption", site, sun, "--output", tmp_path / "a.csv", "--strict")[0] == 2


def test_a_simulated_file_is_labelled_so_and_credits_nobody(site, tmp_path):
    made = tmp_path / "made.all"
    made.write_text("Simulated data\n" + site.read_text())
    real, simulated = ground_absorption(site), ground_absorption(made)
    assert "acknowledgement" in real.attrs
    assert not real["flags"].str.contains("simulated").any()
    assert "acknowledgement" not in simulated.attrs
    assert simulated.attrs["simulated"] == "made.all"
    assert simulated["flags"].str.contains("simulated").all()
    assert set(ground_compare(simulated, include_flagged=True)["simulated"]) == {"absorption"}
