"""A study from a study file or a bare table, with overrides. Afterwards its paths are absolute."""

from __future__ import annotations

import codecs
import copy
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ispec_tasks.common import InputError, did_you_mean, limits
from ispec_tasks.study.checking import validate
from ispec_tasks.study.schema import Feature, Study
from ispec_tasks.study.yaml_values import parse_yaml

_PATH_KEYS = ("data.folder", "data.snapshots", "discovery.graph")


def is_study_file(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def override(key: str, value: object) -> str:
    """An override as `--set` takes it."""
    return f"{key}={json.dumps(value, ensure_ascii=False)}"


def anchored(overrides: Sequence[str]) -> list[str]:
    """The overrides with absolute paths, for a process that may start in another folder."""
    result = []
    for text in overrides:
        key, _, value = text.partition("=")
        path = parse_yaml(value, source=f"--set {key}") if key.strip() in _PATH_KEYS else None
        result.append(text if path is None else override(key, str(Path(str(path)).expanduser().absolute())))
    return result


def require_exists(path: Path, *, remedy: str = "Check the path.") -> None:
    if not path.exists():
        siblings = sorted(entry.name for entry in path.parent.iterdir()) if path.parent.is_dir() else []
        raise InputError(f"'{path}' does not exist. {did_you_mean(path.name, siblings[:1000], otherwise=remedy)}")


def read_text(path: str | Path, *, setting: str) -> str:
    """A small file that a person edits, in whichever encoding their editor used."""
    path = Path(path)
    require_exists(path, remedy=f"Check {setting}.")
    if not path.is_file() or path.stat().st_size > limits.MAX_STUDY_BYTES:
        raise InputError(
            f"'{path}' is not a text file within the limit of {limits.MAX_STUDY_BYTES:,} bytes. Check {setting}."
        )
    content = path.read_bytes()
    try:
        return content.decode(
            "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def load_study(source: Path, overrides: Sequence[str] = ()) -> Study:
    """Paths in the file are relative to the file. Paths in overrides are relative to the current folder."""
    require_exists(Path.cwd() / source)
    path = Path(os.path.normpath(Path.cwd() / source))
    if is_study_file(path):
        values = parse_study(read_text(path, setting="the study file's path"), str(source))
    else:
        values = {"data": {"table": path.name}}
    values.setdefault("name", path.name.split(".")[0] or "study")
    values = with_overrides(values, path.parent, overrides)
    if not is_study_file(path) and "target" not in values:
        raise InputError(f"'{source}' is a table, so name its outcome column with --target, and its site with --site.")
    return validate(Study, with_defaults(values), source=f"{source}: ").with_origin(file=str(path))


def with_defaults(values: dict[str, Any]) -> dict[str, Any]:
    """A study that leaves the habits to ispec gets the learner and the protection that `discover` would write."""

    def section(name: str) -> dict[str, Any]:
        return values[name] if isinstance(values.get(name), dict) else {}

    is_graph_trusted = section("search").get("procedure") == "paper" or section("discovery").get("graph")
    if is_graph_trusted or values.get("mutable") is not None:
        return values
    defaults: dict[str, Any] = {"protection": "auto"} if values.get("protection") is None else {}
    if isinstance(values.get("learner"), dict | None) and not section("learner").keys() & {"name", "params"}:
        defaults["learner"] = section("learner") | {"name": "auto"}
    return values | defaults


def parse_study(text: str, source: str) -> dict[str, Any]:
    values = parse_yaml(text, source=source)
    if not isinstance(values, dict):
        raise InputError(f"{source} must hold 'key: value' lines. 'ispec discover' writes one to start from.")
    # A remedy is one line, such as `columns.hr.range: [20, 250]`, so that it can be pasted anywhere.
    for key in [key for key in values if "." in key]:
        _set(values, key, values.pop(key), where=f"{source}: '{key}'")
    return values


def with_overrides(values: dict[str, Any], folder: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """And with absolute paths. Those among the `values` are relative to the `folder`."""
    values = copy.deepcopy(values)
    if isinstance(values.get("data"), dict):
        values["data"].setdefault("folder", ".")
    _anchor_paths(values, folder)
    apply_overrides(values, overrides)
    _anchor_paths(values, Path.cwd())
    return values


def for_a_new_study(study: Study) -> list[str]:
    """The overrides that give it the best features and learner, unless the user has said which."""
    features = [] if "features_from_events" in study.model_fields_set else [override("features_from_events", True)]
    return features if study.learner.name else [*features, override("learner.name", "auto")]


def as_list(overrides: Sequence[str]) -> list[str]:
    return [overrides] if isinstance(overrides, str) else list(overrides)


def apply_overrides(values: dict[str, Any], overrides: Sequence[str]) -> None:
    """Each is `key.subkey=value`, with the value in YAML."""
    for text in overrides:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {text}: write it as key=value, such as discovery.alpha=0.001.")
        _set(values, key.strip(), parse_yaml(value, source=f"--set {key}"), where=f"--set {text}")


def _set(values: dict[str, Any], key: str, value: Any, *, where: str) -> None:
    *parents, last = _steps(key)
    section: Any = values
    for depth, name in enumerate(parents):
        section = _subsection(section, name, is_top=depth == 0, where=where)
    if not isinstance(section, dict):
        raise InputError(f"{where}: '{parents[-1]}' is a list. Set all of it, or name a position and a key.")
    if key == "features" and isinstance(value, list):  # choosing features keeps their definitions
        defined = _as_section("features", section.get(last))
        value = [{name: defined.get(name)} if isinstance(name, str) else name for name in value]
    if parents[:1] == ["columns"] and isinstance(value, dict) and isinstance(section.get(last), dict):
        value = section[last] | value  # a second remedy for a column adds to the first
    section[last] = value


def _steps(key: str) -> list[str]:
    """A column's name may itself hold dots, as R's do."""
    section, _, rest = key.partition(".")
    if section != "columns" or not rest:
        return key.split(".")
    name, _, setting = rest.rpartition(".")
    is_setting = name and (setting in Feature.model_fields or setting == "from")
    return [section, name, setting] if is_setting else [section, rest]


def _subsection(section: Any, name: str, *, is_top: bool, where: str) -> Any:
    if isinstance(section, list):
        if not name.isdigit() or int(name) >= len(section):
            raise InputError(f"{where}: '{name}' must be a position in the list, counting from 0.")
        return section[int(name)]
    if not isinstance(section, dict):
        raise InputError(f"{where}: there is no section '{name}' there.")
    if is_top or not isinstance(section.get(name), list):
        section[name] = _as_section(name, section.get(name))
    return section[name]


def _as_section(name: str, value: Any) -> dict[str, Any]:
    """The long form of a setting that may have been written in its short one."""
    if isinstance(value, dict):
        return value
    if name in ("target", "site", "time") and value is not None:
        return {"column": value}
    if name == "features" and isinstance(value, list):
        return {
            key: own for item in value for key, own in (item.items() if isinstance(item, dict) else [(str(item), None)])
        }
    return {}


def _anchor_paths(values: dict[str, Any], folder: Path) -> None:
    for key in _PATH_KEYS:
        name, subkey = key.split(".")
        section = values.get(name)
        if isinstance(section, dict) and isinstance(section.get(subkey), str | int):
            section[subkey] = os.path.normpath(folder / Path(str(section[subkey])).expanduser())
