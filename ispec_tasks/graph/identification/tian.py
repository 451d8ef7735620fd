"""The formula for a query that CIDP has found identifiable.

    age --> Y --> dose --> pressure        Y --> pressure

The joint distribution is a product with one factor for each variable. Setting the dose removes the dose's factor.
Of the rest, P(Y | age) P(pressure | Y, dose) is all that involves Y.

CIDP proves that one formula serves every graph in the class, so any member's formula is that formula. We take
it from one MAG by Tian's algorithm [Tian 2004], after hiding every variable that is not needed. That gives
what a person would write, where CIDP's own quotients of sums would first need heavy algebra.
"""

from ispec_tasks.graph import ADMG, Nodes, closure
from ispec_tasks.graph.identification.formula import (
    Conditional,
    Product,
    absorb_into_target,
    minimal_conditional,
    sum_out,
)
from ispec_tasks.graph.identification.invariance import Spec


def derive_formula(spec: Spec, given: Nodes) -> Product | None:
    """A formula proportional to P(target | do(mutable), given), or None if this member has none."""
    member, target = spec.pag.member, spec.target
    observed = given | {target}
    intervened = member.with_parents(member.ancestors(observed, within=spec.fixed)) & spec.mutable
    needed = observed | intervened

    def works(kept: Nodes) -> bool:
        graph = member.project(kept)
        districts = _relevant_districts(graph, target, observed, intervened)
        return all(_reduction(graph, district) is not None for district in districts)

    kept = needed
    if not works(kept):
        kept = member.ancestors(needed)
        if not works(kept):
            return None
        # The site goes first: it is never a predictor, and has the most levels to sum over.
        for name in sorted(kept - needed, key=lambda name: (name != spec.pag.site, name)):
            if works(kept - {name}):
                kept -= {name}

    graph = member.project(kept)
    product = Product()
    for district in _relevant_districts(graph, target, observed, intervened):
        product *= _district_factor(graph, district, target, observed)
    return absorb_into_target(graph, sum_out(graph, product, kept - needed), target)


def _relevant_districts(graph: ADMG, target: str, observed: Nodes, intervened: Nodes) -> list[Nodes]:
    """The factors Q[district] that do not cancel when the result is normalised over the target."""
    ancestors = graph.ancestors(observed, within=graph.nodes - intervened)
    varying = (ancestors - observed) | {target}
    districts = dict.fromkeys(graph.district(node, ancestors) for node in sorted(ancestors))
    scopes = {district: graph.with_parents(district) & varying for district in districts}
    linked = closure([target], lambda name: [other for scope in scopes.values() if name in scope for other in scope])
    return [district for district, scope in scopes.items() if scope & linked]


def _reduction(graph: ADMG, district: Nodes) -> list[tuple[Nodes, Nodes]] | None:
    """Steps that keep the district's ancestors, then the district that holds it. None at a hedge."""
    steps: list[tuple[Nodes, Nodes]] = []
    current = graph.nodes
    while True:
        ancestors = graph.ancestors(district, within=current)
        enclosing = graph.district(min(district), ancestors)
        if steps and enclosing == current:
            return None
        steps.append((ancestors, enclosing))
        if enclosing == district:
            return steps
        current = enclosing


def _district_factor(graph: ADMG, district: Nodes, target: str, observed: Nodes) -> Product:
    (ancestors, current), *later_steps = _reduction(graph, district) or []
    # Variables that will be summed or normalised over come last, so that the others' factors drop out.
    order = graph.topological_order(late=(graph.nodes - (district & observed)) | {target})
    order = [name for name in order if name in ancestors]
    earlier_than = {name: frozenset(order[:i]) for i, name in enumerate(order)}
    factor = Product.of(*(minimal_conditional(graph, name, earlier_than[name]) for name in current))
    for ancestors, enclosing in later_steps:
        marginal = sum_out(graph, factor, current - ancestors)
        factor = Product()
        for name in reversed([name for name in order if name in ancestors]):
            earlier = sum_out(graph, marginal, frozenset([name]))
            if name in enclosing:
                factor *= marginal / earlier
            marginal = earlier
        current = enclosing
    # The formula may mention a variable on which its value does not depend. Averaging takes that out.
    idle = factor.free - graph.with_parents(district) - (observed - {target})
    return sum_out(graph, factor * Product.of(*map(Conditional, idle)), idle) if idle else factor
