"""What an output holds: done, pending, skipped or failed, and why. It only reads, so a run may go on."""

import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from aerocomp_cloud.calibration.summary import describe_soundness
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.pipeline.retrieve.outcome import count_staged
from aerocomp_cloud.pipeline.runtime.ledger import ACTIVITY, STAGES, Ledger
from aerocomp_cloud.pipeline.runtime.resume import made_with
from aerocomp_cloud.recipe.inheritance import differences
from aerocomp_cloud.store.audit import glance
from aerocomp_cloud.store.commit.checked import StoreChangedError
from aerocomp_cloud.store.commit.metadata import read_attrs, read_root
from aerocomp_cloud.store.freshness import behind_observations, behind_pixels, staleness
from aerocomp_cloud.store.layout import CUBE, REPORT, WORK, names_in
from aerocomp_cloud.store.objects.folder import Folder, reaching
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l1 import L1
from aerocomp_cloud.store.tables.l3 import cube_name

Report = dict[str, Any]
_MOST_LINES = 20
_SILENT_SECONDS = 3600


def status(url: Location) -> Report:
    """The state of a run, as plain values. It only reads, so the run may be going on.

    Parameters
    ----------
    url
        The run's folder.

    Returns
    -------
    dict
        ``state`` is ``done``, ``partial`` or ``failed``. ``ingest``, ``retrieve`` and ``reduce`` have each
        stage's state and counts, ``activity`` a running driver's progress (times in s), and ``damage`` what a
        quick look found. ``alerts`` is empty unless somebody should look. The manual's page on stores lists
        every key.

    Raises
    ------
    InputError
        If ``url`` cannot be reached or holds no run.

    Examples
    --------
    >>> state = ac.status("demo")
    >>> state["state"], state["retrieve"]["failed_pixels"]
    ('done', 0)
    """
    report, stores = survey(url)
    for store in stores:
        with suppress(StoreChangedError):
            report["damage"] += filter(None, [glance(store)])
    return with_alerts(report | ({"state": "failed"} if report["damage"] else {}))


def with_alerts(report: Report) -> Report:
    """The report with what needs an operator, as a sentence for each kind of trouble."""
    now, unread = report["activity"], len(report["ingest"]["set_aside"])
    tiles = sum(len(part["retrieve"]["failed"]) for part in (report, *report["index_sets"].values()))
    alerts = {}
    if report["damage"]:
        alerts["damaged"] = report["damage"][0]
    elif report["state"] == "failed":
        alerts["failed"] = f"{counted(tiles, 'tile')} kept failing" if tiles else "no pixel has a result"
    elif report["state"] == "partial" and not (now and now["seconds_ago"] < _SILENT_SECONDS):
        alerts["stalled"] = "the run is unfinished, and no driver is reporting progress"
    if unread:
        alerts["set_aside"] = f"{counted(unread, 'input')} could not be used"
    return report | {"alerts": alerts}


def survey(url: Location) -> tuple[Report, list[Folder]]:
    """What the run's record and its stores' roots say, and those stores."""
    output = Folder(url)
    with reaching(output):
        if output.url.endswith(".zarr") and not Ledger(output).exists:
            output = output.parent
        ledger = Ledger(output)
    if not (ledger.exists or names_in(output) & {"l1.zarr", "l2.zarr"}):
        raise InputError(f"{output}: holds no run of aerocomp")
    l1 = Folder(ledger["ingest"].get("l1") or output / "l1.zarr")
    observations = read_attrs(l1) or {}
    report: Report = {"output": str(output), "state": "", "ingest": _ingest(ledger, l1, observations)}
    report |= _later_stages(ledger, observations)
    sets = ledger["retrieve"].get("index_sets", [])
    report["index_sets"] = {
        name: _later_stages(Ledger(output / "sets" / name), observations) for name in sets
    }
    parts: list[Any] = [report, *report["index_sets"].values()]
    states = {part[stage]["state"] for part in parts for stage in STAGES if stage in part}
    report["state"] = "failed" if "failed" in states else "done" if states == {"done"} else "partial"
    effects = {name: _effect_standing(output / name) for name in ledger["effects"].get("stores", ())}
    report |= {"effects": effects, "activity": _activity(output), "damage": []}
    stores = [
        folder / name
        for folder, part in zip([output, *(output / "sets" / name for name in sets)], parts, strict=True)
        for name in ("l2.zarr", *part["reduce"]["stores"])
    ]
    return report, [l1, *stores, *(output / name for name in effects)]


