"""Read all that a run holds against its checksums, and withdraw what is damaged."""

import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from typing import Any

from aerocomp_cloud.common.errors import InputError, RunError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.pipeline.publish.record import is_version, verify_version
from aerocomp_cloud.pipeline.runtime.cluster import Failure, Runner
from aerocomp_cloud.pipeline.runtime.ledger import STAGES, Claim, Ledger, locked
from aerocomp_cloud.store import audit
from aerocomp_cloud.store.audit import Problems
from aerocomp_cloud.store.commit.checked import Checked
from aerocomp_cloud.store.commit.manifest import page_name
from aerocomp_cloud.store.commit.metadata import ROOT, Root, read_root
from aerocomp_cloud.store.commit.revision import settle, withdraw, withdraw_all
from aerocomp_cloud.store.formats import format_1
from aerocomp_cloud.store.freshness import staleness
from aerocomp_cloud.store.layout import CUBE, RECORD, REPORT, WORK, names_in, refuse_published, sets_in
from aerocomp_cloud.store.objects.checksums import is_signed_page, problem_of
from aerocomp_cloud.store.objects.folder import DamagedStoreError, Folder, StorageAwayError, reaching
from aerocomp_cloud.store.objects.work import Work

Report = dict[str, Any]

BYTES_PER_SECOND = 300e6
_SECONDS_PER_REQUEST = 2e-3
_OBJECTS_PER_TASK = 2000
_STAGED_PER_TASK = 32
_MOST_LINES = 50


