"""The real retrieval on hosts that share only a network, while workers are cut off, return, come and go.

``AEROCOMP_TEST_HOSTS=large`` takes more pixels and more spot nodes, and adds a worker that must compile.
"""

import hashlib
import json
import os
import re
import shutil
from types import SimpleNamespace

import botocore.config
import botocore.session
import pytest

from aerocomp_cloud import simulate
from aerocomp_cloud.common.jit import cache_folder
from tests.cloud.network import network
from tests.cloud.servers import ROOT, S3, eventually, fetch

pytestmark = pytest.mark.cloud

LARGE = os.environ.get("AEROCOMP_TEST_HOSTS") == "large"
EDGE, OVERPASSES, TILE, SPOT_NODES = (40, 3, 16, 2) if LARGE else (24, 2, 12, 1)
RUN = [
    *("aerocomp", "run", "--input=s3://granules/2008", f"--set=tiling.size={TILE}"),
    *("--set=reduce.yearly=false", "--set=reduce.coarse_resolution=null"),
]
OUTPUT = "s3://cubes/run"
DELAYS = {"driver": 0.002, "worker": 0.01}
"""Seconds, each way."""
PATIENCE = 1800
# Or six idle processes of Dask's take much of a core.
QUIET = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
}

# Where a worker is held: patterns for a task's key and the URL that it is about to write.
A_TILE, L2 = "retrieve-", r"\S+ \S+/l2\.zarr/"


class Worker:
    """A host with one Dask worker, which `hold_workers` reports on."""

    def __init__(self, site, name, hold, warm):
        self.host = site.host(name, DELAYS["worker"], warm)
        self.hold(hold)
        self.process = self.host.start(
            *("dask", "worker", site.address, f"--name={name}", f"--host={self.host.address}"),
            *(
                "--nthreads=1",
                "--no-nanny",
                "--no-dashboard",
                f"--preload={ROOT}/tests/cloud/hold_workers.py",
            ),
            # The worst case: it never notices that it is cut off, and so does not stop by itself.
            DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP="1h",
            **site.env,
        )

    def hold(self, pattern):
        (self.host.disk / "next").write_text(pattern or "(?!)")
        (self.host.disk / "next").replace(self.host.disk / "hold")

    def tasks(self, event):
        return re.findall(rf"^@{event} (\S+) ", self.process.said(), re.MULTILINE)

    def tiles(self):
        """The tasks of the retrieval that it has ended."""
        return [key for key in self.tasks("ended") if key.startswith(A_TILE)]

    def held_task(self):
        gone_on = self.tasks("writes")
        return next((key for key in self.tasks("held") if key not in gone_on), None)


