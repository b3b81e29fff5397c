"""The order of a run's stages, and what each of them may keep or must make again.

Reasons to refuse are found before anything is written. Nothing is deleted before its successor is whole.
"""

import logging
from collections.abc import Iterator

import numpy as np

from aerocomp_cloud import __version__
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.observations import Instrument
from aerocomp_cloud.cubes.attrs import refuse_computed
from aerocomp_cloud.cubes.reduction import Reduction
from aerocomp_cloud.inversion.products.variables import declare_variables
from aerocomp_cloud.inversion.state.prior_maps import PriorMap
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.pipeline.runtime.ledger import STAGES, Ledger
from aerocomp_cloud.pipeline.runtime.resume import (
    SECTIONS,
    different_run,
    recipe_of_run,
    refuse_another_run,
    refuse_foreign,
    refuse_other_observations,
    stage_settings,
)
from aerocomp_cloud.readers.satellite.model import Granule
from aerocomp_cloud.recipe.inheritance import inherit, keep_unset
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.commit.metadata import is_outdated, read_attrs, read_root
from aerocomp_cloud.store.commit.revision import abandon_drafts, settle
from aerocomp_cloud.store.credits import credit_store
from aerocomp_cloud.store.freshness import note_staleness
from aerocomp_cloud.store.layout import REPORT
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.stac import collection_id, write_catalogue
from aerocomp_cloud.store.tables.l1 import L1
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.l3 import cube_name

_log = logging.getLogger(__name__)


