"""Messy wards: random hospitals' data with a hidden severity, and habits that the next hospital reverses.

    [severity] --> v0, v1, ...  --> y --> d0, d1, ...
        '---------------------------^      ^
                                  habit ---'

The columns v are beyond the habits' reach, and the columns d are their descendants. A habit has one of four roles:

| Role | Driven by | Changes the outcome | The stable answer |
| --- | --- | --- | --- |
| `follows_outcome` | The outcome | No | P(y \\| v) P(d \\| y, v, habit) |
| `follows_severity` | The hidden severity | No | The same |
| `causes_outcome` | A recorded column | Yes | All features |
| `treats_severity` | The hidden severity | Yes | There is none |

Each seed draws another graph. Mechanisms are bent, columns are skewed, binary or categories, some have missing values,
and the sites differ in size and case mix.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.common import InputError, require_known
from ispec_tasks.graph.identification import Estimand, adjust_for
from ispec_tasks.stats import Floats, Integers

Role = Literal["follows_outcome", "follows_severity", "causes_outcome", "treats_severity"]

TARGET = "y"

_BENDS: tuple[Callable[[Floats], Floats], ...] = (
    lambda x: x,
    lambda x: 1.4 * np.tanh(x),  # saturates
    lambda x: 1.6 * np.logaddexp(0, x),  # has a floor
    lambda x: x + 0.2 * x**2,
)
_FORMS = {"plain": 0.4, "skewed": 0.25, "binary": 0.25, "category": 0.1}  # with their chances
_WEAKEST, _STRONGEST = 0.3, 2.0  # a habit's dependence on its driver, in standard deviations of its noise


@dataclass(frozen=True, repr=False)
class Ward:
    """A simulated study, with its true answers. Both tables have the columns `y` and `site`."""

    training: pd.DataFrame
    reversed_site: pd.DataFrame
    roles: Mapping[str, Role]
    affects: Mapping[str, tuple[str, ...]]  # all that each habit causes, as `Knowledge` takes it
    unmoved: tuple[str, ...]
    descendants: tuple[str, ...]
    is_confounded: bool

    @property
    def habits(self) -> list[str]:
        return list(self.roles)

    @property
    def without_habits(self) -> Estimand:
        """The regression on the columns that no habit reaches."""
        return adjust_for(TARGET, self.habits, self.unmoved)

    @property
    def stable_answer(self) -> Estimand | None:
        """The most informative estimand that no change in the habits can alter, if there is one."""
        if "treats_severity" in self.roles.values():
            return None
        causes = [name for name, role in self.roles.items() if role == "causes_outcome"]
        followers = [name for name in self.roles if name not in causes]
        reached = {name for habit in followers for name in self.affects[habit]}
        unmoved = {*self.unmoved, *self.descendants, *causes} - reached
        is_usable = not (self.is_confounded and "follows_severity" in self.roles.values())
        return adjust_for(TARGET, self.habits, unmoved, reached if is_usable else (), as_ratio=True)


def simulate_ward(
    seed: int,
    roles: Sequence[Role] = ("follows_outcome",),
    *,
    n_sites: int = 4,
    rows_per_site: int = 3_000,
    n_unmoved: int = 7,
    density: float = 0.25,
    binary_outcome: bool = True,
    shared_habits: bool = False,
    confounded: bool = False,
) -> Ward:
    """Draw a random ward, its training sites, and one more site at which every habit is reversed.

    Parameters
    ----------
    seed
        Decides the graph, the mechanisms and the rows.
    roles
        One for each habit, from one to three. Each habit gets two or three descendants.
    n_sites
        Training sites, from 2 to 30.
    rows_per_site
        Their mean size. The largest is up to four times the smallest.
    n_unmoved
        Columns that no habit reaches.
    density
        The chance that a column depends directly on a given earlier one.
    binary_outcome
        Otherwise it is continuous.
    shared_habits
        Every training site has the same habits, so that they cannot show what a habit reaches.
    confounded
        The severity also drives the descendants of a habit that follows it, so no formula can use them.

    Returns
    -------
    Ward
        The tables and the true answers.

    Raises
    ------
    InputError
        If a role is unknown, or a size is outside its range.

    Examples
    --------
    >>> ward = simulate_ward(0, n_sites=3, rows_per_site=200)
    >>> ward.habits, ward.training["site"].nunique(), ward.stable_answer.kind
    (['habit'], 3, 'interventional')
    """
    require_known(roles, get_args(Role), where="roles", what="role")
    if not (1 <= len(roles) <= 3 and 2 <= n_sites <= 30 and rows_per_site >= 10 and n_unmoved >= 3):
        raise InputError("A ward needs 1 to 3 habits, 2 to 30 sites, 10 rows a site and 3 unmoved columns.")
    rng = np.random.default_rng(seed)
    shares = 4 ** rng.random(n_sites)
    sizes = np.round(shares / shares.mean() * rows_per_site).astype(np.intp)
    sizes = np.append(sizes, max(rows_per_site, 3_000))
    world = _World(rng, np.repeat(np.arange(n_sites + 1), sizes), density, shared_habits)
    names = ["habit"] if len(roles) == 1 else [f"habit{i}" for i in range(len(roles))]
    role_of = dict(zip(names, roles, strict=True))

    causes = [world.add_unmoved(f"v{i}") for i in range(n_unmoved - 2)]
    treatments = [name for name in names if role_of[name] in ("causes_outcome", "treats_severity")]
    for name in treatments:
        world.add_habit(name, role_of[name], causes)
    world.add_outcome(causes, treatments, binary_outcome)
    # An effect of the outcome would be reached by whatever changes the outcome.
    late = [world.add_unmoved(f"v{i}", is_sign=not treatments) for i in range(n_unmoved - 2, n_unmoved)]
    for name in names:
        if name not in treatments:
            world.add_habit(name, role_of[name], causes)

    affects: dict[str, tuple[str, ...]] = {}
    descendants: list[str] = []
    feels_severity = confounded or not {"follows_severity", "treats_severity"} & set(roles)
    for habit in names:
        effects = [f"d{len(descendants) + i}" for i in range(rng.integers(2, 4))]
        world.add_descendants(effects, habit, causes, feels_severity)
        affects[habit] = tuple(effects)
        descendants += effects
    affects |= dict.fromkeys(treatments, (TARGET, *descendants))

    table = world.table([*causes, *late, *descendants, *names])
    is_new = world.sites == n_sites
    training, new = (table[rows].reset_index(drop=True) for rows in (~is_new, is_new))
    return Ward(training, new, role_of, affects, (*causes, *late), tuple(descendants), confounded)


class _World:
    """The rows of every site, the reversed one last, built one variable at a time."""

    def __init__(self, rng: np.random.Generator, sites: Integers, density: float, shared_habits: bool) -> None:
        self.sites = sites
        self._rng = rng
        self._density = density
        self._shared_habits = shared_habits
        self._n_sites = int(sites[-1]) + 1
        self._severity = self._noise() + self._by_site(0.1)
        self._signals: dict[str, Floats] = {}  # what a column passes on to its effects, on a standard scale
        self._recorded: dict[str, pd.Series] = {}

    def add_unmoved(self, name: str, *, is_sign: bool = False) -> str:
        earlier = [other for other in self._signals if other.startswith("v")]
        value = self._noise() + self._some_of(earlier)
        if self._rng.random() < 0.75:
            value += self._effect(self._severity, 0.4, 1.1)
        if is_sign and self._rng.random() < 0.5:
            value += self._effect(self._signals[TARGET], 0.15, 0.4)
        if self._rng.random() < 0.5:
            value += self._by_site(0.35)
        self._record(name, value, self._draw_form())
        return name

    def add_outcome(self, causes: Sequence[str], treatments: Sequence[str], is_binary: bool) -> None:
        risk = self._rng.uniform(0.9, 1.5) * self._severity + self._by_site(0.1)
        for name in self._rng.choice(causes, min(2, len(causes)), replace=False):
            risk += self._effect(self._signals[name], 0.3, 0.7)
        for name in treatments:
            risk += self._effect(self._signals[name], 0.5, 2.0)
        risk -= risk.mean()
        if is_binary:
            luck = self._rng.random(len(risk))
            outcome = (luck < special.expit(risk - self._rng.uniform(1.2, 2.4))).astype(int)
        else:
            outcome = (risk + 1.2 * self._noise()).round(4)
        self._signals[TARGET] = self._standard(outcome)
        self._recorded[TARGET] = pd.Series(outcome)

    def add_habit(self, name: str, role: Role, causes: Sequence[str]) -> None:
        indication, other = (self._signals[cause] for cause in self._rng.choice(causes, 2, replace=len(causes) < 2))
        if role == "follows_outcome":
            outcome = self._recorded[TARGET].to_numpy()
            driver = outcome - 0.5 if outcome.dtype.kind == "i" else 0.6 * self._signals[TARGET]
        else:
            driver = 0.7 * (indication if role == "causes_outcome" else self._severity)
        strengths = np.full(self._n_sites, self._rng.uniform(0.8, _STRONGEST))
        value = self._noise() + self._effect(other, 0.2, 0.6)
        if not self._shared_habits:
            ladder = np.linspace(_WEAKEST, _STRONGEST, self._n_sites - 1)
            strengths[:-1] = self._rng.permutation(ladder) + self._rng.uniform(-0.25, 0.25, len(ladder))
            value += self._by_site(0.2)
        strengths[-1] = -self._rng.uniform(1.5, 2.75)
        form = str(self._rng.choice(["plain", "binary"]))
        self._record(name, value + strengths[self.sites] * driver, form)

    def add_descendants(self, names: Sequence[str], habit: str, causes: Sequence[str], feels_severity: bool) -> None:
        for position, name in enumerate(names):
            # A later one may be reached only through the first.
            source = names[0] if position and self._rng.random() < 0.3 else habit
            value = self._noise() + self._effect(self._signals[source], 0.6, 1.4) + self._some_of(causes)
            value += self._effect(self._signals[TARGET], 0.1, 0.5)
            if feels_severity and self._rng.random() < 0.6:
                value += self._effect(self._severity, 0.3, 0.9)
            self._record(name, value, self._draw_form())

    def table(self, names: Sequence[str]) -> pd.DataFrame:
        columns = {}
        for name in names:
            is_incomplete = not name.startswith("habit") and self._rng.random() < 0.25
            rates = self._rng.uniform(0, 0.2, self._n_sites) * is_incomplete
            columns[name] = self._recorded[name].mask(self._rng.random(len(self.sites)) < rates[self.sites])
        labels = np.array([f"s{code}" for code in range(self._n_sites)])
        return pd.DataFrame({**columns, TARGET: self._recorded[TARGET], "site": labels[self.sites]})

    def _record(self, name: str, value: Floats, form: str) -> None:
        value = self._standard(value)
        if form == "binary":
            recorded = pd.Series((value > self._rng.uniform(-0.5, 0.8)).astype(float))
            value = self._standard(recorded.to_numpy())
        elif form == "category":
            codes = np.digitize(value, [-0.5, 0.6])
            recorded = pd.Series(self._rng.permutation(["a", "b", "c"])[codes])
            value = self._standard(codes)
        else:
            recorded = pd.Series((np.exp(0.6 * value) if form == "skewed" else value).round(4))
        self._signals[name] = value
        self._recorded[name] = recorded

    def _draw_form(self) -> str:
        return str(self._rng.choice(list(_FORMS), p=list(_FORMS.values())))

    def _some_of(self, names: Sequence[str]) -> Floats:
        chosen = [name for name in names if self._rng.random() < self._density]
        total = sum((self._effect(self._signals[name], 0.3, 0.7) for name in chosen), np.zeros(len(self.sites)))
        return np.asarray(total / np.sqrt(max(len(chosen) / 2, 1)))

    def _effect(self, cause: Floats, least: float, most: float) -> Floats:
        bend = _BENDS[self._rng.integers(len(_BENDS))]
        return np.asarray(self._rng.choice([-1, 1]) * self._rng.uniform(least, most) * bend(cause))

    def _standard(self, values: Floats | Integers) -> Floats:
        training = values[self.sites < self._n_sites - 1]
        return np.asarray((values - training.mean()) / (training.std() or 1.0))

    def _noise(self) -> Floats:
        return self._rng.normal(size=len(self.sites))

    def _by_site(self, spread: float) -> Floats:
        return self._rng.normal(scale=spread, size=self._n_sites)[self.sites]
