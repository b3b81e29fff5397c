"""A run's requests to a real S3 server follow its data, and the dry run foretells them."""

from collections import Counter

import pytest
import s3fs

from aerocomp_cloud import ingest, plan, run, simulate
from aerocomp_cloud.pipeline.retrieve import executor
from aerocomp_cloud.simulation.writers.granules import write_granules
from aerocomp_cloud.store.objects.folder import Folder
from benchmarks.dense_year import requests_of
from tests.cloud.servers import S3
from tests.cloud.test_cube_requests import requests
from tests.pipeline.toy import patch

pytestmark = pytest.mark.cloud


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    server = S3(tmp_path)
    for name, value in server.env.items():
        if name.startswith("AWS_"):
            monkeypatch.setenv(name, value)
    monkeypatch.setattr("aerocomp_cloud.pipeline.runtime.cluster.WORTH_A_CLUSTER_SECONDS", float("inf"))
    server.start()
    try:
        s3fs.S3FileSystem.clear_instance_cache()
        s3fs.S3FileSystem(**server.options).mkdir("bucket")
        yield "s3://bucket"
    finally:
        s3fs.S3FileSystem.clear_instance_cache()
        server.kill()


def test_requests_follow_the_data_and_not_the_grid(bucket):
    places = {"here": "[13,2]", "beside": "[13,9]", "far": "[-40,170]"}
    for number, (name, centre) in enumerate(places.items()):
        scene = ["size=[4,4]", "overpasses=2", f"centre={centre}", f"start=2008-02-1{number}", "surface=land"]
        simulate(output=f"{bucket}/{name}", overrides=[f"simulate.{one}" for one in scene])

    def counted(other):
        inputs = [f"{bucket}/{name}/granules" for name in ("here", other)]
        arguments = {
            "inputs": inputs,
            "output": f"{bucket}/run-{other}",
            "overrides": ["reduce.yearly=false"],
        }
        with requests() as sent:
            assert run(**arguments)["state"] == "done"
        return len(sent), sum(plan(**arguments)["requests"].values())

    (near, planned), (far, _), (again, _) = counted("beside"), counted("far"), counted("far")
    print(f"requests: {near} (planned {planned}); half a globe apart {far}; repeated {again}")
    assert far < 2 * near
    assert near / 2 < planned < 2 * near
    assert again < near / 10


def test_the_server_refuses_to_create_an_object_twice(bucket):
    folder = Folder(bucket)
    assert [folder.create("key", content) for content in (b"first", b"second")] == [True, False]
    assert folder.read("key") == b"first"


def test_a_repeated_ingest_fetches_no_granule_that_it_has(bucket, tmp_path):
    for day, kind in enumerate(["parasol-cnes", "parasol-hdf5"]):
        write_granules(patch(days=[day]), f"{bucket}/in", kind)
    for is_first in (True, False):
        with requests() as sent:
            assert ingest(inputs=f"{bucket}/in", output=tmp_path / "out")["ingest"]["granules"] == 2
        assert any(one.startswith("GET") and "/in/" in one for one in sent) == is_first


def test_a_task_sends_the_requests_that_the_scaling_limit_is_worked_out_from(bucket, monkeypatch):
    solve_batch, tasks = executor.solve_batch, []

    def counted(job, batch):
        with requests() as sent:
            outcomes = solve_batch(job, batch)
        kinds = (
            "writes"
            if one.startswith(("PUT", "DELETE"))
            else "l1_reads"
            if "/l1.zarr/" in one
            else "staging_reads"
            for one in sent
        )
        tasks.append((Counter(kinds), Counter(requests_of(batch))))
        return outcomes

    scene = ["size=[6,6]", "overpasses=2", "surface=land"]
    simulate(output=f"{bucket}/scene", overrides=[f"simulate.{one}" for one in scene])
    monkeypatch.setattr(executor, "solve_batch", counted)
    run(inputs=f"{bucket}/scene/granules", output=f"{bucket}/run", overrides=["tiling.size=4"])
    sent, expected = zip(*tasks[1:], strict=True)  # The first also opens the arrays.
    assert any(one["staging_reads"] for one in sent)
    assert sent == expected