class Driver:
    """The stages, for the recipe's own indices and then for each index set."""

    def __init__(
        self, ledger: Ledger, recipe: Recipe, runner: Runner, overwrite: bool, drop_missing: bool
    ) -> None:
        self.ledger, self.recipe, self.runner, self.overwrite = ledger, recipe, runner, overwrite
        self.drop_missing = drop_missing
        self.sets: dict[str, Ledger] = {}
        self.prior_maps: dict[str, PriorMap] = {}
        self.l1: L1

    def _members(self) -> Iterator[tuple[str | None, Ledger, Recipe]]:
        yield None, self.ledger, self.recipe
        for name, ledger in self.sets.items():
            yield name, ledger, self.recipe.with_index_set(name)

    def prepare(self, stages: tuple[str, ...], given: L1 | None, keeps: bool) -> None:
        """Find what the first stage starts from, and refuse before anything is written.

        A command that ``keeps`` takes each key that the user has not set from the run.
        """
        output, asked, inherited = self.ledger.output, self.recipe, tuple[str, ...]()
        if stages[0] == "retrieve":
            if given is None and not (self.ledger["ingest"].get("l1") or read_attrs(output / "l1.zarr")):
                raise InputError(
                    f"{output}: holds no l1.zarr; give granules to 'aerocomp run' or 'ingest' with --input"
                )
            self.l1 = given or L1(self.ledger["ingest"].get("l1") or output)
            self.recipe = inherit(self.recipe, self.l1, SECTIONS["ingest"], free=("region", "period"))
            is_same = self.ledger["retrieve"].get("lineage") == self.l1.attrs["lineage"]
            inherited = ("ingest",) if is_same else SECTIONS["ingest"]
        elif stages[0] == "reduce":
            if not read_attrs(output / "l2.zarr"):
                raise InputError(
                    f"{output}: holds no l2.zarr; make one with 'aerocomp retrieve' or 'aerocomp run'"
                )
            inherited = SECTIONS["ingest"] + SECTIONS["retrieve"]
            self.recipe = inherit(self.recipe, L2(output, quiet=True), inherited)
        if keeps:
            record = recipe_of_run(self.ledger)
            if stages[0] == "ingest":
                record |= self.ledger["ingest"].get("settings", {})
            kept = keep_unset(asked, {key: one for key, one in record.items() if key not in inherited})
            self.recipe = self.recipe.model_copy(update=kept)
        if "reduce" in stages:
            refuse_computed(self.recipe.reduce.attributes)
            if self.recipe.reduce.variables:  # An unknown name must not wait for the retrieval.
                Reduction(declare_variables(self.recipe), np.zeros(1), self.recipe.reduce)
        if "retrieve" in stages and self.recipe.inversion.prior_files():
            from aerocomp_cloud.readers.ancillary.priors import read_prior_maps

            self.recipe, self.prior_maps = read_prior_maps(self.recipe)
        self.sets = {name: Ledger(output / "sets" / name) for name in self.recipe.index_sets}
        for name, ledger, recipe in self._members():
            refuse_foreign(ledger, stages, _cube_names(recipe) + ([] if name else _spread_names(recipe)))
            if stages == ("reduce",) and name and self._is_whole(self.ledger):
                L2(ledger.output, quiet=True)
            if not self.overwrite:
                refuse_another_run(ledger, recipe, stages)
                if stages[0] == "ingest" and ledger is self.ledger and ledger["ingest"].get("l1"):
                    raise different_run(ledger, f"took its observations from {ledger['ingest']['l1']}.")
                if stages[0] == "retrieve" and name is None:
                    refuse_other_observations(ledger, self.l1)
        if stages[0] == "retrieve":
            self._refuse_loss()

    def ingest(self, granules: list[str | Granule], alone: bool, strict: bool) -> None:
        """Without granules, it only makes withdrawn chunks again."""
        root = read_root(self.ledger.output / "l1.zarr")
        if not granules and not (root and root.withdrawn and (alone or self._is_own(self.l1))):
            return
        from aerocomp_cloud.pipeline.ingest.stage import Ingest

        stage = Ingest(self.recipe, self.ledger, self.runner, None if alone else self._check_retrieval)
        if granules:
            allowed = {"overwrite": self.overwrite, "drop_missing": self.drop_missing, "strict": strict}
            stage.update(granules, alone or not self.ledger["retrieve"], **allowed)
        else:
            stage.repair(self.drop_missing)
        self.l1 = L1(self.ledger.output)
        if not self.ledger["run"]:
            self._remember()

    def _is_own(self, l1: L1) -> bool:
        return l1.store.is_same(self.ledger.output / "l1.zarr")

    def _refuse_loss(self) -> None:
        """A run that takes another's observations deletes its own when it is done."""
        own = read_attrs(self.ledger.output / "l1.zarr") or {}
        pixels = own.get("pixels") or own.get("withdrawn_pixels")
        if pixels and own.get("lineage") != self.l1.attrs["lineage"]:
            told = f"the {pixels:,} pixels of {self.ledger.output}/l1.zarr, for those of {self.l1.store}"
            if not self.drop_missing:
                raise InputError(f"this would delete {told}. Choose another --output, or add --drop-missing")
            _log.warning("Dropping %s", told)

    def _remember(self) -> None:
        self.ledger.update("run", recipe=self.recipe.record())

    def _check_retrieval(self, instrument: Instrument) -> None:
        from aerocomp_cloud.inversion.state.composition import Composition

        for _, _, recipe in self._members():
            Composition(recipe.aerosol, instrument.wavelengths_nm)  # Checks the indices.
            recipe.check_bands(instrument)

    def retrieve(self, warm_start: L2 | None, exact: bool = False) -> None:
        from aerocomp_cloud.pipeline.retrieve.stage import retrieve_tiles
        from aerocomp_cloud.pipeline.soundness import record_soundness
        from aerocomp_cloud.pipeline.verify import refuse_damage

        self._check_retrieval(self.l1.instrument)
        if self.overwrite and self.ledger["retrieve"]:
            # Results are kept only for observations that nobody has edited since.
            refuse_damage(self.l1.checked, self.runner)
        for name, ledger, recipe in self._members():
            l2 = retrieve_tiles(
                self.l1,
                recipe,
                ledger,
                self.runner,
                warm_start=warm_start,
                overwrite=self.overwrite,
                index_set=name,
                prior_maps=self.prior_maps,
                exact=exact,
            )
            if name is None:
                record_soundness(self.l1, l2, ledger, self.runner)
                self._remember()
                if l2.attrs["status"] != "complete":
                    return  # The sets would start from a solution that is going to change.
                others = {
                    *ledger["retrieve"].get("index_sets", ()),
                    *ledger["retrieve"].get("other_sets", ()),
                }
                others -= self.sets.keys()
                ledger.update(
                    "retrieve", index_sets=list(self.sets) or None, other_sets=sorted(others) or None
                )
                warm_start = l2
        if self.overwrite:
            for name in self.ledger["retrieve"].get("other_sets", ()):
                Ledger(self.ledger.output / "sets" / name).abandon()
            self.ledger.update("retrieve", other_sets=None)
            (self.ledger.output / "sets").prune()

    @staticmethod
    def _is_whole(ledger: Ledger) -> bool:
        return L2(ledger.output, quiet=True).attrs["status"] == "complete"

    def reduce(self) -> None:
        members = list(self._members())[: None if self._is_whole(self.ledger) else 1]
        digests = [self._cubes(ledger, recipe) for _, ledger, recipe in members]
        whole = all(self._is_whole(ledger) for _, ledger, _ in members)
        spread = fingerprint(list(self.sets), digests) if self.sets and whole else None
        spreads = self._spread(spread, digests) if spread else []
        for (name, ledger, recipe), digest in zip(members, digests, strict=True):
            cubes, others = _cube_names(recipe), [] if name else spreads
            # Without --overwrite, the spread of sets that the recipe no longer names stays, as they do.
            stay = [] if self.overwrite else ledger["reduce"].get("spread_stores", [])
            credit_store(ledger.output / "l2.zarr", recipe.reduce.attributes)
            ledger.update(
                "reduce", collection=ledger["reduce"].get("collection") or collection_id(ledger.output)
            )
            files = write_catalogue(ledger.output, cubes + others, ledger["reduce"]["collection"])
            if name is None:
                from aerocomp_cloud.viewer.site import write_viewer

                files |= write_viewer(ledger.output, cubes, self.sets, ledger["reduce"].get("files", {}))
            ledger.keep_only(cubes + (others or stay))
            ledger.update("reduce", stores=cubes, spread_stores=others or stay or None, files=files)
            shown = fingerprint(digest, None if name else spread)
            if ledger["reduce"].get("report") != shown or REPORT not in ledger.output.names():
                from aerocomp_cloud.pipeline.report import write_report

                write_report(ledger.output)
                ledger.update("reduce", report=shown)
            ledger.work("reduce").remove()
            ledger.tidy()
        self._remember()

    def _cubes(self, ledger: Ledger, recipe: Recipe) -> str:
        l2, settings = L2(ledger.output, quiet=True), stage_settings(recipe, "reduce")
        note_staleness(l2.store, l2.attrs)
        # Format 2 had no `variables`, and its cubes stay until --overwrite or new pixels replace them.
        own = {key: one for key, one in settings["reduce"].items() if one or key != "variables"}
        digest = fingerprint(l2.attrs["fingerprint"], {"reduce": own})
        ledger.update("reduce", settings=settings, digest=digest, code_version=__version__)
        if not self._are_finished(ledger, _cube_names(recipe), digest):
            from aerocomp_cloud.pipeline.reduce.stage import Plan, write_cubes

            plan = Plan(l2, recipe, ledger.output)
            write_cubes(plan, self.runner, ledger.work("reduce"), digest, self.overwrite)
        return digest

    def _spread(self, digest: str, of_sets: list[str]) -> list[str]:
        ledger, names = self.ledger, _spread_names(self.recipe)
        if not self._are_finished(ledger, names, digest):
            from aerocomp_cloud.pipeline.reduce.stage import Plan, write_cubes, write_spread

            # The spread is made chunk by chunk, and an earlier release may have cut a set's cubes otherwise.
            for (_, member, recipe), own in zip(self._members(), of_sets, strict=True):
                l2 = L2(member.output, quiet=True)
                write_cubes(Plan(l2, recipe, member.output), self.runner, member.work("reduce"), own)
            sets = {"base": ledger.output} | {name: member.output for name, member in self.sets.items()}
            write_spread(sets, self.recipe, self.runner, ledger.work("reduce"), digest, self.overwrite)
        return names

    def _are_finished(self, ledger: Ledger, names: list[str], digest: str) -> bool:
        """If they are not, the record lists them before they are begun."""
        roots = [read_root(ledger.output / name) for name in names]
        if all(
            root
            and root.attrs.get("fingerprint") == digest
            and not (root.is_partial or root.withdrawn or (self.overwrite and is_outdated(root.attrs)))
            for root in roots
        ):
            return True
        self.runner.check()
        ledger.update("reduce", owned=sorted({*ledger.cubes, *names}), report=None)
        return False

    def tidy(self, done: bool) -> None:
        """Finish what a killed driver had committed. Once all is ``done``, delete what it had only begun."""
        for _, ledger, _ in self._members():
            for name in ("l1.zarr", "l2.zarr", *ledger.cubes):
                if (root := read_root(ledger.output / name)) and root.is_ours:
                    (abandon_drafts if done else settle)(ledger.output / name)
            for stage in STAGES if done else ():  # The tasks of a killed driver may have written there since.
                ledger.work(stage).remove()


def _cube_names(recipe: Recipe) -> list[str]:
    settings = recipe.reduce
    wider = settings.coarse_resolution or 0
    coarse = [cube_name(period, wider) for period in settings.periods if wider > settings.resolution]
    return [*map(cube_name, settings.periods), *coarse]


def _spread_names(recipe: Recipe) -> list[str]:
    return [f"spread-{period}.zarr" for period in recipe.reduce.periods if recipe.index_sets]
