"""Draw docs/effects.png: ``python -m scripts.draw_effects demo``, after ``aerocomp effects demo``."""

import sys
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

TARGET = Path(__file__).resolve().parents[1] / "docs/effects.png"
PANELS = {
    "dre_toa_daily": "All aerosol",
    "dre_toa_daily_dust": "Dust",
    "dre_toa_daily_bc": "Black carbon",
}

if __name__ == "__main__":
    cube = xr.open_zarr(Path(sys.argv[1]) / "effects-monthly.zarr")[list(PANELS)].isel(time=0).load()
    cube = cube.dropna("lat", how="all").dropna("lon", how="all")
    limit = float(abs(cube.to_dataarray()).max())
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = figure.subplots(1, len(PANELS), sharey=True)
    for axes, (name, title) in zip(panels, PANELS.items(), strict=True):
        mesh = axes.pcolormesh(cube.lon, cube.lat, cube[name], cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=title, xlabel="Longitude, °E", aspect="equal", facecolor="0.7")
        axes.locator_params(nbins=4)
    panels[0].set_ylabel("Latitude, °N")
    figure.colorbar(mesh, ax=panels, shrink=0.9, label="W m$^{-2}$ (blue cools, red warms)")
    month = cube.time.dt.strftime("%B %Y").item()
    figure.suptitle(f"SIMULATED scene: clear-sky effect at the top of the atmosphere, 24-hour mean, {month}")
    figure.savefig(TARGET, dpi=100)
