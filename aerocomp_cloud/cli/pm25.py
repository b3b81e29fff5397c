"""``aerocomp pm25``."""

from typing import Any

import click

from aerocomp_cloud.cli.analysis import check_targets
from aerocomp_cloud.cli.options import number_or_path


@click.command()
@click.argument("run")
@click.option("--output", "-o", required=True, metavar="FILE", help="As .csv, .nc or .zarr.")
@click.option(
    "--boundary-layer",
    metavar="PATH|METRES",
    callback=number_or_path,
    help="A reanalysis with the boundary layer's depth, or one depth.",
)
@click.option(
    "--profile",
    metavar="PATH|METRES",
    callback=number_or_path,
    help="A model with the column of PM2.5 over its value at the surface.",
)
@click.option("--variable", metavar="NAME[:UNITS]", help="The variable or formula, if it is not a usual one.")
@click.option(
    "--height-error", type=float, default=0.2, show_default=True, help="The relative error of either height."
)
def pm25(run: str, output: str, **options: Any) -> None:
    """Estimate dry PM2.5 at the surface for each pixel of a run.

    Give --boundary-layer or --profile. The height matters more than the composition, so it has no default.
    """
    from aerocomp_cloud.evaluation.particulate import surface_pm25
    from aerocomp_cloud.store.output import write

    heights = (options["boundary_layer"], options["profile"])
    check_targets([output], [run, *(one for one in heights if isinstance(one, str))])
    found = surface_pm25(run, **options)
    write(found, output)
    click.echo(f"{int(found['pm25'].count()):,} of {found.sizes['pixel']:,} pixels have a value.")
