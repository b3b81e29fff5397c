"""``l1.zarr`` into ``l2.zarr``: what must be solved, and the store that the results make."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aerocomp_cloud import __version__
from aerocomp_cloud.common.errors import InputError, RunError
from aerocomp_cloud.inversion.state.prior_maps import PriorMap, note_gaps
from aerocomp_cloud.pipeline.retrieve.census import plan_tiles
from aerocomp_cloud.pipeline.retrieve.executor import Executor
from aerocomp_cloud.pipeline.retrieve.flush import Flusher, first_keys
from aerocomp_cloud.pipeline.retrieve.outcome import forget_released
from aerocomp_cloud.pipeline.retrieve.priors import stage_prior_maps
from aerocomp_cloud.pipeline.retrieve.task import Job, count_fits
from aerocomp_cloud.pipeline.retrieve.update import Update, day_digests, plan_update, updatable
from aerocomp_cloud.pipeline.runtime.assemble import LostRowsError, Rows, Writer, assemble, mend
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.pipeline.runtime.ledger import Ledger
from aerocomp_cloud.pipeline.runtime.resume import is_current, stage_settings
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.commit.metadata import FORMAT_VERSION, is_outdated, read_attrs
from aerocomp_cloud.store.commit.revision import Revision, remove_store, settle
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.encoding import table_nodes
from aerocomp_cloud.store.tables.l1 import L1
from aerocomp_cloud.store.tables.l2 import CHUNK, L2, l2_attrs, result_schema
from aerocomp_cloud.store.tables.staging import in_row_order, staged_pieces
from aerocomp_cloud.store.tables.table import Schema, month_keys

_TALLY = ("quality", count_fits)
_log = logging.getLogger(__name__)


def retrieve_tiles(
    l1: L1,
    recipe: Recipe,
    ledger: Ledger,
    runner: Runner,
    *,
    warm_start: L2 | None = None,
    overwrite: bool = False,
    index_set: str | None = None,
    prior_maps: Mapping[str, PriorMap] | None = None,
    exact: bool = False,
) -> L2:
    """Bring ``l2.zarr`` up to date. Tiles that keep failing are left out of it, and listed in the ledger.

    Only the days around new or changed observations are solved, unless the result must be ``exact``.
    """
    store, settings = ledger.output / "l2.zarr", stage_settings(recipe, "retrieve")
    attrs, lineage = read_attrs(store) or {}, l1.attrs["lineage"]
    # Nothing tells whether observations of format 1 were edited.
    renew = overwrite and (is_outdated(attrs) or l1.checked.root.seal is None)
    started = warm_start and warm_start.attrs["fingerprint"]
    # A set that was added after an update started from that update's solution.
    renew = renew or (
        exact and ("updates" in attrs or bool(index_set and attrs.get("warm_start") != started))
    )
    held = L2(store, quiet=True) if is_current(attrs, l1, settings) and not renew else None

    def record() -> None:
        is_own = l1.store.is_same(ledger.output / "l1.zarr")
        ledger.update("ingest", l1=None if is_own else str(l1.store))
        ledger.update("retrieve", settings=settings, lineage=lineage, pending=None, failed=None)

    def finished() -> L2:
        runner.check()
        if (read_attrs(ledger.output / "l1.zarr") or {}).get("lineage", lineage) != lineage:
            remove_store(ledger.output / "l1.zarr")  # --overwrite has put others' observations in its place.
        ledger.work("retrieve").remove()
        ledger.tidy()
        return L2(store, quiet=True)

    if held and not held.checked.root.withdrawn:
        record()
        return finished()
    runner.check()
    settle(store)
    earlier = None if held or renew or exact else updatable(store, settings)
    update = plan_update(l1, earlier, recipe.tiling.overlap_overpasses) if earlier else None
    tiling = plan_tiles(update.observations if update else l1, recipe, runner)
    if update and not tiling.tiles:  # What changed lies outside the recipe's region or period.
        update, tiling = None, plan_tiles(l1, recipe, runner)
    if not tiling.tiles:
        raise InputError(f"{l1.store}: has no pixel in the recipe's region and period")

    basis = fingerprint(settings, l1.address[1], started, __version__, FORMAT_VERSION)
    start = warm_start
    if update:
        basis = fingerprint(basis, update.earlier.attrs["fingerprint"])
        start = warm_start or update.start
    job = Job(
        recipe.retrieval_settings().model_dump_json(),
        recipe.tiling,
        recipe.region,
        recipe.period.span,
        l1.address,
        start.address if start else None,
        ledger.work("retrieve") / basis,
    )
    runner.check()
    record()
    stage_prior_maps(job.work, prior_maps or {})
    if held and "updates" in attrs:
        _log.warning("%s was updated, so its withdrawn chunks cost the whole retrieval.", store)
    elif held:
        forget_released(job.work, range(len(tiling.tiles)))
        if _Solver(job, tiling, l1, warm_start, runner).mend(held, ledger):
            return finished()
        _log.warning("The withdrawn chunks of %s came out differently, so all of it is made again.", store)
    solver = _Solver(
        job, tiling, update.observations if update else l1, start, runner, update.wanted if update else None
    )
    if not update:
        solver.flush_early(recipe, store)
    solver.solve(ledger)
    failed = [
        tiling.tiles[number].describe() | {"reason": why} for number, why in sorted(solver.failed.items())
    ]
    # Until l2.zarr is written the stage stays pending, or its staged tiles would pass for leftovers.
    conclude = partial(ledger.update, "retrieve", failed=failed or None, pending=None)
    if len(failed) == len(tiling.tiles):
        conclude(settings=None, lineage=None)  # There is no work to protect.
        raise RunError(f"every tile failed: {failed[0]['reason']}")
    if solver.would_move_rows or (attrs.get("status") == "complete" and (failed or not solver.has_a_fit)):
        conclude()
        why = f"{len(failed)} tiles kept failing ({failed[0]['reason']})" if failed else "every pixel failed"
        raise RunError(f"{why}, so the earlier l2.zarr is kept. Repeating the command tries again")
    if warm_start and not solver.tally["warm_pixels"]:
        _log.warning("%s holds none of these pixels, so all started cold.", warm_start.store)
    if index_set is None:
        note_gaps(recipe, solver.tally)

    solver.write_l2(recipe, ledger, index_set, day_digests(l1), update)
    conclude()
    return L2(store, quiet=True) if failed else finished()


class _Solver(Executor):
    """The sweep, and the writing of their results."""

    @property
    def schema(self) -> Schema:
        return replace(result_schema(self.job.settings, self.l1.instrument), chunk=CHUNK)

    @property
    def has_a_fit(self) -> bool:
        """An update that only takes rows away has none that could fail."""
        return self.tally["failed_pixels"] < max(self.tally["pixels"], 1)

    @property
    def would_move_rows(self) -> bool:
        """Whether a failed tile lies before rows of which l2.zarr has the only copy."""
        if not (self.failed and self.released):
            return False
        pieces = np.concatenate([staged_pieces(one.pieces, 0, 0) for one in self.released.values()])
        gap = np.take(first_keys(self.tiling), list(self.failed)).min()
        return bool((month_keys(pieces["block"], pieces["day"]) >= gap).any())

    def mend(self, l2: L2, ledger: Ledger) -> bool:
        """Make withdrawn chunks again, from their tiles and all that those rest on."""
        sources = np.unique(l2.pieces["source"][l2.pieces_in(l2.checked.root.withdrawn)]).tolist()
        ancestors, fresh = set[int](), set(sources) & set(range(len(self.tiling.tiles)))
        while fresh:
            ancestors |= fresh
            fresh = {source for number in fresh for source in self.tiling.sources(number)} - ancestors
        self.solve(ledger, ancestors)
        ledger.update("retrieve", pending=None)
        schema = replace(self.schema, chunk=l2.chunk)
        solved = [(n, one) for n in sources if (one := self.solved.get(n))]
        parts = [outcome.part(schema.record) for _, outcome in solved]
        staged = {n: staged_pieces(one.pieces, part, n) for part, (n, one) in enumerate(solved)}
        return mend(l2, schema, staged, parts, self.job.work, self.runner)

    def flush_early(self, recipe: Recipe, store: Folder) -> None:
        """A finished store must stay whole until its successor is, so only a new one is written early."""
        revision, basis = Revision(store, self.job.work.name), self.job.work.name
        if revision.draft.in_place:
            writer = Writer(self.schema, self.job.work, revision.draft, _TALLY, basis)
            begin = partial(revision.begin, self._attrs(recipe, basis, 0, []), table_nodes(self.schema, 0))
            self.flusher = Flusher(self.tiling, writer, begin, self.released)

    def _attrs(self, recipe: Recipe, digest: str, rows: int, bounds: list[list[float]]) -> dict[str, Any]:
        return l2_attrs(self.schema, recipe.record(), digest, rows, bounds) | {
            "instrument": self.l1.attrs["instrument"],
            "instrument_description": self.l1.attrs["instrument_description"],
            "l1_fingerprint": self.l1.attrs["fingerprint"],
            "lineage": self.l1.attrs["lineage"],
            "status": "incomplete" if self.failed else "complete",
        }

    def write_l2(
        self,
        recipe: Recipe,
        ledger: Ledger,
        index_set: str | None,
        days: list[dict[str, Any]],
        update: Update | None,
    ) -> None:
        work, solved = self.job.work, dict(sorted(self.solved.items()))
        digest, record = fingerprint(work.name, [one.name for one in solved.values()]), self.schema.record
        parts = {number: one.part(record) for number, one in solved.items()}
        pieces = in_row_order([staged_pieces(one.pieces, number, number) for number, one in solved.items()])
        bounds = [outcome.bounds for outcome in solved.values() if outcome.bounds]
        if update:
            pieces, bounds = update.spliced_pieces(pieces), [*bounds, *update.kept_bounds()]
        rows = Rows(pieces, parts, work, update.earlier if update else None, work.name)
        notes = {
            "warm_start": self.warm_start and self.warm_start.attrs["fingerprint"],
            "index_set": index_set,
        }
        if update:
            before = update.earlier.attrs
            notes |= {"warm_start": before.get("warm_start"), "updates": before.get("updates", 0) + 1}
        attrs = self._attrs(recipe, digest, rows.count, bounds) | {
            key: text for key, text in (notes | {"simulated": self.l1.attrs.get("simulated")}).items() if text
        }
        ledger.update("retrieve", **{key: self.tally[key] for key in ("kernel_seconds", "exact_pixels")})
        schema = replace(self.schema, chunk=min(rows.count, CHUNK))
        try:
            assemble(ledger.output / "l2.zarr", schema, attrs, rows, self.runner, granules=days, tally=_TALLY)
        except LostRowsError as error:
            forget_released(work, error.parts)
            raise
