"""The report: one HTML page that needs nothing else, not even scripts. The template escapes all text."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import yaml
from matplotlib import colormaps
from matplotlib.colors import Normalize

from aerocomp_cloud import __version__
from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.cubes.part import Part
from aerocomp_cloud.cubes.tally import BIN_WIDTHS, BINS
from aerocomp_cloud.cubes.view import MOST_SEASONS, View
from aerocomp_cloud.effects.variables import SPECIES
from aerocomp_cloud.evaluation.models.ours import HOW_TO_MAKE
from aerocomp_cloud.figures.maps import NO_DATA, Scale
from aerocomp_cloud.geo.graticule import cell_edges
from aerocomp_cloud.inversion.products.variables import MOSTLY_PRIOR, Quality
from aerocomp_cloud.inversion.settings import AerosolSettings
from aerocomp_cloud.reporting import charts
from aerocomp_cloud.reporting.maps import Card, Frame

if TYPE_CHECKING:
    import xarray as xr

_VOLUME = "mm³\N{NO-BREAK SPACE}m⁻²"
_PERCENT = Scale(colormaps["magma_r"], Normalize(0, 100))
_RESIDUALS = {"residual": ("Misfit of I", "%", 100), "residual_dolp": ("Misfit of DoLP", "", 1)}


def render_report(
    view: View,
    aerosol: AerosolSettings,
    monthly: Part | None,
    sizes: Float64 | None,
    spread: Any,
    classification: xr.Dataset | None,
    effects: View | None,
    **parts: Any,
) -> str:
    """The page. ``parts`` go to the template as they are.

    ``monthly`` is of the monthly cube, and ``spread`` is the zarr group of the index sets. ``sizes`` is the
    size distribution of a sample of pixels. ``effects`` is of the seasonal cube of the radiative effect.
    """
    cube = view.cube
    frame = Frame("run", view.box, view.captions)
    recipe, tally = json.loads(cube.attrs["recipe"]), json.loads(cube.attrs["pixel_tally"])
    called = {one.name: one.description or one.name for one in aerosol.all_components}
    amounts, errors = zip(*_components(view, frame, called), strict=True)
    classes = list(_classes(classification)) if classification is not None else []
    forcings = list(_effects(effects)) if effects else []
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"number": _number, "percent": _percent}
    return templates.get_template("report.html").render(
        attrs=dict(cube.attrs),
        view=view,
        frames=[frame, *(card.frame for card in (*classes[:1], *forcings[:1]))],
        called=called,
        colours=charts.colours(aerosol),
        composition=list(charts.composition(view, aerosol)),
        series=list(charts.monthly_series(monthly, called)) if monthly is not None else [],
        sizes=charts.size_distribution(aerosol, sizes) if sizes is not None else None,
        how_to_gain_errors="" if "aod_error" in cube else HOW_TO_MAKE,
        trust={name: view.trust(name) for name in called},
        index_sets=spread.attrs["index_sets"].split() if spread is not None else [],
        spread=_spread(view, spread, called) if spread is not None else {},
        amounts=amounts,
        optics=list(_optics(view, frame)),
        effects=forcings,
        errors=errors,
        sampling=list(_sampling(view, frame, recipe)),
        classes=classes,
        tally=tally,
        flags={name.replace("_", " "): tally.get(name, 0) for name in (str(f.name).lower() for f in Quality)},
        histograms=list(_histograms(tally, recipe)),
        recipe=yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True, default_flow_style=None),
        version=__version__,
        no_data=NO_DATA,
        mostly_prior=MOSTLY_PRIOR,
        **parts,
    )


def _components(view: View, frame: Frame, called: Mapping[str, str]) -> Iterator[tuple[Card, Card]]:
    """The maps of each volume, and of its relative uncertainty."""
    titles = {name: f"{text[0].upper()}{text[1:]} ({name})" for name, text in called.items()}
    for name, title in (titles | {mode: f"All of the {mode} mode" for mode in ("fine", "coarse")}).items():
        volume, sigma = view.mean(f"volume_{name}"), view.mean(f"volume_{name}_uncertainty")
        doubted = view.mean(f"prior_share_{name}") > MOSTLY_PRIOR if name in called else False
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = np.minimum(100 * sigma / volume, 1e6)
        yield (
            Card(title, _VOLUME, frame, volume, Scale.continuous(volume), doubted),
            Card(title, "% of the volume", frame, relative, _PERCENT, doubted),
        )


def _spread(view: View, spread: Any, names: Iterable[str]) -> dict[str, float]:
    """Each volume's standard deviation across the index sets, relative, in the best-observed season."""
    found = {}
    for name in names:
        mean, deviation = (spread[f"volume_{name}{suffix}"][view.busiest] for suffix in ("", "_spread"))
        found[name] = float(np.nansum(deviation) / (np.nansum(mean) or np.nan))
    return found


