"""What the user knows about who cannot cause whom."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

from ispec_tasks.common.errors import InputError, require_known
from ispec_tasks.graph.admg import Pair

__all__ = ["Knowledge"]


def _names(value: Iterable[str] | str) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else tuple(map(str, value))


@dataclass(frozen=True, init=False)
class Knowledge:
    """Every statement rules out causation, direct or not. None claims that a cause exists.

    `tiers` lists groups in the order of time: nothing causes a variable of an earlier tier.

    >>> sorted(Knowledge(tiers=[["age"], ["bun", "died"]]).forbidden(["age", "bun", "died"], site=None))
    [('bun', 'age'), ('died', 'age')]
    """

    causes_nothing: tuple[str, ...]
    cannot_cause: tuple[Pair, ...]
    tiers: tuple[tuple[str, ...], ...]

    def __init__(
        self,
        causes_nothing: Iterable[str] = (),
        cannot_cause: Iterable[Sequence[str]] = (),
        tiers: Iterable[Iterable[str]] = (),
    ) -> None:
        pairs = [_names(pair) for pair in cannot_cause or ()]
        for pair in pairs:
            if len(pair) != 2 or pair[0] == pair[1]:
                raise InputError(
                    f"cannot_cause holds {list(pair)}. Give pairs of two different names: [cause, effect]."
                )
        object.__setattr__(self, "causes_nothing", _names(causes_nothing or ()))
        object.__setattr__(self, "cannot_cause", tuple(pairs))
        object.__setattr__(self, "tiers", tuple(_names(tier) for tier in tiers or ()))
        for earlier, later in combinations(self.tiers, 2):
            for name in sorted(set(earlier) & set(later)):
                raise InputError(f"The knowledge contradicts itself: '{name}' is in two tiers. Keep it in one.")

    def __bool__(self) -> bool:
        return bool(self.causes_nothing or self.cannot_cause or self.tiers)

    def __add__(self, other: Knowledge) -> Knowledge:
        return Knowledge(
            dict.fromkeys(self.causes_nothing + other.causes_nothing),
            dict.fromkeys(self.cannot_cause + other.cannot_cause),
            self.tiers + other.tiers,
        )

    def check(self, nodes: Sequence[str], site: str | None) -> None:
        """Refuse unknown names, and statements at odds with the site's role."""
        require_known(self.causes_nothing, nodes, where="causes_nothing")
        require_known((name for pair in self.cannot_cause for name in pair), nodes, where="cannot_cause")
        require_known((name for tier in self.tiers for name in tier), nodes, where="tiers")
        restricted = [*self.causes_nothing, *(cause for cause, _ in self.cannot_cause)]
        if site in restricted or any(site in tier for tier in self.tiers[1:]):
            raise InputError(
                f"The knowledge says that the site '{site}' cannot cause something, but the site comes before "
                "every variable and may change any of them. Remove that statement."
            )

    def forbidden(self, nodes: Sequence[str], site: str | None) -> frozenset[Pair]:
        """Each (a, b) where a is known not to cause b. The site's own rule is not among them."""
        pairs = set(self.cannot_cause)
        pairs.update((cause, effect) for cause in self.causes_nothing for effect in nodes if effect != cause)
        for earlier, later in combinations(self.tiers, 2):
            pairs.update((cause, effect) for cause in later for effect in earlier)
        return frozenset((a, b) for a, b in pairs if a in nodes and b in nodes and b != site)

    def sentences(self) -> list[str]:
        said = [f"{name} causes none of the other variables" for name in self.causes_nothing]
        said += [f"{cause} does not cause {effect}, even indirectly" for cause, effect in self.cannot_cause]
        if len(self.tiers) > 1:
            said.append("causes run forwards through " + ", then ".join(f"({', '.join(tier)})" for tier in self.tiers))
        return said
