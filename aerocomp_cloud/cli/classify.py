"""``aerocomp classify``."""

from typing import Any

import click

from aerocomp_cloud.cli.analysis import TABLES, check_targets, echo_notes, formula_option, repeatable
from aerocomp_cloud.cli.options import set_option
from aerocomp_cloud.common.errors import InputError


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--output",
    "outputs",
    multiple=True,
    required=True,
    metavar="FILE",
    help="Everything as .nc or .zarr, a row for each cell as .csv, or maps as .png. Repeatable. "
    "A run's report shows RUN/classification.zarr.",
)
@click.option("--recipe", metavar="FILE", help="A recipe whose classify section holds the thresholds.")
@set_option
@formula_option("--variable", "variables", "the files")
@repeatable("--model", "model", "FILE", "A model's fields, to classify too.")
@formula_option("--model-variable", "model_variables", "the model")
@click.option("--agreement", metavar="FILE", help="Write the agreement with the model as .csv.")
@click.option("--composition", metavar="FILE", help="Write our run's mean composition by source as .csv.")
def classify(
    files: tuple[str, ...],
    outputs: tuple[str, ...],
    recipe: str | None,
    overrides: tuple[str, ...],
    agreement: str | None,
    composition: str | None,
    **options: Any,
) -> None:
    """Map each season's dominant aerosol type and source (GACA).

    Each FILE is a NetCDF, Zarr or HDF grid, a folder, a glob, a URL or one of our runs. Together they hold
    monthly aod, angstrom_exponent and uvai, and any of no2, hcho, so2 and co.
    """
    from aerocomp_cloud.classify import gaca
    from aerocomp_cloud.classify.output import to_table
    from aerocomp_cloud.store.output import write

    settings = None
    if recipe or overrides:
        from aerocomp_cloud.recipe.model import load_recipe

        settings = load_recipe(recipe, overrides).classify
    suffixes = check_targets(outputs, [*files, *options["model"]], (*TABLES, ".png"))
    check_targets((agreement, composition), [*files, *options["model"]], [".csv"])
    if agreement and not options["model"]:
        raise InputError("--agreement needs --model")

    result = gaca.classify_aerosol(files, settings, **options)
    for output, suffix in zip(outputs, suffixes, strict=True):
        if suffix == ".png":
            from aerocomp_cloud.figures.seasons import plot_seasons
            from aerocomp_cloud.figures.validation import save_figure

            shown = [result[name] for name in ("type", "source", "model_source") if name in result]
            save_figure(plot_seasons(shown), output)
        else:
            write(to_table(result) if suffix == ".csv" else result, output)
    if agreement:
        write(result[["agreement"]].to_dataframe().dropna(), agreement)
    _summarise(result)
    if composition:
        if "composition_mass" not in result:
            raise InputError("--composition needs one of our runs among the files; the rest is written")
        write(result[["composition_volume", "composition_mass"]].to_dataframe().dropna(), composition)


def _summarise(result: Any) -> None:
    from aerocomp_cloud.classify.tables import area_shares

    def show(title: str, table: Any, style: str) -> None:
        if len(table := table.dropna(how="all").rename_axis(index=None, columns=None)):
            click.echo(f"{title}\n{table.to_string(float_format=style.format, na_rep='-')}\n")

    show("Share of the classified area", area_shares(result), "{:.1%}")
    if "agreement" in result:
        table = result[["type_agreement", "source_agreement"]].to_pandas().T
        show("Share of the area where the model agrees", table, "{:.1%}")
    if "composition_volume" in result:
        table = result["composition_volume"].mean("season").to_pandas()
        show("Our mean volume by source, in mm3 m-2, averaged over the seasons", table, "{:.3g}")
    for prefix, whose in (("", "Read"), ("model_", "Model")):
        said = {key.removeprefix(prefix): one for key, one in result.attrs.items() if key.startswith(prefix)}
        if "inputs" in said:
            click.echo(f"{whose}: {said['inputs']}. Months: {said['months']}.")
        if said.get("missing_gases"):
            click.echo(f"  Missing gases: {said['missing_gases']}\n  Rules switched off: {said['rules_off']}")
            click.echo(f"  Rules that a missing gas could have vetoed: {said['rules_without_veto']}")
    echo_notes(result)
