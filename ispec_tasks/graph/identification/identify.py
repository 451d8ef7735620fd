"""From a query to its estimand: Theorem 30 first, then CIDP (lines 5 to 8 of Algorithm 1).

    age --> Y --> habit --> pressure        Y --> pressure

From age alone, an ordinary regression is already stable, and Theorem 30 says so. With the pressure too it is not.
CIDP then looks for a formula that takes the habit's part out of the pressure, and here it finds one.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

from ispec_tasks.common import NotIdentifiable
from ispec_tasks.graph import PAG, Nodes
from ispec_tasks.graph.identification.cidp import is_identifiable
from ispec_tasks.graph.identification.estimand import Estimand
from ispec_tasks.graph.identification.formula import Conditional, Product, minimal_conditional
from ispec_tasks.graph.identification.invariance import (
    Spec,
    as_nodes,
    declare_spec,
    find_invariant_conditional,
    unstable_paths,
)
from ispec_tasks.graph.identification.tian import derive_formula


def identify(pag: PAG, target: str, mutable: Iterable[str], given: Iterable[str] = ()) -> Estimand:
    """The formula that predicts the target from `given`, however the mutable variables come to be set.

    In symbols that is P(target | do(mutable), given).

    Parameters
    ----------
    pag
        The graph.
    target
        The outcome.
    mutable
        The variables whose mechanisms may shift.
    given
        The features to predict from. A mutable one may be among them.

    Returns
    -------
    Estimand
        The formula, simplified as far as the graph allows.

    Raises
    ------
    NotIdentifiable
        If the graphs that `pag` stands for would need different formulas.
    InputError
        If a name is not in the graph.

    Examples
    --------
    >>> from ispec_tasks import PAG
    >>> pag = PAG.from_edges(["E o-> X1", "X1 <-> Y", "X3 o-> Y", "X1 --> X2", "Y --> X2"], site="E")
    >>> print(identify(pag, "Y", mutable=["X1"], given=["X2", "X3"]))
    P(Y | do(X1), X2, X3) ∝ P(Y | X3) P(X2 | Y, X1)
    """
    spec = declare_spec(pag, target, as_nodes(mutable))
    features = spec.check_given(given) - spec.mutable
    estimand = find_estimand(spec, features)
    if estimand is None:
        conditions = ", ".join([f"do({', '.join(sorted(spec.mutable))})", *sorted(features)])
        raise NotIdentifiable(
            f"The graph does not determine P({target} | {conditions}). "
            f"The edges responsible are {', '.join(blocking_edges(spec, features))}."
        )
    return estimand


def is_stable(spec: Spec, given: Nodes) -> bool:
    return find_invariant_conditional(spec, given) is not None or is_identifiable(spec, given)


def find_estimand(spec: Spec, given: Nodes) -> Estimand | None:
    formula: Product | None
    if (conditioning := find_invariant_conditional(spec, given)) is not None:
        formula = Product.of(minimal_conditional(spec.pag.member, spec.target, conditioning))
    else:
        formula = derive_formula(spec, given) if is_identifiable(spec, given) else None
    return None if formula is None else Estimand(spec.target, formula, spec.mutable, given)


def blocking_edges(spec: Spec, given: Nodes) -> list[str]:
    """The edges along which a shift reaches the target even when its mutable ancestors are conditioned on."""
    conditioning = given | (spec.mutable & spec.pag.possible_ancestors(given | {spec.target}))
    paths = unstable_paths(spec, conditioning)
    return list(dict.fromkeys(str(spec.pag.edge(a, b)) for path in paths for a, b in pairwise(path)))


def keep_given_features(estimand: Estimand, pag: PAG) -> Estimand:
    """Put back the stable features that simplification dropped, because a learned graph often misses an edge.

    If the graph is right, the value is unchanged. No mutable variable is added.
    """
    graph = pag.member
    target = estimand.target
    formula = estimand.formula
    for name in graph.order:
        if name not in estimand.given or name in formula.free:
            continue
        factor = formula.factor_of(target)
        if factor is not None and graph.is_separated(target, name, factor.given):
            formula = formula / Product.of(factor) * Product.of(Conditional(target, factor.given | {name}))
        elif target not in (mechanism := minimal_conditional(graph, name, formula.free)).given:
            formula *= Product.of(Conditional(name, mechanism.given | {target}))
    return replace(estimand, formula=formula)
