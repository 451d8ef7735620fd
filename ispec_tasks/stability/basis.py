"""Redraw the learned graph where the winning account departs from it, so that graph and formula agree.

    unreached --> causes of the outcome --> the outcome and its effects --> signs --> what the signs reach

An edge that runs against that order is turned round, and each habit is joined to what it reaches. No edge is removed,
since a missing edge is a claim.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ispec_tasks.common import listed
from ispec_tasks.graph import ADMG, ARROW, PAG, Nodes, Pair, describe_changes, marks_of_class
from ispec_tasks.graph.identification import (
    Conditional,
    Estimand,
    adjust_for,
    declare_spec,
    find_estimand,
    is_invariant,
    is_stable,
    keep_given_features,
)
from ispec_tasks.model import Basis, Criterion

_SITE, _UNREACHED, _CAUSES, _OUTCOME, _SIGNS, _REACHED = range(6)


@dataclass(frozen=True)
class Claim:
    """What an account says of one habit."""

    habit: tuple[str, ...]
    reached: Nodes
    causes_outcome: bool


def basis_of(learned: PAG, estimand: Estimand, claims: Sequence[Claim]) -> Basis:
    """With no `claims`, the estimand came from the learned graph."""
    criterion = criterion_of(learned, estimand)
    if criterion or not claims:
        return Basis(learned.to_text(), criterion)
    graph = _redrawn(learned, estimand.target, claims)
    changed = describe_changes(learned.graph, graph.graph)
    overruled = tuple(_overruled(learned, estimand.target, claims))
    return Basis(graph.to_text(), criterion_of(graph, estimand), overruled, tuple(changed))


def criterion_of(pag: PAG, estimand: Estimand) -> Criterion | None:
    """The line of Algorithm 1 that vouches for this very formula, if one does."""
    target, mutable = estimand.target, estimand.mutable
    if estimand.guarded or not mutable:
        return None
    if estimand.is_conditional and is_invariant(pag, target, mutable, estimand.inputs):
        return "Theorem 30"
    spec = declare_spec(pag, target, mutable)
    if not is_stable(spec, estimand.given - mutable):
        return None
    derived = find_estimand(spec, estimand.given - mutable)
    is_derived = derived is not None and estimand in (derived, keep_given_features(derived, pag))
    return "CIDP" if is_derived or _has_invariant_factors(pag, estimand) else None


def _has_invariant_factors(pag: PAG, estimand: Estimand) -> bool:
    """Then it is CIDP's distribution, in another order. A ratio stands for the chain of what is adjusted."""
    plain, mutable = estimand.taken_as_they_are, estimand.mutable
    adjusted = set(estimand.inputs) - plain - mutable
    chain, ratio = (adjust_for(estimand.target, mutable, plain, adjusted, as_ratio=form) for form in (False, True))
    factors = [term for term in chain.formula.terms() if isinstance(term, Conditional)]
    return estimand in (chain, ratio) and all(is_invariant(pag, term.variable, mutable, term.given) for term in factors)


def _redrawn(learned: PAG, target: str, claims: Sequence[Claim]) -> PAG:
    member, tiers = learned.member, _tiers(learned, target, claims)

    def forwards(a: str, b: str) -> Pair:
        return (a, b) if tiers[a] <= tiers[b] else (b, a)

    def may_be_confounded(a: str, b: str) -> bool:
        """Every formula assumes that nothing hidden joins a cause, or what a sign reaches, to the rest."""
        return tiers[a] == tiers[b] or {tiers[a], tiers[b]}.isdisjoint([_CAUSES, _REACHED])

    bidirected = [pair for pair in member.bidirected_edges() if may_be_confounded(*pair)]
    directed = [
        forwards(*pair) for pair in (*member.directed_edges(), *member.bidirected_edges()) if pair not in bidirected
    ]
    for claim in claims:
        turned = ADMG.from_edges(member.nodes, directed)
        for name in sorted(claim.reached | {target} if claim.causes_outcome else claim.reached):
            is_joined = any(turned.is_ancestor(habit, name) for habit in claim.habit)
            if not is_joined and tiers[claim.habit[0]] < tiers[name]:
                directed.append((claim.habit[0], name))

    mag = ADMG.from_edges(member.nodes, directed, [pair for pair in bidirected if pair not in directed]).to_mag()
    known = [(a, b) for a, b in learned.graph.ends_with(ARROW) if mag.has_arrowhead(a, b)]
    by_tiers = [(a, b) for a, b in mag.directed_edges() if tiers[a] < tiers[b]]
    return PAG(marks_of_class(mag, [*known, *by_tiers]), learned.site)


def _tiers(learned: PAG, target: str, claims: Sequence[Claim]) -> dict[str, int]:
    member, tiers = learned.member, dict.fromkeys(learned.nodes, _UNREACHED)
    if causes := [claim for claim in claims if claim.causes_outcome]:
        moved = {target}.union(*(claim.reached.union(claim.habit) for claim in causes))
        tiers |= {node: _OUTCOME for node in learned.nodes if not moved.isdisjoint(member.ancestors([node]))}
    for claim in claims:
        tiers |= {} if claim.causes_outcome else dict.fromkeys(claim.reached, _REACHED)
    for claim in claims:
        tiers |= dict.fromkeys(claim.habit, _CAUSES if claim.causes_outcome else _SIGNS)
    return tiers | ({learned.site: _SITE} if learned.site else {})


def _overruled(learned: PAG, target: str, claims: Sequence[Claim]) -> Iterator[str]:
    definite, habits = learned.graph.definite_part(), {name for claim in claims for name in claim.habit}
    for claim in claims:
        names, possible = listed(claim.habit), learned.possible_descendants(claim.habit)
        sure = {node for node in learned.nodes if not definite.ancestors([node]).isdisjoint(claim.habit)} - habits
        if claim.causes_outcome and target not in possible:
            yield f"The learned graph has {names} as no cause of '{target}', and the model takes it for one."
        if not claim.causes_outcome and target in sure:
            yield f"The learned graph has {names} as a cause of '{target}', and the model takes it for a mere sign."
        if missed := sorted(claim.reached - possible):
            yield f"The model allows for {names} moving {listed(missed)}, which the learned graph rules out."
        if not claim.causes_outcome and (spared := sorted(sure - claim.reached - {target})):
            yield f"The learned graph has {names} moving {listed(spared)}, which the model takes for unmoved."
