"""What a run would cost, worked out before anything is written."""

from collections.abc import Sequence
from itertools import product
from math import ceil, exp, prod, sqrt
from typing import Any

import numpy as np

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.common.observations import Instrument
from aerocomp_cloud.cubes.layout import enclosing_window, lay_out
from aerocomp_cloud.cubes.reduction import Reduction
from aerocomp_cloud.geo.extent import GLOBE
from aerocomp_cloud.geo.grid import CELLS_PER_DEGREE
from aerocomp_cloud.geo.sectors import sectors
from aerocomp_cloud.pipeline.coverage import CLEAR_SHARE, Shape, typical_coverage
from aerocomp_cloud.pipeline.ingest.stage import BATCH_PIXELS
from aerocomp_cloud.pipeline.ingest.staging import PIXELS_PER_SECOND
from aerocomp_cloud.pipeline.reduce.plan import FEW_PIXELS
from aerocomp_cloud.pipeline.retrieve.census import plan_tiles, task_pixels
from aerocomp_cloud.pipeline.runtime.assemble import rows_per_copy
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.pipeline.runtime.ledger import Ledger
from aerocomp_cloud.pipeline.runtime.pace import (
    SECONDS_PER_PIXEL,
    SECONDS_PER_REQUEST,
    SECONDS_PER_TILE,
    SECONDS_TO_REDUCE,
)
from aerocomp_cloud.pipeline.runtime.resume import as_the_run_was_set
from aerocomp_cloud.readers.satellite.inputs import Inputs, described, named_files, sort_inputs
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.readers.satellite.intake import Found, clean_records, recognise
from aerocomp_cloud.readers.satellite.model import Granule
from aerocomp_cloud.recipe.inheritance import INGEST_SECTIONS, inherit
from aerocomp_cloud.recipe.model import Recipe, RecipeLike, load_recipe
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.freshness import observations_of
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.l1 import L1, l1_schema
from aerocomp_cloud.store.tables.l2 import result_schema
from aerocomp_cloud.store.tables.l3 import CHUNK_VALUES
from aerocomp_cloud.store.tables.table import BLOCK_SIZE, Schema, split_keys
from aerocomp_cloud.tiling.tiles import Tiling, add_up, pixel_keys

SAMPLE_FILES = 200
SAMPLE_PIXELS = 3_000_000
# Sizes after compression, as shares of the plain rows; and the cost of a set that starts from the first.
_L1_SHARE, _L2_SHARE, _WARM_SHARE = 0.15, 0.22, 0.5
_FILTER_BYTES = 5_000  # what a window leaves to the next for each cell, compressed
_OVERLAP_IN_TIME = 0.2  # of the inversion's time, which a last window saves
_VIEWS = 16
_READS_OF_ANY_RUN = 400
_METADATA_BYTES = 450_000  # of a store of results
_RECORDS_PER_READ = 5_000
_STAGED_CHUNKS = 4  # of L2, within one month
_CELLS_PER_PIXEL = 1.6  # of its own size, since cells at the edges of clouds are partly covered
_CUBE_BYTES, _EMPTY_BYTES = 3.5, 0.005  # for each value, compressed


