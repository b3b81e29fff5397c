"""The whole job on a small simulated scene, with a picture of the truth beside the result."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from aerocomp_cloud.common.files import Location
from aerocomp_cloud.demos.simulate import simulate
from aerocomp_cloud.figures.maps import Scale, draw_map
from aerocomp_cloud.geo import grid
from aerocomp_cloud.pipeline.run import run
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.output import replacing
from aerocomp_cloud.store.tables.l2 import L2

PICTURE = "true-and-retrieved.png"
_SHOWN = {
    "aod": "Optical depth at 565 nm",
    "volume_bc": "Black carbon",
    "volume_brc": "Brown carbon",
    "volume_cai": "Iron oxide",
    "volume_cnai": "Coarse dust",
}
_GREEN = 2


def demo(
    output: Location, *, workers: int | None = None, overwrite: bool = False, progress: bool = False
) -> dict[str, Any]:
    """Simulate granules of Senegal, run them, and draw true and retrieved maps.

    Parameters
    ----------
    output
        A folder or URL. It gets the run, the folder ``simulated`` and ``true-and-retrieved.png``.
    workers, overwrite, progress
        As for `run`.

    Returns
    -------
    dict
        The run's `status`.

    Raises
    ------
    InputError
        If ``output`` holds a different run or simulation, and ``overwrite`` is not set.
    RunError
        As for `run`.

    Examples
    --------
    >>> ac.demo("demo", workers=1)["state"]
    'done'
    """
    folder = Folder(output)
    truth = simulate(output=(folder / "simulated").url, overwrite=overwrite)
    granules = (folder / "simulated" / "granules").url
    # Only simulated observations may go: they can be made again.
    drop = overwrite and "simulated" in (read_attrs(folder / "l1.zarr") or {})
    report = run(
        inputs=granules,
        output=output,
        workers=workers,
        overwrite=overwrite,
        drop_missing=drop,
        progress=progress,
    )
    true = _by_pixel({name: truth[name].to_numpy() for name in ("time", "lat", "lon", *_SHOWN)})
    retrieved = pd.concat(map(_by_pixel, L2(output).batches(list(_SHOWN))))
    with replacing((folder / PICTURE).url) as path:
        _figure(*true.align(retrieved, join="inner")).savefig(path, dpi=90)
    return report


def _by_pixel(columns: dict[str, Any]) -> pd.DataFrame:
    place = [columns["time"].astype("datetime64[D]"), *grid.locate(columns["lat"], columns["lon"])]
    shown = {name: columns[name][:, _GREEN] if name == "aod" else columns[name] for name in _SHOWN}
    return pd.DataFrame(shown, pd.MultiIndex.from_arrays(place, names=["day", "row", "column"]))


def _mean_map(pixels: pd.DataFrame) -> xr.Dataset:
    """The mean over the overpasses, sampled from the sinusoidal grid onto a finer regular one."""
    means = pixels.groupby(["row", "column"]).mean()
    centres = grid.cell_centre(*(means.index.get_level_values(name) for name in ("row", "column")))
    lat, lon = (np.arange(along.min(), along.max(), 0.01) for along in centres)
    cells = pd.MultiIndex.from_arrays(grid.locate(np.repeat(lat, len(lon)), np.tile(lon, len(lat))))
    fields = {
        name: (("lat", "lon"), column.to_numpy().reshape(len(lat), -1))
        for name, column in means.reindex(cells).items()
    }
    return xr.Dataset(fields, {"lat": lat, "lon": lon})


def _figure(true: pd.DataFrame, retrieved: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(17, 6), layout="constrained")
    figure.suptitle(
        "SIMULATED PARASOL measurements with noise: means over the overpasses, volumes in mm³ m⁻²"
    )
    maps = {"true": _mean_map(true), "retrieved": _mean_map(retrieved)}
    for column, (name, title) in zip(figure.subplots(2, len(_SHOWN)).T, _SHOWN.items(), strict=True):
        scale = Scale.continuous(*(fields[name] for fields in maps.values()))
        for axes, (kind, fields) in zip(column, maps.items(), strict=True):
            mesh = draw_map(axes, fields[name], scale)
            axes.set_title(f"{title}, {kind}")
        figure.colorbar(mesh, ax=column, location="bottom", shrink=0.8)
    return figure
