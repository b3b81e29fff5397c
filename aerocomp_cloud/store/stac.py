"""A STAC 1.1 collection beside the cubes, with one item for each. Links are relative, so a run can move."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from aerocomp_cloud.store.commit.manifest import Checksums
from aerocomp_cloud.store.commit.metadata import read_attrs
from aerocomp_cloud.store.credits import doi_of, doi_url
from aerocomp_cloud.store.objects.checksums import checksum, fingerprint
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.l3 import cube_name

COLLECTION = "collection.json"
TITLE = "Aerosol composition from multi-angle polarimetry"
VERSIONS = "aerocomp:versions"
_VERSION = "1.1.0"
_DEFINING = ("region", "aerosol", "surface", "transfer", "inversion", "calibration")
_SCIENTIFIC = "https://stac-extensions.github.io/scientific/v1.0.0/schema.json"
_VERSIONED = "https://stac-extensions.github.io/version/v1.2.0/schema.json"
_ZARR = "application/vnd.zarr; version=3"


def item_name(cube: str) -> str:
    return f"stac/{cube.removesuffix('.zarr')}.json"


def collection_id(run: Folder) -> str:
    """The one that a run has, or a new one. The run's record keeps it through updates."""
    if isinstance(known := run.read_json(COLLECTION), dict) and "id" in known:
        return known["id"]
    attrs = read_attrs(run / "l2.zarr") or {}
    recipe = json.loads(attrs.get("recipe", "{}"))
    return f"aerocomp-{fingerprint(attrs.get('lineage'), [recipe.get(key) for key in _DEFINING])}"


def write_catalogue(output: Folder, names: Iterable[str], identity: str) -> Checksums:
    """Describe some finished cubes of a run's folder in ``collection.json`` and ``stac/<cube>.json``."""
    files = catalogue({name: read_attrs(output / name) or {} for name in sorted(names)}, identity, {})
    for name, content in files.items():
        if output.read(name) != content:
            output.write(name, content)
    return {name: checksum(content) for name, content in files.items()}


def catalogue(cubes: dict[str, dict[str, Any]], identity: str, version: dict[str, Any]) -> dict[str, bytes]:
    """The files for cubes with these attributes, the collection last.

    ``version`` has a publication's further fields, and its further ``assets``.
    """
    main, version = cubes[cube_name("monthly")], dict(version)
    items = {item_name(name): _item(name, attrs, identity) for name, attrs in cubes.items()}
    times = [[item["properties"][f"{end}_datetime"] for end in ("start", "end")] for item in items.values()]
    licence, doi = main.get("license", ""), doi_of(main)
    assets = {name.removesuffix(".zarr"): _asset(f"./{name}", attrs) for name, attrs in cubes.items()}
    collection = {
        "type": "Collection",
        "stac_version": _VERSION,
        **({"stac_extensions": [_SCIENTIFIC] + [_VERSIONED] * bool(version)} if doi or version else {}),
        "id": identity,
        "title": TITLE,
        "description": main["summary"] or "Aerosol composition",
        "keywords": ["aerosol", "composition", "polarimetry"],
        "license": licence if re.fullmatch(r"[\w.+-]+", licence, re.ASCII) else "other",
        "extent": _extent([item["bbox"] for item in items.values()], times),
        **({"sci:doi": doi} if doi else {}),
        "assets": assets | version.pop("assets", {}),
        "links": [
            _link("root", f"./{COLLECTION}"),
            *(_link("item", f"./{name}", "application/geo+json") for name in items),
            *([{"rel": "cite-as", "href": doi_url(doi)}] if doi else []),
        ],
        **version,
    }
    return {name: _encoded(one) for name, one in (items | {COLLECTION: collection}).items()}


def collection_of_versions(versions: Mapping[str, dict[str, Any]]) -> bytes:
    """The collection above those of published versions, which are given by name, the latest last."""
    latest, extents = list(versions)[-1], [one["extent"] for one in versions.values()]
    shared = ("type", "stac_version", "id", "title", "description", "keywords", "license")
    boxes = [one["spatial"]["bbox"][0] for one in extents]
    times = [one["temporal"]["interval"][0] for one in extents]
    links = [
        _link("root", f"./{COLLECTION}"),
        *(_link("child", f"./{name}/{COLLECTION}") | {"title": name} for name in versions),
        _link("latest-version", f"./{latest}/{COLLECTION}"),
    ]
    own = {"extent": _extent(boxes, times), VERSIONS: list(versions), "links": links}
    return _encoded({key: versions[latest][key] for key in shared} | own)


def _encoded(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=1).encode()


def _link(relation: str, href: str, kind: str = "application/json") -> dict[str, str]:
    return {"rel": relation, "href": href, "type": kind}


def _extent(boxes: list[list[float]], times: list[list[str]]) -> dict[str, Any]:
    (west, south, east, north), (starts, ends) = zip(*boxes, strict=True), zip(*times, strict=True)
    return {
        "spatial": {"bbox": [[min(west), min(south), max(east), max(north)]]},
        "temporal": {"interval": [[min(starts), max(ends)]]},
    }


def _item(name: str, attrs: dict[str, Any], collection: str) -> dict[str, Any]:
    west, south, east, north = (
        attrs[f"geospatial_{edge}"] for edge in ("lon_min", "lat_min", "lon_max", "lat_max")
    )
    outline = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return {
        "type": "Feature",
        "stac_version": _VERSION,
        "id": name.removesuffix(".zarr"),
        "collection": collection,
        "bbox": [west, south, east, north],
        "geometry": {"type": "Polygon", "coordinates": [outline]},
        "properties": {
            "title": attrs["title"],
            "datetime": None,
            "start_datetime": attrs["time_coverage_start"],
            "end_datetime": attrs["time_coverage_end"],
            **({"instruments": [attrs["instrument"].lower()]} if "instrument" in attrs else {}),
            **{f"aerocomp:{key}": attrs[key] for key in ("period", "resolution", "code_version", "status")},
        },
        "assets": {"data": _asset(f"../{name}", attrs)},
        "links": [_link(relation, f"../{COLLECTION}") for relation in ("root", "parent", "collection")],
    }


def _asset(href: str, attrs: dict[str, Any]) -> dict[str, Any]:
    title = f"{attrs['title']} ({attrs['geospatial_lat_resolution']})"
    return {"href": href, "type": _ZARR, "title": title, "roles": ["data"]}
