"""Options that several commands share. Each is a decorator."""

import json
from collections.abc import Callable
from typing import Any

import click

recipe_argument = click.argument("recipe", required=False, metavar="[RECIPE]")
set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a key of the recipe, such as tiling.size=16. Repeatable.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
workers_option = click.option(
    "--workers",
    type=click.IntRange(min=1),
    metavar="N",
    help="Processes of the embedded cluster.  [default: one per core; none for a small job]",
)
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Use an existing Dask cluster.")
overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace results of other settings, and granules by their new versions."
)
quiet_option = click.option("--quiet", "-q", is_flag=True, help="Show no progress.")


def options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Several decorators as one, in the order that ``--help`` lists them."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def show(report: dict[str, Any], as_json: bool, text: str) -> None:
    """Print a result as `json_option` asks."""
    click.echo(json.dumps(report, indent=2) if as_json else text)


def number_or_path(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> float | str | None:
    """The callback of an option that takes either."""
    try:
        return text and float(text)
    except ValueError:
        return text


def respelling(respell: Callable[[list[str]], list[str]]) -> type[click.Command]:
    """A kind of command that rewrites its words first: click has no options of varying length."""

    class Respelling(click.Command):
        def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
            return super().parse_args(ctx, respell(args))

    return Respelling
