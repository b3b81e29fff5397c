"""A simulated day of full PARASOL orbits, from a bucket to published cubes, and then a second day.

    python -m benchmarks.global_day [--orbits 14] [--second-orbits 14] [--workers 2 1] [--keep FOLDER]

The bucket is MinIO's, on loopback (scripts/install-servers.sh). The first day runs once for each number of
workers. Each whole day takes about 15 core-minutes to simulate and 75 to run, and 15 GB of disk. Run
`aerocomp demo` first, or the times include compiling.
"""

import argparse
import base64
import hmac
import json
import os
import re
import tempfile
import threading
import time
import urllib.request
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import s3fs

from benchmarks.global_day_scores import draw_map, scores
from benchmarks.orbits import ORBITS_A_DAY, write_orbit
from benchmarks.processes import Measured, aerocomp, show
from tests.cloud.servers import S3

INPUT = "s3://bucket/granules"
_STORES = {"l1": "l1.zarr/", "l2": "l2.zarr/", "cubes": "l3-"}


class Bucket:
    """The server, with what it has counted and what it holds."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.server, self.data = S3(folder), folder / "data/bucket"
        self.server.start()
        os.environ.update({name: value for name, value in self.server.env.items() if name.startswith("AWS_")})
        self.files = s3fs.S3FileSystem(**self.server.options, use_listings_cache=False)
        self.files.makedirs("bucket", exist_ok=True)

    def counters(self) -> Counter[str]:
        """Requests and bytes so far, from MinIO's own metrics, which take a signed token."""

        def packed(content: bytes) -> bytes:
            return base64.urlsafe_b64encode(content).rstrip(b"=")

        claims = {"exp": int(time.time()) + 600, "sub": self.server.options["key"], "iss": "prometheus"}
        token = b".".join(packed(json.dumps(part).encode()) for part in ({"alg": "HS512"}, claims))
        token += b"." + packed(hmac.digest(self.server.secret.encode(), token, "sha512"))
        url = f"http://{self.server.address}/minio/metrics/v3/api/requests"
        request = urllib.request.Request(url, headers={"Authorization": b"Bearer " + token})
        page = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read().decode()
        found = Counter[str]()
        for call, count in re.findall(r'^minio_api_requests_total\{name="(\w+)".* (\S+)$', page, re.M):
            found["reads" if call.startswith(("Get", "Head", "List")) else "writes"] += float(count)
        for way, count in re.findall(r"^minio_api_requests_traffic_(\w+)_bytes.* (\S+)$", page, re.M):
            found["MB read" if way == "sent" else "MB written"] += float(count) / 1e6
        return found

    def bytes_on_disk(self, prefix: str) -> int:
        """A listing would count among the requests."""
        total = 0
        for folder, _, names in os.walk(self.data / prefix):
            try:
                total += sum(os.path.getsize(f"{folder}/{name}") for name in names)
            except FileNotFoundError:
                continue
        return total


class Command:
    """One command's costs."""

    def __init__(self, bucket: Bucket, run: str, *words: object) -> None:
        before, finished, self.staged = bucket.counters(), threading.Event(), 0

        def watch() -> None:
            while not finished.wait(2):
                self.staged = max(self.staged, bucket.bytes_on_disk(f"{run}/aerocomp-work"))

        threading.Thread(target=watch, daemon=True).start()
        self.measured: Measured = aerocomp(*words)
        finished.set()
        self.traffic, done = bucket.counters() - before, self.measured
        figures = {
            "wall seconds": done.wall_seconds,
            "CPU seconds of the workers": done.cpu_seconds - done.driver_seconds,
            "CPU seconds of the driver and scheduler": done.driver_seconds,
            "peak of a worker; of the driver, MB": f"{done.worker_mb:.0f}; {done.driver_mb:.0f}",
            "peak of the staging, MB": self.staged / 1e6,
            **{name: round(count) for name, count in sorted(self.traffic.items())},
        }
        show({f"{words[0]}: {name}": value for name, value in figures.items()})


