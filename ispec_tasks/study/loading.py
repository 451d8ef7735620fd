"""Make a study from a file, `--set` lines and Python keywords. Each is a change to one mapping, which is validated."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ispec_tasks.common import InputError, require_exists
from ispec_tasks.study.checking import validate
from ispec_tasks.study.schema import Feature, Study
from ispec_tasks.study.texts import as_list, by_name
from ispec_tasks.study.yaml_values import parse_yaml, read_text

IN_MEMORY = "table.csv"  # what a study calls a table that has no file
ANY_TARGET = {"target": {"column": "(outcome)", "within_hours": 1}}  # where the outcome does not matter
_PATH_KEYS = ("data.folder", "data.snapshots", "discovery.graph")
_NAMED_COLUMNS = ("target", "site", "time")
# `key: value`, as a remedy is printed. An equals sign may then stand only in a quoted key, a list, a mapping or a text.
_STUDY_LINE = re.compile(r'\s*("(?:[^"\\]|\\.)*"|[^="]+?): ([^=]*|[\[{"].*)')
_SHORT_KEYWORDS = {
    "target": "target.column",
    "event": "target.event",
    "site": "site.column",
    "time": "time.column",
    "patient": "data.patient",
    "learner": "learner.name",
}
# A mapping for one of these changes the keys that it has, and leaves the section's others alone.
_OF_THE_DATA = ("data", "columns", "cohort", *_NAMED_COLUMNS)
_SECTIONS = (*_OF_THE_DATA, "discovery", "search", "learner", "evaluation", "card", "retraining", "compute")


def load_study(
    source: Path | Study | Mapping[str, Any] | None,
    overrides: Sequence[str] = (),
    of_a_model: Mapping[str, Any] | None = None,
    /,
    **keys: Any,
) -> Study:
    """The study in `source`, changed by `--set` lines and then by keywords.

    `source` is a study file, a table's file, a study, the keys of a study file, or None for a table in memory.
    Paths in a file are relative to that file, and all others to the current folder. In the result they are absolute.
    A study that is only scored need name no outcome, and then takes the keys `of_a_model` that it lacks.

    >>> study = load_study(None, ["discovery.alpha=0.001"], target="died", mutable=["dose"])
    >>> load_study(study, discovery={"depth": 2}).discovery.model_dump(exclude_defaults=True)
    {'alpha': 0.001, 'depth': 2}
    """
    attached = dict(vars(source.attached)) if isinstance(source, Study) else {}
    if isinstance(source, Path):
        attached["file"] = os.path.normpath(source.absolute())
        values = _read_file(source)
    else:
        values = _as_plain({"data": {"table": IN_MEMORY}} if source is None else source)
    if of_a_model is not None and "target" not in values:
        values = _as_plain(of_a_model) | values
    if hasattr(keys.get("learner"), "fit"):
        attached["estimator"] = keys.pop("learner")
    elif "learner" in keys:
        attached["estimator"] = None
    for text in as_list(overrides):
        _set(values, *_parse_override(text))
    for key, value in dotted_keys(keys):
        _set(values, key, value)
    is_a_table = source is None or (isinstance(source, Path) and not is_study_file(source))
    if is_a_table and "target" not in values:
        raise InputError(
            f"'{source or 'The data'}' is a table, so name its outcome column with --target, and its site with "
            "--site. In Python, pass target=... and site=...."
        )
    _make_paths_absolute(values, Path.cwd())
    _add_defaults(values)
    study = validate(Study, values, source=f"{source}: " if isinstance(source, Path) else "")
    return study.changed(**attached)


def is_study_file(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def parse_study(text: str, source: str) -> dict[str, Any]:
    """The keys in a study file's text. `source` names it in errors."""
    values = parse_yaml(text, source=source)
    if not isinstance(values, dict):
        raise InputError(f"{source} must hold 'key: value' lines. 'ispec discover' writes one to start from.")
    # A remedy is one line, such as `columns.hr.range: [20, 250]`, so that it can be pasted anywhere.
    for key in [key for key in values if "." in key]:
        _set(values, key, values.pop(key))
    return values


def override(key: str, value: object) -> str:
    """A line as `--set` takes it. Flows and stored schedules carry their changes in this form."""
    return f"{key}={json.dumps(value, ensure_ascii=False)}"


