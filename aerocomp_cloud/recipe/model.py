"""The recipe: every setting of a run, from a YAML file and ``--set`` overrides."""

import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from glob import iglob
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, Field, StringConstraints, ValidationError, field_validator

from aerocomp_cloud.classify.settings import ClassifySettings
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, absolute, redact
from aerocomp_cloud.common.text import read_text
from aerocomp_cloud.cubes.settings import ReduceSettings
from aerocomp_cloud.inversion.settings import AerosolSettings, RetrievalSettings, suggest
from aerocomp_cloud.inversion.state.parameters import parameters
from aerocomp_cloud.optics.index_file import IndexTable
from aerocomp_cloud.optics.indices import LIBRARY
from aerocomp_cloud.readers.satellite.settings import IngestSettings
from aerocomp_cloud.recipe.scene import Scene
from aerocomp_cloud.recipe.selection import Period, parse_box
from aerocomp_cloud.recipe.shipped import shipped_recipes
from aerocomp_cloud.recipe.text import parse_yaml
from aerocomp_cloud.store.formats.format_2 import RETIRED_KEYS
from aerocomp_cloud.tiling.settings import TilingSettings

MAX_BYTES = 2**20
MAX_EXTENDED = 64
SetName = Annotated[str, StringConstraints(pattern=r"^[a-z0-9][a-z0-9_-]{0,47}$")]
_INDEX_KEYS = re.compile(
    r"aerosol\.refractive_indices\.[^.]+|index_sets\.[^.]+\.[^.]+|aerosol\.components\..*\.index"
)
_CLIMATOLOGY_KEYS = re.compile(r"ingest\.(gases\.(ozone|no2|water_vapour)|sea_level_pressure)")
_PRIOR_KEYS = re.compile(r"inversion\.parameters\.[^.]+\.prior(\.file)?")
# Pydantic adds the name of each alternative of a union to the place of an error.
_ALTERNATIVE = re.compile(r"[\[A-Z]|^(str|float|int|bool|constrained-.*)$")


class Recipe(RetrievalSettings):
    """Every setting of a run. The recipe ``li-2019`` is closer to Li et al. (2019) than the defaults."""

    region: tuple[float, float, float, float] | None = None
    """Use only pixels in `[west, south, east, north]` or a named region. A box may cross the date line."""
    period: Period = Period()
    ingest: IngestSettings = IngestSettings()
    tiling: TilingSettings = TilingSettings()
    index_sets: dict[SetName, dict[str, str | IndexTable]] = Field(default_factory=dict, max_length=32)
    """Further retrievals, by name. Each lists the refractive indices that it changes, by component."""
    reduce: ReduceSettings = ReduceSettings()
    classify: ClassifySettings = ClassifySettings()
    simulate: Scene = Scene()

    @field_validator("region", mode="before")
    @classmethod
    def _as_box(cls, value: Any) -> Any:
        return None if value is None else parse_box(value)

    @field_validator("index_sets")
    @classmethod
    def _not_base(cls, sets: dict[str, Any]) -> dict[str, Any]:
        if "base" in sets:
            raise ValueError("'base' names the recipe's own indices; call this set something else")
        return sets

    def with_index_set(self, name: str) -> Self:
        """The recipe of one index set alone."""
        indices = self.aerosol.refractive_indices | self.index_sets[name]
        try:
            aerosol = AerosolSettings.model_validate({**dict(self.aerosol), "refractive_indices": indices})
        except ValidationError as error:
            raise InputError(f"index_sets.{name}: {_cause(error.errors()[0])}") from None
        return self.model_copy(update={"aerosol": aerosol, "index_sets": {}})

    def resolved(self, folder: Path = Path()) -> Self:
        sets = {}
        for name, changes in self.index_sets.items():
            indices = self.with_index_set(name).resolved(folder).aerosol.refractive_indices
            sets[name] = {component: indices[component] for component in changes}
        return super().resolved(folder).model_copy(update={"index_sets": sets})

    def retrieval_settings(self) -> RetrievalSettings:
        return RetrievalSettings(**{name: getattr(self, name) for name in RetrievalSettings.model_fields})

    def record(self) -> dict[str, Any]:
        """As plain values without credentials: what stores keep, and a recipe again if saved as YAML."""
        return _map_leaves(
            self.model_dump(mode="json"), lambda _, leaf: redact(leaf) if isinstance(leaf, str) else leaf
        )


RecipeLike = Location | Mapping[str, Any] | Recipe | None


