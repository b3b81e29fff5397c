"""The public way into the pipeline: a whole run, or one stage of it. Repeating a call resumes it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from os import fspath
from typing import Any, TypedDict, Unpack

from aerocomp_cloud.common.errors import InputError, RunError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.pipeline.driver import Driver
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.pipeline.runtime.ledger import STAGES, Claim, Ledger, locked
from aerocomp_cloud.pipeline.status import status, survey, with_alerts
from aerocomp_cloud.pipeline.verify import discard_damaged_work
from aerocomp_cloud.readers.satellite.inputs import Inputs, named_files, sort_inputs
from aerocomp_cloud.recipe.model import RecipeLike, load_recipe
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.layout import WORK, refuse_published
from aerocomp_cloud.store.objects.folder import DamagedStoreError, Folder, StorageAwayError, reaching
from aerocomp_cloud.store.objects.work import DamagedWorkError
from aerocomp_cloud.store.tables.l2 import L2

_ATTEMPTS = 3
_log = logging.getLogger(__name__)


class Options(TypedDict, total=False):
    """The keywords that every stage takes."""

    overrides: Sequence[str]
    workers: int | None
    scheduler: Any
    overwrite: bool
    progress: bool


class IngestOptions(Options, total=False):
    drop_missing: bool
    strict: bool


class RetrieveOptions(Options, total=False):
    drop_missing: bool
    exact: bool
    warm_start: Location | None


class RunOptions(IngestOptions, RetrieveOptions, total=False):
    pass


def run(
    recipe: RecipeLike = None, *, inputs: Inputs = (), output: Location, **options: Unpack[RunOptions]
) -> dict[str, Any]:
    """Ingest, retrieve and reduce. A repeated call resumes, and does only what is left.

    Parameters
    ----------
    recipe
        A YAML file, a shipped recipe's name, a mapping or a `Recipe`. None, without ``overrides``, keeps the
        settings of the run in ``output``. It gives the defaults for a new run, for another run's ``l1.zarr``,
        and for granules under ``overwrite``.
    inputs
        Files, folders, globs, URLs or Datasets in L1's layout, or one ``l1.zarr``.
    output
        The run's folder or URL. It gets ``l1.zarr``, ``l2.zarr``, the cubes and ``report.html``. Volumes
        there are in mm3 m-2 and masses in kg m-2; every variable has its ``units``.
    overrides
        Changes to the recipe, each ``KEY=VALUE``.
    workers
        The size of an embedded cluster.
    scheduler
        The address or `distributed.Client` of an existing cluster.
    overwrite
        Replace a different run's results in ``output``, and let a granule's new version replace its pixels.
    drop_missing
        Remove the pixels of stored granules that ``inputs`` lack. Nothing else removes observations.
    strict
        Make any bad input an error. Otherwise it is recorded and set aside.
    exact
        Give the result of one batch. Otherwise added days are solved with their nearest ones only.
    warm_start
        An earlier ``l2.zarr`` to start from.
    progress
        Show progress on standard error.

    Returns
    -------
    dict
        The run's `status`.

    Raises
    ------
    InputError
        For a mistake in the arguments or files.
    RunError
        If tiles kept failing, or every pixel failed.

    Examples
    --------
    >>> recipe = {"period": "2008-02-20"}
    >>> ac.run(recipe, inputs="demo/simulated/granules", output="out/one-day", workers=1)["state"]
    'done'
    """
    return _drive(STAGES, recipe, inputs, output, **options)


def ingest(
    recipe: RecipeLike = None, *, inputs: Inputs = (), output: Location, **options: Unpack[IngestOptions]
) -> dict[str, Any]:
    """Screen and correct granules, and add them to ``l1.zarr``, whose radiances are pi L / E0.

    Parameters
    ----------
    recipe, inputs, output, options
        As for `run`, without ``exact`` and ``warm_start``.

    Returns
    -------
    dict
        The run's `status`.

    Raises
    ------
    InputError
        For a mistake in the arguments or files.
    RunError
        If work kept failing.

    Examples
    --------
    >>> state = ac.ingest(inputs="demo/simulated/granules", output="out/observations", workers=1)
    >>> state["ingest"]["state"], state["retrieve"]["state"]
    ('done', 'pending')
    """
    return _drive(("ingest",), recipe, inputs, output, **_checked(options, IngestOptions))


def retrieve(
    recipe: RecipeLike = None, *, inputs: Inputs = (), output: Location, **options: Unpack[RetrieveOptions]
) -> dict[str, Any]:
    """Invert ``l1.zarr`` into ``l2.zarr``, with volumes in mm3 m-2 and masses in kg m-2.

    Parameters
    ----------
    recipe, output, options
        As for `run`, without ``strict``.
    inputs
        Another run's ``l1.zarr``. By default, the one in ``output``.

    Returns
    -------
    dict
        The run's `status`.

    Raises
    ------
    InputError
        For a mistake in the arguments, or if there are no observations.
    RunError
        If tiles kept failing, or every pixel failed.

    Examples
    --------
    >>> recipe = {"period": "2008-02-20", "aerosol": {"mixing": "volume-weighted"}}
    >>> ac.retrieve(recipe, inputs="demo/l1.zarr", output="out/mixed", workers=1)["retrieve"]["state"]
    'done'
    """
    return _drive(("retrieve",), recipe, inputs, output, **_checked(options, RetrieveOptions))


def reduce(recipe: RecipeLike = None, *, output: Location, **options: Unpack[Options]) -> dict[str, Any]:
    """Average ``l2.zarr`` into the cubes, in the same units, and write the report.

    Parameters
    ----------
    recipe, output, options
        As for `run`, without the options of the earlier stages. ``output`` must hold the ``l2.zarr``.

    Returns
    -------
    dict
        The run's `status`.

    Raises
    ------
    InputError
        For a mistake in the arguments, or if the retrieval is not finished.
    RunError
        If work kept failing.

    Examples
    --------
    >>> ac.reduce(output="demo", workers=1)["reduce"]["state"]
    'done'
    """
    return _drive(("reduce",), recipe, (), output, **_checked(options, Options))


def _checked(options: Any, known: type) -> dict[str, Any]:
    if others := sorted(options.keys() - known.__annotations__.keys()):
        raise TypeError(f"this stage has no use for {', '.join(others)}")
    return options


def _drive(
    stages: tuple[str, ...],
    source: RecipeLike,
    inputs: Inputs,
    output: Location,
    *,
    overrides: Sequence[str] = (),
    workers: int | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    drop_missing: bool = False,
    strict: bool = False,
    exact: bool = False,
    warm_start: Location | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    recipe, runner = load_recipe(source, overrides), Runner(workers, scheduler, progress)
    if not fspath(output).strip():
        raise InputError("the output's name is empty")
    folder = Folder(output)
    granules, given = sort_inputs(inputs, recipe.ingest)
    if given and given.store.is_same(folder / "l1.zarr"):
        given = None
    elif granules == [folder.url] and not named_files(granules, folder)[0]:
        granules = []
    if stages == ("retrieve",) and granules:
        raise InputError("retrieve takes an l1.zarr, and no granules: 'aerocomp run' or 'ingest' reads those")
    if stages == ("ingest",) and not granules and (given or not drop_missing):
        raise InputError("ingest needs granules: give them with --input")
    earlier = L2(warm_start) if warm_start else None
    if earlier and earlier.store.is_same(folder / "l2.zarr"):
        raise InputError(
            f"{earlier.store}: a run cannot start from the store that it replaces; choose another output"
        )

    with explained(folder), locked(folder):
        with reaching(folder):
            refuse_published(folder)
            if read_attrs(folder) is not None:
                raise InputError(f"{folder}: is a Zarr store, but the output is the folder that holds stores")
            ledger = Ledger(folder)
        driver = Driver(ledger, recipe, runner, overwrite, drop_missing)
        alone = len(stages) == 1
        # Without granules, a command starts from the observations that the run has.
        begun = stages if granules or "ingest" not in stages else stages[1:]
        # Without settings, `run` carries on as the run was set, unless it is told to start afresh.
        is_bare = source is None and not (overrides or given or (granules and overwrite))
        driver.prepare(begun or stages, given, alone or is_bare)

        def perform() -> None:
            if "ingest" in stages:
                driver.ingest(granules, alone, strict)
            if "retrieve" in stages:
                driver.retrieve(earlier, exact)
            if "reduce" in stages:
                driver.reduce()

        with claimed(folder, runner), runner:
            past_damaged_work(perform, folder, runner)
            report = with_alerts(status(folder.url) | {"activity": None})
            driver.tidy(done=report["state"] == "done")
    if report["damage"]:
        raise DamagedStoreError(report["damage"][0])
    if stages != ("ingest",):
        _raise_failures(report)
    return report


def past_damaged_work(perform: Callable[[], None], output: Folder, runner: Runner) -> None:
    """Staged work can always be done again, so its damage costs only time."""
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            return perform()
        except DamagedWorkError as error:
            if attempt == _ATTEMPTS:
                raise
            _log.warning("%s. It is done again.", error)
            discard_damaged_work(output, runner)


@contextmanager
def explained(output: Folder) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise InputError(
            f"{error.filename or output}: permission denied ({error.strerror or error})"
        ) from None
    except (StorageAwayError, OSError) as error:
        raise RunError(f"{output}: {error}. Finished work is kept: repeat the command to resume") from error


@contextmanager
def claimed(output: Folder, runner: Runner) -> Iterator[None]:
    claim = Claim(output)
    try:
        claim.take()
    except FileNotFoundError:
        raise InputError(f"{output}: the bucket does not exist") from None
    runner.check, runner.tell, runner.tidy = claim.check, claim.tell, partial(_remove_leftovers, output)
    try:
        yield
    except (InputError, RunError):
        claim.release()
        raise
    claim.release()


def _remove_leftovers(output: Folder) -> None:
    """Delete what a late task has staged, if the run is done and no driver is left to do so."""
    claim = Claim(output)
    if claim.is_free() and (report := survey(output.url)[0])["state"] == "done" and claim.is_free():
        for run in (output, *(output / "sets" / name for name in report["index_sets"])):
            for stage in STAGES:
                (run / WORK).remove(stage)


def _raise_failures(report: dict[str, Any]) -> None:
    failed = [
        tile for part in (report, *report["index_sets"].values()) for tile in part["retrieve"]["failed"]
    ]
    if failed:
        raise RunError(
            f"{len(failed)} tiles kept failing, and the stores lack their pixels ({failed[0]['reason']}). "
            "'aerocomp status' lists them; repeating the command tries them again"
        )
    pixels = report["retrieve"]["pixels"]
    if pixels and report["retrieve"]["failed_pixels"] == pixels:
        raise RunError(
            f"the fit failed in every one of the {pixels:,} pixels; check the inputs and the recipe"
        )