def plan(
    recipe: RecipeLike = None,
    *,
    inputs: Inputs = (),
    output: Location | None = None,
    overrides: Sequence[str] = (),
) -> dict[str, Any]:
    """Estimate the tiles, pixels, core-hours, bytes and requests of a run from its start. Nothing is written.

    Parameters
    ----------
    recipe, overrides
        As for `run`.
    inputs
        Granules or an ``l1.zarr``. Of many granules a sample is read. With neither these nor an ``output``
        that has observations, the counts are PARASOL's over the recipe's region and period.
    output
        A run's folder, whose observations count too.

    Returns
    -------
    dict
        The counts of ``granules``, ``pixels`` and ``tiles``, which are ``exact`` for an ``l1.zarr`` or a few
        granules; and the costs, in core-hours, bytes and requests, which are always estimates.
        Among the bytes, ``temporary`` is the peak of the staging.

    Raises
    ------
    InputError
        If the recipe is wrong, or there is nothing to plan from.

    Examples
    --------
    >>> costs = ac.plan(inputs="demo/l1.zarr")
    >>> costs["exact"], costs["pixels"] == ac.status("demo")["ingest"]["pixels"]
    (True, True)
    """
    settings = load_recipe(recipe, overrides)
    granules, l1 = sort_inputs(inputs, settings.ingest)
    if output and recipe is None and not (overrides or l1):
        settings = as_the_run_was_set(settings, Ledger(Folder(output)))
    if granules:
        return _from_granules(granules, settings, Folder(output) if output else None)
    held = observations_of(Folder(output)) if output and l1 is None else None
    if l1 is None and not (held and read_attrs(held)):
        counts, shape = typical_coverage(settings)
        records = counts["pixels"] / CLEAR_SHARE
        return counts | _costs(settings, PARASOL, l1_schema(PARASOL, _VIEWS), shape, counts, records)
    l1 = l1 or L1(held or "")
    settings = inherit(settings, l1, INGEST_SECTIONS, free=("region", "period"))
    with Runner() as runner:
        tiling = plan_tiles(l1, settings, runner)
    counts = {"granules": len(l1.granules), "granules_read": 0, "exact": True}
    counts |= {"pixels": tiling.pixels, "tiles": len(tiling.tiles)}
    return counts | _costs(settings, l1.instrument, l1.schema, _shape(tiling, len(l1.pieces)), counts)


def _shape(tiling: Tiling, pieces: float) -> Shape:
    if not (tiles := tiling.tiles):
        raise InputError("no pixel lies in the recipe's region and period")
    neighbours = sum(len(tile.before) + len(tile.after) for tile in tiles) / len(tiles)
    west, south, east, north = zip(*(tile.box for tile in tiles), strict=True)
    days = np.arange(min(tile.first_day for tile in tiles), max(tile.last_day for tile in tiles) + 1)
    continued = len(set(tiling.earlier) - {None}) / len(tiles)
    extent = (min(west), min(south), max(east), max(north))
    return Shape(neighbours, continued, pieces, extent, days.astype("M8[D]"))


def _from_granules(inputs: list[str | Granule], recipe: Recipe, output: Folder | None) -> dict[str, Any]:
    files, absent = named_files(inputs, output)
    given = {one.granule.urls[0]: one for one in described(inputs)}
    files += given
    # Steps of the golden ratio spread any first few files evenly over the whole list.
    order = np.argsort(np.arange(len(files)) * 0.6180339887 % 1, kind="stable")
    reasons = [entry["reason"] for entry in absent]
    seen: set[str] = set()
    keys, read, records, views, instrument = [], 0, 0, 1, None
    for url in (files[number] for number in order):
        if url in seen:
            continue
        if instrument and (len(seen) >= SAMPLE_FILES or (records >= SAMPLE_PIXELS and read >= 3)):
            break
        found = given.get(url) or recognise(recipe.ingest, [url])[0]
        seen |= set(found.granule.urls) | {url} if isinstance(found, Found) else {url}
        try:
            if not isinstance(found, Found):
                raise InputError(found)
            own = []
            tally: dict[str, Any] = {}
            for block in clean_records(
                found.granule, recipe.ingest, recipe.region, recipe.period.span, tally
            ):
                time = block["time"].astype("datetime64[s]")
                own.append(pixel_keys(block["lat"], block["lon"], time, recipe.tiling.size))
                views, instrument = max(views, block["i"].shape[2]), found.granule.instrument
            keys += own
            read, records = (
                read + 1,
                records + found.granule.pixels - tally["screened"].get("outside_period", 0),
            )
        except InputError as error:
            reasons.append(str(error))
    if instrument is None:
        raise InputError("no usable input: " + ("\n  ".join(reasons[:20]) or "no pixel passes the screening"))

    scale, joined = len(files) / len(seen & set(files)), np.concatenate(keys)
    census = add_up(joined, np.ones(len(joined), np.int64))
    tiling = Tiling(census, recipe.tiling, recipe.inversion.multi_pixel)
    pixels, tiles, (boxes, days) = round(len(joined) * scale), len(tiling.tiles), split_keys(census[0])
    if scale > 1:
        # Boxes that the sample saw just once hint at how many it missed (Good and Turing).
        sightings = np.unique(boxes, return_counts=True)[1]
        places = min(len(sightings) + (sightings == 1).sum() * (scale - 1), len(sectors(recipe.tiling.size)))
        by_days = places * ceil((days.max() - days.min() + 1) / (recipe.tiling.days or np.inf))
        tiles = round(
            min(max(places, by_days, pixels / recipe.tiling.max_pixels + places / 2), len(boxes) * scale)
        )
    counts = {
        "granules": round(read * scale),
        "granules_read": read,
        "exact": scale == 1,
        "pixels": pixels,
        "tiles": tiles,
    }
    pieces = len(boxes) * scale * min(recipe.tiling.size / BLOCK_SIZE, 1) ** 2
    layout = l1_schema(instrument, views)
    return (
        counts
        | _costs(recipe, instrument, layout, _shape(tiling, pieces), counts, records * scale)
        | {"set_aside": reasons}
    )


