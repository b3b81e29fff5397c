"""``aerocomp export``."""

import re
from typing import Any

import click

from aerocomp_cloud.cli.analysis import repeatable
from aerocomp_cloud.cli.options import number_or_path, respelling

# Each option's number of values, what joins them, and what one looks like.
_LISTS = {
    "--bbox": (4, ",", re.compile(r"[-+]?[\d.]+,?")),
    "--period": (2, "..", re.compile(r"\d{4}(-\w+)*([T:][\d:]+Z?)?")),
}


def _joined(args: list[str]) -> list[str]:
    """``--bbox W S E N`` and ``--period START END`` become one word each."""
    words = list(args)
    for option, (count, joint, form) in _LISTS.items():
        if option in words:
            first = words.index(option) + 1
            values = words[first : first + count]
            if len(values) == count and all(map(form.fullmatch, values)):
                words[first : first + count] = [joint.join(value.rstrip(",") for value in values)]
    return words


@click.command(cls=respelling(_joined))
@click.argument("store")
@click.argument("file")
@click.option(
    "--bbox", metavar="W,S,E,N", help="Keep a box, in degrees, a named region, or the point LAT,LON."
)
@click.option(
    "--period", metavar="PERIOD", help="Keep a period, such as 2008, 2008-JJA or 2008-01-15/2008-02."
)
@repeatable("--variable", "variables", "NAME", "Keep only this variable.")
@click.option(
    "--convention",
    type=click.Choice(["cf", "aerocom", "ioda", "dart"], case_sensitive=False),
    default="cf",
    help="With aerocom, FILE is a folder that gets a file for each variable and year. "
    "ioda and dart write good pixels as observations for assimilation.  [default: cf]",
)
@click.option(
    "--grid",
    metavar="PATH|DEGREES",
    callback=number_or_path,
    help="With ioda or dart, write super-observations on the grid of a model's file, or of so many degrees.",
)
def export(store: str, file: str, **options: Any) -> None:
    """Write a store, or a part of it, as a .csv or .nc file.

    STORE is l1.zarr, l2.zarr or a cube. A run's folder stands for its l2.zarr, or with
    --convention aerocom for its monthly cube.
    """
    from aerocomp_cloud.pipeline import export as stores

    stores.export(store, file, **options)
