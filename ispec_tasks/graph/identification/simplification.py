"""Rewrite formulas with the graph's independences. Each step is an identity for every distribution it allows."""

from __future__ import annotations

from ispec_tasks.graph import ADMG, Nodes, closure
from ispec_tasks.graph.identification.formula import Conditional, Product, Sum


def minimal_conditional(graph: ADMG, variable: str, given: Nodes) -> Conditional:
    """Without the conditions that make no difference."""
    return Conditional(variable, given & graph.connected_to(variable, given))


def sum_out(graph: ADMG, product: Product, names: Nodes) -> Product:
    """Σ over the names. What sums to one is dropped, and what does not depend on them moves outside."""
    for name in reversed(graph.topological_order()):
        if name in names and (reduced := _eliminate(graph, product, name)) is not None:
            product = reduced
    remaining = names & product.free
    while remaining:
        linked = _linked(product, min(remaining), remaining)
        body = product.mentioning(linked)
        product = product / body * Product.of(Sum(linked, body))
        remaining -= linked
    return product


def _linked(product: Product, name: str, among: Nodes) -> Nodes:
    return closure([name], lambda member: product.mentioning([member]).free & among)


def absorb_into_target(graph: ADMG, product: Product, target: str) -> Product:
    """P(Y | A) P(B | Y, A) becomes P(Y | A, B) wherever it can, up to factors without Y."""
    product = product.mentioning([target])
    for name in graph.topological_order():
        own, child = product.factor_of(target), product.factor_of(name)
        if own and child and name != target and (swapped := _reverse(graph, own, child)):
            product = (product / Product.of(own, child) * swapped).mentioning([target])
    return product


def _eliminate(graph: ADMG, product: Product, name: str) -> Product | None:
    """Σ over one name, if it can be done without leaving a sum."""
    for other in graph.topological_order():
        own, child = product.factor_of(name), product.factor_of(other)
        if own and child and name in child.given and (swapped := _reverse(graph, own, child)):
            product = product / Product.of(own, child) * swapped
    involved = product.mentioning([name])
    match involved.powers:
        case [(Conditional(variable), 1)] if variable == name:
            return product / involved
        case [(Sum(over, body), 1)] if (inner := _eliminate(graph, body, name)) is not None:
            return product / involved * sum_out(graph, inner, over)
    return None


def _reverse(graph: ADMG, first: Conditional, second: Conditional) -> Product | None:
    """Bayes' rule: P(a | U) P(b | a, U) = P(b | U) P(a | b, U), if both can be given the same U."""
    a, b = first.variable, second.variable
    shared = (first.given | second.given) - {a}
    if b in shared:
        return None
    if not graph.connected_to(a, first.given).isdisjoint(shared - first.given):
        return None
    if not graph.connected_to(b, second.given).isdisjoint(shared - second.given):
        return None
    return Product.of(minimal_conditional(graph, b, shared), minimal_conditional(graph, a, shared | {b}))
