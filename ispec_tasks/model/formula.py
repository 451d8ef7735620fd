"""A published score, written as arithmetic. It is parsed and worked out here, and is never run as code.

Each step is `name = expression`, and the last one is the prediction. A value has a row for each patient and a column
for each entry of a list, so NumPy's broadcasting does the rest. Whatever is made from a missing value is missing.

>>> formula = Formula.parse("points = 2 * (sex == 'male') + `age in years` / 10\\nrisk = points / 100", "score")
>>> formula({"sex": pd.Categorical(["Male", "female", None]), "age in years": np.array([70.0, 50, 60])}, 3)
array([0.09, 0.05,  nan])
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.common import InputError, did_you_mean
from ispec_tasks.data.frames import Values, is_category
from ispec_tasks.data.reading import flag_of, label_key
from ispec_tasks.stats import Floats

_SIGNS = {"^": "**", "×": "*", "−": "-", "≤": "<=", "≥": ">=", "≠": "!="}  # as papers print them
_SPECIAL = re.compile(rf"""#.*|"[^"\n]*"|'[^'\n]*'|`[^`\n]+`|[{re.escape("".join(_SIGNS))}]""")
_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
_COMPARISONS: dict[type, Callable[[Floats, Floats], Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.In: lambda value, choices: (value == choices).any(axis=1, keepdims=True),
    ast.NotIn: lambda value, choices: (value != choices).all(axis=1, keepdims=True),
}
_ROWS_AT_ONCE = 20_000  # a list of hundreds of hazards is as many columns


def _bands(value: Floats, cuts: Floats, points: Floats) -> Floats:
    """Each cut is the lowest value of a band."""
    if len(cuts) > 1 or len(points) > 1 or points.size != cuts.size + 1 or not (np.diff(cuts) > 0).all():
        raise ValueError("the cuts must rise, and there must be one more band")
    return np.where(np.isnan(value), np.nan, points[0, np.searchsorted(cuts[0], value, side="right")])


_OF_ONE_VALUE: dict[str, Callable[[Floats], Floats]] = {
    "exp": np.exp,
    "ln": np.log,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "expit": special.expit,
    "logit": special.logit,
    "normal_cdf": special.ndtr,
    "missing": lambda value: np.isnan(value).astype(float),
    "sum": lambda values: values.sum(axis=1, keepdims=True),
    "cumsum": lambda values: values.cumsum(axis=1),
}
_OF_SEVERAL: dict[str, Callable[..., Floats]] = {
    "min": lambda first, second, *more: reduce(np.minimum, (first, second, *more)),
    "max": lambda first, second, *more: reduce(np.maximum, (first, second, *more)),
    "clip": lambda value, lowest, highest: np.clip(value, lowest, highest),
    "bands": _bands,
}


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    name: str  # for messages
    steps: tuple[ast.stmt, ...]
    inputs: dict[str, str | None]  # each column's type, unless the formula only asks whether it is missing
    levels: dict[str, list[str]]  # those that it names, by column

    @classmethod
    def parse(cls, text: str, name: str) -> Formula:
        """It is worked out once for a patient with no values, which finds its inputs and every fault in it."""
        steps, trial = _parse(text, name), _Calculation(name, None)
        trial.run(steps)
        for column in trial.numbers & trial.levels.keys():
            raise InputError(f"{name} uses '{column}' both as a number and with levels. Use it in one way.")
        types = dict.fromkeys(trial.numbers, "number") | dict.fromkeys(trial.levels, "category")
        if not trial.inputs:
            raise InputError(f"{name} uses no column, so it gives everyone the same prediction.")
        return cls(text, name, steps, {column: types.get(column) for column in trial.inputs}, trial.levels)

    @property
    def description(self) -> str:
        """Its steps, without the comments."""
        bare = _SPECIAL.sub(lambda found: "" if found[0].startswith("#") else found[0], self.text)
        return "\n".join(" ".join(line.split()) for line in bare.splitlines() if line.strip())

    def __call__(self, columns: Mapping[str, Values], n_rows: int) -> Floats:
        parts = [np.zeros(0)]
        for start in range(0, n_rows, _ROWS_AT_ONCE):
            part = {name: columns[name][start : start + _ROWS_AT_ONCE] for name in self.inputs}
            values = _Calculation(self.name, part).run(self.steps)
            parts.append(np.broadcast_to(values, min(_ROWS_AT_ONCE, n_rows - start)))
        return np.concatenate(parts)


def level_key(label: str) -> object:
    """Equal for spellings of one level, and for all the ways to say yes, or no."""
    return label_key(label) if flag_of(label) is None or label_key(label) in ("f", "t") else flag_of(label)


def _parse(text: str, name: str) -> tuple[ast.stmt, ...]:
    quoted: dict[str, str] = {}

    def respelt(found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return _SIGNS.get(found[0], found[0])
        quoted[stand_in := f"__quoted_{len(quoted)}"] = found[0].strip("`")
        return stand_in

    lines = (line.replace("\xa0", " ").strip() for line in _SPECIAL.sub(respelt, text).splitlines())
    try:
        tree = ast.parse("\n".join(lines))
    except SyntaxError as error:
        raise InputError(
            f"{name}, line {error.lineno or 1}, cannot be read. Write each step as name = arithmetic, with * for times "
            "and a name with spaces between backticks. Put a step of several lines in parentheses."
        ) from None
    except (RecursionError, MemoryError):
        raise InputError(f"{name} has a step that is too long. Split it into several.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tuple(tree.body)


@dataclass
class _Calculation:
    """It knows only the syntax that is listed here, and refuses all other."""

    name: str
    columns: Mapping[str, Values] | None  # None for a trial
    steps: dict[str, Floats] = field(default_factory=dict)
    inputs: dict[str, None] = field(default_factory=dict)  # in order
    numbers: set[str] = field(default_factory=set)
    levels: dict[str, list[str]] = field(default_factory=dict)

    def run(self, steps: tuple[ast.stmt, ...]) -> Floats:
        result: Floats = np.zeros((1, 1))
        for step in steps:
            match step:
                case ast.Assign(targets=[ast.Name(id=name)], value=expression):
                    result = self.steps[name] = self._whole(expression)
                case ast.Expr(value=expression) if len(steps) == 1:
                    result = self._whole(expression)
                case _:  # such as a line that begins with a plus, whose term would otherwise be lost
                    remedy = "Write it as name = arithmetic, and put a step of several lines in parentheses."
                    raise self._fault(step, f"is not a step. {remedy}")
        if result.shape[1] > 1:
            raise self._fault(steps[-1], "gives a list, and the last step must give one number. Add it up with sum().")
        return result[:, 0]

    def _whole(self, expression: ast.expr) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return self._value(expression)
        except InputError:
            raise
        except ValueError:
            raise self._fault(expression, "joins lists of different lengths.") from None
        except (RecursionError, OverflowError):
            raise self._fault(expression, "is too long. Split it into several steps.") from None

    def _value(self, node: ast.expr) -> Floats:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.full((1, 1), float(number))
            case ast.Name(id=name) if name in self.steps:
                return self.steps[name]
            case ast.Name(id=name):
                self.numbers.add(name)
                return np.asarray(self._column(name), dtype=float)[:, None]
            case ast.List(elts=[_, *_] as entries) | ast.Tuple(elts=[_, *_] as entries):
                return np.hstack(np.broadcast_arrays(*map(self._value, entries)))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -self._value(operand) if isinstance(sign, ast.USub) else self._value(operand)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return 1 - _truth(self._value(operand))
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
                first, second = self._value(left), self._value(right)
                return _unless_missing(_ARITHMETIC[type(sign)](first, second), first, second)
            case ast.BoolOp(op=word, values=parts):
                truths = [_truth(self._value(part)) for part in parts]
                return _all(truths) if isinstance(word, ast.And) else 1 - _all([1 - truth for truth in truths])
            case ast.IfExp(test=condition, body=if_so, orelse=if_not):
                holds = self._value(condition)
                return _unless_missing(np.where(holds, self._value(if_so), self._value(if_not)), holds)
            case ast.Compare(ops=signs) if all(type(sign) in _COMPARISONS for sign in signs):
                return self._compare(node)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(node, name, arguments)
        raise self._fault(
            node,
            f"has {ast.unparse(node)[:60]}, which is not arithmetic. A name with spaces or dots goes between "
            'backticks, and a level is used as in sex == "male".',
        )

    def _compare(self, node: ast.Compare) -> Floats:
        match node:
            case ast.Compare(ast.Name(id=name), [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn() as test], [other]):
                if name not in self.steps and (levels := _levels_in(other)):
                    is_among = self._is_among(name, levels)
                    return is_among if isinstance(test, ast.Eq | ast.In) else 1 - is_among
        sides = pairwise(map(self._value, [node.left, *node.comparators]))
        truths = []
        for sign, (left, right) in zip(node.ops, sides, strict=True):
            truth = _COMPARISONS[type(sign)](left, right)
            truths.append(_unless_missing(truth, left, right.sum(axis=1, keepdims=True)))
        return _all(truths)

    def _is_among(self, name: str, levels: list[str]) -> Floats:
        self.levels.setdefault(name, []).extend(levels)
        column, keys = pd.Categorical(self._column(name)), set(map(level_key, levels))
        is_among = [float(level_key(label) in keys) for label in column.categories]
        return np.asarray(np.take([*is_among, np.nan], column.codes))[:, None]

    def _call(self, node: ast.Call, name: str, arguments: list[ast.expr]) -> Floats:
        if name not in (known := [*_OF_ONE_VALUE, *_OF_SEVERAL]):
            raise self._fault(node, f"calls '{name}', which is not arithmetic. {did_you_mean(name, known)}")
        match name, arguments:
            case "missing", [ast.Name(id=column)] if column not in self.steps:  # which may be a category
                return np.asarray(pd.isna(self._column(column)), dtype=float)[:, None]
        values = list(map(self._value, arguments))
        if name in _OF_ONE_VALUE and len(values) == 1:
            return _unless_missing(_OF_ONE_VALUE[name](values[0]))
        try:
            return _OF_SEVERAL[name](*values)
        except (KeyError, TypeError, ValueError):
            forms = "min(a, b), clip(x, lowest, highest) and bands(x, [40, 60], [0, 5, 9]), whose cuts must rise"
            raise self._fault(node, f"gives '{name}' the wrong values. Most take one, unlike {forms}.") from None

    def _column(self, name: str) -> Values:
        self.inputs[name] = None
        if self.columns is None:
            return np.full(1, np.nan)
        if name in self.numbers and is_category(self.columns[name]):
            raise InputError(f"{self.name} uses '{name}' as a number. Compare it with a level, as in {name} == \"A\".")
        return self.columns[name]

    def _fault(self, node: ast.expr | ast.stmt, complaint: str) -> InputError:
        return InputError(f"{self.name}, line {node.lineno}, {complaint}")


def _levels_in(node: ast.expr) -> list[str]:
    """Empty unless it is one level in quotes, or a list of them."""
    entries = node.elts if isinstance(node, ast.List | ast.Tuple) else [node]
    levels = [entry.value for entry in entries if isinstance(entry, ast.Constant) and isinstance(entry.value, str)]
    return levels if len(levels) == len(entries) else []


def _unless_missing(result: Floats, *operands: Floats) -> Floats:
    """What has no finite value, such as the logarithm of 0, is missing too."""
    is_missing = reduce(np.logical_or, map(np.isnan, operands), ~np.isfinite(result))
    return np.where(is_missing, np.nan, result)


def _truth(values: Floats) -> Floats:
    return np.abs(np.sign(values))


def _all(truths: list[Floats]) -> Floats:
    """One that is false decides, even if another is missing."""
    stacked = np.array(np.broadcast_arrays(*truths))
    return np.where((stacked == 0).any(axis=0), 0.0, stacked.min(axis=0))
