"""Theorem 30 of [Zhang 2008b]: is the ordinary conditional P(Y | Z) the same whatever the mutable mechanisms?

    (switch) --> habit <-> Y <-- age        habit --> pressure <-- Y

Picture a switch that sets the habit's mechanism. A regression on Z is stable if Z blocks every path from the switch
to Y. Age does. Adding the habit or the pressure opens a path, since each tells something about what drives both the
habit and Y.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ispec_tasks.graph import ARROW, PAG, Nodes, find_open_path
from ispec_tasks.graph.identification.spec import Spec, as_nodes, declare_spec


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


def path_of_influence(pag: PAG, variable: str, target: str, given: Nodes, within: Nodes) -> list[str] | None:
    """The theorem's three conditions for one variable, in the graph over `within`."""
    neighbours = list(pag.marks[variable])
    if variable in given:  # 1: only visible edges out of it are harmless
        neighbours = [other for other in neighbours if (variable, other) not in pag.visible_edges]
    elif variable not in pag.possible_ancestors(given & within, within):  # 3: edges into it are harmless
        neighbours = [other for other in neighbours if pag.marks[other][variable] is not ARROW]
    # 2: for a possible ancestor of what is given, no edge is harmless.
    return find_open_path(pag, [(variable, other) for other in neighbours], target, given, within - {variable})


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
