"""The withdrawn chunks of an ``l1.zarr``, made again from just the granules that filled them."""

import json

import numpy as np

from aerocomp_cloud.pipeline.ingest.plan import damaged_pieces
from aerocomp_cloud.pipeline.ingest.staging import recognise_all, stage_all, staging_folder
from aerocomp_cloud.pipeline.runtime.assemble import mend
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.pipeline.runtime.ledger import Ledger
from aerocomp_cloud.readers.satellite.admission import admit, staged_rows
from aerocomp_cloud.readers.satellite.intake import Found
from aerocomp_cloud.recipe.inheritance import INGEST_SECTIONS
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.tables.l1 import L1


def mend_observations(l1: L1, given: list[Found], ledger: Ledger, runner: Runner) -> list[Found]:
    """Mend the store if all its chunks come out as they were. Returns the granules that were found for it.

    A granule is looked for among those ``given``, as itself or as a copy, and then where it was.
    """
    stored = json.loads(l1.attrs["recipe"])
    recipe = Recipe.model_validate({section: stored[section] for section in INGEST_SECTIONS})
    sources = np.unique(l1.pieces["source"][damaged_pieces(l1)]).tolist()
    needed = [l1.granules[source] for source in sources]
    # One that lost pixels to others must lose them again.
    days = {entry["start"][:10] for entry in needed if entry["screened"].get("duplicate")}
    rivals = [entry for entry in l1.granules if days & {entry["start"][:10], entry["end"][:10]}]
    names = list(dict.fromkeys(entry["name"] for entry in needed + rivals))
    copies = {entry["name"]: entry.get("same_as") for entry in ledger["ingest"].get("skipped", ())}
    found = {copies.get(one.granule.name) or one.granule.name: one for one in given}
    elsewhere = recognise_all([name for name in names if name not in found], recipe, runner, [])
    found |= {one.granule.name: one for one in elsewhere.values()}

    work, wanted = staging_folder(ledger, recipe), [found[name] for name in names if name in found]
    usable = [entry for entry in stage_all(wanted, recipe, work, runner) if "reason" not in entry]
    staged = {entry["places"]: entry for entry in admit(usable, l1.instrument, None, work).fresh}
    if all(entry["places"] in staged for entry in needed):
        parts, pieces = staged_rows([staged[entry["places"]] for entry in needed])
        own = {source: pieces[pieces["source"] == number] for number, source in enumerate(sources)}
        mend(l1, l1.schema, own, parts, work, runner)
    return wanted