def verify(
    url: Location,
    *,
    repair: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Check every object of a run's folder, or of one store, against its checksum.

    Parameters
    ----------
    url
        A run's folder, a published version, or one store.
    repair
        Restore metadata from its second copy, and withdraw damaged chunks and staged work, so that the next
        `run` makes only those again. Without it nothing is written.
    workers, scheduler, progress
        As for `run`.

    Returns
    -------
    dict
        ``sound``, which says whether nothing was found; the ``objects`` and ``bytes`` that were read;
        ``stores``, with the ``format`` of each; ``notes``; and ``damage``. Each damage has its ``store``,
        ``object`` and ``problem``; the ``bbox`` (degrees), ``start`` and ``end`` (UTC days) of what a chunk
        held; and the ``remedy`` that was applied: ``restored``, ``withdrawn`` or None.

    Raises
    ------
    InputError
        If ``url`` holds neither a run nor a store, or if a run is writing what is to be repaired.
    RunError
        If the storage stops answering.

    Examples
    --------
    >>> ac.verify("demo", workers=1)["sound"]
    True
    """
    folder = Folder(url)
    with reaching(folder):
        if repair:
            refuse_published(folder)
        names = names_in(folder)
    if is_version(names):
        return verify_version(folder)
    is_store = ROOT in names or (folder.url.endswith(".zarr") and RECORD not in names and bool(names))
    if not (is_store or names & {RECORD, WORK} or any(name.endswith(".zarr") for name in names)):
        raise InputError(f"{folder}: holds neither a run nor a store of aerocomp")
    try:
        with ExitStack() as stack:
            if repair:
                stack.enter_context(locked(folder.parent if is_store else folder))
            inspection = _Inspection(stack.enter_context(Runner(workers, scheduler, progress)), repair)
            if is_store:
                inspection.store(folder, _is_remade(folder))
            else:
                inspection.run(folder)
    except StorageAwayError as error:
        raise RunError(f"{folder}: {error}") from error
    report = inspection.report
    if not (report["stores"] or report["damage"] or names & {RECORD, WORK}):
        raise InputError(
            f"{folder}: holds no store that aerocomp wrote, so there is nothing to check it against"
        )
    return {"output": str(folder), "sound": not report["damage"], **report}


def _ledger(output: Folder) -> Ledger | None:
    with suppress(DamagedStoreError):
        return Ledger(output)
    return None


def _is_remade(store: Folder) -> bool:
    """Whether a run would make this store again. A user's copy beside it is not touched."""
    if store.name in ("l1.zarr", "l2.zarr"):
        return True
    ledger = _ledger(store.parent)
    if ledger and ledger["reduce"]:
        return store.name in (*ledger.cubes, *ledger["effects"].get("stores", ()))
    return bool(CUBE.fullmatch(store.name))


class _Inspection:
    def __init__(self, runner: Runner, repair: bool) -> None:
        self.runner, self.repair = runner, repair
        self.report: Report = {"objects": 0, "bytes": 0, "stores": {}, "notes": [], "damage": []}

    def found(self, store: Folder, key: str, problem: str, remedy: str | None, **place: Any) -> None:
        entry = {"store": str(store), "object": key, "problem": problem}
        self.report["damage"].append(entry | {"remedy": remedy if self.repair else None} | place)

    def note(self, place: Folder, text: str) -> None:
        self.report["notes"].append(f"{place}: {text}")

    def withdraw(self, output: Folder, name: str, problem: str) -> None:
        """A file that the next run writes anew."""
        self.found(output, name, problem, "withdrawn")
        if self.repair:
            output.delete([name])

    def run(self, output: Folder) -> None:
        if not (ledger := _ledger(output)):  # The stores know their settings.
            self.withdraw(output, RECORD, "does not match its checksum")
        if self.repair and output.read(f"{WORK}/driver.json"):
            Claim(output).take()  # A driver on another machine must stop before its stores change.
        names = names_in(output)
        for name in sorted(name for name in names if name.endswith(".zarr")):
            self.store(output / name, _is_remade(output / name))
        for name in damaged_work(output, self.runner):
            self.withdraw(output, name, "does not match its checksums")
        if ledger:
            self._recorded(ledger, names)
        for name in sets_in(output):
            if names_in(output / "sets" / name) & {RECORD, "l2.zarr"}:
                self.run(output / "sets" / name)

    def _recorded(self, ledger: Ledger, names: set[str]) -> None:
        """What the run's record says must be there."""
        output, record = ledger.output, ledger["reduce"]
        borrowed = ledger["ingest"].get("l1")
        if borrowed and output.parent.name != "sets":
            self.note(output, f"its observations are in {borrowed}, which is checked on its own")
        if "owned" in record or "files" not in record:
            return
        stores = [*ledger.cubes, *ledger["effects"].get("stores", ()), "l2.zarr"]
        if ledger["ingest"].get("settings") and not borrowed:
            stores.append("l1.zarr")
        for name in (name for name in stores if name not in names):
            self.found(output, name, "is missing", "withdrawn")
        problems = {name: problem_of(output.read(name), one) for name, one in record["files"].items()}
        if "report" in record and not is_signed_page(output.read(REPORT) or b""):
            problems[REPORT] = "does not match its checksum" if REPORT in names else "is missing"
        for name, problem in problems.items():
            if problem:
                self.withdraw(output, name, problem)

    def store(self, store: Folder, remade: bool) -> None:
        if not (root := self._root(store, remade)) or not root.is_ours:
            return
        self.report["stores"][str(store)] = {"format": root.attrs.get("format_version")}
        if root.seal is None:
            self.note(store, format_1.UNCHECKED)
        if root.is_partial:
            self.note(store, "is not finished; its run checks it on resuming")
        if why := staleness(store, root.attrs):
            self.note(store, f"is out of date: {why}")
        if root.is_partial:
            return
        root = (self.repair and settle(store)) or root
        is_moving = "incoming" in (root.seal or {})
        records = {} if is_moving else audit.examine_records(store, root)
        restored = audit.restore(store, root, records) if self.repair and root.seal else set()
        checked = Checked(store, root)
        if records:
            checked.refuse_if_changed()
        unreadable = {
            page for page, one in checked.pages.items() if page_name(one) in records.keys() - restored
        }
        problems, objects, size = find_damage(checked, self.runner, unreadable)
        problems |= {} if is_moving or unreadable else audit.strays(checked)
        self.report["objects"] += objects
        self.report["bytes"] += size

        strays = [key for key, problem in problems.items() if problem == audit.STRAY]
        chunks = problems.keys() - records.keys() - set(strays)
        remedy = "withdrawn" if remade else None
        for key, problem in records.items():
            self.found(store, key, problem, "restored" if key in restored else remedy)
        for key, place in audit.whereabouts(checked, sorted(problems.keys() - records.keys())):
            self.found(store, key, problems[key], "restored" if key in strays else remedy, **place)
        if self.repair:
            store.delete(strays)
            if remade and (records.keys() - restored or (chunks and root.seal is None)):
                withdraw_all(store, root)
            elif remade and chunks - set(root.withdrawn):
                withdraw(store, root, chunks)

    def _root(self, store: Folder, remade: bool) -> Root | None:
        try:
            return read_root(store)
        except DamagedStoreError:
            spare = audit.spare_root(store)
        problem = "is missing" if store.read(ROOT) is None else "does not match its checksum"
        self.found(store, ROOT, problem, "restored" if spare else "withdrawn" if remade else None)
        if self.repair and spare:
            store.write(ROOT, spare.document())
        elif self.repair and remade:
            attrs = {
                "kind": store.name[:2] if store.name[0] == "l" else "l3",
                "code_version": "",
                "fingerprint": "",
                "pixels": (store.read_json(f"time/{ROOT}") or {}).get("shape", [0])[0],
            }
            arrays = [name for name in store.names() if store.read(f"{name}/{ROOT}") is not None]
            withdraw_all(store, Root(attrs, {}, {"retired": arrays}))
        return read_root(store) if self.repair and (spare or remade) else None


def _read(runner: Runner, place: Folder, read: Any, names: Iterable[str], most: int, **pace: Any) -> Any:
    """Yield what ``read`` makes of some objects, so many at a time."""
    waiting = iter(names)
    tasks = iter(lambda: list(islice(waiting, most)), [])
    for _, result in runner.map(read, tasks, pixels=len, unit="objects", **pace):
        if isinstance(result, Failure):
            raise RunError(f"{place}: could not be read: {result.reason}")
        yield result


def find_damage(checked: Checked, runner: Runner, skipped: Any = ()) -> tuple[Problems, int, int]:
    """The problems of a store's chunks, but for some pages, and the objects and bytes that were read."""
    store, seal, nodes = checked.store, checked.root.seal or {}, checked.root.nodes
    listed = (key for page in checked.pages if page not in skipped for key in checked.page(page))
    keys = listed if seal else format_1.possible_chunks(nodes)
    total = seal.get("objects") or sum(1 for _ in format_1.possible_chunks(nodes))
    seconds = seal.get("bytes", total * 1e5) / BYTES_PER_SECOND
    seconds += 0 if store.is_local else total * _SECONDS_PER_REQUEST
    pace = {"label": f"Verify {store.name}", "seconds": seconds, "total": total}
    results = list(_read(runner, store, partial(audit.examine, checked), keys, _OBJECTS_PER_TASK, **pace))
    checked.refuse_if_changed()
    problems = {key: problem for found, _, _ in results for key, problem in found.items()}
    return problems, sum(objects for _, objects, _ in results), sum(size for _, _, size in results)


def refuse_damage(checked: Checked, runner: Runner) -> None:
    """Raise if any chunk of a store with a manifest is not what was written."""
    if checked.root.seal is not None:
        for key in find_damage(checked, runner)[0]:
            checked.read(key)


def damaged_work(output: Folder, runner: Runner) -> list[str]:
    """The names, in a run's folder, of the staged objects that are not what was written."""
    work = Work(output / WORK)
    stages = (*STAGES, "effects")
    sizes = {name: size for name, size in work.walk().items() if name.startswith(stages) and "/." not in name}
    seconds = sum(sizes.values()) / BYTES_PER_SECOND
    pace = {"label": "Verify staged work", "seconds": seconds, "total": len(sizes)}
    results = _read(runner, work, partial(_unreadable, work), sorted(sizes), _STAGED_PER_TASK, **pace)
    return sorted(f"{WORK}/{name}" for names in results for name in names)


def _unreadable(work: Work, names: Sequence[str]) -> list[str]:
    """A live run deletes its work as it goes, so only what is still there counts."""
    return [name for name in names if work.read(name) is None and work.stamp(name)]


def discard_damaged_work(output: Folder, runner: Runner) -> None:
    for run in (output, *(output / "sets" / name for name in (output / "sets").names())):
        run.delete(damaged_work(run, runner))


def describe_verification(report: Report) -> str:
    read = f"{report['objects']:,} chunks, {report['bytes'] / 1e6:,.1f} MB, in {len(report['stores'])} stores"
    lines = [f"{report['output']}: {'sound' if report['sound'] else 'damaged'}", f"read {read}"]
    lines += report["notes"]
    for entry in report["damage"][:_MOST_LINES]:
        place = ", ".join(f"{edge:g}" for edge in entry.get("bbox", ()))
        held = f"; it held [{place}], {entry['start']} to {entry['end']}" if place else ""
        remedy = f" ({entry['remedy']})" if entry["remedy"] else ""
        lines.append(f"{entry['store']}/{entry['object']}: {entry['problem']}{held}{remedy}")
    if (more := len(report["damage"]) - _MOST_LINES) > 0:
        lines.append(f"and {more:,} more; --json lists them all")
    remedies = {entry["remedy"] for entry in report["damage"]}
    if "withdrawn" in remedies:
        lines.append("Repeat the run's command: it makes what was withdrawn again.")
    if any(re.search(r"effects-\w+\.zarr", entry["store"] + entry["object"]) for entry in report["damage"]):
        lines.append("The cubes of the radiative effect are made again by 'aerocomp effects'.")
    if None in remedies:
        lines.append(
            "'aerocomp verify --repair' prepares a run to make its damaged pieces again. "
            "A copy, or another command's result, must be made anew."
        )
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)
