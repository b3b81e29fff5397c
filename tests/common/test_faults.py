"""Errors in the shapes that s3fs, gcsfs and adlfs give them, and the faults of the machine itself."""

import errno
import fcntl
import gc
import os
import signal
import time
import weakref

import fsspec
import numpy as np
import pytest
import xarray as xr
from botocore.exceptions import ClientError
from s3fs.errors import translate_boto_error

from aerocomp_cloud import InputError, RunError, ingest
from aerocomp_cloud.common import faults, files, kernel_cache
from aerocomp_cloud.common.jit import kernel
from aerocomp_cloud.pipeline.runtime import locks
from aerocomp_cloud.store.objects.folder import Folder, patiently
from aerocomp_cloud.store.opening import zarr_store
from aerocomp_cloud.store.output import replacing, write
from tests.pipeline.toy import granules, patch


def amazon(code, status):
    response = {"Error": {"Code": code, "Message": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return translate_boto_error(ClientError(response, "GetObject"))


def azure(name, status):
    return type(name, (Exception,), {"status_code": status, "response": object()})()


def google(status):
    return type("HttpError", (Exception,), {"code": status})()


def disguised(cause):
    (error := FileNotFoundError()).__cause__ = cause
    return error


@pytest.mark.parametrize(
    ("kind", "errors"),
    [
        ("passing", [amazon("SlowDown", 503), amazon("InternalError", 500), google(429), google(503)]),
        ("passing", [azure("HttpResponseError", 503), disguised(azure("HttpResponseError", 503))]),
        ("denied", [amazon("AccessDenied", 403), OSError("Forbidden: b/key\nno access"), google(401)]),
        ("denied", [azure("HttpResponseError", 403), disguised(azure("ClientAuthenticationError", 401))]),
        ("absent", [amazon("NoSuchKey", 404), FileNotFoundError("key"), azure("ResourceNotFoundError", 404)]),
    ],
)
def test_errors_are_sorted_as_the_clients_raise_them(kind, errors):
    for error in errors:
        assert [one for one in ("passing", "denied", "absent") if getattr(faults, f"is_{one}")(error)] == [
            kind
        ]


def test_an_outage_is_waited_out_and_a_denial_is_never_an_absence():
    def answer():
        raise errors.pop()

    errors = [disguised(azure("HttpResponseError", 403)), azure("HttpResponseError", 503)]
    with pytest.raises(PermissionError):
        patiently(answer)


def test_a_task_that_looks_for_an_absent_object_leaves_no_arrays_to_the_collector(tmp_path):
    def task():
        rows = np.zeros(9)
        assert Folder(tmp_path).read("marker") is None
        return rows

    gc.disable()
    try:
        result = weakref.ref(patiently(task))
        assert result() is None
    finally:
        gc.enable()


def test_brackets_are_no_pattern_and_markers_no_inputs(tmp_path):
    bucket = Folder(f"memory://{tmp_path.name}")
    for name in ("run1/a", "run[1]/a", "run1/folder_$folder$"):
        bucket.write(name, b"x")
    bucket.remove("run[1]")
    assert [url.rpartition("/")[2] for url in files.expand(bucket.url)] == ["a"]
    assert bucket.read("run1/a") == b"x"
    fsspec.filesystem("memory").rm(tmp_path.name, recursive=True)


def test_a_full_disk_is_not_blamed_on_a_granule(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("aerocomp_cloud.readers.satellite.intake.read_granule", full)
    with pytest.raises(RunError, match="no fault of the files"):
        ingest(inputs=granules(patch(edge=2, days=[0]), tmp_path / "in"), output=tmp_path / "out")


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), RuntimeError("NetCDF: HDF error")])
def test_a_file_that_cannot_be_written_is_named(tmp_path, error):
    with pytest.raises(RunError, match=r"cube\.nc: cannot be written"), replacing(tmp_path / "cube.nc"):
        raise error
    assert not list(tmp_path.iterdir())


def test_sigterm_leaves_no_draft(tmp_path, aerocomp, monkeypatch):
    def slow(store, file, **_):
        with replacing(file):
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("aerocomp_cloud.pipeline.export.export", slow)
    assert aerocomp("export", "run", tmp_path / "a.csv").exit_code == 143
    assert not list(tmp_path.iterdir())


def test_sigterm_within_a_finaliser_still_ends_the_command(tmp_path, aerocomp, monkeypatch):
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def slow(*_, **__):
        Finalised()
        for _ in range(1000):
            time.sleep(0.01)

    monkeypatch.setattr("aerocomp_cloud.pipeline.export.export", slow)
    assert aerocomp("export", "run", tmp_path / "a.csv").exit_code == 143


def test_other_results_are_checked_and_keep_a_users_file(tmp_path):
    for value in (1.0, 2.0):
        write(xr.Dataset({"v": ("x", [value])}), tmp_path / "a.zarr")
        (tmp_path / f"a.zarr/notes-{value:g}").touch()
    assert (xr.open_zarr(tmp_path / "a.zarr")["v"].values[0], (tmp_path / "a.zarr/notes-1").exists()) == (
        2,
        True,
    )
    (tmp_path / "a.zarr/v/c/0").unlink()
    with pytest.raises(InputError, match="a chunk is damaged"):
        xr.open_zarr(zarr_store(Folder(tmp_path / "a.zarr")), chunks=None).load()


def doubled(number):
    return 2 * number


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr("aerocomp_cloud.common.jit.cache_folder", lambda: tmp_path)
    return tmp_path


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("harm", [lambda old: b"", lambda old: old[:200] + bytes([old[200] ^ 1]) + old[201:]])
def test_a_damaged_kernel_cache_is_rebuilt(cache, suffix, harm):
    kernel(doubled)(1)
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(harm(path.read_bytes()))
    for hits in (0, 1):
        again = kernel(doubled)
        assert (again(2), sum(again.stats.cache_hits.values())) == (4, hits)


def test_only_a_process_that_compiles_says_so(cache, caplog):
    caplog.set_level("INFO")
    for is_first in (True, False):
        kernel_cache._say_compiling.cache_clear()
        caplog.clear()
        assert kernel(doubled)(2) == 4
        assert ("Compiling kernels" in caplog.text) == is_first


def test_a_full_kernel_cache_is_bypassed(cache, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(kernel_cache._CheckedFiles, "_open_for_write", full)
    assert kernel(doubled)(2) == 4
    assert "cannot be kept" in caplog.text


def test_no_run_waits_for_ever_on_a_paused_one(cache, monkeypatch, caplog):
    monkeypatch.setattr(locks, "SECONDS_TO_COMPILE", 0.3)
    monkeypatch.setattr(locks, "_SECONDS_IN_SILENCE", 0)
    fcntl.flock(paused := os.open(cache, os.O_RDONLY), fcntl.LOCK_EX)
    with locks.compiling():
        assert "another process that is compiling" in caplog.text
    os.close(paused)
