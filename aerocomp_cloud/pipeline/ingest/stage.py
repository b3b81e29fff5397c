"""Granules into ``l1.zarr``: in parallel, in any order, and each at most once."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import redact
from aerocomp_cloud.common.observations import Instrument
from aerocomp_cloud.pipeline.ingest.mending import mend_observations
from aerocomp_cloud.pipeline.ingest.plan import (
    Plan,
    Request,
    damaged_pieces,
    plan_ingest,
    settled_stamps,
    unmended,
)
from aerocomp_cloud.pipeline.ingest.staging import recognise_all, stage_all, staging_folder
from aerocomp_cloud.pipeline.runtime.assemble import Rows, assemble
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.pipeline.runtime.ledger import Ledger, remove_if_empty
from aerocomp_cloud.pipeline.runtime.pace import SECONDS_PER_PIXEL
from aerocomp_cloud.pipeline.runtime.progress import Outlook
from aerocomp_cloud.pipeline.runtime.resume import made_with, stage_settings
from aerocomp_cloud.readers.satellite.admission import Entry, listed, most_views, staged_rows
from aerocomp_cloud.readers.satellite.inputs import described, named_files
from aerocomp_cloud.readers.satellite.intake import Found, unchanged_files
from aerocomp_cloud.readers.satellite.model import Granule
from aerocomp_cloud.recipe.inheritance import differences
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.commit.metadata import read_attrs, store_attrs
from aerocomp_cloud.store.commit.revision import settle
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.l1 import L1, instrument_text, l1_schema
from aerocomp_cloud.store.tables.staging import kept_pieces

BATCH_PIXELS = 5 * 10**8
"""Before screening: a month of PARASOL. No more than this is staged at once, where ingest only adds."""
_CLEAR_SHARE = 0.1
"""Of a granule's pixels, for the estimate of the time left."""

Check = Callable[[Instrument], None] | None
_log = logging.getLogger(__name__)


