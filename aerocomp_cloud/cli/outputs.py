"""The commands that look at a run's folder, or make something of it."""

import os
from contextlib import suppress
from typing import Any

import click

from aerocomp_cloud.cli import options as shared

_PICTURES = (".png", ".pdf", ".svg")


@click.command()
@click.argument("url")
@shared.json_option
def status(url: str, as_json: bool) -> None:
    """Say what of a run is done, pending, skipped or failed, and why."""
    from aerocomp_cloud.pipeline import status as runs

    report = runs.status(url)
    shared.show(report, as_json, runs.describe_status(report, everything=True))


@click.command()
@click.argument("url")
@click.option("--repair", is_flag=True, help="Withdraw what is damaged, so that the next run makes it again.")
@shared.workers_option
@shared.scheduler_option
@shared.json_option
@shared.quiet_option
def verify(url: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Check a run's folder, or one store, against its checksums.

    The exit status is 1 if there is damage that --repair has not dealt with.
    """
    from aerocomp_cloud.pipeline import verify as checks

    report = checks.verify(url, progress=not quiet, **options)
    shared.show(report, as_json, checks.describe_verification(report))
    if any(entry["remedy"] is None for entry in report["damage"]):
        raise click.exceptions.Exit(1)


def parse_pixels(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> list[Any]:
    pixels = []
    for text in texts:
        try:
            lat, lon, *time = text.split(",", 2)
            pixels.append((float(lat), float(lon), *(part.strip() for part in time)))
        except ValueError:
            raise click.BadParameter(f"{text!r} is not LAT,LON or LAT,LON,TIME") from None
    return pixels


@click.command()
@click.argument("run")
@click.option(
    "--output",
    metavar="FILE",
    help="The page as .html, or one pixel's plot alone as .png, .pdf or .svg.  [default: RUN/report.html]",
)
@click.option(
    "--pixel",
    "pixels",
    multiple=True,
    metavar="LAT,LON[,TIME]",
    callback=parse_pixels,
    help="Plot the measured against the fitted I and DoLP of the nearest pixel. Repeatable.  "
    "[default: a typical one]",
)
@click.option(
    "--year", type=int, help="Show this year's seasons.  [default: all, or the best-observed year's]"
)
def report(run: str, output: str | None, pixels: list[Any], year: int | None) -> None:
    """Write one HTML page of a run's maps, uncertainties, residuals and recipe.

    RUN is a run's folder.
    """
    from aerocomp_cloud.common.files import redact

    if output and os.path.splitext(output)[1].lower() in _PICTURES:
        from aerocomp_cloud.figures.validation import save_figure
        from aerocomp_cloud.pipeline.report_pixel import plot_fit

        if len(pixels) != 1:
            raise click.UsageError("a picture shows one pixel: give --pixel once")
        save_figure(plot_fit(run, *pixels[0]), output)
        click.echo(f"Wrote {redact(output)}")
        return
    from aerocomp_cloud.pipeline import report as reporting

    click.echo(f"Wrote {reporting.report(run, output, pixels=pixels or None, year=year)}")


@click.command()
@click.argument("url")
@click.argument("other", required=False)
@click.option("--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="[default: any free one]")
def view(url: str, other: str | None, port: int) -> None:
    """Serve the viewer of a run on this machine, until Ctrl-C.

    URL is a run or a published version, in a folder or a bucket. OTHER is a second one, to set beside it.
    """
    from aerocomp_cloud.viewer import server

    with server.view(url, other, port=port) as serving, suppress(KeyboardInterrupt):
        click.echo(f"Open {serving.url} in a browser. Ctrl-C stops the server.")
        while serving.thread.is_alive():
            serving.thread.join(0.5)  # Windows delivers Ctrl-C only between waits.


@click.command()
@click.argument("run")
@click.argument("url")
@click.option("--version", required=True, metavar="NAME", help="Such as v1.0. The version goes to URL/NAME.")
@click.option("--doi", metavar="DOI", help="That you have reserved.  [default: reduce.attributes.doi]")
def publish(run: str, url: str, version: str, doi: str | None) -> None:
    """Freeze a run's cubes as a version that can be cited.

    URL is the folder or bucket prefix of all versions. A repeated command resumes.
    """
    from aerocomp_cloud.pipeline.publish import version as versions

    made = versions.publish(run, url, version=version, doi=doi)
    click.echo(f"{made['url']}: published, {made['objects']:,} files, {made['bytes'] / 1e6:,.1f} MB")
