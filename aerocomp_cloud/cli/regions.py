"""``aerocomp regions``."""

from typing import Any

import click

from aerocomp_cloud.cli.analysis import as_text, check_targets, repeatable


def _list(context: click.Context, parameter: click.Parameter, asked: bool) -> None:
    if asked:
        from aerocomp_cloud.geo.regions import NAMED_BOXES

        for name, box in NAMED_BOXES.items():
            click.echo(f"{name:<20}{','.join(map(str, box))}")
        context.exit()


@click.command()
@click.argument("run")
@repeatable(
    "--region",
    "regions",
    "REGION",
    "A name, 'all', WEST,SOUTH,EAST,NORTH, a point's LAT,LON, GeoJSON or a shapefile.",
    "global",
    default=["global"],
)
@repeatable(
    "--period",
    "periods",
    "KIND",
    "seasonal, monthly, yearly, daily, seasonal-climatology or monthly-climatology.",
    "seasonal and monthly",
    default=["seasonal", "monthly"],
)
@repeatable("--variable", "variables", "NAME", "Such as mass_bc or aod_443.", "every volume and mass")
@click.option(
    "--layer-depth",
    type=float,
    metavar="METRES",
    help="Also give near-surface concentrations, for aerosol mixed evenly through this depth.",
)
@click.option("--coarse", is_flag=True, help="Read the coarse copies, for a quick look.")
@click.option("--output", metavar="FILE", help="Write the table as .csv, .nc or .zarr, and do not print it.")
@click.option(
    "--list", is_flag=True, is_eager=True, expose_value=False, callback=_list, help="List the named regions."
)
def regions(run: str, output: str | None, **options: Any) -> None:
    """Tabulate area-weighted statistics of regions, by season and month.

    RUN is a run's folder or one cube.
    """
    from aerocomp_cloud.common.files import redact
    from aerocomp_cloud.evaluation.region_tables import region_statistics
    from aerocomp_cloud.store.output import write

    check_targets([output], [run])
    table = region_statistics(run, **options)
    if output:
        write(table, output)
        click.echo(f"Wrote {len(table):,} rows to {redact(output)}")
    else:
        click.echo(as_text(table))
