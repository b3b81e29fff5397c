"""``aerocomp run``, and its stages one at a time."""

import atexit
import gc
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

from aerocomp_cloud.cli import options as shared
from aerocomp_cloud.common.errors import InputError, RunError
from aerocomp_cloud.recipe.shipped import shipped_recipes


def _is_recipe(word: str) -> bool:
    return word.lower().endswith((".yaml", ".yml")) or (
        not os.path.exists(word) and word in shipped_recipes()
    )


def _one_input_each(args: list[str]) -> list[str]:
    """``--input a b``, as from a shell's glob, means ``--input a --input b``. A recipe ends the list."""
    spelt: list[str] = []
    listing = False
    for previous, word in zip(["", *args], args, strict=False):
        is_option = word.startswith("-")
        if listing and not is_option and not _is_recipe(word):
            spelt.append("--input")
        else:
            listing = previous in ("--input", "-i") or word.startswith("--input=")
        spelt.append(word)
    return spelt


_OPTIONS = {
    "input": click.option(
        "--input",
        "-i",
        "inputs",
        multiple=True,
        metavar="PATH...",
        help="Granules as files, folders, globs or URLs; or one l1.zarr. Repeatable.",
    ),
    "warm-start": click.option(
        "--warm-start", metavar="L2", help="Start each pixel from its solution in an earlier l2.zarr."
    ),
    "strict": click.option(
        "--strict", is_flag=True, help="Make any bad input an error, instead of setting it aside."
    ),
    "exact": click.option(
        "--exact", is_flag=True, help="After adding days, solve all again: the result of one batch."
    ),
    "drop-missing": click.option(
        "--drop-missing", is_flag=True, help="Remove the pixels of stored granules that the input lacks."
    ),
    "dry-run": click.option(
        "--dry-run", is_flag=True, help="Print what is new and what a whole run costs; write nothing."
    ),
}


def _stage(*own: str) -> Callable[[Any], click.Command]:
    """A command with the options of every stage, and its ``own``."""
    return shared.options(
        click.command(cls=shared.respelling(_one_input_each)),
        shared.recipe_argument,
        click.option(
            "--output", "-o", required=True, metavar="URL", help="The run's folder, on disk or in a bucket."
        ),
        *(_OPTIONS[name] for name in own),
        shared.set_option,
        shared.workers_option,
        shared.scheduler_option,
        shared.overwrite_option,
        shared.json_option,
        shared.quiet_option,
    )


def _perform(stage: str, recipe: str | None, output: str, as_json: bool, quiet: bool, **options: Any) -> None:
    # Imports make a million lasting objects, which the collector would search again and again, and at exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    from aerocomp_cloud.pipeline import run as pipeline
    from aerocomp_cloud.pipeline.status import describe_status, status

    if options.pop("dry_run", False):
        from aerocomp_cloud.pipeline.news import describe_news, news
        from aerocomp_cloud.pipeline.plan import describe_plan, plan

        report = plan(recipe, inputs=options["inputs"], output=output, overrides=options["overrides"])
        text = describe_plan(report)
        if new := news(recipe, options["inputs"], output, options["overrides"], options.get("exact", False)):
            report, text = report | {"news": new}, f"{describe_news(new)}\n{text}"
        return shared.show(report, as_json, text)
    try:
        report = getattr(pipeline, stage)(recipe, output=output, progress=not quiet, **options)
    except RunError as error:
        if error.__cause__ is None:  # Otherwise storage failed, and would only be waited for again.
            with suppress(InputError):
                report = status(output)
                shared.show(report, as_json, describe_status(report))
        raise
    shared.show(report, as_json, describe_status(report))


@_stage(*_OPTIONS)
def run(**arguments: Any) -> None:
    """Ingest, retrieve and reduce: from granules to maps.

    RECIPE is a YAML file or a shipped recipe's name. Without one, a new run has the defaults and an
    existing run keeps its settings. Repeat a command to resume it.
    """
    _perform("run", **arguments)


@_stage("input", "strict", "drop-missing", "dry-run")
def ingest(**arguments: Any) -> None:
    """Add granules to l1.zarr, as clean observations."""
    _perform("ingest", **arguments)


@_stage("input", "warm-start", "exact", "drop-missing", "dry-run")
def retrieve(**arguments: Any) -> None:
    """Invert l1.zarr into l2.zarr."""
    _perform("retrieve", **arguments)


@_stage()
def reduce(**arguments: Any) -> None:
    """Average l2.zarr into cubes, and write the report."""
    _perform("reduce", **arguments)