def load_recipe(source: RecipeLike = None, overrides: Sequence[str] = ()) -> Recipe:
    """Read and check a recipe.

    Files that a recipe file names are found from its folder, and those that overrides name from the working
    directory.

    Parameters
    ----------
    source
        A YAML file, a shipped recipe's name, a mapping or a `Recipe`. None gives the defaults. The key
        ``extends`` lists names or files, which are applied in order before the recipe's own keys.
    overrides
        Each is ``KEY=VALUE``, with a dotted key and a YAML value.

    Returns
    -------
    Recipe
        Every setting, with any files of refractive indices read in. The recipe's reference gives each key's
        unit.

    Raises
    ------
    InputError
        If a file cannot be read, a key is unknown or a value is out of its range.

    Examples
    --------
    >>> recipe = ac.load_recipe({"region": [-18, 12, -11, 17]}, ["aerosol.mixing=volume-weighted"])
    >>> recipe.region, recipe.aerosol.mixing
    ((-18.0, 12.0, -11.0, 17.0), 'volume-weighted')
    """
    if isinstance(source, Recipe) and not overrides:
        parameters(source)  # It refuses bad changes to the unknowns.
        return source.resolved()
    name, values = "recipe", {}
    if isinstance(source, Recipe):
        values = source.model_dump(mode="json", exclude_unset=True)
    elif isinstance(source, Mapping):
        values = _layer(source, name, "")
    elif source is not None:
        name = redact(source)
        values = _read(_located(os.fspath(source), ""))
    for override in [overrides] if isinstance(overrides, str) else overrides:
        values = _merge(values, _layer(_parse_override(override), "--set", ""))
    values = _by_component(_extended(values, (), []))
    try:
        return load_recipe(Recipe.model_validate(_anchored(values, "")))
    except ValidationError as error:
        raise InputError(_explain(error, name)) from None


def _located(given: str, folder: str) -> str:
    """The file that a name or a path from ``folder`` stands for. A file wins over a shipped recipe."""
    path, shipped = _from_folder(given, folder) if folder else given, shipped_recipes()
    if os.path.isfile(path) or not re.fullmatch(r"[\w-]+", given):
        return path
    if given.lower() in shipped:
        return str(shipped[given.lower()])
    if os.path.exists(path) or "://" in path:
        return path
    raise InputError(f"{given}: no such file or shipped recipe{suggest(given, list(shipped))}")


def _from_folder(file: str, folder: str) -> str:
    file = os.path.expanduser(file.replace("\\", "/"))
    return f"{folder}/{file}" if folder and "://" not in file and not os.path.isabs(file) else file


def _layer(given: Mapping[str, Any], name: str, folder: str) -> dict[str, Any]:
    """One file's, mapping's or override's own values, with the files that they name found from ``folder``."""
    own = {key: one for key, one in given.items() if str(key).lower() != "extends"}
    values = _with_gains(_tidy(own, Recipe, "", name), folder)
    for key in given.keys() - own.keys():
        bases = given[key] if isinstance(given[key], list | tuple) else [given[key]] if given[key] else []
        if not all(isinstance(base, str | os.PathLike) for base in bases):
            raise InputError(f"{name}: extends: should be a recipe's name or file, or a list of them")
        values["extends"] = [_located(os.fspath(base), folder or os.getcwd()) for base in bases]
    return values


def _extended(values: dict[str, Any], chain: tuple[str, ...], read: list[str]) -> dict[str, Any]:
    """The values on top of those that they extend. ``chain`` led here, and ``read`` has all files so far."""
    below: dict[str, Any] = {}
    for file in values.pop("extends", ()):
        read.append(place := file if "://" in file else os.path.realpath(file))
        if place in chain:
            raise InputError(f"{file}: extends itself")
        if len(read) > MAX_EXTENDED:
            raise InputError(f"{file}: a recipe can extend at most {MAX_EXTENDED} others")
        below = _stacked(below, _extended(_read(file), (*chain, place), read))
    return _stacked(below, values)


def _stacked(below: dict[str, Any], above: dict[str, Any], model: type[BaseModel] = Recipe) -> dict[str, Any]:
    """As `_merge`, but a heading with nothing under it leaves its section as it was."""
    merged = dict(below)
    for key, value in above.items():
        section = section_of(model.model_fields[key].annotation)
        if section and section is not Period and type(value) is dict and isinstance(below.get(key), dict):
            merged[key] = _stacked(below[key], value, section)
        else:
            merged[key] = _merge(below.get(key), value)
    return merged


