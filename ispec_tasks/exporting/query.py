"""One SELECT, built from named steps as sqlglot's trees. No user's text is ever pasted into SQL.

The steps form a subquery for each row of `patients`, so that the result has that table's columns and none of theirs.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from sqlglot import exp

from ispec_tasks.common import InputError

Sql: TypeAlias = exp.Expr
TABLE = "patients"


class Engine(NamedTuple):
    name: str
    dialect: str  # as sqlglot calls it
    most_columns: int  # in one SELECT

    def key_of(self, name: str) -> str | bytes:
        """Equal for names that it takes for one column. PostgreSQL cuts a long name, and the others ignore case."""
        return name.encode()[:63] if self.dialect == "postgres" else name.lower()


ENGINES = {
    "sqlite": Engine("SQLite", "sqlite", 2_000),
    "postgresql": Engine("PostgreSQL", "postgres", 1_664),
    "duckdb": Engine("DuckDB", "duckdb", 100_000),
    "sqlserver": Engine("SQL Server", "tsql", 4_096),
}
_LONGEST_CHAIN = 25  # of one operator. SQLite and DuckDB refuse an expression that is 1,000 deep


class Query:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._steps: dict[str, tuple[int, Sql]] = {}  # by name: its layer, and its expression

    def define(self, role: str, expression: Sql, of: str = "") -> exp.Column:
        """A step that later ones can use. It is computed in the first layer that has all that it needs."""
        stem = "_".join([role, *re.findall("[a-z0-9]+", of.lower())])[:40]
        name, copies = stem, 1
        while name in self._steps:
            copies += 1
            name = f"{stem}_{copies}"
        layer = 1 + max((self._steps[used][0] for used in _steps_in(expression)), default=0)
        self._steps[name] = layer, expression
        return exp.column(name)

    def text(self, value: str) -> Sql:
        return exp.National(this=value) if self.engine.dialect == "tsql" else exp.Literal.string(value)

    def concatenated(self, texts: list[Sql]) -> Sql:
        """None may be NULL. SQL Server gets CONCAT, since its + also adds."""
        return exp.Concat(expressions=texts, coalesce=self.engine.dialect == "tsql")

    def for_each_row(self, result: Sql) -> exp.Subquery:
        """With only the steps that the result needs."""
        layers, needed = [exp.Select(expressions=[result])], _steps_in(result)
        for layer in range(max((self._steps[name][0] for name in needed), default=0), 0, -1):
            if len(needed) > self.engine.most_columns:
                raise InputError(
                    f"The model needs {len(needed):,} columns at once, and {self.engine.name} allows "
                    f"{self.engine.most_columns:,}. Make one with fewer inputs, by 'ispec restrict'."
                )
            new = {name: step for name, (first, step) in self._steps.items() if name in needed and first == layer}
            passed_on = needed - new.keys()
            aliases = [exp.Alias(this=step, alias=exp.to_identifier(name)) for name, step in new.items()]
            layers.append(self.fenced(exp.Select(expressions=[*map(exp.column, sorted(passed_on)), *aliases])))
            needed = passed_on.union(*map(_steps_in, new.values()))
        return exp.Subquery(this=self._chained(layers[::-1]))

    def fenced(self, select: exp.Select) -> exp.Select:
        """Without an OFFSET, these two engines would copy each expression to every place that uses it."""
        return select.offset(0, copy=False) if self.engine.dialect in ("sqlite", "postgres") else select

    def _chained(self, layers: Sequence[exp.Select]) -> exp.Select:
        """SQL Server allows no WITH in a subquery, and SQLite's parser little nesting."""
        last = layers[-1]
        for number, (earlier, later) in enumerate(pairwise(layers), start=1):
            name = f"step_{number}"
            if self.engine.dialect == "tsql":
                later.from_(earlier.subquery(name, copy=False), copy=False)
            else:
                later.from_(name, copy=False)
                last.with_(name, as_=earlier, copy=False)
        return last


def _steps_in(expression: Sql) -> set[str]:
    return {column.name for column in expression.find_all(exp.Column) if not column.table}


def cell(name: str) -> exp.Column:
    """With its table, or SQLite would take the name of a column that is not there for a string."""
    return exp.Column(this=exp.Identifier(this=name, quoted=True), table=exp.to_identifier(TABLE))


def number(value: float) -> Sql:
    """With an exponent, so that no engine takes it for an integer, or a decimal of limited precision."""
    digits = repr(abs(float(value)))
    literal = exp.Literal(this=digits if "e" in digits else f"{digits.removesuffix('.0')}e0", is_string=False)
    return exp.Neg(this=literal) if value < 0 else literal


def case(branches: Iterable[tuple[Sql, Sql]], otherwise: Sql) -> Sql:
    """The result of the first condition that holds."""
    ifs = [exp.If(this=condition, true=result) for condition, result in branches]
    return exp.Case(ifs=ifs, default=otherwise) if ifs else otherwise


def is_null(value: Sql) -> Sql:
    return exp.Is(this=value, expression=exp.null())


def total(terms: Iterable[Sql]) -> Sql:
    return _joined(exp.Add, list(terms) or [number(0)])


def any_of(conditions: Iterable[Sql]) -> Sql:
    return _joined(exp.Or, list(conditions))


def _joined(operator: type[exp.Add | exp.Or], operands: Sequence[Sql]) -> Sql:
    if len(operands) > _LONGEST_CHAIN:
        groups = (operands[start : start + _LONGEST_CHAIN] for start in range(0, len(operands), _LONGEST_CHAIN))
        return _joined(operator, [exp.Paren(this=_joined(operator, group)) for group in groups])
    chain = operands[0]
    for operand in operands[1:]:
        chain = operator(this=chain, expression=operand)
    return chain


def clipped(value: exp.Column, lowest: float, highest: float) -> Sql:
    low, high = number(lowest), number(highest)
    return case([(value < low, low), (value > high, high)], value)