class Site:
    """The hosts of a run, and what can befall them."""

    def __init__(self, net):
        self.net, self.workers, self.driver, self.lost = net, [], None, {}
        storage, scheduler = net.add("storage"), net.add("scheduler")
        self.s3 = S3(net.folder, f"{storage.address}:9000")
        storage.start(*self.s3.command, **self.s3.settings)
        self.env = self.s3.env | {
            "AEROCOMP_CACHE_DIR": str(net.folder / "kernels"),
            "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
            "OPENBLAS_NUM_THREADS": "1",
            **QUIET,
        }
        self.address = f"tcp://{scheduler.address}:8786"
        self.scheduler = scheduler.start(
            *("dask", "scheduler", f"--host={self.address}", "--no-dashboard"),
            # The least that Dask allows. Unlike a limit on heartbeats, it spares workers that are only busy.
            DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP="11s",
            DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="10",  # As in the chart.
            **QUIET,
        )
        eventually(lambda: net.call(fetch, self.s3.health) is not None, "S3")
        # Unlike s3fs, it opens its sockets in the thread that calls it.
        self.client = botocore.session.Session().create_client(
            "s3",
            region_name="us-east-1",
            endpoint_url=self.s3.options["endpoint_url"],
            aws_access_key_id=self.s3.options["key"],
            aws_secret_access_key=self.s3.secret,
            config=botocore.config.Config(proxies={}),
        )
        for bucket in ("granules", "cubes"):
            net.call(self.client.create_bucket, Bucket=bucket)

    def host(self, name, delay, warm=True):
        """With its own copy of the compiled kernels, as from the image."""
        host = self.net.add(name, delay)
        if warm:
            shutil.copytree(cache_folder(), host.disk / "kernels", ignore=shutil.ignore_patterns("*tmp*"))
        return host

    def join(self, name, hold=None, warm=True):
        self.workers.append(Worker(self, name, hold, warm))
        return self.workers[-1]

    def drive(self, *command):
        words = [*command, f"--output={OUTPUT}", f"--scheduler={self.address}"]
        self.driver = self.net.hosts["driver"].start(*words, **self.env)

    def finish(self):
        assert self.driver.wait(PATIENCE) == 0, self.driver.said()
        self.driver = None
        return self.objects()

    def wait(self, find, what):
        """Fails at once if the run that should bring it about has ended."""

        def look():
            assert not self.driver or self.driver.poll() is None, f"before {what}: {self.driver.said()}"
            return find()

        return eventually(look, what, PATIENCE)

    def catch(self, workers):
        """Take from the list the first worker that is held."""
        worker = self.wait(lambda: next(filter(Worker.held_task, workers), None), "a worker to be held")
        workers.remove(worker)
        return worker

    def cut_off(self, worker):
        """Its task goes on, and sends its write into the dead link."""
        self.lost[worker] = worker.held_task()
        worker.host.cut_off()
        worker.hold(None)
        assert worker.host.round_trip(patience=0.5) is None

    def preempt(self, worker):
        self.lost[worker] = worker.held_task()
        worker.host.kill()

    def bring_back(self, worker):
        """Once the scheduler has given it up. Returns when its old task has done all that it will."""
        removal, task = rf"Remove worker .*{re.escape(worker.host.address)}:", self.lost[worker]
        self.wait(lambda: re.search(removal, self.scheduler.said()), "the scheduler to give a worker up")
        assert task in worker.tasks("writes")
        assert task not in worker.tasks("ended")
        worker.host.reconnect()
        self.wait(lambda: task in worker.tasks("ended"), "a stale task to end")

    def objects(self):
        """The MD5 of each object of the run, which the server gives as its tag."""
        pages = self.net.call(list, self.client.get_paginator("list_objects_v2").paginate(Bucket="cubes"))
        listed = (entry for page in pages for entry in page["Contents"])
        return {entry["Key"].removeprefix("run/"): entry["ETag"].strip('"') for entry in listed}

    def verify(self):
        """The exit status of the command, and what it said."""
        process = self.net.hosts["driver"].start("aerocomp", "verify", OUTPUT, **self.env)
        return process.wait(PATIENCE), process.said()


