"""The picture of one pixel's fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import NDArray

from aerocomp_cloud.common.geometry import cos_scattering_angle
from aerocomp_cloud.common.observations import Observations


def draw_fit(pixel: Observations, modelled: Sequence[NDArray[Any]], title: str) -> Figure:
    """Measured (points) and fitted (lines) I and DoLP of one pixel, with their differences below."""
    angle = np.degrees(np.arccos(cos_scattering_angle(pixel.sza[0], pixel.vza[0], pixel.raa[0])))
    i, q, u = (stokes[0] for stokes in modelled)
    dolp, fitted_dolp = np.hypot(pixel.q[0], pixel.u[0]) / pixel.i[0], np.hypot(q, u) / i
    columns = (
        ("I = π L / E₀", pixel.i[0], i, "fitted / measured − 1, %", 100 * (i / pixel.i[0] - 1)),
        ("degree of linear polarisation", dolp, fitted_dolp, "fitted − measured", fitted_dolp - dolp),
    )
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, height_ratios=(2.2, 1))
    bands = pixel.instrument.wavelengths_nm
    colours = colormaps["turbo"](np.linspace(0.05, 0.97, len(bands)))
    for (top, bottom), (label, measured, fitted, misfit_label, misfit) in zip(panels.T, columns, strict=True):
        for band, colour in enumerate(colours):
            # In the order of the views, since the same angle may be seen from two sides.
            seen = np.flatnonzero(np.isfinite(measured[band]))
            x = angle[band, seen]
            top.plot(x, measured[band, seen], "o", color=colour, ms=4, label=f"{bands[band]:g} nm")
            top.plot(x, fitted[band, seen], "-", color=colour, lw=1)
            bottom.plot(x, misfit[band, seen], "o", color=colour, ms=3)
        top.set(ylabel=label)
        bottom.axhline(0, color="0.4", lw=0.7)
        bottom.set_xlabel("scattering angle, degrees")
        bottom.set_ylabel(misfit_label, fontsize="small")
    legend = panels[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside right center", title="points: measured\nlines: fitted", frameon=False)
    figure.suptitle(title, fontsize="medium", parse_math=False)
    return figure
