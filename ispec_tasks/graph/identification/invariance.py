"""Theorem 30 of [Zhang 2008b]: is the ordinary conditional P(Y | Z) the same whatever the mutable mechanisms?

    (switch) --> habit <-> Y <-- age        habit --> pressure <-- Y

Picture a switch that sets the habit's mechanism. A regression on Z is stable if Z blocks every path from the switch
to Y. Age does. Adding the habit or the pressure opens a path, since each tells something about what drives both the
habit and Y.

On a plain PAG only paths of definite status need checking. Knowledge breaks that result: a path through a node that
may or may not be a collider can be the only open one. Such a node then counts as open if either reading leaves it so.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from ispec_tasks.common import InputError, require_known
from ispec_tasks.graph import ARROW, PAG, Nodes, Pair


@dataclass(frozen=True)
class Spec:
    """A graph, and the variables whose mechanisms may shift (line 2 of Algorithm 1)."""

    pag: PAG
    target: str  # Y
    mutable: Nodes  # M

    @property
    def fixed(self) -> Nodes:
        """Every node that is not mutable."""
        return self.pag.member.nodes - self.mutable

    def check_given(self, given: Iterable[str]) -> Nodes:
        nodes = as_nodes(given)
        require_known(sorted(nodes), self.pag.nodes, where="given")
        if self.target in nodes:
            raise InputError(f"The target '{self.target}' cannot also be given. Remove it from 'given'.")
        return nodes


def as_nodes(names: Iterable[str] | None) -> Nodes:
    if names is None:
        return frozenset()
    return frozenset([names] if isinstance(names, str) else names)


def check_mutable(mutable: Iterable[str], variables: Iterable[str], target: str, site: str | None) -> None:
    names = sorted(as_nodes(mutable))
    require_known(names, variables, where="mutable")
    if target in names:
        raise InputError(
            f"The target '{target}' cannot be mutable: nothing predicts an outcome whose own mechanism may change "
            "at will. Remove it from 'mutable', and recalibrate at the new site instead."
        )
    if site in names:
        raise InputError(f"The site '{site}' cannot be mutable. Name the variables that it changes instead.")


def declare_spec(pag: PAG, target: str, mutable: Iterable[str] | None) -> Spec:
    """With no mutable variables named, the conservative spec: the site's possible children but the target."""
    if not isinstance(pag, PAG):
        raise InputError(f"Expected a PAG, not {type(pag).__name__}. Build one with PAG.from_edges or learn_pag.")
    require_known([target], pag.nodes, where="target")
    if mutable is None:
        return Spec(pag, target, pag.possible_children[pag.site] - {target} if pag.site else frozenset())
    names = as_nodes(mutable)
    check_mutable(names, pag.nodes, target, site=None)
    return Spec(pag, target, names)


def is_invariant(pag: PAG, target: str, mutable: Iterable[str], given: Iterable[str] = ()) -> bool:
    """Whether an ordinary regression of the target on `given` stays right when the mutable mechanisms change.

    The cost is one walk of the graph for each mutable variable.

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
    bool
        True only if it does in every graph that `pag` stands for.

    Raises
    ------
    InputError
        If a name is not in the graph.

    Examples
    --------
    >>> from ispec_tasks import PAG
    >>> pag = PAG.from_edges(["E o-> X1", "X1 <-> Y", "X3 o-> Y", "X1 --> X2", "Y --> X2"], site="E")
    >>> is_invariant(pag, "Y", ["X1"], ["X3"]), is_invariant(pag, "Y", ["X1"], ["X2", "X3"])
    (True, False)
    """
    spec = declare_spec(pag, target, as_nodes(mutable))
    return not any(unstable_paths(spec, spec.check_given(given)))


def unstable_paths(spec: Spec, given: Nodes) -> Iterator[list[str]]:
    """For each mutable variable whose shift can change P(target | given), a path that carries the change."""
    for variable in sorted(spec.mutable):
        if path := path_of_influence(spec.pag, variable, spec.target, given, spec.pag.member.nodes):
            yield path


def find_invariant_conditional(spec: Spec, given: Nodes) -> Nodes | None:
    """`given` plus the mutable variables that make the conditional invariant, or None if none do.

    Conditioning on an ancestor of Y or Z never opens a path that could have been closed, so trying the
    mutable ancestors stands for trying every subset.
    """
    roots = given | {spec.target}
    ancestries: list[Nodes] = [frozenset(), spec.pag.member.ancestors(roots), spec.pag.possible_ancestors(roots)]
    for added in dict.fromkeys(spec.mutable & ancestors for ancestors in ancestries):
        if not any(unstable_paths(spec, given | added)):
            return given | added
    return None


def path_of_influence(pag: PAG, variable: str, target: str, given: Nodes, within: Nodes) -> list[str] | None:
    """A shortest open walk `within` by which a change in the variable's mechanism can alter P(target | given).

    The numbers are the three conditions of [Zhang 2008b, Theorem 30].
    """
    others = within - {variable}
    open_colliders = pag.possible_ancestors(given & others, others)
    neighbours = list(pag.marks[variable])
    if variable in given:  # 1: only visible edges out of it are harmless
        neighbours = [other for other in neighbours if (variable, other) not in pag.visible_edges]
    elif variable not in pag.possible_ancestors(given & within, within):  # 3: edges into it are harmless
        neighbours = [other for other in neighbours if pag.marks[other][variable] is not ARROW]
    # 2: for a possible ancestor of what is given, no edge is harmless.

    def onwards(a: str, b: str) -> Nodes:
        passing = frozenset() if b in given else pag.past_a_non_collider[a, b]
        return passing | pag.past_a_collider[a, b] if b in open_colliders else passing

    walks = _walks(pag, [(variable, other) for other in neighbours], onwards, others)
    return next((walk for walk in walks if walk[-1] == target), None)


def possibly_confounded_with(pag: PAG, nodes: Nodes, within: Nodes) -> Nodes:
    """The pc-component: all that collider paths without visible edges join to the nodes [Jaber 2019]."""

    def is_invisible(a: str, b: str) -> bool:
        return (a, b) not in pag.visible_edges and (b, a) not in pag.visible_edges

    def onwards(a: str, b: str) -> Nodes:
        return frozenset(c for c in pag.past_a_collider[a, b] if is_invisible(b, c))

    first_edges = [(a, b) for a in nodes for b in pag.marks[a] if is_invisible(a, b)]
    return nodes.union(walk[-1] for walk in _walks(pag, first_edges, onwards, within - nodes))


def _walks(
    pag: PAG, first_edges: Iterable[Pair], onwards: Callable[[str, str], Nodes], within: Nodes
) -> Iterator[list[str]]:
    """A shortest walk to each edge that can be reached, breadth first. `onwards` gives what may follow an edge."""
    walks = [[a, b] for a, b in first_edges if b in within]
    taken: dict[str, set[str]] = defaultdict(set)
    for a, b in walks:
        taken[a].add(b)
    for walk in walks:
        yield walk
        previous, node = walk[-2:]
        if new := (onwards(previous, node) - taken[node]) & within:
            taken[node] |= new
            walks += [[*walk, following] for following in pag.marks[node] if following in new]
