"""The errors that users meet, and the phrases that their messages share."""

import difflib
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """The input is wrong. The message names the cause and the remedy, and holds no patient's values.

    Examples
    --------
    >>> from ispec_tasks import Knowledge
    >>> try:
    ...     Knowledge(tiers=[["age"], ["age"]])
    ... except InputError as error:
    ...     print(error)
    The knowledge contradicts itself: 'age' is in two tiers. Keep it in one.
    """


class NotIdentifiable(Exception):
    """The graph does not determine the requested distribution. This is an answer, not bad input.

    Examples
    --------
    >>> from ispec_tasks import PAG, identify
    >>> try:
    ...     identify(PAG.from_edges(["dose o-o died"]), "died", mutable=["dose"])
    ... except NotIdentifiable:
    ...     print("It depends on which causes which.")
    It depends on which causes which.
    """


class NoStableDistribution(NotIdentifiable):
    """Nothing useful is stable. The message names the edges responsible, and what would help.

    Examples
    --------
    >>> from ispec_tasks import PAG, ISpecRegressor
    >>> from ispec_tasks.simulation.linear_system import simulate_sources
    >>> table = simulate_sources(5_000, seed=0)
    >>> try:
    ...     ISpecRegressor(mutable=["X1"], pag=PAG.from_edges(["X1 o-o Y"])).fit(table[["X1"]], table["Y"])
    ... except NoStableDistribution as advice:
    ...     print("X1 o-o Y" in str(advice))
    True
    """


class WorkersLost(ConnectionError):
    """The processes or the cluster that did the work went away. Running again may well succeed."""


class DatabaseUnavailable(InputError, ConnectionError):
    """A study's database did not answer, or went away. Running again may well succeed."""


class TrackingUnavailable(Exception):
    """The MLflow store could not be reached."""


def amount(count: int, noun: str) -> str:
    """A count with its noun.

    >>> amount(1, "row"), amount(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[object], *, most: int = 8) -> str:
    """Quote names for a sentence.

    >>> listed(["a", "b", "c"], most=2)
    "'a', 'b' and 1 more"
    """
    quoted = [f"'{name}'" for name in names]
    if len(quoted) > most:
        return f"{', '.join(quoted[:most])} and {len(quoted) - most:,} more"
    return ", ".join(quoted)


def did_you_mean(name: str, known: Iterable[str], *, otherwise: str = "") -> str:
    """A sentence with the closest known name. When none is close, `otherwise`, or by default the known names."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    for folded, whole in by_folded.items():
        if "," in whole and name.casefold() in map(str.strip, folded.split(",")):
            return f"""Did you mean '{whole}'? In a flag's list, write it as '"{whole}"'."""
    closest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if closest:
        return f"Did you mean '{by_folded[closest[0]]}'?"
    return otherwise or f"Choose from {listed(by_folded.values(), most=20)}."


def require_known(names: Iterable[str], known: Iterable[str], *, where: str, what: str = "variable") -> None:
    """Refuse every name that is not known, each with its likely correction."""
    choices = list(known)
    faults = [
        f"{where} names '{name}', but there is no such {what}. {did_you_mean(str(name), choices)}"
        for name in dict.fromkeys(names)
        if name not in choices
    ]
    if faults:
        raise InputError("\n".join(faults))


def require_exists(path: Path, *, remedy: str = "Check the path.") -> None:
    """Refuse a path at which there is nothing, with the closest name in its folder."""
    if not path.exists():
        siblings = sorted(entry.name for entry in path.parent.iterdir()) if path.parent.is_dir() else []
        raise InputError(f"'{path}' does not exist. {did_you_mean(path.name, siblings[:1000], otherwise=remedy)}")