def undisturbed_run(site, folder):
    """Its objects, from one host with a disk for its output. It also fills the cache that hosts copy."""
    simulate(output=folder, overrides=[f"simulate.size=[{EDGE},{EDGE}]", f"simulate.overpasses={OVERPASSES}"])
    for file in (folder / "granules").iterdir():
        site.net.call(
            site.client.put_object, Bucket="granules", Key=f"2008/{file.name}", Body=file.read_bytes()
        )
    host = site.net.add("calm")
    env = site.env | {"AEROCOMP_CACHE_DIR": str(cache_folder())}
    host.run("sh", "-c", '"$@" >report.json', "sh", *RUN, "--output=run", "--workers=1", "--json", **env)
    report, run = json.loads((host.disk / "report.json").read_text())["retrieve"], host.disk / "run"
    assert report["good_pixels"] > 0.8 * report["pixels"] > 0.5 * EDGE**2 * OVERPASSES
    assert report["tiles"] >= 4
    files = (path for path in run.rglob("*") if path.is_file())
    return {str(path.relative_to(run)): hashlib.md5(path.read_bytes()).hexdigest() for path in files}


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    """One run with every fault, then another recipe in its place, and what the bucket held on the way."""
    with network(tmp_path_factory.mktemp("hosts")) as net:
        site = Site(net)
        seen = SimpleNamespace(site=site, calm=undisturbed_run(site, tmp_path_factory.mktemp("scene")))
        driver = site.host("driver", DELAYS["driver"])
        first = [site.join(f"worker{number}", A_TILE) for number in (1, 2, 3)]
        site.drive(*RUN)

        # Two workers are cut off with a solved tile in hand.
        site.cut_off(early := site.catch(first))
        site.cut_off(late := site.catch(first))

        # Each spot node delivers one task, and is taken away in its next.
        for number in range(SPOT_NODES):
            spot = site.catch([site.join(f"spot{number}", A_TILE)] if number else first)
            spot.hold(f"(?!{spot.held_task()}){A_TILE}")
            site.wait(spot.tiles, "a spot node's first tile")
            site.preempt(site.catch([spot]))

        # Others take their place, and one of them is cut off as it writes into l2.zarr.
        second = [site.join("worker4", L2, warm=not LARGE)]
        if LARGE:
            seen.cold = second[0]
            site.wait(seen.cold.tiles, "the worker without kernels to solve a tile")
        second.append(site.join("worker5", L2))
        site.cut_off(writer := site.catch(second))

        # The run cannot end while the last worker is held.
        site.bring_back(early)
        seen.trips = {"driver": driver.round_trip(), "worker": second[0].host.round_trip()}
        seen.views = {one: one.run("ls", net.folder).split() for one in (driver, second[0].host)}
        second[0].hold(None)
        seen.finished = site.finish()

        site.bring_back(late)
        seen.after_late, seen.verified = site.objects(), site.verify()

        site.drive("aerocomp", "retrieve", "--set=tiling.rounds=0", "--overwrite")
        seen.redone = site.finish()
        site.bring_back(writer)
        seen.after_writer = site.objects()
    return seen


def differing(one, other):
    return sorted(name for name in one.keys() | other.keys() if one.get(name) != other.get(name))


def in_stores(names):
    return [name for name in names if ".zarr/" in name]


def test_the_hosts_had_slow_links_and_disks_of_their_own(story):
    assert all(story.trips[role] >= 2 * delay for role, delay in DELAYS.items()), story.trips
    for host, view in story.views.items():
        assert "kernels" in view
        assert ("hold" in view) == (host.name != "driver")
        assert not set(view) & story.site.net.hosts.keys()


def test_every_lost_task_was_done_by_another_worker(story):
    workers, lost = story.site.workers, story.site.lost
    assert len(lost) == 3 + SPOT_NODES
    for task in lost.values():
        assert [one for one in workers if task in one.tasks("ended") and lost.get(one) != task], task
    assert sum(any(key != lost.get(one) for key in one.tiles()) for one in workers) > SPOT_NODES
    if LARGE:
        assert list((story.cold.host.disk / "kernels").rglob("*.nbc"))


def test_the_stores_have_the_bytes_of_an_undisturbed_run(story):
    assert story.finished.keys() == story.calm.keys()
    assert in_stores(differing(story.finished, story.calm)) == []


def test_a_worker_that_returns_after_the_run_changes_none_of_its_objects(story):
    assert [name for name in differing(story.after_late, story.finished) if name in story.finished] == []
    assert in_stores(differing(story.after_late, story.finished)) == []
    status, said = story.verified
    assert status == 0, said


def test_a_worker_that_returns_after_the_run_leaves_nothing_behind(story):
    assert sorted(story.after_late.keys() - story.finished.keys()) == []


def test_another_recipe_replaces_the_results_and_clears_the_staged_work(story):
    assert any(name.startswith("l2.zarr/aod/c/") for name in differing(story.redone, story.finished))
    assert [name for name in story.redone if name.startswith("aerocomp-work/")] == []


def test_a_worker_that_returns_after_another_recipe_changes_nothing(story):
    assert differing(story.after_writer, story.redone) == []
