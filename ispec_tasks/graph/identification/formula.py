"""Formulas over the observed distribution: products of conditionals and of sums. All are immutable values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from ispec_tasks.graph import Nodes


@dataclass(frozen=True)
class Conditional:
    """P(variable | given)."""

    variable: str
    given: Nodes = frozenset()

    @property
    def free(self) -> Nodes:
        return self.given | {self.variable}

    @property
    def sort_key(self) -> str:
        return f"P{self.variable!r}{sorted(self.given)}"


@dataclass(frozen=True)
class Sum:
    """A sum or integral. Inside it, a name in `over` hides any outer variable of that name."""

    over: Nodes
    body: Product

    @property
    def free(self) -> Nodes:
        return self.body.free - self.over

    @property
    def sort_key(self) -> str:
        return f"S{sorted(self.over)}{[(term.sort_key, power) for term, power in self.body.powers]}"


Term = Conditional | Sum


@dataclass(frozen=True)
class Product:
    """Terms with their powers, in a canonical order. A negative power divides."""

    powers: tuple[tuple[Term, int], ...] = ()

    @classmethod
    def of(cls, *terms: Term) -> Product:
        return cls.collect((term, 1) for term in terms)

    @classmethod
    def collect(cls, powers: Iterable[tuple[Term, int]]) -> Product:
        totals: Counter[Term] = Counter()
        for term, power in powers:
            totals[term] += power
        return cls(tuple(sorted(((term, n) for term, n in totals.items() if n), key=lambda pair: pair[0].sort_key)))

    def __mul__(self, other: Product) -> Product:
        return Product.collect(self.powers + other.powers)

    def __truediv__(self, other: Product) -> Product:
        return Product.collect([*self.powers, *((term, -power) for term, power in other.powers)])

    @cached_property
    def free(self) -> Nodes:
        return frozenset().union(*(term.free for term, _ in self.powers))

    def mentioning(self, names: Iterable[str]) -> Product:
        wanted = frozenset(names)
        return Product(tuple((term, power) for term, power in self.powers if term.free & wanted))

    def factor_of(self, variable: str) -> Conditional | None:
        """The variable's own conditional, if that is a plain factor."""
        plain = (term for term, power in self.powers if power == 1 and isinstance(term, Conditional))
        return next((term for term in plain if term.variable == variable), None)

    def terms(self) -> Iterator[Term]:
        """Every term at any depth."""
        for term, _ in self.powers:
            yield term
            if isinstance(term, Sum):
                yield from term.body.terms()