def _costs(
    recipe: Recipe,
    instrument: Instrument,
    l1: Schema,
    shape: Shape,
    counts: dict[str, Any],
    records: float = 0,
) -> dict[str, Any]:
    """``records`` counts the pixels of the granules still to be ingested, before screening."""
    pixels, tiles, sets = counts["pixels"], counts["tiles"], 1 + len(recipe.index_sets)
    l2 = result_schema(recipe.retrieval_settings().model_dump_json(), instrument)
    # The kernel's time follows the number of measurements, of which PARASOL has 6 bands of about 14 views.
    weight = max(l1.sizes["wavelength"] / 6 * (0.6 + 0.4 * l1.sizes["view"] / 16), 0.3)
    weight *= 1 - _OVERLAP_IN_TIME * (1 - shape.continued)
    inversion = pixels * SECONDS_PER_PIXEL * weight * (1 + _WARM_SHARE * (sets - 1))
    l1_objects, l2_objects = (ceil(pixels / one.chunk) * len(one.variables) for one in (l1, l2))
    cube_bytes, reads, writes = _cubes(recipe, instrument, l2, shape, pixels, tiles)

    # A tile reads its own and its neighbours' chunks. Those beside it in its band mostly share its own.
    months, share = len(np.unique(shape.days.astype("M8[M]"))), pixels / tiles / l1.chunk
    stretches = max(months * (1 - shape.continued), 1)
    bands = ceil((shape.extent[3] - shape.extent[1]) * CELLS_PER_DEGREE / recipe.tiling.size)
    apart = min(pixels / months / bands / l1.chunk, 1)  # Bands of few pixels share their chunks too.
    chunks = (1 + shape.neighbours) * share + (1 + apart * shape.neighbours / 3) * stretches
    # Tasks are about half full, and the small tiles of one share some of their chunks.
    tasks = tiles * (1 - exp(-1.8 * pixels / tiles / task_pixels(pixels)))
    reads += tasks * min(sqrt(tiles / tasks) * chunks * len(l1.variables), l1_objects)
    reads += tiles * (1 + shape.neighbours / 2) + l2_objects
    # Staged objects are deleted again.
    writes += 2 * (tiles + 2 * ceil(pixels / rows_per_copy(l2))) + l2_objects + len(l2.variables)
    reads, writes = sets * (reads + _READS_OF_ANY_RUN), sets * writes
    if records:
        reads += counts["granules"] * 10 + records / _RECORDS_PER_READ + shape.pieces / 20
        writes += l1_objects + counts["granules"] * 4 + 3 * pixels / rows_per_copy(l1)

    # A tile stays staged, with its surface filter, until the rows before it and its readers are solved.
    filters = shape.continued * min(tiles * (recipe.tiling.size + recipe.tiling.overlap) ** 2, pixels)
    staged = filters * _FILTER_BYTES + pixels * l2.record.itemsize * _L2_SHARE
    staged *= min(
        max(1 - shape.continued, 1 / months) if months > 1 else _STAGED_CHUNKS * l2.chunk / pixels, 1
    )
    batch = pixels * min(BATCH_PIXELS / records, 1) if records else 0
    storage = {
        "l1": pixels * l1.record.itemsize * _L1_SHARE * bool(records),
        "l2": (pixels * l2.record.itemsize * _L2_SHARE + _METADATA_BYTES) * sets,
        "cubes": cube_bytes * sets,
        "temporary": max(staged, batch * l1.record.itemsize),
    }
    seconds = (
        inversion
        + records / PIXELS_PER_SECOND
        + sets * (tiles * SECONDS_PER_TILE + pixels * SECONDS_TO_REDUCE)
    )
    return {
        "instrument": instrument.name,
        "retrievals": sets,
        "core_hours": (seconds + (reads + writes) * SECONDS_PER_REQUEST) / 3600,
        "storage_bytes": {name: round(size) for name, size in storage.items()},
        "requests": {"reads": round(reads), "writes": round(writes)},
    }