def _activity(output: Folder) -> Report | None:
    """The last word of a driver that is running, or was killed."""
    if not (told := Work(output / WORK).read_json(ACTIVITY)):
        return None
    when = datetime.fromtimestamp(told["time"], UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return told | {"time": when, "seconds_ago": max(round(time.time() - told["time"]), 0)}


def _standing(store: Folder) -> str:
    root = read_root(store)
    return "partial" if root is None or root.withdrawn else root.attrs.get("status", "partial")


def _effect_standing(cube: Folder) -> str:
    return "stale" if staleness(cube, read_attrs(cube) or {}) else _standing(cube)


def _ingest(ledger: Ledger, l1: Folder, attrs: Report) -> Report:
    record, pending = ledger["ingest"], ledger["ingest"].get("pending")
    granules = L1(l1, finished=False).granules if attrs.get("pixels") else []
    screened: Counter[str] = Counter()
    for entry in [*granules, *record.get("skipped", [])]:
        screened.update(entry.get("screened", {}))
    staged = len((ledger.work("ingest") / pending["work"] / "granules").names()) if pending else 0
    if pending or (attrs and _standing(l1) == "partial"):
        state = "partial"
    else:
        state = "done" if attrs or record.get("l1") else "failed" if record.get("set_aside") else "pending"

    def named(entries: str) -> list[Report]:
        return [{"name": entry["name"], "reason": entry["reason"]} for entry in record.get(entries, [])]

    return {
        "state": state,
        "store": str(l1),
        "instrument": attrs.get("instrument"),
        "pixels": attrs.get("pixels", 0),
        "granules": len(granules),
        "last_observation": max((entry["end"] for entry in granules), default=None),
        "granules_staged": staged,
        "granules_pending": max(pending["granules"] - staged, 0) if pending else 0,
        "screened": dict(screened.most_common()),
        "set_aside": named("set_aside"),
        "skipped": named("skipped"),
        "dropped": named("dropped"),
        "warnings": [{"name": one["name"], "warning": text} for one in granules for text in one["warnings"]],
    }


def _later_stages(ledger: Ledger, observations: Report) -> Report:
    record, attrs = ledger["retrieve"], read_attrs(ledger.output / "l2.zarr") or {}
    pending, failed, note = record.get("pending"), record.get("failed", []), None
    tiles, science = record.get("tiles", 0), record.get("science") or {}
    if pending:
        state, tiles = "partial", pending["tiles"]
        done = min(count_staged(ledger.work("retrieve") / pending["work"]), tiles)
        note = f"{done:,} of {counted(tiles, 'tile')}"
    elif attrs.get("status") == "partial" or (record.get("settings") and not attrs and not failed):
        state, done, note = "partial", tiles - len(failed), "l2.zarr is not written yet"
    elif attrs and not failed and (why := _outdated(ledger, attrs, observations)):
        state, done, note = "pending", 0, why
    elif attrs.get("pixels") and attrs.get("failed_pixels") == attrs["pixels"]:
        state, done, note = "failed", tiles - len(failed), "the fit failed in every pixel"
    else:
        state, done = "failed" if failed else "done" if attrs else "pending", tiles - len(failed)
    retrieve = {
        "state": state,
        "note": note,
        "pixels": attrs.get("pixels", record.get("pixels", 0)),
        "good_pixels": attrs.get("good_pixels"),
        "failed_pixels": attrs.get("failed_pixels"),
        "tiles": tiles,
        "tiles_done": done,
        "tiles_pending": 0 if state == "failed" else tiles - done,
        "exact_pixels": record.get("exact_pixels"),
        "kernel_seconds": record.get("kernel_seconds"),
        "failed": failed,
        "science": science if science.get("of", "") == attrs.get("fingerprint") and not pending else None,
    }
    return {"retrieve": retrieve, "reduce": _reduce(ledger, attrs, state in ("done", "failed"))}


def _outdated(ledger: Ledger, attrs: Report, observations: Report) -> str | None:
    if _standing(ledger.output / "l2.zarr") == "partial":
        return "damaged chunks of l2.zarr are withdrawn"
    if differences(made_with(attrs, "retrieve"), ledger["retrieve"].get("settings", {})):
        return "l2.zarr still has the earlier settings"
    return behind_observations(attrs, observations)


def _reduce(ledger: Ledger, l2: Report, retrieved: bool) -> Report:
    record, names = ledger["reduce"], names_in(ledger.output)
    cubes = ledger.cubes if record else sorted(filter(CUBE.fullmatch, names))
    stores = {name: _standing(ledger.output / name) for name in cubes if name in names}
    main = read_attrs(ledger.output / cube_name("monthly")) or {}
    note = behind_pixels(main, l2) if stores else None
    is_asked = "owned" not in record and record.get("digest") in (None, main.get("fingerprint"))
    finished = is_asked and stores and {REPORT, *cubes} <= names and "partial" not in stores.values()
    begun = retrieved and (stores or record) and not (note and "owned" not in record)
    state = ("done" if finished else "partial") if begun else "pending"
    return {"state": state, "note": note, "stores": stores}


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 'es' if noun.endswith('s') else 's'}"


