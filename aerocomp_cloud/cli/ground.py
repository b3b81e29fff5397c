"""``aerocomp ground``: components from sun photometers."""

from collections import Counter
from typing import Any

import click

import aerocomp_cloud as ac
from aerocomp_cloud.cli.options import options, set_option
from aerocomp_cloud.cli.validate import check_outputs, plot_option, show_table, strict_option
from aerocomp_cloud.common.redaction import redact

files_and_output = options(
    click.argument("files", nargs=-1, required=True),
    click.option("--output", required=True, metavar="FILE", help="The result: .csv, .nc or .zarr."),
    plot_option,
)
summary_option = click.option("--summary", metavar="FILE", help="Write statistics by season and year.")


@click.group()
def ground() -> None:
    """Components from AERONET sun photometers, by three published methods."""


def _deliver(result: Any, output: str, summary: str | None = None) -> None:
    """Write a method's result and its statistics, and say what was set aside and what was flagged."""
    from aerocomp_cloud.ground.records import summarise
    from aerocomp_cloud.store.output import write

    write(result, output)
    for note in result.attrs.get("notes", "").splitlines():
        click.echo(note, err=True)
    good = int((result["quality"] == 0).sum())
    click.echo(f"Wrote {result.sizes['record']} records to {redact(output)}; {good} have quality 0.")
    for flag, count in Counter(" ".join(result["flags"].values).split()).most_common():
        click.echo(f"{count:8} {flag}")
    if summary:
        write(summarise(result), summary)


def _draw(name: str, data: Any, target: str | None) -> None:
    if target:
        from aerocomp_cloud.figures.validation import save_figure
        from aerocomp_cloud.ground import plots

        save_figure(getattr(plots, name)(data), target)


def _numbers(context: click.Context, option: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number, or numbers between commas") from None


@ground.command()
@files_and_output
@click.option(
    "--albedo",
    metavar="A[,A,A,A]",
    callback=_numbers,
    help="Of the ground: one value, or four from 440 to 1020 nm.  [default: from an inversion among FILES]",
)
@summary_option
@click.option("--recipe", metavar="FILE", help="Take the components, indices and mixing rule from a recipe.")
@set_option
@strict_option
def sky(files: tuple[str, ...], output: str, plot: str | None, summary: str | None, **choices: Any) -> None:
    """The satellite method's components from sky radiances (Li et al. 2019).

    FILES are AERONET's raw almucantar or principal-plane scans with the site's direct-sun AOD, or SDATA.
    """
    check_outputs(output, summary, plot=plot, inputs=files)
    recipe, overrides = choices.pop("recipe"), choices.pop("overrides")
    if unused := [override for override in overrides if not override.startswith("aerosol.")]:
        raise click.UsageError(f"--set {unused[0]}: only keys under aerosol act on this method")
    if recipe or overrides:
        choices["aerosol"] = ac.load_recipe(recipe, overrides).aerosol
    result = ac.ground_sky(files, **choices)
    _deliver(result, output, summary)
    _draw("plot_sky", result, plot)


@ground.command()
@files_and_output
@click.option("--rh", metavar="VALUE|CSV", help="Relative humidity from 0 to 1, or a CSV of time,rh.")
@summary_option
@click.option(
    "--insoluble-ratio",
    type=float,
    help="The fine mode's dry insoluble over soluble volume.  [default: fitted]",
)
@click.option(
    "--wsom-ratio",
    type=(float, float),
    metavar="LOW HIGH",
    help="Bounds on soluble over insoluble organic volume.  [default: the paper's Eq. 12]",
)
@strict_option
def partition(
    files: tuple[str, ...], output: str, plot: str | None, summary: str | None, **choices: Any
) -> None:
    """Eight components from size, refractive index and humidity (Zhang et al. 2020).

    FILES are AERONET inversions (.all, or .siz and .rin), or a CSV of modal indices.
    """
    check_outputs(output, summary, plot=plot, inputs=[*files, choices["rh"]])
    result = ac.ground_partition(files, **{key: value for key, value in choices.items() if value is not None})
    _deliver(result, output, summary)
    _draw("plot_partition", result, plot)


@ground.command()
@files_and_output
@click.option(
    "--dust",
    type=click.Choice(["asian", "saharan"], case_sensitive=False),
    default="asian",
    show_default=True,
    help="Whose depolarisation and lidar ratio pure dust has.",
)
@click.option("--summary", metavar="FILE", help="Write each site's means, as in the paper's Table 2.")
@click.option("--model", metavar="FILE", help="A model's black carbon: a CSV time series, NetCDF or Zarr.")
@click.option("--model-statistics", metavar="FILE", help="Write the comparison with --model.")
@strict_option
def absorption(
    files: tuple[str, ...], output: str, plot: str | None, summary: str | None, **choices: Any
) -> None:
    """Dust and black-carbon absorption from depolarisation (Shin et al. 2019).

    FILES are AERONET Version 3 inversions (.all, or .lid, .aod and .ssa).
    """
    from aerocomp_cloud.ground.absorption import ground_absorption, site_table
    from aerocomp_cloud.ground.model import model_statistics
    from aerocomp_cloud.store.output import write

    comparison = choices.pop("model_statistics")
    if comparison and not choices["model"]:
        raise click.UsageError("--model-statistics needs --model")
    check_outputs(output, summary, comparison, plot=plot, inputs=[*files, choices["model"]])
    result = ground_absorption(files, **choices)
    _deliver(result, output)
    if summary:
        write(site_table(result), summary)
    if choices["model"]:
        statistics = model_statistics(result)
        if statistics.empty:
            click.echo("The model has no value at the place and time of any record of quality 0.")
        else:
            show_table(statistics)
        if comparison:
            write(statistics, comparison)
    _draw("plot_absorption", result, plot)


@ground.command()
@files_and_output
@click.option("--satellite", metavar="RUN", help="A run's folder or its l2.zarr.")
@click.option("--site", help="Needed if the results hold several.")
@click.option(
    "--period",
    type=click.Choice(["daily", "monthly", "seasonal", "yearly"]),
    default="monthly",
    show_default=True,
)
@click.option("--include-flagged", is_flag=True, help="Use records and pixels whose quality is not 0 too.")
@click.option("--bc-absorption", type=float, help="Of black carbon at 870 nm, in m2/g.  [default: 6.3]")
@click.option("--dust-extinction", type=float, help="Of dust at 1020 nm, in m2/g.  [default: 0.5]")
def compare(files: tuple[str, ...], output: str, plot: str | None, **choices: Any) -> None:
    """Set the methods' black carbon and dust side by side for a site.

    FILES are what sky, partition and absorption wrote.
    """
    from aerocomp_cloud.store.output import write

    check_outputs(output, plot=plot, inputs=files)
    table = ac.ground_compare(files, **{key: value for key, value in choices.items() if value is not None})
    write(table, output)
    if not table.empty:
        click.echo(f"{table['site'][0]}: column mass in mg m-2")
        masses = table.filter(like="mass_").rename(columns=lambda name: name.removeprefix("mass_")) * 1e6
        show_table(table.filter(["period", "simulated"]).join(masses))
    for name, days in table.filter(like="days_").items():
        if not days.any():
            method = name.removeprefix("days_")
            click.echo(f"No usable values from {method} at this site; see --include-flagged.")
    _draw("plot_side_by_side", table, plot)