def simulated(folder: Path, day: int, orbits: int, bucket: Bucket) -> Path:
    """Put a day's granules into the bucket. Fewer orbits than a day's are those around noon at Greenwich."""
    folder, first = folder / f"day-{day}", (ORBITS_A_DAY - orbits + 1) // 2
    missing = [n for n in range(first, first + orbits) if not (folder / f"truth/{n}.npy").exists()]
    with ProcessPoolExecutor() as pool:
        list(pool.map(write_orbit, [folder] * len(missing), [day] * len(missing), missing))
    for file in sorted(folder.glob("granules/*")):
        if not bucket.files.exists(f"{INPUT}/{file.name}"):
            bucket.files.put_file(str(file), f"{INPUT}/{file.name}")
    return folder


def held(bucket: Bucket, run: str) -> dict[str, int]:
    """The bytes of each kind of store, which it also shows."""
    sizes, found = bucket.files.du(f"bucket/{run}", total=False), {}
    for kind, prefix in _STORES.items():
        own = [size for name, size in sizes.items() if name.startswith(f"bucket/{run}/{prefix}")]
        found[kind] = sum(own)
        show({f"{kind}: objects; MB": f"{len(own):,}; {sum(own) / 1e6:,.1f}"})
    return found


def first_day(bucket: Bucket, run: str, workers: int) -> float:
    """Returns the wall seconds from granules to cubes."""
    place = ["--output", f"s3://bucket/{run}", "--workers", workers]
    plan = aerocomp("run", "--input", INPUT, *place, "--dry-run").report
    stages = [
        Command(bucket, run, *words, *place)
        for words in (["ingest", "--input", INPUT], ["retrieve"], ["reduce"])
    ]
    Command(bucket, run, "publish", f"s3://bucket/{run}", "s3://bucket/published", "--version", run)
    costs, retrieved = [one.measured for one in stages], stages[-1].measured.report["retrieve"]
    seconds, traffic = sum(one.cpu_seconds for one in costs), sum((one.traffic for one in stages), Counter())
    found = {name: retrieved[name] for name in ("pixels", "tiles")} | {"core_hours": seconds / 3600}
    found |= held(bucket, run) | {"temporary": max(one.staged for one in stages)}
    found |= {name: traffic[name] for name in ("reads", "writes")}
    planned = plan | plan["storage_bytes"] | plan["requests"]
    show(
        {
            "CPU ms for a pixel-overpass, from granules to cubes": 1e3 * seconds / retrieved["pixels"],
            "the inversion's share of the workers' CPU time": retrieved["kernel_seconds"]
            / (seconds - sum(one.driver_seconds for one in costs)),
            **{
                f"{name}: planned; measured": f"{planned[name]:.4g}; {one:.4g} ({planned[name] / one:.2f})"
                for name, one in found.items()
                if one
            },
        }
    )
    return sum(one.wall_seconds for one in costs)


def main(folder: Path, bucket: Bucket, options: argparse.Namespace) -> None:
    days, run = [simulated(folder, 0, options.orbits, bucket)], f"workers-{options.workers[0]}"
    if not bucket.files.exists(f"bucket/published/{run}"):
        seconds = {workers: first_day(bucket, f"workers-{workers}", workers) for workers in options.workers}
        slowest = seconds[min(seconds)]
        show(
            {
                f"speed of {count} against {min(seconds)} workers": slowest / one
                for count, one in seconds.items()
                if count > min(seconds)
            }
        )
        show(scores(f"s3://bucket/{run}", days))
    draw_map(f"s3://bucket/published/{run}", folder / "global-day.png")
    if options.second_orbits:
        days.append(simulated(folder, 1, options.second_orbits, bucket))
        words = ["--input", INPUT, "--output", f"s3://bucket/{run}", "--workers", options.workers[0]]
        report = Command(bucket, run, "run", *words).measured.report["retrieve"]
        show(
            {
                "pixel-overpasses of both days": report["pixels"],
                "inversion, CPU seconds": report["kernel_seconds"],
            }
        )
        held(bucket, run)
        show(scores(f"s3://bucket/{run}", days))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--orbits", type=int, default=ORBITS_A_DAY)
    parser.add_argument("--second-orbits", type=int, default=ORBITS_A_DAY)
    parser.add_argument("--workers", type=int, nargs="+", default=[2])
    parser.add_argument("--keep", type=Path, help="keep the granules, the bucket and global-day.png here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        bucket = Bucket(folder / "s3")
        try:
            main(folder, bucket, options)
        finally:
            bucket.server.kill()
