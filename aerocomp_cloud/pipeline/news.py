"""What a command would add to the run that its output holds. It only reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aerocomp_cloud.common.files import Location
from aerocomp_cloud.geo.sectors import day_number
from aerocomp_cloud.pipeline.ingest.matching import held_files
from aerocomp_cloud.pipeline.ingest.staging import recognise_all
from aerocomp_cloud.pipeline.retrieve.update import changed_days, plan_update, updatable
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.pipeline.runtime.ledger import Ledger
from aerocomp_cloud.pipeline.runtime.resume import as_the_run_was_set, stage_settings
from aerocomp_cloud.readers.satellite.inputs import Inputs, described, named_files, sort_inputs
from aerocomp_cloud.recipe.inheritance import INGEST_SECTIONS, inherit
from aerocomp_cloud.recipe.model import RecipeLike, load_recipe
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.freshness import observations_of
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.l1 import L1

_MOST_NAMES = 10


def news(
    recipe: RecipeLike, inputs: Inputs, output: Location, overrides: Sequence[str], exact: bool
) -> dict[str, Any] | None:
    """None if the output holds no observations. Granules are recognised, but their pixels are not read."""
    folder, settings = Folder(output), load_recipe(recipe, overrides)
    if (read_attrs(observations_of(folder)) or {}).get("status") != "complete":
        return None
    granules, given = sort_inputs(inputs, settings.ingest)
    l1, record = given or L1(observations_of(folder), quiet=True), Ledger(folder)["ingest"]
    if recipe is None and not (overrides or given):
        settings = as_the_run_was_set(settings, Ledger(folder))
    if not granules:
        settings = inherit(settings, l1, INGEST_SECTIONS, free=("region", "period"))
    with Runner() as runner:
        found = recognise_all(named_files(granules, folder)[0], settings, runner, [])
    found |= {one.stamp: one for one in described(granules)}
    stored = {entry["name"] for entry in l1.granules}
    seen = {entry["stamp"] for entry in record.get("skipped", ())}
    seen.update(held_files(l1, list(found.values()), record))
    unknown = [one.granule for stamp, one in found.items() if stamp not in seen]
    earlier = updatable(folder / "l2.zarr", stage_settings(settings, "retrieve"))
    awaited = {int(day_number(time)) for one in unknown for time in (one.start, one.end)}
    days, again = awaited.union(changed_days(l1, earlier) if earlier else ()), len(l1)
    if earlier and not days and not (exact and "updates" in earlier.attrs):
        again = 0
    elif earlier and not exact:
        update = plan_update(l1, earlier, settings.tiling.overlap_overpasses, awaited)
        again = int(update.observations.pieces["count"].sum()) if update else len(l1)
    return {
        "new_granules": sorted(one.name for one in unknown if one.name not in stored),
        "changed_granules": sorted(one.name for one in unknown if one.name in stored),
        "unscreened_pixels": sum(one.pixels or 0 for one in unknown),
        "days": [str(np.datetime64(day, "D")) for day in sorted(days)],
        "held_pixels": len(l1),
        "held_pixels_to_solve": again,
    }


def describe_news(report: dict[str, Any]) -> str:
    def some(names: list[str]) -> str:
        more = f" and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
        return ", ".join(names[:_MOST_NAMES]) + more or "none"

    lines = ["Against the run in the output:", f"new         {some(report['new_granules'])}"]
    if report["changed_granules"]:
        lines += [f"changed     {some(report['changed_granules'])} (--overwrite replaces their pixels)"]
    lines += [
        f"days        {some(report['days'])}",
        f"to solve    up to {report['unscreened_pixels']:,} pixels of those granules, and at most "
        f"{report['held_pixels_to_solve']:,} of the {report['held_pixels']:,} that the run holds",
        "The whole input, from its start:",
    ]
    return "\n".join(lines)
