"""The invariance spec: a graph, and the variables whose mechanisms may shift (line 2 of Algorithm 1)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ispec_tasks.common import InputError, require_known
from ispec_tasks.graph import PAG, Nodes


@dataclass(frozen=True)
class Spec:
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
    return frozenset([names] if isinstance(names, str) else () if names is None else names)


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