def _by_component(values: dict[str, Any]) -> dict[str, Any]:
    """An index given for a library's material goes to each component of that material that has none given."""
    aerosol, sets = values.get("aerosol", {}), values.get("index_sets")
    if not isinstance(aerosol, dict):
        return values
    given = aerosol.get("refractive_indices"), *(sets.values() if isinstance(sets, dict) else ())
    for indices in (one for one in given if isinstance(one, dict)):
        for material in sorted(indices.keys() & LIBRARY):
            with suppress(ValidationError):  # The whole recipe's check explains it.
                own = {key: one for key, one in aerosol.items() if key != "refractive_indices"}
                materials = {one.name: one.index for one in AerosolSettings(**own).all_components}
                if material not in materials and material in materials.values():
                    index = indices.pop(material)
                    for name in (name for name, made_of in materials.items() if made_of == material):
                        indices.setdefault(name, index)
    return values


def _read(source: str) -> dict[str, Any]:
    name = redact(source)
    try:
        values = parse_yaml(read_text(source, MAX_BYTES) + "\n", name)
    except InputError as error:
        if name.lower().endswith((".yaml", ".yml")):
            raise
        raise InputError(f"{error}. It was taken for the recipe; granules go after --input") from None
    if not isinstance(values, dict | None):
        raise InputError(
            f"{name}: not a recipe, which is YAML of the form 'key: value'. Granules go after --input"
        )
    if not values:
        logging.getLogger(__name__).warning("%s holds no settings, so the defaults apply", name)
    folder = absolute(source).rpartition("/")[0]
    return _anchored(_layer(values or {}, name, folder), folder)


def _with_gains(values: dict[str, Any], folder: str) -> dict[str, Any]:
    """With the numbers of the file that ``calibration`` names, if it does, so that stores record them."""
    if not isinstance(file := values.get("calibration"), str):
        return values
    file = _from_folder(file, folder)
    name = redact(file)
    held = _tidy(parse_yaml(read_text(file, MAX_BYTES) + "\n", name), Recipe, "", name)
    if not isinstance(held, dict) or not isinstance(held.get("calibration"), dict):
        raise InputError(f"{name}: holds no 'calibration' section; 'aerocomp calibrate' writes one")
    return values | {"calibration": _Whole(held["calibration"])}


class _Whole(dict[str, Any]):
    """A section that replaces an earlier one, where others are merged into it."""


def _parse_override(text: str) -> dict[str, Any]:
    # cmd.exe passes single quotes on, and a script saved on Windows may start with a byte-order mark.
    text = re.sub(r"^(['\"])(.*)\1$", r"\2", text.lstrip("\ufeff").strip())
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"--set {redact(text)}: must be KEY=VALUE, such as tiling.size=32")
    # A path may hold '#' or ': ', which YAML would take for a comment or a mapping.
    is_text = re.search(r"[#:]", value) and not value.startswith(("[", "{", "'", '"'))
    return {key: value if is_text else parse_yaml(value, f"--set {key}")}


def _merge(base: Any, changes: Any) -> Any:
    if isinstance(changes, _Whole) or not (isinstance(base, dict) and isinstance(changes, dict) and changes):
        return changes
    return base | {key: _merge(base.get(key), value) for key, value in changes.items()}


def _kinds(annotation: Any) -> Iterator[Any]:
    """The alternatives of a union, without their constraints."""
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from _kinds(get_args(annotation)[0])
    elif origin in (None, dict, tuple, Literal):
        yield annotation
    else:
        for argument in get_args(annotation):
            yield from _kinds(argument)


def section_of(annotation: Any) -> type[BaseModel] | None:
    return next((k for k in _kinds(annotation) if isinstance(k, type) and issubclass(k, BaseModel)), None)


def _tidy(value: Any, annotation: Any, path: str, name: str) -> Any:
    """Expand dotted keys, forgive letter case and empty sections, and refuse unknown keys."""
    kinds, section = list(_kinds(annotation)), section_of(annotation)
    of_origin = {get_origin(kind): get_args(kind) for kind in kinds}
    if value is None and (kinds == [section] or list(of_origin) == [dict]):
        return {}
    if isinstance(value, str):
        word = value.lower().replace("_", "-").replace(" ", "-")
        if word in of_origin.get(Literal, ()):
            return word
        if bool in kinds:  # YAML 1.2 leaves these words as text.
            value = {"yes": True, "on": True, "no": False, "off": False}.get(word, value)
    if isinstance(value, bool) and bool not in kinds:
        raise InputError(f"{name}: {path}: cannot be {str(value).lower()}")
    if isinstance(value, list) and tuple in of_origin:
        return [_tidy(item, of_origin[tuple][0], f"{path}.{n}", name) for n, item in enumerate(value)]
    if section is Period and not isinstance(value, dict):
        return Period._short_forms(value)  # type: ignore[operator]
    if not isinstance(value, dict) or not (section or dict in of_origin):
        return value
    if not section and of_origin[dict][0] is float:  # The point in a wavelength parts no keys.
        return {str(band): _tidy(item, float, f"{path}.{band}", name) for band, item in value.items()}
    tidied: dict[str, Any] = {}
    for dotted, item in value.items():
        given, _, rest = str(dotted).partition(".")
        key = given.lower().replace("-", "_") if section else given.lower()
        full = f"{path}.{key}".lstrip(".")
        if full in RETIRED_KEYS:
            if item != RETIRED_KEYS[full]:
                raise InputError(f"{name}: {full} no longer exists; the changelog says why, and what to do")
            continue
        if section and key not in section.model_fields:
            raise InputError(f"{name}: {_unknown(path, str(dotted), section)}")
        inner = section.model_fields[key].annotation if section else of_origin[dict][1]
        has_keys = (
            section_of(inner) or any(get_origin(kind) is dict for kind in _kinds(inner)) or key == "region"
        )
        if rest and not has_keys:
            raise InputError(f"{name}: unknown key '{full}.{rest}'; did you mean {full!r}?")
        tidied = _merge(tidied, {key: _tidy({rest: item} if rest else item, inner, full, name)})
    return tidied


