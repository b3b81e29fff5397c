"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from aerocomp_cloud.common import logs

_SECONDS_BETWEEN_LINES = 15.0
_SECONDS_BETWEEN_NOTES = 5.0


def describe(done: int, total: int | None, unit: str, seconds: float) -> str:
    """For example "1,200 of 4,800 pixels, 400 pixels/s, 0:00:09 left"."""
    rate = done / max(seconds, 1e-6)
    text = f"{done:,} of {total:,} {unit}" if total else f"{done:,} {unit}"
    if done:
        text += f", {rate:,.{0 if rate >= 10 else 2}f} {unit}/s"
    if done and total:
        text += f", {timedelta(seconds=round(max(total - done, 0) / rate))} left"
    return text


@dataclass
class Outlook:
    """What a stage knows of the run beyond the present step."""

    later: float = 0.0
    """The core-seconds that the steps after it are expected to take."""
    fits: dict[int, tuple[float, int]] = field(default_factory=dict)
    """The good fits and the pixels of each tile that has results."""


@dataclass
class Activity:
    """A step's progress, told every few seconds. ``seconds`` is its estimate in core-seconds."""

    tell: Callable[[dict[str, Any]], None]
    outlook: Outlook
    step: str
    total: int | None
    unit: str
    seconds: float

    def __post_init__(self) -> None:
        self.done, self.began, self.told = 0, time.monotonic(), -float("inf")
        self.advance(0)

    def advance(self, amount: int) -> None:
        is_first, self.done, now = not self.done, self.done + amount, time.monotonic()
        if not self.step or not (is_first or now - self.told > _SECONDS_BETWEEN_NOTES):
            return
        self.told, rate, left = now, self.done / max(now - self.began, 1e-6), None
        if self.done and self.total:
            # Later steps are taken to keep to their estimates as well as this one does.
            later = self.outlook.later / self.seconds * self.total if self.seconds else 0
            left = round((max(self.total - self.done, 0) + later) / rate)
        good, pixels = (sum(fit[part] for fit in self.outlook.fits.values()) for part in (0, 1))
        counts = {"step": self.step, "total": self.total, "unit": self.unit, "done": self.done}
        pace = {"rate": rate or None, "seconds_left": left}
        self.tell({"time": time.time(), **counts, **pace, "good_share": good / pixels if pixels else None})


@contextmanager
def progress_bar(label: str, total: int | None, unit: str) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount of work done. Without a label, nothing is shown."""
    if not label:
        yield lambda amount: None
        return
    began, done = time.monotonic(), 0
    with (_terminal if sys.stderr.isatty() and not logs.is_json() else _log)(label, total) as show:

        def advance(amount: int) -> None:
            nonlocal done
            done += amount
            show(done, describe(done, total, unit, time.monotonic() - began))

        yield advance


@contextmanager
def _terminal(label: str, total: int | None) -> Iterator[Callable[[int, str], None]]:
    from rich import console, progress

    columns = progress.TextColumn(f"{label:<24}", markup=False), progress.BarColumn(24), "{task.description}"
    with progress.Progress(*columns, console=console.Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, text: bar.update(task, completed=done, description=text)


@contextmanager
def _log(label: str, total: int | None) -> Iterator[Callable[[int, str], None]]:
    last = time.monotonic()

    def show(done: int, text: str) -> None:
        nonlocal last
        if done == total or time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            logs.say("info", f"{label}: {text}")

    yield show