class Ingest:
    """Brings ``l1.zarr`` up to date. Nothing that exists is touched until a whole `Plan` stands."""

    def __init__(self, recipe: Recipe, ledger: Ledger, runner: Runner, check: Check = None) -> None:
        """``check`` may refuse the instrument before anything is replaced."""
        self.recipe, self.ledger, self.runner, self.check = recipe, ledger, runner, check
        self.store, self.settings = ledger.output / "l1.zarr", stage_settings(recipe, "ingest")
        self.work = staging_folder(ledger, recipe)
        self.own_input = bool(ledger["ingest"].get("own_input"))
        self.tried: set[str] = set()

    def update(self, inputs: Sequence[str | Granule], may_extend: bool = True, **allowed: bool) -> None:
        """Without ``may_extend``, input that shares no granule with the store counts as a different run."""
        output, held = self.ledger.output, self._held()
        files, set_aside = named_files(inputs, output)
        request = Request([], set_aside, other_settings=self._is_made_otherwise(held), **allowed)  # type: ignore[arg-type]
        settled = settled_stamps(request, held, self.ledger["ingest"])
        unchanged = unchanged_files(files, settled) if settled else {}
        unknown = [url for url in files if url not in unchanged]
        by_stamp = recognise_all(unknown, self.recipe, self.runner, set_aside)
        found = list((by_stamp | {one.stamp: one for one in described(inputs)}).values())
        self.tried = {redact(url) for url in files} | {one.granule.name for one in found}
        self.own_input = any(isinstance(one, str) and output.is_same(Folder(one)) for one in inputs)
        if self.check:
            pixels = sum(one.granule.pixels or 0 for one in found)
            self.runner.outlook = Outlook(pixels * _CLEAR_SHARE * SECONDS_PER_PIXEL)
        request = replace(request, found=found, unchanged=frozenset(unchanged.values()))
        if held and held.checked.root.withdrawn and not request.other_settings:
            mend_observations(held, found, self.ledger, self.runner)
        # What may take pixels from the store, or be refused as a whole, must be staged as a whole.
        may_remove = request.overwrite or request.drop_missing or request.other_settings
        if may_extend and not (request.strict or (held and may_remove) or self._withdrawn_pixels()):
            for some in _leading_batches(found):
                self._take(replace(request, found=some, set_aside=[], drop_missing=False), True, last=False)
        self._take(request, may_extend or self.own_input)

    def repair(self, drop_missing: bool) -> None:
        """Without input: make withdrawn chunks again from the granules where they were."""
        if not ((held := self._held()) and held.checked.root.withdrawn):
            return
        found = mend_observations(held, [], self.ledger, self.runner)
        if (held := self._held()) and held.checked.root.withdrawn:
            if not drop_missing:
                raise unmended(held, damaged_pieces(held))
            if self._is_made_otherwise(held):
                raise InputError(f"{self.store}: has other settings; drop damaged pixels without a recipe")
            self._take(Request(found, [], overwrite=True, drop_missing=True, only_damaged=True), True)

    def _held(self) -> L1 | None:
        root = settle(self.store)
        return L1(self.store, finished=False) if root and root.attrs.get("pixels") else None

    def _withdrawn_pixels(self) -> int:
        """Those of a store that a repair has withdrawn as a whole. Its chunks are still there."""
        return (read_attrs(self.store) or {}).get("withdrawn_pixels", 0)

    def _is_made_otherwise(self, held: L1 | None) -> bool:
        if held is None:
            return False
        # Format 1 knows the content of the recipe's files only from the run's record.
        recorded = self.ledger["ingest"].get("settings", {}) if held.checked.root.seal is None else {}
        return bool(differences(recorded | made_with(held.attrs, "ingest"), self.settings))

    def _take(self, request: Request, may_extend: bool, last: bool = True) -> None:
        held, staged = self._held(), list[Entry]()

        def stage(wanted: list[Found]) -> list[Entry]:
            if wanted and not (request.strict and request.set_aside):
                self.ledger.update("ingest", pending={"work": self.work.name, "granules": len(wanted)})
                staged.extend(stage_all(wanted, self.recipe, self.work, self.runner))
            return staged

        try:
            plan = plan_ingest(request, held, self.ledger["ingest"], self.work, stage)
            if last:
                self._refuse(plan, request, may_extend)
            if self.check and plan.fresh:
                self.check(plan.instrument)
        except InputError:
            unread = request.set_aside + [entry for entry in staged if "reason" in entry]
            self.ledger.update("ingest", pending=None, **({} if held else {"set_aside": unread}))
            if not (request.strict and staged):
                self.work.remove()
                remove_if_empty(self.ledger.work("ingest"))
            raise
        self._carry_out(plan, held, last)

    def _refuse(self, plan: Plan, request: Request, may_extend: bool) -> None:
        if not (plan.fresh or (plan.base and (plan.is_related or self.own_input or request.only_damaged))):
            unused = [plan.skipped[one.stamp] for one in request.found if one.stamp in plan.skipped]
            unused += [entry for stamp, entry in plan.skipped.items() if stamp in request.unchanged]
            raise InputError(listed("no usable input", plan.set_aside + unused))
        if plan.base and not (plan.is_related or may_extend):
            raise InputError(
                f"{self.ledger.output}: holds a run of other granules. To add these to it, name both, or use "
                "'aerocomp ingest'; to lose its pixels for these, add --drop-missing"
            )
        pixels, before = sum(entry["pixels"] for entry in plan.fresh), self._withdrawn_pixels()
        if pixels < before and not request.drop_missing:
            raise InputError(
                f"{self.store}: held {before:,} pixels when a repair withdrew it, and the input has "
                f"{pixels:,}. Give all its granules with --input, or add --drop-missing to lose the others"
            )

    def _carry_out(self, plan: Plan, held: L1 | None, last: bool) -> None:
        for entry in plan.fresh:
            for warning in entry["warnings"]:
                _log.warning("%s", warning if entry["name"] in warning else f"{entry['name']}: {warning}")
        for note in plan.replaced if plan.base else ():
            _log.info("Replacing %s", note["reason"])
        for note in plan.dropped:
            _log.warning("Dropping %s", note["reason"])
        if plan.fresh or plan.base is not held or (held and held.checked.root.is_partial):
            self.ledger.update("ingest", settings=self.settings, own_input=self.own_input or None)
            self._commit(plan, has_grown=plan.base is held)
        if plan.base or plan.fresh:
            earlier = self.ledger["ingest"] if plan.base else {}
            # What an earlier command set aside stays in the record, unless it was absent or was tried again.
            kept = [one for one in earlier.get("set_aside", []) if "stamp" in one]
            kept = [one for one in kept if one["name"] not in self.tried]
            self.ledger.update(
                "ingest",
                set_aside=kept + sorted(plan.set_aside, key=lambda entry: entry["name"]),
                skipped=list(plan.skipped.values()),
                dropped=plan.dropped or (None if plan.fresh else earlier.get("dropped")),
                touched=plan.touched or None,
                settings=self.settings,
                l1=None,
                **({"pending": None} if last else {}),
            )
        self.ledger.work("ingest").remove()

    def _commit(self, plan: Plan, has_grown: bool) -> None:
        base, instrument = plan.base, plan.instrument
        granules = list(base.granules) if base else []
        parts, pieces = staged_rows(plan.fresh, len(granules))
        granules += [{k: v for k, v in one.items() if k not in ("parts", "instrument")} for one in plan.fresh]
        # What is left of a granule has no places, and its digest is that of the whole.
        contents = [one["content"] if one["places"] else [one["content"], one["pixels"]] for one in granules]
        digest = fingerprint(fingerprint(self.settings), contents)
        files = self.settings.get("content_of_files")
        attrs = store_attrs("l1", f"Clean observations of {instrument.name}", self.recipe.record(), digest)
        attrs |= {
            "status": "complete",
            "instrument": instrument.name,
            "instrument_description": instrument_text(instrument),
            # The lineage stays while granules are only added: it tells a store that grew from another store.
            "lineage": base.attrs["lineage"] if base and has_grown else digest,
            "views": most_views(plan.fresh, base),
            "simulated": next((entry["simulated"] for entry in granules if entry.get("simulated")), None),
            "input_files": files and json.dumps(files),
        }
        attrs = {key: value for key, value in attrs.items() if value is not None}
        rows = Rows(np.concatenate([kept_pieces(base), pieces]) if base else pieces, parts, self.work, base)
        schema = l1_schema(instrument, attrs["views"])
        assemble(self.store, schema, attrs, rows, self.runner, granules=granules)


def _leading_batches(found: list[Found]) -> Iterator[list[Found]]:
    """Ever more of the granules, in the order of time, but never all."""
    found, pixels = sorted(found, key=lambda one: (one.granule.start, one.granule.name)), 0
    for count, one in enumerate(found[:-1], 1):
        pixels += one.granule.pixels or 0
        if pixels >= BATCH_PIXELS:
            pixels = 0
            yield found[:count]
