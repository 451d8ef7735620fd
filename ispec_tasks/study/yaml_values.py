"""YAML to plain values, without YAML 1.1's surprises and within our limits.

`no` and `on` stay text, `007` keeps its zeros, and a key that appears twice is an error.
"""

from __future__ import annotations

import re
from itertools import pairwise
from typing import Any

import yaml

from ispec_tasks.common import InputError, limits

_INTEGER = re.compile(r"-?(0|[1-9]\d{0,17})")
_FLOAT = re.compile(r"-?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_SQL_COMMENT = re.compile(r"""(?:[^'"]|'[^']*'|"[^"]*")*?(--|(?<!\S)#\s)""")
_LIKE_SQL = re.compile(r"[=<>]|,$|\b(FROM|WHERE|AND|OR|JOIN|LIMIT|UNION)\b|(?i:\b((order|group) by|is (not )?null)\b)")


def parse_yaml(text: str, *, source: str) -> Any:
    try:
        root = yaml.compose(text.replace("\xa0", " "), yaml.SafeLoader)  # text pasted from a page has such spaces
        if source.startswith("--set") and source.endswith(".query") and root is not None:
            _require_whole_query(root, source)
        return None if root is None else _Expander(source).value(root, depth=0)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{source}{line} is not valid YAML: {error.problem}. Check the indentation and quotes."
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{source} is not valid YAML. It must be plain text of 'key: value' lines.") from None


class _Expander:
    def __init__(self, source: str) -> None:
        self._source = source
        self._count = 0

    def value(self, node: yaml.Node, depth: int) -> Any:
        self._count += 1
        if self._count > limits.MAX_STUDY_VALUES or depth > limits.MAX_STUDY_DEPTH:
            raise InputError(
                f"{self._source} expands past the limit of {limits.MAX_STUDY_VALUES:,} values or "
                f"{limits.MAX_STUDY_DEPTH} levels. Remove the aliases that repeat."
            )
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth)
        return node.value if getattr(node, "style", None) else _plain_scalar(node.value)

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, item in node.value:
            where = f"{self._source}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{where}: a key must be a single name.")
            if key.value in own:
                raise InputError(f"{where}: '{key.value}' appears twice. Merge the two, or remove one.")
            if key.value.rpartition(".")[2] == "query":
                _require_whole_query(item, where)
            value = self.value(item, depth + 1)
            if key.value == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key.value] = value
        return merged | own


def _require_whole_query(node: yaml.Node, where: str) -> None:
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
