"""Gathers what a run's folder knows into ``report.html``."""

import io
import logging
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from aerocomp_cloud.api import recorded_settings
from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, base_name, redact
from aerocomp_cloud.cubes.part import Part
from aerocomp_cloud.cubes.view import View
from aerocomp_cloud.pipeline.report_pixel import plot_fit, typical_pixel
from aerocomp_cloud.pipeline.status import describe_tile, survey
from aerocomp_cloud.reporting.maps import data_url
from aerocomp_cloud.reporting.page import render_report
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.freshness import staleness
from aerocomp_cloud.store.layout import REPORT, refuse_published
from aerocomp_cloud.store.objects.checksums import signed_page
from aerocomp_cloud.store.objects.folder import Folder, naming_damage, patiently, reaching
from aerocomp_cloud.store.objects.web import WebFolder
from aerocomp_cloud.store.opening import zarr_store
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.l3 import cube_name, effects_name, open_arrays

MOST_PIXELS = 20
_MOST_SERIES_VALUES = 4_000_000
_SIZE_SAMPLE_CHUNKS = 8

_log = logging.getLogger(__name__)

Pixel = tuple[float, float] | tuple[float, float, str | np.datetime64 | None]


def report(
    run: Location,
    output: Location | None = None,
    *,
    pixels: Sequence[Pixel] | None = None,
    year: int | None = None,
) -> str:
    """Write a run's report: one HTML page that needs no other file.

    Parameters
    ----------
    run
        A run's folder.
    output
        An ``.html`` file. By default, ``report.html`` in the run's folder.
    pixels
        Each is (lat, lon) in degrees, or (lat, lon, time) in UTC, and its fit is plotted. By default, one
        typical pixel.
    year
        Chooses the seasons shown.

    Returns
    -------
    str
        Where the page is.

    Raises
    ------
    InputError
        If the folder has no cubes or is damaged, too many pixels are named, or ``output`` cannot be written.

    Examples
    --------
    >>> Path(ac.report("demo", "out/senegal.html", pixels=[(14.6, -16.6)])).name
    'senegal.html'
    """
    folder = Folder(run)
    if output is not None:
        from aerocomp_cloud.store.output import check_target, replacing  # Slow, and `run` does not need it.

        check_target(output, (".html", ".htm"))
    if pixels and len(pixels) > MOST_PIXELS:
        raise InputError(f"a report plots at most {MOST_PIXELS} pixels, not {len(pixels)}")
    with reaching(folder):
        if output is None:
            refuse_published(folder)
        has_cubes = read_attrs(folder / cube_name("seasonal")) is not None
    if not has_cubes:
        raise InputError(f"{folder}: not a run's folder with cubes; 'aerocomp run' or 'reduce' writes them")
    with naming_damage(folder):
        page = signed_page(patiently(_page, folder, pixels, year).encode(errors="replace"))
    if output is None:
        WebFolder(folder).write(REPORT, page)
        return str(folder / REPORT)
    with replacing(output) as draft:
        draft.write_bytes(page)
    return redact(output)


def write_report(output: Folder) -> None:
    """As part of a run, without a pixel's plot: loading the forward model would cost more than the page."""
    report(output.url, pixels=())


def _page(folder: Folder, pixels: Sequence[Pixel] | None, year: int | None) -> str:
    view, spread = View(folder, year), folder / "spread-seasonal.zarr"
    cube = view.cube
    # The cubes may have been copied without the pixels.
    l2 = L2(folder, quiet=True) if read_attrs(folder / "l2.zarr") else None
    typical = typical_pixel(l2) if l2 else None
    example = "{:.3f},{:.3f},{}".format(*typical) if typical else "LAT,LON,TIME"
    fits = [_picture(folder, pixel) for pixel in pixels or ()]
    if pixels is None and typical:
        try:
            fits = [_picture(folder, typical)]
        except InputError as error:
            _log.warning("No pixel is plotted: %s", error)
    place = base_name(folder.url) if folder.is_local else str(folder)
    return render_report(
        view,
        recorded_settings(cube.attrs).aerosol,
        monthly=_monthly(folder),
        sizes=_sizes(l2) if l2 else None,
        spread=open_arrays(spread) if (read_attrs(spread) or {}).get("status") == "complete" else None,
        classification=_classification(folder / "classification.zarr"),
        effects=_effects(folder, year),
        name=base_name(folder.url),
        days=_days(l2, cube),
        skipped=_skipped(folder),
        science=survey(folder.url)[0]["retrieve"]["science"] if l2 else None,
        fits=fits,
        fit_command=f"aerocomp report {shlex.quote(place)} --pixel={example}",
    )


def _monthly(folder: Folder) -> Part | None:
    if (read_attrs(folder / cube_name("monthly")) or {}).get("status", "partial") == "partial":
        return None
    return Part.observed(folder, "monthly", _MOST_SERIES_VALUES, of="count")


def _effects(folder: Folder, year: int | None) -> View | None:
    """Of the same seasons, unless they are unfinished or of other pixels."""
    attrs = read_attrs(store := folder / effects_name("seasonal")) or {}
    if attrs.get("status", "partial") == "partial" or staleness(store, attrs):
        return None
    return View(store, year)


def _sizes(l2: L2) -> Float64 | None:
    """The size distributions of the good pixels in a few chunks, spread over the store."""
    if "size_distribution" not in l2.variables:
        return None
    volumes, quality = l2.root["size_distribution"], l2.root["quality"]
    rows = quality.chunks[0]
    chunks = np.unique(np.linspace(0, (len(l2) - 1) // rows, _SIZE_SAMPLE_CHUNKS).round().astype(int))
    parts = (slice(chunk * rows, (chunk + 1) * rows) for chunk in chunks.tolist())
    found = np.concatenate([volumes[part][quality[part] == 0] for part in parts])
    return found if len(found) else None


def _days(l2: L2 | None, cube: Any) -> tuple[str, str]:
    if l2 is None:
        return cube.attrs["time_coverage_start"][:10], cube.attrs["time_coverage_end"][:10]
    days = l2.pieces["day"].astype("datetime64[D]")
    return str(days.min()), str(days.max())


def _picture(folder: Folder, pixel: Pixel) -> str:
    content = io.BytesIO()
    plot_fit(folder.url, *pixel).savefig(content, format="png", dpi=130)
    return data_url(content.getvalue())


def _classification(store: Folder) -> Any:
    if read_attrs(store) is None:
        return None
    import xarray as xr

    found = xr.open_zarr(zarr_store(store), chunks=None)
    return found if {"season", "lat", "lon"} <= set(found.dims) else None


def _skipped(folder: Folder) -> dict[str, Any] | None:
    try:
        found, _ = survey(folder.url)
    except InputError:  # Only the cubes were copied.
        return None
    ingest, cube = found["ingest"], folder / cube_name("seasonal")
    warnings = [f"{base_name(entry['name'])}: {entry['warning']}" for entry in ingest["warnings"]]
    if why := staleness(cube, read_attrs(cube) or {}):
        warnings.insert(0, f"These results are out of date: {why}.")
    return {
        "set_aside": [entry["reason"] for entry in ingest["set_aside"]],
        "unused": [entry["reason"] for entry in ingest["skipped"]],
        "failed": [describe_tile(tile) for tile in found["retrieve"]["failed"]],
        "warnings": warnings,
        "screened": {reason: count for reason, count in ingest["screened"].items() if count},
    }
