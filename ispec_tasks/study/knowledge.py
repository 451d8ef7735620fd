"""What the user knows about who causes whom."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, combinations
from typing import Any, ClassVar

from pydantic import ConfigDict, TypeAdapter

from ispec_tasks.common import InputError, require_known
from ispec_tasks.study.texts import Text, Texts


def _names(value: Iterable[str] | str) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else tuple(map(str, value))


@dataclass(frozen=True, init=False)
class Knowledge:
    """What the user knows about causes. "Causes" always means directly or not.

    Parameters
    ----------
    causes_nothing
        Variables that cause no other.
    cannot_cause
        Pairs of which the first does not cause the second.
    tiers
        Groups in the order of time. Nothing causes a variable of an earlier tier.
    affects
        For a habit, all that it causes. It causes no other variable, and nothing unrecorded drives both it
        and these, once the outcome and the other features are known. Name the outcome too if the habit changes it.

    Raises
    ------
    InputError
        If the statements contradict one another.

    Examples
    --------
    >>> sorted(Knowledge(tiers=[["age"], ["bun", "died"]]).forbidden(["age", "bun", "died"], site=None))
    [('bun', 'age'), ('died', 'age')]
    >>> sorted(Knowledge(affects={"dose": ["map"]}).forbidden(["dose", "map", "died"], site=None))
    [('dose', 'died'), ('map', 'died'), ('map', 'dose')]
    """

    # It is also the `knowledge` section of a study file, which pydantic reads by these annotations.
    __pydantic_config__: ClassVar[ConfigDict] = ConfigDict(extra="forbid")
    causes_nothing: Texts = ()
    cannot_cause: tuple[tuple[Text, Text], ...] = ()
    tiers: tuple[Texts, ...] = ()
    affects: dict[Text, Texts] = field(default_factory=dict, hash=False)

    def __init__(
        self,
        causes_nothing: Iterable[str] = (),
        cannot_cause: Iterable[Sequence[str]] = (),
        tiers: Iterable[Iterable[str]] = (),
        affects: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        if not isinstance(affects, Mapping | None):
            raise InputError("'affects' must map each habit to what it causes, such as {'vasopressor': ['map']}.")
        object.__setattr__(self, "causes_nothing", _names(causes_nothing or ()))
        object.__setattr__(self, "cannot_cause", tuple(_names(pair) for pair in cannot_cause or ()))
        object.__setattr__(self, "tiers", tuple(_names(tier) for tier in tiers or ()))
        effects = {str(habit): _names(names or ()) for habit, names in (affects or {}).items()}
        object.__setattr__(self, "affects", effects)
        self.__post_init__()

    def __post_init__(self) -> None:
        for pair in self.cannot_cause:
            if len(pair) != 2 or pair[0] == pair[1]:
                raise InputError(f"cannot_cause holds {list(pair)}. Give two different names: [cause, effect].")
        for earlier, later in combinations(self.tiers, 2):
            for name in sorted(set(earlier) & set(later)):
                raise InputError(f"The knowledge contradicts itself: '{name}' is in two tiers. Keep it in one.")
        stated = [(habit, effect) for habit, effects in self.affects.items() for effect in effects]
        ruled_out = self.forbidden(list(chain(*stated)), site=None)
        for habit, effect in stated:
            if habit == effect or (habit, effect) in ruled_out:
                raise InputError(
                    f"The knowledge contradicts itself: '{habit}' affects '{effect}', which another statement rules "
                    "out. List a habit's indirect effects too, and remove whichever statement is wrong."
                )

    def model_dump(self, **options: Any) -> dict[str, Any]:
        """As any other section of a study file has it."""
        return dict(TypeAdapter(Knowledge).dump_python(self, **options))

    def __bool__(self) -> bool:
        return bool(self.causes_nothing or self.cannot_cause or self.tiers or self.affects)

    def __add__(self, other: Knowledge) -> Knowledge:
        return Knowledge(
            dict.fromkeys(self.causes_nothing + other.causes_nothing),
            dict.fromkeys(self.cannot_cause + other.cannot_cause),
            self.tiers + other.tiers,
            {**self.affects, **other.affects},
        )

    def check(self, nodes: Sequence[str], site: str | None) -> None:
        """Refuse unknown names, and statements at odds with the site's role."""
        for statement, names in names_in(self).items():
            require_known(names, nodes, where=statement)
        if any(site in effects for effects in self.affects.values()):
            raise InputError(f"'affects' names the site '{site}' as an effect, but nothing causes the site. Remove it.")
        restricted = [*self.causes_nothing, *self.affects, *(cause for cause, _ in self.cannot_cause)]
        if site in restricted or any(site in tier for tier in self.tiers[1:]):
            raise InputError(
                f"The knowledge says that the site '{site}' cannot cause something, but the site comes before "
                "every variable and may change any of them. Remove that statement."
            )

    def forbidden(self, nodes: Sequence[str], site: str | None) -> frozenset[tuple[str, str]]:
        """Each (a, b) where a is known not to cause b. The site's own rule is not among them."""
        pairs = set(self.cannot_cause)
        pairs.update((cause, effect) for cause in self.causes_nothing for effect in nodes if effect != cause)
        for earlier, later in combinations(self.tiers, 2):
            pairs.update((cause, effect) for cause in later for effect in earlier)
        for habit, effects in self.affects.items():
            # What a habit cannot reach, its effects cannot either.
            pairs.update((cause, other) for cause in (habit, *effects) for other in nodes if other not in effects)
        return frozenset((a, b) for a, b in pairs if a in nodes and b in nodes and b not in (a, site))

    def effects_of(self, habit: str) -> tuple[str, ...]:
        """What it is stated to cause."""
        return self.affects.get(habit, ())

    def sentences(self) -> list[str]:
        said = [f"{name} causes none of the other variables" for name in self.causes_nothing]
        said += [f"{cause} does not cause {effect}, even indirectly" for cause, effect in self.cannot_cause]
        for habit, effects in self.affects.items():
            said.append(
                f"{habit} affects {', '.join(effects)} and no other variable, and shares no hidden cause with them"
                if effects
                else f"{habit} causes none of the other variables"
            )
        if len(self.tiers) > 1:
            said.append("causes run forwards through " + ", then ".join(f"({', '.join(tier)})" for tier in self.tiers))
        return said


def names_in(knowledge: Knowledge) -> dict[str, list[str]]:
    """The variables that each kind of statement names."""
    return {
        "causes_nothing": list(knowledge.causes_nothing),
        "cannot_cause": list(chain(*knowledge.cannot_cause)),
        "tiers": list(chain(*knowledge.tiers)),
        "affects": list(chain(knowledge.affects, *knowledge.affects.values())),
    }
