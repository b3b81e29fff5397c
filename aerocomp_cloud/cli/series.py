"""``aerocomp series``."""

import re
from typing import Any

import click

from aerocomp_cloud.cli.analysis import FIGURES, TABLES, as_text, check_targets, repeatable

_PRINTED = ["period", "mean", "error", "sampling_error", "anomaly", "days", "local_time"]


def _years(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    found = re.fullmatch(r"(\d{4})(?:[-,/:](\d{4}))?", text.strip())
    if not found or (found[2] or found[1]) < found[1]:
        raise click.BadParameter("give the first and the last year, such as 2005-2009")
    return int(found[1]), int(found[2] or found[1])


@click.command()
@click.argument("run")
@click.option("--point", metavar="LAT,LON", help="The cell that holds this point, in degrees.")
@repeatable("--region", "region", "REGION", "As for 'aerocomp regions'.")
@click.option("--map", "as_map", is_flag=True, help="Map the trend of every cell, or of those in --region.")
@repeatable("--variable", "variables", "NAME", "Such as mass_bc or aod_443.", "od550aer, mass_bc, mass_dust")
@click.option(
    "--period", default="monthly", metavar="KIND", help="monthly (default), seasonal, yearly or daily."
)
@click.option("--years", metavar="FIRST-LAST", callback=_years, help="Use only these years.")
@click.option("--coarse", is_flag=True, help="Read the coarse copy, whose cells are larger.")
@repeatable("--output", "outputs", "FILE", "A table (.csv, .nc, .zarr) or a figure (.png, .pdf, .svg).")
def series(run: str, point: str | None, as_map: bool, outputs: tuple[str, ...], **options: Any) -> None:
    """Give a point's or a region's series, with its anomalies and trend.

    RUN is a run's folder, a published version or one cube.
    """
    from aerocomp_cloud.evaluation.series import maps, table
    from aerocomp_cloud.store.output import write

    if as_map and (point or not outputs):
        raise click.UsageError("--map needs an --output, and takes no --point")
    suffixes = check_targets(outputs, [run], TABLES + FIGURES)
    result: Any = maps.trend_map(run, **options) if as_map else table.series(run, point=point, **options)
    for line in filter(None, [result.attrs["note"]]) if as_map else _described(result, not outputs):
        click.echo(line)
    for output, suffix in zip(outputs, suffixes, strict=True):
        if suffix in FIGURES:
            from aerocomp_cloud.figures.series import plot_series
            from aerocomp_cloud.figures.validation import save_figure

            save_figure(plot_series(result), output, dpi=150)
        else:
            write(result, output)


def _described(table: Any, in_full: bool) -> list[str]:
    lines = []
    for (place, variable), rows in table.groupby(["place", "variable"], sort=False):
        first = rows.iloc[0]
        observed = f"{rows['mean'].count()} of {len(rows)} periods observed"
        lines.append(f"{variable} ({first['units']}), {place}: {observed}")
        if rows["trend"].notna().any():
            verdict = "significant" if first["trend_significant"] else "not significant"
            lines[-1] += f"; trend {first['trend']:+.3g} +- {first['trend_error']:.2g} a year, {verdict}"
        if in_full:
            lines.append(as_text(rows[_PRINTED]) + "\n")
    return [*lines, *filter(None, table["note"].unique())]
