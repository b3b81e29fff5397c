"""How near a run of `benchmarks.orbits` comes to its truth, and whether its tiles show."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.sectors import day_number
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.table import BLOCKS
from benchmarks.orbits import BAND

_HOUR = 3600


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def scores(run: str, days: list[Path]) -> dict[str, object]:
    """Of all pixels, whatever their flags."""
    l2, names = L2(run), "time overpass lat lon row column land_fraction quality aod aod_sigma volume_bc"
    ours = l2.read(names.split(), np.arange(len(l2)))
    truth = np.concatenate([np.load(file) for day in days for file in day.glob("truth/*.npy")])
    # The format keeps times to 20 s, and the next pass over a cell comes after 99 minutes.
    place = np.column_stack([ours["time"].astype(np.int64) / _HOUR, ours["row"], ours["column"]])
    distance, match = KDTree(truth[:, :3] / [_HOUR, 1, 1]).query(place)
    assert distance.max() < 0.1
    aod, soot = ours["aod"][:, BAND] - truth[match, 3], np.log(ours["volume_bc"] / truth[match, 4])
    found: dict[str, object] = {"share with a good fit": float(np.mean(ours["quality"] == 0))}
    land, day = ours["land_fraction"], day_number(ours["time"])
    kinds = {"all": land >= 0, "land": land == 1, "sea": land == 0, "coast": (land > 0) & (land < 1)}
    kinds |= {"beyond 60 degrees": abs(ours["lat"]) > 60, "last day": day == day.max()}
    for kind, own in kinds.items():
        covered = np.mean(abs(aod[own]) < 2 * ours["aod_sigma"][own, BAND])
        found[f"AOD at 565 nm, {kind}: RMSE; bias; in 2 sigma"] = (
            f"{_rms(aod[own]):.4f}; {aod[own].mean():+.4f}; {covered:.3f} of {own.sum():,}"
        )

    points = np.column_stack([grid.position_km(ours["lat"], ours["lon"]), ours["overpass"]])
    one, other = KDTree(points).query_pairs(1.2 * grid.CELL_KM, output_type="ndarray").T
    box, at_sea = BLOCKS.of_points(ours["lat"], ours["lon"]), (land[one] == 0) & (land[other] == 0)
    across, date_line = box[one] != box[other], abs(ours["lon"][one] - ours["lon"][other]) > 180
    near_it = ~across & at_sea & (abs(ours["lon"][one]) > 178)
    on_land = (land[one] == 1) & (land[other] == 1)
    for name, error in (("AOD", aod), ("log of black carbon", soot)):
        step = error[one] - error[other]
        for kind, edge, inside in (
            ("boxes' edges at sea", across & at_sea, ~across & at_sea),
            ("boxes' edges on land", across & on_land, ~across & on_land),
            ("the date line at sea", date_line & at_sea, near_it),
        ):
            found[f"{name}: RMS step at {kind}; within boxes"] = (
                f"{_rms(step[edge]):.4f} in {edge.sum():,} pairs; {_rms(step[inside]):.4f}"
            )
    return found


def draw_map(version: str, path: Path) -> None:
    """The published cube's AOD, and a close-up of the date line with the edges of the tiles."""
    cube = xr.open_zarr(f"{version}/l3-monthly.zarr", chunks=None)
    aod = cube["aod"].isel(time=0).sel(wavelength=565).load()
    # The close-up is where most cells beside the date line are clear.
    clear = aod.where(abs(aod.lon) > 179).count("lon").rolling(lat=60, center=True, min_periods=1).sum()
    middle = round(float(clear.idxmax()))
    west, south, east, north = 168, middle - 5, 192, middle + 5
    eastward = aod.assign_coords(lon=aod.lon % 360).sortby("lon")
    near = eastward.sel(lon=slice(west, east), lat=slice(south, north))
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    globe, close = figure.subplots(1, 2, width_ratios=(2.3, 1))
    for axes, field in ((globe, aod), (close, near))[: 1 + bool(near.size)]:  # A few orbits may miss it.
        style = {"vmin": 0, "vmax": 1.2, "cmap": "viridis", "shading": "nearest"}
        drawn = axes.pcolormesh(field.lon, field.lat, field, **style)
        axes.set(facecolor="0.92", xlabel="Longitude (°E)", ylabel="Latitude (°N)")
    for left, bottom, right, top in BLOCKS.boxes(BLOCKS.touching((west, south, east - 360, north))):
        left, right = left % 360, left % 360 + right - left
        close.plot([left, right, right], [top, top, bottom], color="0.4", linewidth=0.3)
    close.axvline(180, color="red", linewidth=0.6)
    close.set(xlim=(west, east), ylim=(south, north), title="The date line, and the tiles' edges")
    globe.set_title("SIMULATED day of PARASOL, as retrieved (grey: cloudy or unseen)")
    figure.colorbar(drawn, ax=close, label="AOD at 565 nm", extend="max")
    figure.savefig(path, dpi=110)