def _cubes(
    recipe: Recipe, instrument: Instrument, l2: Schema, shape: Shape, pixels: int, tiles: int
) -> tuple[float, float, float]:
    """The bytes, reads and writes of one reduction."""
    settings, bands = recipe.reduce, len(instrument.wavelengths_nm)
    reduction = Reduction(l2.variables, np.array(instrument.wavelengths_nm), settings)
    listed, details = (
        sum(bands if one.dims else 1 for one in part) for part in (reduction.variables, reduction.details)
    )
    boxes, (west, south, east, north) = tiles * (1 - shape.continued), shape.extent
    extent = GLOBE if settings.extent == "global" else (west, south, east + 360 * (east < west), north)
    size = reads = writes = 0.0
    for resolution, period in product(
        {settings.resolution, settings.coarse_resolution or 0} - {0}, settings.periods
    ):
        is_fine, window = resolution == settings.resolution, enclosing_window(extent, resolution)
        layout = lay_out("", period, window, shape.days, is_fine and pixels > FEW_PIXELS, not is_fine)
        steps, values = len(layout.numbers), prod(layout.chunk)
        blocks = min(len(list(layout.blocks())), boxes)
        # Small chunks hold all bands of an array, and smaller ones all the details.
        objects = len(reduction.variables) if bands * values <= CHUNK_VALUES else listed
        objects += 1 if details * values <= CHUNK_VALUES else details
        slabs = blocks * ceil(steps / layout.chunk[0])
        writes += slabs * (objects + 2) + len(reduction.variables) + 30
        cells = boxes * (recipe.tiling.size / CELLS_PER_DEGREE / resolution + 1) ** 2
        filled = min(
            cells * steps,
            pixels * _CELLS_PER_PIXEL * (1 / CELLS_PER_DEGREE / resolution) ** 2 + boxes * steps,
        )
        size += (listed + details) * (filled * _CUBE_BYTES + slabs * values * _EMPTY_BYTES) + _METADATA_BYTES
        if (
            is_fine
        ):  # A task reads each chunk of L2 that has a row in its block. Periods of few pixels share one.
            across = min(ceil(layout.shape[2] / layout.chunk[2]), blocks)
            chunks = (
                min(pixels / l2.chunk * across, pixels / l2.chunk + blocks * len(shape.days)) + blocks / 2
            )
            reads += (
                chunks
                * len(reduction.inputs)
                / (len(settings.periods) if pixels / blocks <= FEW_PIXELS else 1)
            )
    return size, reads, writes


def describe_plan(report: dict[str, Any]) -> str:
    def size(count: float) -> str:
        power = min(int(np.log10(max(count, 1)) // 3), 4)
        return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"

    def about(count: float) -> str:
        return f"about {float(f'{count:.2g}'):,.0f}"

    counted = "{:,}".format if report["exact"] else about
    hours = float(f"{report['core_hours']:.2g}")
    sample = "" if report["exact"] else f" (judged from {report['granules_read']} that were read)"
    if not (report["exact"] or report["granules_read"]):
        sample = " (none given: typical orbits and clouds over the region and period)"
    lines = [
        f"granules    {counted(report['granules'])} of {report['instrument']}{sample}",
        f"pixels      {counted(report['pixels'])}",
        f"tiles       {counted(report['tiles'])}",
        f"core-hours  {f'about {hours:,g}' if hours >= 0.01 else 'under 0.01'}",
        "storage     about "
        + ", ".join(f"{size(count)} {name}" for name, count in report["storage_bytes"].items() if count),
        "requests    " + ", ".join(f"{about(count)} {name}" for name, count in report["requests"].items()),
        *(f"set aside   {reason}" for reason in report.get("set_aside", [])[:20]),
        "Nothing was written.",
    ]
    return "\n".join(lines)
