"""YAML to plain values, without YAML 1.1's surprises and within our limits.

`no` and `on` stay text, `007` keeps its zeros, and a key that appears twice is an error.
"""

import codecs
import re
from collections.abc import Iterator
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import yaml

from ispec_tasks.common import InputError, require_exists

_MAX_BYTES = 2**20  # a thousand times a usual study file
_MAX_VALUES = 100_000  # once aliases are expanded
_MAX_DEPTH = 20  # no setting lies deeper than five
_INTEGER = re.compile(r"-?(0|[1-9]\d{0,17})")
_FLOAT = re.compile(r"-?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_SQL_COMMENT = re.compile(r"""(?:[^'"]|'[^']*'|"[^"]*")*?(--|(?<!\S)#\s)""")
_LIKE_SQL = re.compile(r"[=<>]|,$|\b(FROM|WHERE|AND|OR|JOIN|LIMIT|UNION)\b|(?i:\b((order|group) by|is (not )?null)\b)")


def read_text(path: str | Path, *, setting: str) -> str:
    """A small file that a person edits, in whichever encoding their editor used."""
    path = Path(path)
    require_exists(path, remedy=f"Check {setting}.")
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        raise InputError(f"'{path}' is not a text file within the limit of {_MAX_BYTES:,} bytes. Check {setting}.")
    content = path.read_bytes()
    is_utf_16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf_16 else "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def parse_yaml(text: str, *, source: str) -> Any:
    """`source` names the text in errors: a file, or `--set KEY`."""
    try:
        root = yaml.compose(text.replace("\xa0", " "), yaml.BaseLoader)  # text pasted from a page has such spaces
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        message = f"{source}{line} is not valid YAML: {error.problem}. Check the indentation and quotes."
        raise InputError(message) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{source} is not valid YAML. It must be plain text of 'key: value' lines.") from None
    if source.endswith(".query"):
        _require_whole_query(root, source)
    return None if root is None else _value_of(root, source, count(), depth=0)


def _value_of(node: yaml.Node, source: str, n_values: Iterator[int], depth: int) -> Any:
    if next(n_values) >= _MAX_VALUES or depth > _MAX_DEPTH:
        limit = f"{_MAX_VALUES:,} values or {_MAX_DEPTH} levels"
        raise InputError(f"{source} expands past the limit of {limit}. Remove the aliases that repeat.")
    if isinstance(node, yaml.ScalarNode):
        return node.value if node.style else _plain_scalar(node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_value_of(item, source, n_values, depth + 1) for item in node.value]
    values: dict[str, Any] = {}
    merged: dict[str, Any] = {}
    for key, item in node.value:
        where = f"{source}, line {key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{where}: a key must be a single name.")
        if key.value in values:
            raise InputError(f"{where}: '{key.value}' appears twice. Merge the two, or remove one.")
        if key.value.rpartition(".")[2] == "query":
            _require_whole_query(item, where)
        values[key.value] = _value_of(item, source, n_values, depth + 1)
        if isinstance(values.get("<<"), dict):
            merged |= values.pop("<<")
    return merged | values


def _require_whole_query(node: yaml.Node | None, where: str) -> None:
    """Outside a `|` block YAML joins lines, so that a comment in SQL may swallow the lines below it."""
    if not isinstance(node, yaml.ScalarNode) or node.style == "|":
        return
    written = str(node.start_mark.buffer)[node.start_mark.index : node.end_mark.index]
    if node.style in ("'", '"'):
        written = written[1:-1].replace("''", "'").replace('\\"', '"')
    for line, below in pairwise(line.strip() for line in written.splitlines()):
        is_joined = bool(line and below) and f"{line} {below}" in node.value
        # A program that writes YAML may wrap a long comment, but does not use `>`.
        is_sql = not below.startswith(("--", "# ")) and (node.style == ">" or _LIKE_SQL.search(below))
        if is_joined and is_sql and _SQL_COMMENT.match(line):
            raise InputError(
                f"{where}: YAML joins the lines of this query, so a comment in it hides the SQL below. Write it as "
                "'query: |', which keeps the lines apart, or remove the comment."
            )


def _plain_scalar(text: str) -> Any:
    if text in _WORDS:
        return _WORDS[text]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) and not text.lstrip("-").isdigit() else text