def anchored(overrides: Sequence[str]) -> list[str]:
    """The overrides with absolute paths, for a process that may start in another folder."""
    lines = []
    for text in overrides:
        key, value = _parse_override(text)
        is_a_path = key in _PATH_KEYS and value is not None
        lines.append(override(key, _absolute(value, Path.cwd())) if is_a_path else text)
    return lines


def for_a_new_study(study: Study) -> list[str]:
    """The overrides that give it the best features and learner, unless the user has said which."""
    features = [] if "features_from_events" in study.model_fields_set else [override("features_from_events", True)]
    return features if study.learner.name else [*features, override("learner.name", "auto")]


def dotted_keys(keys: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The setting that each Python keyword changes, with its value."""
    for key, value in keys.items():
        if key in _SECTIONS and isinstance(value, Mapping):
            yield from ((f"{key}.{name}", _as_plain(setting)) for name, setting in value.items())
        elif key in _SECTIONS and value is None:
            yield key, None
        else:
            yield _SHORT_KEYWORDS.get(key, key), _as_plain(value)


def _read_file(source: Path) -> dict[str, Any]:
    require_exists(source.absolute())
    values: dict[str, Any] = {"data": {"table": source.name}}
    if is_study_file(source):
        values = parse_study(read_text(source, setting="the study file's path"), str(source))
    values.setdefault("name", source.name.split(".")[0] or "study")
    _make_paths_absolute(values, source.absolute().parent)
    return values


def _parse_override(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if line := _STUDY_LINE.fullmatch(text):
        key, equals, value = str(parse_yaml(line[1], source="--set")), ":", line[2]
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write it as key=value, such as discovery.alpha=0.001.")
    return key.strip(), parse_yaml(value, source=f"--set {key.strip()}")


def _as_plain(value: Any) -> Any:
    """A copy that holds only what a study file could."""

    def convert(item: Any) -> Any:
        if hasattr(item, "model_dump"):
            return item.model_dump(exclude_unset=True)
        if hasattr(item, "tolist"):
            return item.tolist()
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        if isinstance(item, set | frozenset):
            return sorted(item)
        raise InputError(f"A setting must be text, a number, a list or a mapping, and not a {type(item).__name__}.")

    return json.loads(json.dumps(value, default=convert))


def _set(values: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = _steps(key)
    section: Any = values
    for name in parents:
        if isinstance(section, dict):
            section[name] = _long_form(name, section.get(name), is_top=section is values)
            section = section[name]
        elif isinstance(section, list) and name.isdigit() and int(name) < len(section):
            section = section[int(name)]
        else:
            raise InputError(f"'{key}': '{name}' must be a position in the list, counting from 0.")
    if not isinstance(section, dict):
        raise InputError(f"'{key}' lies in a list. Set the whole list, or name a position and a key.")
    if key == "features" and isinstance(value, list):  # choosing features keeps their definitions
        defined = by_name(section.get(last))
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


def _long_form(name: str, value: Any, *, is_top: bool) -> Any:
    """A setting as a section whose keys can be changed."""
    if isinstance(value, dict) or (isinstance(value, list) and not is_top):
        return value
    if name in ("features", "subgroups"):
        return by_name(value)
    if name == "learner" and is_top and value is not None:
        return {"name": value}
    return {"column": value} if name in _NAMED_COLUMNS and value is not None else {}


def _absolute(path: object, folder: Path) -> str:
    return os.path.normpath(folder / Path(str(path)).expanduser())


def _make_paths_absolute(values: dict[str, Any], folder: Path) -> None:
    _section(values, "data").setdefault("folder", ".")
    for name, key in (path.split(".") for path in _PATH_KEYS):
        if isinstance(_section(values, name).get(key), str | int):
            values[name][key] = _absolute(values[name][key], folder)


def _add_defaults(values: dict[str, Any]) -> None:
    """A study that leaves the habits to ispec gets the learner and the protection that `discover` would write."""
    is_paper = _section(values, "search").get("procedure") == "paper"
    if is_paper or _section(values, "discovery").get("graph") or values.get("mutable") is not None:
        return
    if values.get("protection") is None:
        values["protection"] = "auto"
    learner = _section(values, "learner")
    if isinstance(values.get("learner"), dict | None) and not learner.keys() & {"name", "params"}:
        values["learner"] = learner | {"name": "auto"}


def _section(values: dict[str, Any], name: str) -> dict[str, Any]:
    """What is no section is left for validation to refuse."""
    return values[name] if isinstance(values.get(name), dict) else {}
