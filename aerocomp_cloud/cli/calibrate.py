"""``aerocomp calibrate``."""

import json
from typing import Any

import click

from aerocomp_cloud.cli.options import json_option


@click.command()
@click.argument("run")
@click.option("--output", "-o", metavar="FILE", help="Write the gains as .yaml, which a recipe reads.")
@click.option(
    "--by",
    multiple=True,
    type=click.Choice(["view-zenith", "date"], case_sensitive=False),
    help="Also let each band's gain vary with this. Repeatable.",
)
@click.option("--hold", multiple=True, type=float, metavar="NM", help="Trust this band's gain. Repeatable.")
@click.option(
    "--scenes",
    type=click.Choice(["auto", "sea", "land", "all"], case_sensitive=False),
    default="auto",
    help="The pixels to use.  [default: the sea, if there is enough of it]",
)
@click.option("--pixels", default=1000, show_default=True, metavar="N", help="The most pixels to refit.")
@json_option
def calibrate(run: str, output: str | None, as_json: bool, **choices: Any) -> None:
    """Estimate the gain of each band, with its error, from what a run's fits leave unexplained.

    RUN is a run's folder. Apply the gains with 'aerocomp run --set calibration=FILE'.
    """
    from aerocomp_cloud.calibration.findings import describe_findings
    from aerocomp_cloud.common.files import redact
    from aerocomp_cloud.pipeline import calibrate as pipeline

    findings = pipeline.calibrate(run, output, **choices)
    click.echo(json.dumps(findings, indent=2) if as_json else describe_findings(findings))
    if output and not as_json:
        click.echo(f"Wrote {redact(output)}")