def describe_status(report: Report, *, everything: bool = False) -> str:
    """The report for people. Long lists are cut short unless ``everything`` is asked for."""

    def listed(heading: str, items: list[str]) -> list[str]:
        shown = items if everything else items[:_MOST_LINES]
        rest = [f"and {len(items) - len(shown):,} more; see 'aerocomp status'"] * (len(shown) < len(items))
        return [f"  {heading} ({len(items):,}):", *(f"    {item}" for item in shown + rest)] if items else []

    ingest = report["ingest"]
    text = f"{counted(ingest['pixels'], 'pixel-overpass')} from {counted(ingest['granules'], 'granule')}"
    if ingest["granules_staged"] or ingest["granules_pending"]:
        text += f"; {ingest['granules_staged']:,} more read and {ingest['granules_pending']:,} to read"
    if ingest["store"] != f"{report['output']}/l1.zarr":
        text += f", in {ingest['store']}"
    lines = [f"{report['output']}: {report['state']}", f"ingest    {ingest['state']:<8} {text}"]
    if ingest["screened"]:
        lines.append(
            "  left out: " + ", ".join(f"{count:,} {why}" for why, count in ingest["screened"].items())
        )
    for key in ("set_aside", "skipped", "dropped"):
        lines += listed(key.replace("_", " "), [entry["reason"] for entry in ingest[key]])
    if everything:
        lines += listed("warnings", [f"{entry['name']}: {entry['warning']}" for entry in ingest["warnings"]])
    for name, part in {"": report, **report["index_sets"]}.items():
        lines += [f"index set {name}"] * bool(name)
        retrieve, reduce = part["retrieve"], part["reduce"]
        lines.append(f"retrieve  {retrieve['state']:<8} {_retrieved(retrieve)}")
        if retrieve["exact_pixels"] and not retrieve["note"]:
            lines.append(f"  {retrieve['exact_pixels']:,} of those last solved took the exact solver")
        lines += listed("failed tiles", [describe_tile(tile) for tile in retrieve["failed"]])
        lines += [f"  {line}" for line in describe_soundness(retrieve["science"])]
        lines.append(f"reduce    {reduce['state']:<8} {reduce['note'] or ', '.join(reduce['stores'])}")
    lines += [f"effects   {standing:<8} {name}" for name, standing in report["effects"].items()]
    lines += listed("damage", report["damage"])
    if report["activity"]:
        lines.append(f"activity  {_active(report['activity'])}")
    # A file's name must not be able to drive the terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line).rstrip() for line in lines)


def describe_tile(tile: Report) -> str:
    return "{bbox}, {start} to {end}: {reason}".format_map(tile)


def _active(now: Report) -> str:
    words = [f"{timedelta(seconds=now['seconds_ago'])} ago", now["step"]]
    if now["rate"]:
        words.append(f"{now['rate']:,.{0 if now['rate'] >= 10 else 2}f} {now['unit']}/s")
    if now["seconds_left"] is not None:
        words.append(f"about {timedelta(seconds=now['seconds_left'])} left for the run")
    if now["good_share"] is not None:
        words.append(f"{100 * now['good_share']:.0f} % good fits so far")
    return "; ".join(words)


def _retrieved(retrieve: Report) -> str:
    if retrieve["note"] or retrieve["good_pixels"] is None:
        return retrieve["note"] or ""
    tiles = f" in {counted(retrieve['tiles_done'], 'tile')}" if retrieve["tiles"] else ""
    return (
        f"{counted(retrieve['pixels'], 'pixel-overpass')}{tiles}, {retrieve['good_pixels']:,} with a good fit"
    )
