"""Whether a recipe belongs to the run that an output holds, and what may be replaced there."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import expand, members, open_file, redact
from aerocomp_cloud.pipeline.runtime.ledger import STAGES, Ledger
from aerocomp_cloud.recipe.inheritance import INGEST_SECTIONS, differences, keep_unset
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.commit.metadata import read_attrs, read_root
from aerocomp_cloud.store.layout import REPORT
from aerocomp_cloud.store.stac import COLLECTION, item_name
from aerocomp_cloud.store.tables.l3 import cube_name
from aerocomp_cloud.store.tables.table import Table

SECTIONS = {
    "ingest": INGEST_SECTIONS,
    "retrieve": ("region", "period", "aerosol", "surface", "transfer", "inversion", "calibration", "tiling"),
    "reduce": ("reduce",),
}
"""The sections of a recipe that decide each stage's result."""
_STORE = {"ingest": "l1.zarr", "retrieve": "l2.zarr", "reduce": cube_name("monthly")}


def stage_settings(recipe: Recipe, stage: str) -> dict[str, Any]:
    record = recipe.record()
    settings = {section: record[section] for section in SECTIONS[stage]}
    if stage == "ingest" and (files := recipe.ingest.climatology_files()):
        settings["content_of_files"] = {redact(url): _digest(url) for url in files}
    return settings


def _digest(url: str) -> str:
    digest = hashlib.sha256()
    for member in (member for file in expand(url) for member in members(file)):
        with open_file(member) as stream:
            hashlib.file_digest(stream, lambda: digest)  # type: ignore[call-overload]
    return digest.hexdigest()[:20]


def made_with(attrs: Mapping[str, Any], stage: str) -> dict[str, Any]:
    """The settings that made a stage's store."""
    recipe = json.loads(attrs.get("recipe", "{}"))
    files = {"content_of_files": json.loads(attrs["input_files"])} if "input_files" in attrs else {}
    return {key: value for key, value in recipe.items() if key in SECTIONS[stage]} | files


def asked_for(ledger: Ledger, stage: str) -> dict[str, Any]:
    """The settings with which a stage was last begun. Stores copied without the record know their own."""
    return ledger[stage].get("settings") or made_with(read_attrs(ledger.output / _STORE[stage]) or {}, stage)


def recipe_of_run(ledger: Ledger) -> dict[str, Any]:
    """All the settings of a run, as far as it has any."""
    record = dict(ledger["run"].get("recipe", {}))
    for stage in () if record else STAGES:
        record |= json.loads((read_attrs(ledger.output / _STORE[stage]) or {}).get("recipe", "{}"))
    for stage in STAGES:
        record |= {key: one for key, one in asked_for(ledger, stage).items() if key in SECTIONS[stage]}
    return record


def as_the_run_was_set(recipe: Recipe, ledger: Ledger) -> Recipe:
    return recipe.model_copy(update=keep_unset(recipe, recipe_of_run(ledger)))


def refuse_another_run(ledger: Ledger, recipe: Recipe, stages: tuple[str, ...]) -> None:
    """Raise if running these stages would replace anything that they would not make again."""
    lines = [
        line
        for stage in stages
        for line in differences(asked_for(ledger, stage), stage_settings(recipe, stage))
    ]
    if lines:
        raise different_run(ledger, "has a different recipe:\n  " + "\n  ".join(dict.fromkeys(lines)))


def refuse_foreign(ledger: Ledger, stages: tuple[str, ...], cubes: Iterable[str]) -> None:
    """Raise if these stages would write over anything that is not the run's. ``--overwrite`` never does."""
    output, names = ledger.output, ledger.output.names()

    def is_ours(name: str, stage: str) -> bool:
        if root := read_root(output / name):
            return root.is_ours
        return name in ledger.cubes or (stage != "reduce" and "settings" in ledger[stage])

    stores = {_STORE[stage]: stage for stage in stages}
    stores |= dict.fromkeys(cubes if "reduce" in stages else (), "reduce")
    foreign = [name for name, stage in stores.items() if name in names and not is_ours(name, stage)]
    if "reduce" in stages and not (ledger["reduce"] or _STORE["reduce"] in names):
        items = {f"stac/{name}" for name in (output / "stac").names()} if "stac" in names else set()
        foreign += sorted((names | items) & {REPORT, COLLECTION, *map(item_name, cubes)})
    if foreign:
        raise InputError(
            f"{output}: has a {foreign[0]} that aerocomp did not write. "
            "Move it away, or choose another --output."
        )


def different_run(ledger: Ledger, why: str) -> InputError:
    return InputError(
        f"{ledger.output}: holds a different run, which {why}\n"
        "Choose another --output, or replace it with --overwrite."
    )


def is_current(attrs: Mapping[str, Any], l1: Table, settings: dict[str, Any]) -> bool:
    """Whether an L2 store with these attributes is whole, has these settings, and covers all of L1."""
    return (
        attrs.get("status") == "complete"
        and attrs.get("l1_fingerprint") == l1.attrs["fingerprint"]
        and not differences(made_with(attrs, "retrieve"), settings)
    )


def refuse_other_observations(ledger: Ledger, l1: Table) -> None:
    """The run's own ``l1.zarr`` is always welcome: it was replaced only on request."""
    own = ledger.output / "l1.zarr"
    if own.is_same(l1.store):
        return
    results = ledger.output / "l2.zarr"
    lineage = ledger["retrieve"].get("lineage") or (read_attrs(results) or {}).get("lineage")
    if {lineage, (read_attrs(own) or {}).get("lineage")} - {None, l1.attrs["lineage"]}:
        raise different_run(ledger, "was made from other observations.")
