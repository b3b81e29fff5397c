"""Where tasks run: on a Dask cluster, embedded or existing, or in this process if there is little to do."""

import gc
import logging
import os
import pickle
import signal
import sys
import tempfile
import time
import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from itertools import chain, count, islice
from typing import Any, Self, TypeVar

from aerocomp_cloud import __version__
from aerocomp_cloud.common import logs
from aerocomp_cloud.common.errors import InputError, RunError
from aerocomp_cloud.common.memory import release_freed_memory
from aerocomp_cloud.common.redaction import conceal
from aerocomp_cloud.pipeline.runtime.progress import Activity, Outlook, progress_bar
from aerocomp_cloud.store.objects.folder import DamagedStoreError, StorageAwayError, patiently

Task = TypeVar("Task")
Result = TypeVar("Result")

ATTEMPTS = 3
WORTH_A_CLUSTER_SECONDS = 30.0
LONG_TASK_SECONDS = 10.0
"""Dask takes longer than this to give a silent worker's task to another."""
_WORTH_FRESH_PAGES_SECONDS = 2.0
WORKER_BYTES, DRIVER_BYTES = 2**31, 2**30

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Failure:
    """What a task returns if every attempt at it raised."""

    reason: str
    trace: str = ""


def attempt(function: Callable[[Task], Result], task: Task) -> Result | Failure:
    """Run a task, waiting out storage that is away, and trying again if it fails otherwise."""
    for _ in range(ATTEMPTS):
        try:
            return patiently(function, task)
        except DamagedStoreError as error:
            return Failure(str(error))
        except (InputError, RunError, StorageAwayError):
            raise
        except Exception as error:
            failure = Failure(conceal(f"{type(error).__name__}: {error}"), conceal(traceback.format_exc()))
    return failure


class Runner:
    """Runs idempotent tasks, a bounded number at a time. An embedded cluster starts once it is worth it.

    ``scheduler`` is an address or a `distributed.Client`.
    """

    def __init__(self, workers: int | None = None, scheduler: Any = None, progress: bool = False) -> None:
        if workers is not None and scheduler is not None:
            raise InputError("give either a number of workers or a scheduler, not both")
        if workers is not None and not 1 <= workers <= max(16, 4 * (os.cpu_count() or 1)):
            raise InputError(f"{workers} workers cannot run on this machine's {os.cpu_count()} cores")
        if isinstance(scheduler, str) and {"@", "?", "#"} & set(scheduler):
            # Dask takes no login there, and its errors would quote one.
            raise InputError("a scheduler's address is PROTOCOL://HOST:PORT, without a login or a query")
        self.workers, self.scheduler, self.progress = workers, scheduler, progress
        self.check: Callable[..., None] = lambda at_once=True: None
        """Raises if this driver must stop writing. Between results it is called with ``at_once=False``."""
        self.tell: Callable[[dict[str, Any]], None] = lambda activity: None
        """Leaves word of the progress."""
        self.tidy: Callable[[], None] | None = None
        """A worker calls it after a long task, which may have outlasted the run."""
        self.outlook = Outlook()
        self._client: Any = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client = None
        self._cleanup.close()

    def expect(self, seconds: float, tasks: int) -> None:
        """Start the cluster if this much work, in core-seconds, calls for it."""
        if self._client is not None:
            return
        if self.scheduler is not None:
            self._client = self._cleanup.enter_context(_connect(self.scheduler))
        elif tasks > 1 and ((self.workers or 1) > 1 or seconds > WORTH_A_CLUSTER_SECONDS):
            self._client = self._cleanup.enter_context(_embedded(self.workers or _affordable_workers()))

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Iterable[Task],
        *,
        label: str = "",
        seconds: float = 0.0,
        total: int | None = None,
        pixels: Callable[[Task], int] | None = None,
        unit: str = "pixels",
        at_once: int | None = None,
    ) -> Iterator[tuple[Task, Result | Failure]]:
        """Yield each task with its result, as they finish. Tasks are drawn only as workers need them.

        ``seconds`` estimates the whole in core-seconds. ``total`` sizes the progress bar, in tasks, or in
        pixels if ``pixels`` counts those of a task. `InputError` and `RunError` from a task stop the work.
        No more than ``at_once`` tasks run at a time, however many workers there are.
        """
        waiting = iter(tasks)
        first = list(islice(waiting, 2))
        if not first:
            return
        self.expect(seconds, len(first))
        waiting, running = chain(first, waiting), 0

        def draw(count: int) -> Iterator[Task]:
            nonlocal running
            for task in islice(waiting, min(count, at_once - running) if at_once else count):
                running += 1
                yield task

        for finished in self.feed(
            function, draw, label=label, seconds=seconds, total=total, pixels=pixels, unit=unit
        ):
            running -= 1
            yield finished

    def feed(
        self,
        function: Callable[[Task], Result],
        draw: Callable[[int], Iterable[Task]],
        *,
        label: str,
        seconds: float,
        total: int | None,
        pixels: Callable[[Task], int] | None,
        unit: str = "pixels",
        priority: Callable[[Task], int] | None = None,
    ) -> Iterator[tuple[Task, Result | Failure]]:
        """As `map`, for tasks that wait for others' results. Call `expect` first.

        ``draw`` gives at most so many that are ready. The work ends when none is, and none is running.
        Those that are drawn start by falling ``priority``, or else in their order.
        """
        results = (
            self._distribute(function, draw, label, priority) if self._client else _in_turn(function, draw)
        )
        unit = unit if pixels else "tasks"
        activity = Activity(self.tell, self.outlook, label, total, unit, seconds)
        with progress_bar(label if self.progress else "", total, unit) as advance:
            for task, result in results:
                if isinstance(result, Failure):
                    _log.debug("%s failed:\n%s", label, result.trace)
                advance(amount := pixels(task) if pixels else 1)
                self.check(at_once=False)
                yield task, result
                activity.advance(amount)

    def _distribute(
        self,
        function: Callable[[Task], Result],
        draw: Callable[[int], Iterable[Task]],
        label: str,
        priority: Callable[[Task], int] | None,
    ) -> Iterator[tuple[Task, Result | Failure]]:
        from distributed import as_completed
        from distributed.client import FutureCancelledError

        client, finished, turn = self._client, as_completed(loop=self._client.loop), count()
        running: dict[Any, Task] = {}
        prefix, limit, counted = label.split(" ")[0].strip(",").lower() or "task", 0, -float("inf")
        try:
            while True:
                if time.monotonic() - counted > 5:
                    # The surplus keeps workers fed, and tells an autoscaler to grow the cluster.
                    limit, counted = 3 * sum(client.nthreads().values()) + 64, time.monotonic()
                for task in draw(max(limit - len(running), 0)):
                    # As bytes, or Dask would search the task for collections and futures.
                    call = pickle.dumps((function, task, self.tidy), protocol=5)
                    key = f"{prefix}-{uuid.uuid4().hex}"
                    rank = priority(task) if priority else -next(turn)
                    future = client.submit(_unpack_and_attempt, call, key=key, priority=rank)
                    running[future] = task
                    finished.add(future)
                if not running:
                    return
                done = finished.next_batch()
                for future, result in zip(done, _results(client, done), strict=True):
                    future.release()
                    yield running.pop(future), result
        except (FutureCancelledError, OSError) as error:
            raise RunError(f"lost the scheduler ({error}); repeat the command to resume") from None
        finally:
            for future in running:
                future.release()