def known_keys(model: type[BaseModel] = Recipe, path: str = "") -> Iterator[str]:
    """Every dotted key, sections included."""
    for key, field in model.model_fields.items():
        yield path + key
        if section := section_of(field.annotation):
            yield from known_keys(section, f"{path}{key}.")


def _unknown(path: str, key: str, section: type[BaseModel]) -> str:
    prefix = f"{path}." if path else ""
    here, everywhere = [*known_keys(section), *["extends"] * (not path)], list(known_keys())
    last = key.lower().rpartition(".")[2]
    by_name = {known.rpartition(".")[2]: known for known in reversed(everywhere)}
    nearest = (
        [prefix + near for near in get_close_matches(key.lower(), here, n=1, cutoff=0.75)]
        or [by_name[near] for near in get_close_matches(last, by_name, n=1, cutoff=0.85)]
        or [prefix + near for near in get_close_matches(key.lower(), here, n=1, cutoff=0.5)]
    )
    advice = (
        f"did you mean {nearest[0]!r}?" if nearest else f"the keys here are {', '.join(section.model_fields)}"
    )
    return f"unknown key {(prefix + key)[:80]!r}; {advice}"


def _map_leaves(value: Any, change: Any, path: str = "") -> Any:
    if isinstance(value, dict):
        items = {key: _map_leaves(item, change, f"{path}.{key}".lstrip(".")) for key, item in value.items()}
        return type(value)(items)
    if isinstance(value, list):
        return [_map_leaves(item, change, f"{path}.{n}") for n, item in enumerate(value)]
    return change(path, value)


def _anchored(values: dict[str, Any], folder: str) -> dict[str, Any]:
    """With the files that it names made independent of the working directory, which workers do not share."""

    def anchor(key: str, leaf: Any) -> Any:
        is_index, is_prior = _INDEX_KEYS.fullmatch(key), _PRIOR_KEYS.fullmatch(key)
        is_file = is_index or is_prior or _CLIMATOLOGY_KEYS.fullmatch(key)
        if not isinstance(leaf, str) or not is_file or "://" in leaf:
            return leaf
        if is_index and leaf.lower() in LIBRARY:
            return leaf.lower()
        path = Path(leaf.replace("\\", "/")).expanduser()
        if "://" in folder and path.suffix and not path.is_absolute():
            return f"{folder}/{path.as_posix()}"
        found = Path(folder) / path
        is_grid = is_prior and leaf and (found.exists() or any(iglob(str(path), root_dir=folder or None)))
        return str(found.absolute()) if found.is_file() or is_grid else leaf

    return _map_leaves(values, anchor)


def _cause(problem: Any) -> str:
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "should", 1)
    if problem["type"] in ("model_type", "dict_type"):
        cause = "is a section, and should hold 'key: value' lines"
    if problem["type"] in ("value_error", "missing"):
        return cause
    given = problem["input"]
    hint = "; write decimals with a point" if re.fullmatch(r"-?\d+,\d+", str(given)) else ""
    return f"{cause}, not {redact(repr(given))[:60]}{hint}"


def _explain(error: ValidationError, name: str) -> str:
    causes: dict[str, list[str]] = {}
    for problem in error.errors():
        parts = [str(part) for part in problem["loc"] if not _ALTERNATIVE.search(str(part))]
        causes.setdefault(".".join(parts), []).append(_cause(problem))
    return "\n".join(f"{name}: {key}: {'; or '.join(found)}" for key, found in list(causes.items())[:10])
