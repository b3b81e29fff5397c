"""A rerun with another hematite index, from the first run's solution and from nothing.

    python -m benchmarks.rerun [--pixels 20000] [--keep FOLDER]

Both reruns take the first run's l1.zarr. Times are CPU seconds of `aerocomp run` and its worker.
"""

import argparse
import hashlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from aerocomp_cloud import simulate
from benchmarks.processes import aerocomp, show

OTHER_HEMATITE = "--set=aerosol.refractive_indices.cai=hematite-triaud"
OVERPASSES = 12
# Of a scene's pixels, those that are neither under nor beside a cloud.
_CLEAR = 0.73


def granules(folder: Path, pixels: int, *settings: str) -> Path:
    edge = max(round((pixels / OVERPASSES / _CLEAR) ** 0.5), 2)
    scene = [f"simulate.size=[{edge},{edge}]", f"simulate.overpasses={OVERPASSES}"]
    if not (folder / f"scene-{pixels}/truth.csv").exists():
        simulate(output=folder / f"scene-{pixels}", overrides=[*scene, *settings])
    return folder / f"scene-{pixels}/granules"


def digest(folder: Path) -> dict[Path, tuple[int, str]]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: (path.stat().st_mtime_ns, hashlib.sha256(path.read_bytes()).hexdigest()) for path in files}


def in_sigmas(run: Path, reference: Path) -> dict[str, np.ndarray]:
    """For each quantity that has a sigma, how many of them each pixel lies from the reference."""
    ours, theirs = (xr.open_zarr(folder / "l2.zarr", chunks=None) for folder in (run, reference))
    names = [name.removesuffix("_sigma") for name in theirs.data_vars if name.endswith("_sigma")]
    distances = {
        name: (abs(ours[name] - theirs[name]) / theirs[f"{name}_sigma"]).to_numpy() for name in names
    }
    return {
        name: values[np.isfinite(values)] for name, values in distances.items() if np.isfinite(values).any()
    }


def compare_reruns(source: Path) -> dict[str, object]:
    first, cold, warm = (source.parent / name for name in ("first", "cold", "warm"))
    for folder in (first, cold, warm):
        shutil.rmtree(folder, ignore_errors=True)
    aerocomp("run", "--input", source, "--output", first)
    before, again = digest(first), ["run", "--input", first / "l1.zarr", OTHER_HEMATITE, "--workers=1"]
    slow = aerocomp(*again, "--output", cold)
    quick = aerocomp(*again, "--output", warm, "--warm-start", first / "l2.zarr")
    kernels = [one.report["retrieve"]["kernel_seconds"] for one in (slow, quick)]
    distances = in_sigmas(warm, cold)
    within = {name: float(np.mean(values <= 1)) for name, values in distances.items()}
    return {
        "pixel-overpasses": slow.report["retrieve"]["pixels"],
        "cold, seconds": slow.cpu_seconds,
        "warm, seconds": quick.cpu_seconds,
        "cold against warm": slow.cpu_seconds / quick.cpu_seconds,
        "the same for the inversion alone": kernels[0] / kernels[1],
        "share within one sigma of the cold run: aod": within["aod"],
        "the same for volume_cai": within["volume_cai"],
        "the same for the worst quantity": min(within.values()),
        "the same for volume_cai of the first run": float(np.mean(in_sigmas(first, cold)["volume_cai"] <= 1)),
        "the first run is untouched": digest(first) == before,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--pixels", type=int, default=20_000)
    parser.add_argument("--keep", type=Path, help="keep the scene in this folder, and reuse it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        show(compare_reruns(granules(options.keep or Path(scratch), options.pixels)))
