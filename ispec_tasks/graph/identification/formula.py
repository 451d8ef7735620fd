"""Formulas over the observed distribution: products of conditionals and of sums. All are immutable values.

The functions rewrite them with a graph's independences. Each step is an identity for every distribution it allows.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from ispec_tasks.graph import ADMG, Nodes, closure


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
        terms = sorted(totals, key=lambda term: term.sort_key)
        return cls(tuple((term, totals[term]) for term in terms if totals[term]))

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
        """The variable's conditional, if that is a plain factor."""
        plain = (term for term, power in self.powers if power == 1 and isinstance(term, Conditional))
        return next((term for term in plain if term.variable == variable), None)

    def terms(self) -> Iterator[Term]:
        """Every term at any depth."""
        for term, _ in self.powers:
            yield term
            if isinstance(term, Sum):
                yield from term.body.terms()


def minimal_conditional(graph: ADMG, variable: str, given: Nodes) -> Conditional:
    """Without the conditions that make no difference."""
    return Conditional(variable, given & graph.connected_to(variable, given))


def sum_out(graph: ADMG, product: Product, names: Nodes) -> Product:
    """Σ over the names. What sums to one is dropped, and what does not depend on them moves outside."""
    for name in reversed(graph.order):
        if name in names and (reduced := _eliminate(graph, product, name)) is not None:
            product = reduced
    remaining = names & product.free

    def partners(name: str) -> Nodes:
        return product.mentioning([name]).free & remaining

    while remaining:
        linked = closure([min(remaining)], partners)
        body = product.mentioning(linked)
        product = product / body * Product.of(Sum(linked, body))
        remaining -= linked
    return product


def absorb_into_target(graph: ADMG, product: Product, target: str) -> Product:
    """P(Y | A) P(B | Y, A) becomes P(Y | A, B) wherever it can, up to factors without Y."""
    product = product.mentioning([target])
    for name in graph.order:
        if name != target:
            product = _reverse(graph, product, target, name).mentioning([target])
    return product


def _eliminate(graph: ADMG, product: Product, name: str) -> Product | None:
    """Σ over one name, if it can be done without leaving a sum."""
    for other in graph.order:
        if (child := product.factor_of(other)) and name in child.given:
            product = _reverse(graph, product, name, other)
    involved = product.mentioning([name])
    match involved.powers:
        case [(Conditional(variable), 1)] if variable == name:
            return product / involved
        case [(Sum(over, body), 1)] if (inner := _eliminate(graph, body, name)) is not None:
            return product / involved * sum_out(graph, inner, over)
    return None


def _reverse(graph: ADMG, product: Product, a: str, b: str) -> Product:
    """Bayes' rule: P(a | U) P(b | a, U) = P(b | U) P(a | b, U), if both factors can be given the same U."""
    first = product.factor_of(a)
    second = product.factor_of(b)
    if first is None or second is None or b in first.given:
        return product
    shared = (first.given | second.given) - {a}
    for factor in (first, second):
        if graph.connected_to(factor.variable, factor.given) & (shared - factor.given):
            return product
    swapped = Product.of(minimal_conditional(graph, b, shared), minimal_conditional(graph, a, shared | {b}))
    return product / Product.of(first, second) * swapped
