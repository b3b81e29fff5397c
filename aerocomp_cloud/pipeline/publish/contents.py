"""What a published version holds: a run's cubes, with its viewer, report, recipe, citation and catalogue."""

import json
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import yaml

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.pipeline.status import survey
from aerocomp_cloud.store.commit.checked import Checked, open_checked
from aerocomp_cloud.store.commit.metadata import ROOT, SPARE_ROOT, damaged
from aerocomp_cloud.store.commit.revision import documents, twins
from aerocomp_cloud.store.credits import doi_of, doi_url
from aerocomp_cloud.store.layout import CITATION, INDEX, REPORT
from aerocomp_cloud.store.objects.checksums import checksum, fingerprint, is_signed_page
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.objects.web import media_type
from aerocomp_cloud.store.stac import TITLE, catalogue
from aerocomp_cloud.store.tables.l3 import cube_name
from aerocomp_cloud.viewer.site import refuse_earlier_format, viewer_files

RECIPE = "recipe.yaml"
_LINKS = {"Report": REPORT, "Recipe": RECIPE, "Citation": CITATION}
_log = logging.getLogger(__name__)


class Piece(NamedTuple):
    """An object that is read only if it has not been copied yet."""

    name: str
    checksum: str
    read: Callable[[], bytes | None]

    @classmethod
    def of(cls, name: str, content: bytes) -> "Piece":
        return cls(name, checksum(content), lambda: content)


class Contents:
    """Making one refuses a run that is unfinished, out of date or of an earlier format."""

    def __init__(self, run: Folder, version: str, doi: str | None) -> None:
        state = survey(run.url)[0]
        if str(run) != state["output"]:
            raise InputError(f"{run}: is one store, but a version is made from a run's whole folder")
        self.run, self.version, self.sets = run, version, list(state["index_sets"])
        self.cubes: dict[str, Checked] = {}
        for prefix, part in {
            "": state,
            **{f"sets/{k}/": one for k, one in state["index_sets"].items()},
        }.items():
            if {part["retrieve"]["state"], part["reduce"]["state"]} != {"done"}:
                raise InputError(f"{run}: is not finished or not up to date; 'aerocomp status' says why")
            self.cubes |= {
                prefix + name: open_checked(run / (prefix + name)) for name in part["reduce"]["stores"]
            }
        for name, standing in state["effects"].items():
            if standing == "complete":
                self.cubes[name] = open_checked(run / name)
            else:
                _log.warning("%s is %s, and left out. 'aerocomp effects' mends that.", run / name, standing)
        for cube in self.cubes.values():
            refuse_earlier_format(cube.store, cube.root.attrs)
        self.attrs = self.cubes[cube_name("monthly")].root.attrs
        self.doi = doi or doi_of(self.attrs)
        self.digest = fingerprint({name: cube.version for name, cube in self.cubes.items()}, self.doi)
        self.report = run.read(REPORT) or b""
        if not is_signed_page(self.report):
            raise damaged(run, f"its {REPORT} is damaged")
        added = {"published_version": version} | ({"doi": self.doi} if self.doi else {})
        self.roots = {
            name: replace(one.root, attrs=one.root.attrs | added) for name, one in self.cubes.items()
        }

    def pieces(self) -> Iterator[Piece]:
        """All of the cubes but their roots, without which no reader opens them."""
        for name, cube in self.cubes.items():
            for key, expected in cube.checksums():
                yield Piece(f"{name}/{key}", expected, partial(cube.read, key))
            for key, expected in twins(cube.root).items():
                if key not in (cube.root.seal or {})["spared"]:
                    yield Piece(f"{name}/{key}", expected, partial(cube.read_record, key, expected))
            described = documents(cube.root) | {SPARE_ROOT: self.roots[name].document()}
            yield from (Piece.of(f"{name}/{key}", content) for key, content in described.items())

    def entrances(self, identity: str, date: str) -> dict[str, bytes]:
        """The files by which readers come in, in an order in which each needs only those before it."""
        recipe, citation = json.loads(self.attrs["recipe"]), self._citation(date)
        files = {f"{name}/{ROOT}": root.document() for name, root in self.roots.items()}
        files |= {REPORT: self.report, RECIPE: _as_yaml(recipe), CITATION: _as_yaml(citation)}
        links = _LINKS | ({f"doi:{self.doi}": doi_url(self.doi)} if self.doi else {})
        files |= viewer_files(self.cubes, self.sets, title=citation["title"], name=self.version, links=links)
        words = f"{citation['authors'][0]['name']} ({date[:4]}). {citation['title']}, version {self.version}."
        assets = {
            title.lower(): {
                "href": f"./{name}",
                "type": media_type(name),
                "title": title,
                "roles": ["metadata"],
            }
            for title, name in ({"Viewer": INDEX} | _LINKS).items()
        }
        fields = {
            "title": citation["title"],
            "version": self.version,
            "sci:citation": f"{words} {doi_url(self.doi)}" if self.doi else words,
            "assets": assets,
        }
        cubes = {name: root.attrs for name, root in self.roots.items() if "/" not in name}
        return files | catalogue(cubes, identity, fields)

    def _citation(self, date: str) -> dict[str, Any]:
        """In the Citation File Format 1.2."""
        given = json.loads(self.attrs["recipe"])["reduce"]["attributes"]
        if not (author := given.get("creator_name") or given.get("institution")):
            _log.warning("The citation is anonymous, since the recipe has no reduce.attributes.creator_name.")
        return {
            "cff-version": "1.2.0",
            "message": "If you use these data, cite them as below.",
            "type": "dataset",
            "title": "SIMULATED DATA. " * bool(self.attrs.get("simulated")) + (given.get("title") or TITLE),
            "abstract": f"{self.attrs['summary']} Made with aerocomp-cloud {self.attrs['code_version']}.",
            "authors": [{"name": author or "anonymous"}],
            "version": self.version,
            "date-released": date,
            **({"doi": self.doi} if self.doi else {}),
        }


def _as_yaml(values: dict[str, Any]) -> bytes:
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True).encode()