def _optics(view: View, frame: Frame) -> Iterator[Card]:
    green, red = (int(np.abs(view.wavelengths - near).argmin()) for near in (560, 670))
    for name, title, band, from_zero in (
        ("aod", "Optical depth", green, True),
        ("aod_error", "Error of the mean optical depth", green, True)
        if "aod_error" in view.cube
        else ("aod_uncertainty", "Uncertainty of one pixel's optical depth", green, True),
        ("aaod", "Absorption optical depth", green, True),
        ("ssa", "Single-scattering albedo", red, False),
        ("angstrom_exponent", "Ångström exponent, 443 to 865 nm", None, False),
    ):
        values = view.mean(name, band)
        scale = Scale.continuous(values, from_zero=from_zero)
        where = "" if band is None else f" at {view.wavelengths[band]:g} nm"
        yield Card(title + where, "", frame, values, scale)


def _effects(view: View) -> Iterator[Card]:
    """The daily means: at the top, also by species, and at the surface."""
    frame = Frame("effects", view.box, view.captions)
    parts = {f"toa_daily_{name}": f"At the top: {text}" for name, text in SPECIES.items()}
    titles = {"toa_daily": "At the top", "surface_daily": "At the surface", **parts}
    for name, title in (titles | {"toa_daily_remainder": "At the top: the remainder"}).items():
        if f"dre_{name}" in view.cube:
            values = view.mean(f"dre_{name}")
            most = float(f"{np.percentile(np.abs(np.r_[0.01, values[np.isfinite(values)]]), 99):.2g}") or 0.01
            scale = Scale(colormaps["RdBu_r"], Normalize(-most, most))
            yield Card(title, "W m⁻²", frame, values, scale)


def _sampling(view: View, frame: Frame, recipe: Mapping[str, Any]) -> Iterator[Card]:
    count = view.pixels()
    scale = Scale.continuous(count, colours="cividis")
    yield Card("Pixels averaged", "shared between the cells they touch", frame, count, scale)
    for name, (title, units, factor) in _RESIDUALS.items():
        values = factor * view.mean(f"mean_{name}")
        scale = Scale(colormaps["magma_r"], Normalize(0, factor * recipe["inversion"][f"max_{name}"]))
        yield Card(title, units, frame, values, scale)


def _histograms(tally: Mapping[str, int], recipe: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for name, (title, units, factor) in _RESIDUALS.items():
        end, limit = BINS * BIN_WIDTHS[name], recipe["inversion"][f"max_{name}"]
        labels = [f"{share * end * factor:g} {units}" for share in (0, 0.5, 1)]
        counts = [tally.get(f"{name}:{index}", 0) for index in range(BINS)]
        yield {"title": title, "counts": counts, "limit": limit / end, "labels": labels}


def _classes(classification: xr.Dataset) -> Iterator[Card]:
    """Every categorical map of a classification."""
    shown = classification.isel(season=slice(MOST_SEASONS)).sortby(["lat", "lon"])
    lat, lon = cell_edges(shown["lat"]), cell_edges(shown["lon"])
    captions = [str(season) for season in shown["season"].values]
    frame = Frame("classes", (lon[0], lat[0], lon[-1], lat[-1]), captions)
    for name, field in shown.data_vars.items():
        if "flag_values" in field.attrs and field.dims == ("season", "lat", "lon"):
            title = str(field.attrs.get("long_name", name)).capitalize()
            yield Card(title, "", frame, field.values, Scale.categorical(field))


def _number(value: float) -> str:
    if not np.isfinite(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 99.95 or isinstance(value, int) else f"{value:#.3g}"


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %" if np.isfinite(share) else "–"
