"""What the commands that analyse a run share: repeatable options, the check of outputs, and printing."""

from collections.abc import Iterable, Sequence
from typing import Any

import click

TABLES = (".csv", ".nc", ".zarr")
FIGURES = (".png", ".pdf", ".svg")


def repeatable(flag: str, name: str, metavar: str, text: str, usual: str = "", **more: Any) -> Any:
    """An option that may be given several times. ``usual`` describes what holds without it."""
    text = f"{text} Repeatable." + (f"  [default: {usual}]" if usual else "")
    return click.option(flag, name, multiple=True, metavar=metavar, help=text, **more)


def formula_option(flag: str, name: str, whose: str) -> Any:
    """A repeatable QUANTITY=NAME, passed on as a dict."""

    def parse(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
        parts = [text.partition("=") for text in texts]
        if not all(quantity.strip() and variable.strip() for quantity, _, variable in parts):
            raise click.BadParameter("write QUANTITY=NAME or QUANTITY=NAME:UNITS")
        return {quantity.strip().lower(): variable.strip() for quantity, _, variable in parts}

    text = f"The variable of {whose} that holds a quantity, or a formula such as 1.4*sum(A+B)."
    return repeatable(flag, name, "QUANTITY=NAME[:UNITS]", text, callback=parse)


def check_targets(targets: Iterable[Any], inputs: list[str], suffixes: Sequence[str] = TABLES) -> list[str]:
    """Their suffixes. A bad name, or that of an input, is refused before any work is done."""
    from aerocomp_cloud.store.inputs import refuse_inputs
    from aerocomp_cloud.store.output import check_target

    found = []
    for target in (one for one in targets if one is not None):
        found.append(check_target(target, suffixes))
        refuse_inputs(target, inputs)
    return found


def as_text(table: Any, digits: int = 3) -> str:
    return str(table.to_string(index=False, float_format=f"{{:.{digits}g}}".format, na_rep="-"))


def echo_notes(result: Any) -> None:
    for note in result.attrs["notes"].splitlines():
        click.echo(f"Note: {note}")
