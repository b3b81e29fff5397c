import bz2
import gzip
import lzma
import math
import pickle
import struct
import tarfile
import zipfile
from datetime import datetime

import fsspec
import h5py
import numpy as np
import pytest
import xarray as xr

import aerocomp_cloud
from aerocomp_cloud import InputError
from aerocomp_cloud.readers.satellite.granules import describe, list_files, read_all, read_granule
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.readers.satellite.model import Reading
from aerocomp_cloud.readers.satellite.settings import IngestSettings
from tests.readers.specimens import PRODUCT, RAW, STORED_I, cnes_pair, icare_file, pixel, view

both = pytest.mark.parametrize("make", [cnes_pair, icare_file])


@both
def test_every_field(make, tmp_path):
    block = read_all(make(tmp_path, [pixel(1376, 3287, altitude=-12, land=50), pixel()]), RAW)
    seen = block.observations
    assert (block.screened, block.warnings, seen.instrument) == ({}, [], PARASOL)
    np.testing.assert_allclose(seen.lat, [13.58333, 13.52778], atol=1e-5)
    np.testing.assert_allclose(seen.lon, [2.65799, 2.60000], atol=1e-5)
    assert (seen.altitude.tolist(), seen.land_fraction.tolist()) == ([-12, 252], [0.5, 1])
    assert seen.pressure[1] == pytest.approx(983.3, abs=0.1)
    # Sequence 62 is the middle view. The leader spaces sequences by 20 s, and HDF5 has the nominal 19.6 s.
    assert str(seen.time[0]) == ("2008-01-04T13:15:20" if make is cnes_pair else "2008-01-04T13:14:56")
    assert seen.overpass.tolist() == [1199451300] * 2

    wheel = {490: -6, 443: -4, 1020: -3, 565: -2, 670: 0, 865: 6}
    for band, wavelength in enumerate((443, 490, 565, 670, 865, 1020)):
        for k in range(5):
            counts, at = view(k), (1, band, k)
            vza, raa = counts["vza"] * 0.0015, math.radians(counts["raa"] * 0.006)
            a = vza * math.cos(raa) + wheel[wavelength] * counts["dvzc"] * 0.0016
            b = vza * math.sin(raa) + wheel[wavelength] * counts["dvzs"] * 0.0016
            expected = (counts["sza"] * 0.0015, math.hypot(a, b), math.degrees(math.atan2(b, a)) % 360)
            assert (seen.sza[at], seen.vza[at], seen.raa[at]) == pytest.approx(expected, abs=1e-4)
            assert seen.i[at] == pytest.approx((STORED_I[wavelength] + k) * 1e-4)
            place = {490: 0, 670: 1, 865: 2}.get(wavelength)
            stokes = [np.nan] * 2 if place is None else [counts[name][place] * 1e-4 for name in "qu"]
            assert [seen.q[at], seen.u[at]] == pytest.approx(stokes, nan_ok=True)
    assert all(np.isnan(getattr(seen, name)[:, :, 5:]).all() for name in ("sza", "vza", "raa", "i", "q", "u"))


@both
def test_dummy_saturated_and_unused_values(make, tmp_path):
    views = [
        view(0, i=STORED_I | {443: -32767, 865: 32767}),
        view(1, q=[32767, 10, 10]),
        view(2, dvzc=-127, dvzs=-127),
        view(3, quality=0xFFF0 | 5),
        view(4),
        view(5),
        view(6),
    ]
    path = make(tmp_path, [pixel(views=views, count=6)])
    seen = read_all(path, RAW).observations
    assert np.isnan(seen.i[0, :, 0]).tolist() == [True, False, False, False, True, False]
    assert np.isnan([seen.q[0, 4, 0], seen.q[0, 1, 1], seen.u[0, 1, 1]]).all() and seen.i[0, 1, 1] > 0
    np.testing.assert_allclose(seen.vza[0, :, 2], 24.0, atol=1e-4)
    assert np.isfinite(seen.i[0, 2]).sum() == 6
    steady = read_all(path, IngestSettings(screening={"max_attitude_class": 4})).observations
    assert np.flatnonzero(np.isfinite(steady.i[0, 2])).tolist() == [0, 1, 2, 4, 5]


@both
def test_screening_reasons_add_up(make, tmp_path):
    white = dict.fromkeys(STORED_I, 6000)
    pixels = [
        pixel(column=3280, cloud=100),
        pixel(column=3281),
        pixel(column=3282),
        pixel(column=3284, cloud=50),
        pixel(column=3286, views=[view(k, sza=54000) for k in range(5)]),
        pixel(column=3288, views=[view(0), view(1)]),
        pixel(column=3290, views=[view(k, i=white) for k in range(5)]),
        pixel(column=3292, land=7),
    ]
    path = make(tmp_path, pixels)
    block = read_all(path)
    reasons = (
        "cloud",
        "near_cloud",
        "cloud_undetermined",
        "low_sun",
        "too_few_views",
        "snow_or_ice",
        "invalid",
    )
    assert block.screened == dict.fromkeys(reasons, 1) and len(block.observations) == 1
    assert any("land or cloud flag" in warning for warning in block.warnings)
    loose = {
        "cloud_mask": "lenient",
        "cloud_buffer": 0,
        "snow_test": False,
        "max_solar_zenith": 85,
        "min_views": 2,
    }
    assert read_all(path, IngestSettings(screening=loose)).screened == {"cloud": 1, "invalid": 1}


