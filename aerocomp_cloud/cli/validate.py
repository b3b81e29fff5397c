"""``aerocomp validate``."""

from collections.abc import Iterable
from typing import Any

import click

from aerocomp_cloud.cli.analysis import FIGURES, as_text, check_targets

strict_option = click.option("--strict", is_flag=True, help="Stop at a file that cannot be read.")
plot_option = click.option("--plot", metavar="FILE", help="Draw a figure: .png, .pdf or .svg.")


def check_outputs(*tables: str | None, plot: str | None, inputs: Iterable[str | None] = ()) -> None:
    """Refuse bad names before any work is done."""
    from aerocomp_cloud.common.errors import InputError
    from aerocomp_cloud.common.files import absolute, redact

    named = [absolute(table) for table in tables if table]
    read = [absolute(source) for source in inputs if source]
    for table in named:
        if table in read or named.count(table) > 1:
            raise InputError(f"{redact(table)}: is named twice, and one file would overwrite the other")
    check_targets(named, read)
    check_targets([plot], read, FIGURES)


def show_table(table: Any) -> None:
    click.echo(as_text(table, digits=4))


@click.command()
@click.argument("run")
@click.argument("files", nargs=-1, required=True)
@click.option("--output", metavar="FILE", help="Write the statistics: .csv, .nc or .zarr.")
@click.option("--pairs", metavar="FILE", help="Write the collocated values: .csv, .nc or .zarr.")
@plot_option
@click.option(
    "--wavelength",
    "wavelengths",
    type=float,
    multiple=True,
    default=(440, 550, 675, 870),
    show_default=True,
    help="In nm. Repeatable.",
)
@click.option("--radius-km", default=10.0, show_default=True, help="Of the pixels around a site.")
@click.option("--minutes", default=30.0, show_default=True, help="Either side of an overpass, for AOD.")
@click.option(
    "--inversion-minutes", default=180.0, show_default=True, help="The same for sky scans' products."
)
@click.option("--include-flagged", is_flag=True, help="Use pixels whose quality is not 0 too.")
@strict_option
def validate(
    run: str, files: tuple[str, ...], output: str | None, pairs: str | None, plot: str | None, **choices: Any
) -> None:
    """Compare a RUN (its folder or l2.zarr) with AERONET FILES as downloaded."""
    from aerocomp_cloud.evaluation.stations import validation
    from aerocomp_cloud.store.output import write

    check_outputs(output, pairs, plot=plot, inputs=files)
    result = validation.validate(run, files, **choices)
    if not result.pairs.empty:
        one_site = result.pairs["site"].nunique() == 1
        is_total = result.statistics["site"] == validation.ALL_SITES
        show_table(result.statistics[is_total != one_site].round(4))
    for note in result.notes:
        click.echo(note, err=note.startswith("Set aside"))
    for table, target in ((result.statistics, output), (result.pairs, pairs)):
        if target:
            write(table, target)
    if plot:
        from aerocomp_cloud.figures.validation import plot_validation, save_figure

        save_figure(plot_validation(result.pairs), plot)
