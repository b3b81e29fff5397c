"""``aerocomp tables``: rebuild a particle table."""

from pathlib import Path

import click

import aerocomp_cloud as ac


@click.command()
@click.argument("shape", type=click.Choice(["sphere", "dark-sphere", "spheroid", "irregular"]))
@click.option("--output", required=True, type=click.Path(path_type=Path), help="The .npz file to write.")
@click.option(
    "--work-dir",
    required=True,
    type=click.Path(path_type=Path),
    help="A folder for finished parts, from which a repeated command resumes.",
)
def tables(shape: str, output: Path, work_dir: Path) -> None:
    """Rebuild one of the shipped tables of particle optics."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Parts", total=None)
        ac.build_table(
            shape, output, work_dir, progress=lambda done, of: bar.update(task, completed=done, total=of)
        )
    click.echo(f"Wrote {output} ({output.stat().st_size / 1e6:.1f} MB)")
