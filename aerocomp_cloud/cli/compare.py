"""``aerocomp compare``."""

from typing import Any

import click

from aerocomp_cloud.cli import analysis
from aerocomp_cloud.cli.analysis import FIGURES, TABLES, formula_option, repeatable

_PRINT_DPI = 200


@click.command()
@click.argument("run")
@click.argument("model", nargs=-1, required=True)
@repeatable("--output", "outputs", "FILE", "Scores (.csv), fields (.nc, .zarr) or maps (.png, .pdf, .svg).")
@click.option("--scatter", multiple=True, metavar="FILE", help="Scatter plots as .png, .pdf or .svg.")
@click.option("--series", multiple=True, metavar="FILE", help="Monthly series as .csv, .png, .pdf or .svg.")
@click.option(
    "--season",
    type=click.Choice(["DJF", "MAM", "JJA", "SON", "all"], case_sensitive=False),
    default="all",
    help="Of the maps and scatter plots that are drawn.  [default: all]",
)
@repeatable("--quantity", "quantities", "NAME", "Such as aod, ssa or mass_bc.", "all that both sides have")
@repeatable(
    "--region",
    "regions",
    "REGION",
    "A name, WEST,SOUTH,EAST,NORTH, GeoJSON or a shapefile.",
    "all named",
)
@formula_option("--variable", "variables", "the model")
@click.option(
    "--sampling",
    type=click.Choice(["auto", "pixels", "cube"]),
    default="auto",
    help="Take the model at each pixel's time, or over each period of the cube.  "
    "[default: pixels if the model is finer than monthly]",
)
@click.option(
    "--resolution", type=float, metavar="DEGREES", help="Of scores and maps.  [default: the coarser grid]"
)
@click.option("--climatology", is_flag=True, help="Match calendar months, whatever their year.")
@click.option(
    "--stamps",
    type=click.Choice(["start", "middle", "end"]),
    help="Where in its period a step without time bounds is stamped.  [default: as the notes say]",
)
@click.option(
    "--kernels/--no-kernels",
    default=True,
    help="At pixels, put the model's masses through our averaging kernels.  [default: kernels]",
)
def compare(run: str, model: tuple[str, ...], season: str, **options: Any) -> None:
    """Compare a run with a model's fields, or with another run.

    RUN is a run's folder, a cube or l2.zarr. MODEL is NetCDF or Zarr (the names of CESM, GEOS-Chem, MERRA-2,
    GEOS, CAMS and AeroCom are recognised), or another run. Differences are model minus ours.
    """
    from aerocomp_cloud.evaluation.models import compare as comparing
    from aerocomp_cloud.evaluation.models.scores import comparison_table
    from aerocomp_cloud.store.output import write

    targets: list[tuple[Any, str, str]] = []
    for kind, files, allowed in (
        ("maps", options.pop("outputs"), TABLES + FIGURES),
        ("scatter", options.pop("scatter"), FIGURES),
        ("series", options.pop("series"), (".csv", *FIGURES)),
    ):
        suffixes = analysis.check_targets(files, [run, *model], allowed)
        targets += [(kind, file, suffix) for file, suffix in zip(files, suffixes, strict=True)]
    result = comparing.compare(run, model, **options)
    regions = result["region"].values.tolist() if options["regions"] else ["global"]

    table = comparison_table(result)
    shown = table[table["region"].isin(regions)]
    click.echo(analysis.as_text(shown) if len(shown) else "No pair of values lies in the chosen regions.")
    click.echo(f"\nRead: {result.attrs['inputs']}\nSampled by {result.attrs['sampling']}.")
    analysis.echo_notes(result)

    for kind, file, suffix in sorted(targets, key=lambda target: target[2] in FIGURES):
        if suffix in FIGURES:
            from aerocomp_cloud.figures.comparison import plot_comparison
            from aerocomp_cloud.figures.validation import save_figure

            save_figure(plot_comparison(result, kind, regions=regions, season=season), file, _PRINT_DPI)
        else:
            write(comparison_table(result, series=kind == "series") if suffix == ".csv" else result, file)