@both
def test_date_line(make, tmp_path):
    """Line 1377 runs from column 91 to 6390, whose ends touch."""
    path = make(
        tmp_path, [pixel(column=91, cloud=100), pixel(column=93), pixel(column=6389), pixel(column=6390)]
    )
    block = read_all(path)
    assert block.screened == {"cloud": 1, "near_cloud": 1}
    np.testing.assert_allclose(block.observations.lon, [-179.857, 179.914], atol=1e-3)
    blocks = read_granule(describe(path), Reading(IngestSettings(), bbox=(179.9, 0, -179.9, 20)))
    assert np.concatenate([block.lon for block in blocks]).round(2).tolist() == [179.91]


def test_midnight_and_period(tmp_path):
    late = [view(k, sequence=100 + k) for k in range(5)]
    path = cnes_pair(tmp_path, [pixel(), pixel(1378, views=late)], start=datetime(2008, 12, 31, 23, 30))
    seen = read_all(path).observations
    assert seen.time.astype(str).tolist() == ["2008-12-31T23:50:20", "2009-01-01T00:03:40"]
    assert seen.overpass[0] == seen.overpass[1]
    for year, kept in (("2009", 1), ("2010", 0)):
        reading = Reading(IngestSettings(), period=(np.datetime64(year, "s"), None))
        assert sum(map(len, read_granule(describe(path), reading))) == kept
        assert reading.screened["outside_period"] == 2 - kept


def test_cloud_buffer_reaches_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("aerocomp_cloud.readers.satellite.formats.cnes.BLOCK_PIXELS", 5)
    cells = [(line, column) for line in range(1375, 1380) for column in range(3284, 3289)]
    path = cnes_pair(tmp_path, [pixel(*cell, cloud=100 * (cell == (1377, 3286))) for cell in cells])
    assert read_all(path).screened == {"cloud": 1, "near_cloud": 8}


def test_redundant_fields_are_checked(tmp_path):
    path = cnes_pair(tmp_path, [pixel(), pixel()], start=datetime(2008, 1, 4, 9), slope=b"+2.00000E-04")
    block = read_all(path)
    assert block.screened == {"duplicate": 1}
    for phrase in ("solar zenith", "solar azimuth", "scaled by the leader's 0.0002"):
        assert any(phrase in warning for warning in block.warnings)
    path = icare_file(tmp_path, [pixel()])
    with h5py.File(path, "a") as file:
        file["Geolocation_Fields/Latitude"][1376, 3285] += 1 / 18
    assert "1.0 cells from the grid" in read_all(path).warnings[0]


def test_pair_is_found_however_it_is_packed(tmp_path):
    data = cnes_pair(tmp_path, [pixel()])
    leader = data.with_name(f"{PRODUCT}L")
    plain = describe(data)
    assert describe(leader) == plain == pickle.loads(pickle.dumps(plain))
    assert plain.details["software_version"] == "04.02" and plain.details["elevation_model"] == "GTOPO"
    suffix = "_n03_00_N00_00_w058_00_W055_00"
    layouts = {
        "mixed": {
            f"{data.name}.gz": gzip.compress(data.read_bytes()),
            f"{leader.name}.bz2": bz2.compress(leader.read_bytes()),
        },
        "extract": {
            data.name + suffix: lzma.compress(data.read_bytes()),
            leader.name + suffix: leader.read_bytes(),
        },
        "renamed": {"one.bin": data.read_bytes(), "two.bin": leader.read_bytes()},
    }
    memory = fsspec.filesystem("memory")
    for folder, contents in layouts.items():
        memory.pipe({f"/{tmp_path.name}/{folder}/{name}": content for name, content in contents.items()})
    with (
        zipfile.ZipFile(tmp_path / "pair.zip", "w") as zipped,
        tarfile.open(tmp_path / "pair.tgz", "w:gz") as tar,
    ):
        for path in (data, leader):
            zipped.write(path, f"orbit/{path.name}")
            tar.add(path, path.name)
    for source in (f"memory://{tmp_path.name}", tmp_path / "pair.zip", tmp_path / "pair.tgz"):
        urls = list_files(source)
        assert len(urls) in (2, 6)
        for url in urls:
            assert describe(url).identity == plain.identity and len(read_all(url).observations) == 1