def _in_turn(
    function: Callable[[Task], Result], draw: Callable[[int], Iterable[Task]]
) -> Iterator[tuple[Task, Result | Failure]]:
    while tasks := list(draw(1)):
        yield tasks[0], attempt(function, tasks[0])


def _results(client: Any, futures: list[Any]) -> list[Any]:
    """In one round trip, since one for each task would limit the size of the cluster."""
    from distributed import KilledWorker

    try:
        return client.gather(futures)
    except KilledWorker:
        if len(futures) > 1:
            return [_results(client, [future])[0] for future in futures]
        return [Failure("the workers that ran it kept dying, perhaps for lack of memory")]


def _unpack_and_attempt(call: bytes) -> Any:
    if sys.version_info < (3, 12):
        _stop_profiler()
    (function, task, tidy), began = pickle.loads(call), time.time()
    try:
        return attempt(function, task)
    finally:
        seconds = time.time() - began
        gc.collect(1)  # Cycles, such as a client's errors make, can hold a task's arrays for minutes.
        if seconds > _WORTH_FRESH_PAGES_SECONDS:
            release_freed_memory()
        if tidy and seconds > LONG_TASK_SECONDS:
            with suppress(InputError, RunError, StorageAwayError, OSError):
                tidy()


def _stop_profiler() -> None:
    """Its `sys._current_frames` can deadlock a worker on Python 3.11 (CPython issue 106883)."""
    from distributed import get_worker

    worker = get_worker()
    if profiler := worker.periodic_callbacks.pop("profile", None):
        worker.loop.add_callback(profiler.stop)


def _code_version() -> str:
    return __version__


def _affordable_workers() -> int:
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    return max(1, min(CPU_COUNT, (MEMORY_LIMIT - DRIVER_BYTES) // WORKER_BYTES))


@contextmanager
def _connect(scheduler: Any) -> Iterator[Any]:
    from distributed import Client

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, Client):
            try:
                client = stack.enter_context(Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        try:
            others = set(client.run(_code_version).values()) - {__version__}
        except ImportError:
            raise InputError("the cluster's workers do not have aerocomp-cloud installed") from None
        except OSError:  # A worker that has just been pre-empted.
            others = set()
        if others:
            raise InputError(
                f"the cluster's workers have aerocomp-cloud {min(others)}, but this is {__version__}"
            )
        if not client.nthreads():
            _log.warning("The cluster has no workers yet; tasks will wait for them.")
        yield client


@contextmanager
def _embedded(workers: int) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    quiet = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.tick.limit": "1h",
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.scheduler.worker-saturation": 1.0,
        "distributed.scheduler.worker-ttl": None,
        # With Dask's default, glibc returns every large array to the system, for a tenth of the time.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
        "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
        "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
    }
    with (
        dask.config.set(quiet),
        _without_main_script(),
        tempfile.TemporaryDirectory(prefix="aerocomp-", ignore_cleanup_errors=True) as scratch,
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            local_directory=scratch,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(_prepare_worker, gc.get_threshold())
        yield client


def _prepare_worker(collector_thresholds: tuple[int, int, int]) -> None:
    gc.set_threshold(*collector_thresholds)
    logs.show()
    # Ctrl-C reaches the whole process group. The driver stops the workers, which would print tracebacks.
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _without_main_script() -> Iterator[None]:
    """Keep new workers from running the user's script again, which would need a ``__main__`` guard."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
