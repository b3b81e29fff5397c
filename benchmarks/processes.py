"""Time and memory of an `aerocomp` command and of the workers that it starts."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

_SECONDS_BETWEEN_LOOKS = 0.2


@dataclass
class Measured:
    report: dict
    """What the command printed with --json."""
    wall_seconds: float
    cpu_seconds: float
    """Of the driver and its workers together."""
    driver_seconds: float
    driver_mb: float
    worker_mb: float
    """The highest peak among the workers; 0 if there were none."""


def _peak_mb(process: psutil.Process) -> float:
    """Linux keeps the true peak. Elsewhere this is the present size."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return process.memory_info().rss / 1e6


def aerocomp(*words: object, checkout: Path | None = None) -> Measured:
    """With a ``checkout``, its code runs in place of the installed one."""
    command = [sys.executable, "-m", "aerocomp_cloud", *map(str, words)]
    command += ["--json", "--quiet"] * (has_json := words[0] != "publish")
    peaks: dict[int, float] = {}
    seconds: dict[int, float] = {}
    with tempfile.TemporaryFile() as printed:
        began, driver = time.perf_counter(), psutil.Popen(command, stdout=printed, cwd=checkout)
        family, listed = [driver], 0.0
        while driver.poll() is None:
            with suppress(psutil.Error):
                if time.perf_counter() - listed > 1:
                    family, listed = [driver, *driver.children(recursive=True)], time.perf_counter()
            for process in family:
                with suppress(psutil.Error):
                    seconds[process.pid] = sum(process.cpu_times()[:2])
                    peaks[process.pid] = max(peaks.get(process.pid, 0), _peak_mb(process))
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        wall = time.perf_counter() - began
        if driver.returncode:
            raise subprocess.CalledProcessError(driver.returncode, command)
        printed.seek(0)
        report = json.load(printed) if has_json else {}
    driver_mb = peaks.pop(driver.pid)
    return Measured(
        report, wall, sum(seconds.values()), seconds[driver.pid], driver_mb, max(peaks.values(), default=0)
    )


def show(figures: dict[str, object]) -> None:
    for name, value in figures.items():
        print(
            f"{name:<61} {f'{value:,.4g}' if isinstance(value, float) and value < 1e4 else value}", flush=True
        )
