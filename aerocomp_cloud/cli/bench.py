"""``aerocomp bench``."""

import click

from aerocomp_cloud.cli.options import show


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
@click.option("--peer/--no-peer", default=True, help="Time sasktran2 too, if it is installed.")
def bench(as_json: bool, peer: bool) -> None:
    """Time the whole inversion of a fixed simulated scene, on one core."""
    from aerocomp_cloud.demos.bench import bench, describe_bench

    report = bench(peer=peer)
    show(report, as_json, describe_bench(report))