@pytest.mark.parametrize(
    ("suffix", "change", "cause"),
    [
        ("D", lambda content: content[:-1], "truncated: 1 records take 918 bytes, and it has 917"),
        ("D", lambda content: gzip.compress(content[:-1]), "truncated: 1 records"),
        ("D", lambda content: gzip.compress(content)[:-9], "truncated or corrupt compressed"),
        ("D", lambda content: content + b"x", "corrupt: 1 records"),
        ("D", lambda content: content[:52] + b"\xff" * 4 + content[56:], "more than the globe has"),
        ("D", lambda content: content[:56] + struct.pack(">I", 648) + content[60:], "records of 648 bytes"),
        ("D", lambda content: content[:188] + struct.pack(">H", 90) + content[190:], "off the grid"),
        ("D", lambda content: content[:227] + b"\x11" + content[228:], "claims 17 views"),
        ("L", lambda content: content[:5000], "truncated: a leader"),
        ("L", lambda content: content[:644] + b"13" + content[646:], "start time reads"),
        (
            "L",
            lambda content: content[:50000].ljust(len(content)),
            "mismatched pair: its leader has no sequence 62",
        ),
        ("L", None, f"has no leader file beside it .{PRODUCT}L"),
    ],
)
def test_bad_pairs(tmp_path, suffix, change, cause):
    data = cnes_pair(tmp_path, [pixel()])
    path = data.with_name(PRODUCT + suffix)
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(InputError, match=cause):
        read_all(data)


def test_leader_of_another_product(tmp_path):
    data = cnes_pair(tmp_path, [pixel()])
    for suffix, name in (("D", b"P3L1TBG1071123MD"), ("L", b"P3L1TBG1071124ML")):
        content = (path := data.with_name(PRODUCT + suffix)).read_bytes()
        path.write_bytes(content[:36] + name + content[52:])
    with pytest.raises(InputError, match="mismatched pair"):
        describe(data)


def test_bad_hdf5(tmp_path):
    path = icare_file(tmp_path, [pixel()])
    (tmp_path / "renamed.h5").write_bytes(path.read_bytes())
    with pytest.raises(InputError, match="restore the original name"):
        describe(tmp_path / "renamed.h5")
    (packed := path.with_suffix(".h5.gz")).write_bytes(gzip.compress(path.read_bytes()))
    assert describe(packed).identity == describe(path).identity
    with h5py.File(path, "a") as file:
        del file["Data_Directional_Fields/thetav"]
    with pytest.raises(InputError, match="lacks Data_Directional_Fields/thetav"):
        describe(path)
    with h5py.File(path, "a") as file:
        file.create_dataset("Data_Directional_Fields/thetav", (10**9, 10**9, 16), "u2", chunks=(8, 8, 16))
    with pytest.raises(InputError, match=r"has shape \(1000000000"):
        describe(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        describe(path)


def test_hdf5_fields_that_the_sources_are_unsure_of_may_be_absent(tmp_path):
    path = icare_file(tmp_path, [pixel(land=255, altitude=32767)])
    with h5py.File(path, "a") as file:
        del file["Data_Directional_Fields/delta_thetav.cosphi"], file["Data_Fields/phis"]
        for name in ("Data_Fields/Nviews", "Geolocation_Fields/land_sea_flag", "Data_Directional_Fields/phi"):
            file[name].attrs.clear()
    block = read_all(path)
    seen = block.observations
    assert (seen.land_fraction[0], seen.altitude[0]) == (1, pytest.approx(250, abs=30))
    assert seen.raa[0, 3, 0] == pytest.approx(60) and "DVzC or DVzS is missing" in block.warnings[0]


def test_one_orbit_in_both_archive_forms_is_ingested_once(tmp_path):
    inputs = [make(tmp_path, [pixel()]) for make in (cnes_pair, icare_file)]
    report = aerocomp_cloud.ingest(inputs=inputs, output=tmp_path / "out")
    assert xr.open_zarr(tmp_path / "out/l1.zarr").sizes["pixel"] == 1
    assert "repeats" in report["ingest"]["skipped"][0]["reason"]


def test_a_blank_variable_and_an_unusual_scale_are_reported(tmp_path):
    path = icare_file(tmp_path, [pixel(views=[view(k, q=[-32767, 5, 5]) for k in range(5)])])
    with h5py.File(path, "a") as file:
        file["Data_Directional_Fields/I565NP"].attrs["scale_factor"] = 5e-5
    block = read_all(path, RAW)
    assert block.observations.i[0, 2, 0] == pytest.approx(1565 * 5e-5)
    assert block.warnings == [
        "I565NP was scaled by the file's 5e-05, not the usual 0.0001",
        "no values of Q and U at 490 nm were found",
    ]


def test_the_leaders_scale_is_applied(tmp_path):
    usual, stated = (
        read_all(cnes_pair(tmp_path, [pixel()], slope=slope), RAW).observations.i[0]
        for slope in (b"+1.00000E-04", b"+1.20000D-04")
    )
    usual[0, 0] *= 1.2  # The specimen states the slope of the first view's first channel.
    np.testing.assert_allclose(stated, usual, rtol=1e-6)
