"""Random causal systems in the paper's class. Nothing here knows how a stable model is found.

    x0 --> habit --> x3 --> y --> x7          [hidden] --> habit
                                              [hidden] --> x5

Each seed draws another acyclic graph, with hidden causes. Sites differ in the habits' equations, and a habit has
one of three roles:

| Role | Causes the outcome | Shares a hidden cause with |
| --- | --- | --- |
| `sign` | No | Mostly the outcome, and otherwise any variable |
| `cause` | Yes, perhaps through others | Any variable but the outcome |
| `both` | Yes | The outcome |

The best that a stable model can do is a regression on rows in which the habits were set by lot.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Literal

import networkx as nx
import numpy as np
import pandas as pd

from ispec_tasks.stats import Floats

Role = Literal["sign", "cause", "both"]
Shift = Literal["level", "slope", "spread", "confounding"]
_Policy = dict[Shift, float]  # how one site sets one variable
TARGET = "y"

_BENDS: tuple[Callable[[Floats], Floats], ...] = (
    lambda x: x,
    lambda x: 2 * np.tanh(x / 1.5),  # saturates
    lambda x: 1.6 * np.logaddexp(0, x),  # has a floor
    lambda x: x + 0.5 * np.sin(1.5 * x),
)
# What each kind of shift multiplies or adds: its range over the training sites, and its value at the new one.
_RANGES: dict[Shift, tuple[float, float, float]] = {
    "level": (-0.8, 0.8, 2.0),
    "slope": (0.3, 1.7, -1.5),
    "spread": (0.6, 1.6, 2.5),
    "confounding": (0.6, 1.8, -1.5),
}
_USUAL_POLICY: _Policy = {"level": 0.0, "slope": 1.0, "spread": 1.0, "confounding": 1.2}
_TEST_ROWS = 20_000


@dataclass(frozen=True)
class Family:
    """What the systems of one kind have in common."""

    roles: Sequence[Role] = ("sign",)  # one for each habit
    shifts: Sequence[Shift] = ("confounding", "level")
    n_sites: int = 4
    n_rows: int = 20_000  # over all training sites
    n_variables: int = 10
    n_hidden: int = 1  # besides the one that each habit has
    degree: float = 2.7  # a variable's mean number of neighbours
    is_binary: bool = False
    is_skewed: bool = False
    is_bent: bool = False
    case_mix: float = 0.0  # how far every other variable's level, and the log of its noise, differ between sites


@dataclass(frozen=True, repr=False)
class System:
    """Every table has the columns `y` and `site`."""

    training: pd.DataFrame
    new_site: pd.DataFrame  # where every habit has shifted beyond the training sites
    randomised: pd.DataFrame  # where the habits are set by lot
    roles: Mapping[str, Role]
    graph: nx.DiGraph | None = None  # with the hidden causes; None for real patients

    @property
    def habits(self) -> list[str]:
        return list(self.roles)


def simulate_system(seed: int, family: Family = Family()) -> System:
    """Draw a system of this family, and its tables.

    >>> system = simulate_system(0, Family(roles=["cause"], n_sites=3, n_rows=600))
    >>> system.habits, system.training["site"].nunique(), nx.has_path(system.graph, "habit", "y")
    (['habit'], 3, True)
    """
    rng = np.random.default_rng(seed)
    graph, roles = _draw_graph(rng, family)
    sample = _draw_equations(rng, graph, family)
    *by_site, changed = _draw_policies(rng, list(roles), family)

    n_rows = family.n_rows // family.n_sites
    sites = [sample(n_rows, policies).assign(site=f"s{i}") for i, policies in enumerate(by_site)]
    training = pd.concat(sites, ignore_index=True)
    new_site = sample(_TEST_ROWS, changed).assign(site="new")
    lots = {habit: rng.choice(training[habit], _TEST_ROWS) for habit in roles}
    randomised = sample(_TEST_ROWS, {}, **lots).assign(site="trial")
    return System(training, new_site, randomised, roles, graph)


def simulate_mediator(seed: int, n_rows: int = 20_000) -> System:
    """Two sites whose habit acts through another column, so that the stable formula needs a sum.

    site --> habit --> a --> y <-- x          habit <-> w <-> y
    """
    rng = np.random.default_rng(seed)

    def site(name: str, strength: float, level: float) -> pd.DataFrame:
        first, second, x, *noise = rng.normal(size=(7, n_rows // 2))
        habit = level + strength * first + 0.5 * noise[0]
        a = habit + 0.5 * noise[1]
        y = a + x + second + 0.5 * noise[2]
        w = first + second + 0.5 * noise[3]
        return pd.DataFrame({"habit": habit, "a": a, "w": w, "x": x, TARGET: y, "site": name})

    training = pd.concat([site("s0", 0.8, 0.0), site("s1", 1.6, 0.5)], ignore_index=True)
    return System(training, site("new", -1.5, 1.0), site("trial", 0.0, 0.0), {"habit": "cause"})


def _draw_graph(rng: np.random.Generator, family: Family) -> tuple[nx.DiGraph, dict[str, Role]]:
    """Graphs are drawn until one has a place for each habit."""
    names = ["habit"] if len(family.roles) == 1 else [f"habit{number}" for number in range(len(family.roles))]
    roles = dict(zip(names, family.roles, strict=True))
    measured = [TARGET, *names, *(f"x{number}" for number in range(family.n_variables - len(names) - 1))]
    chance_of_an_edge = family.degree / (family.n_variables - 1)
    while True:
        order = rng.permutation(measured).tolist()
        graph = nx.DiGraph()
        graph.add_nodes_from(order)
        graph.add_edges_from(pair for pair in combinations(order, 2) if rng.random() < chance_of_an_edge)
        in_place = all(nx.has_path(graph, habit, TARGET) == (role != "sign") for habit, role in roles.items())
        can_shift = "slope" not in family.shifts or all(graph.in_degree(habit) for habit in roles)
        if in_place and can_shift and graph.degree(TARGET) >= 2:
            break

    pairs = [rng.choice(measured, 2, replace=False).tolist() for _ in range(family.n_hidden)]
    for habit, role in roles.items():
        with_target = role == "both" or (role == "sign" and rng.random() < 0.7)
        others = [name for name in measured if name not in (habit, TARGET)]
        pairs.append([habit, TARGET if with_target else str(rng.choice(others))])
    graph.add_edges_from((f"hidden{number}", name) for number, pair in enumerate(pairs) for name in pair)
    return graph, roles


def _draw_policies(rng: np.random.Generator, habits: list[str], family: Family) -> list[dict[str, _Policy]]:
    """The habits' policies at each training site, and then at the new site."""
    sites = [{habit: dict(_USUAL_POLICY) for habit in habits} for _ in range(family.n_sites + 1)]
    for habit, shift in product(habits, family.shifts):
        lowest, highest, new = _RANGES[shift]
        ladder = np.linspace(lowest, highest, family.n_sites) if family.n_sites > 1 else [(lowest + highest) / 2]
        for policies, value in zip(sites, [*rng.permutation(ladder), new], strict=True):
            policies[habit][shift] = value
    return sites


def _draw_equations(rng: np.random.Generator, graph: nx.DiGraph, family: Family) -> Callable[..., pd.DataFrame]:
    """Returns the function that samples one site from them."""
    order = list(nx.lexicographical_topological_sort(graph))
    hidden = {name for name in graph if name.startswith("hidden")}
    weights, bends = {}, {}
    for edge in sorted(graph.edges):
        size = rng.uniform(0.8, 1.2) if edge[0] in hidden else rng.uniform(0.4, 1.0)
        weights[edge] = rng.choice([-1, 1]) * size
        bends[edge] = _BENDS[rng.integers(len(_BENDS)) if family.is_bent else 0]
    noise_sizes = {name: 1.0 if name in hidden else rng.uniform(0.5, 1.0) for name in order}
    threshold = rng.uniform(0, 1.5)

    def noise(name: str, n_rows: int) -> Floats:
        if family.is_skewed:
            return np.asarray(noise_sizes[name] * (rng.gamma(2.0, size=n_rows) - 2) / np.sqrt(2))
        return noise_sizes[name] * rng.normal(size=n_rows)

    def by_nature(name: str) -> _Policy:
        level, log_spread = rng.normal(scale=family.case_mix, size=2)
        spread = 1.0 if name == TARGET else np.exp(log_spread / 2)
        return {"level": level, "slope": 1.0, "spread": spread, "confounding": 1.0}

    def sample(n_rows: int, policies: Mapping[str, _Policy], **lots: Floats) -> pd.DataFrame:
        values = dict(lots)
        for name in (name for name in order if name not in lots):
            policy = policies.get(name) or by_nature(name)
            value = policy["level"] + policy["spread"] * noise(name, n_rows)
            for cause in graph.predecessors(name):
                pull = weights[cause, name] * bends[cause, name](values[cause])
                value += policy["confounding" if cause in hidden else "slope"] * pull
            if name == TARGET and family.is_binary:
                value = np.where(value > threshold, 1.0, -1.0)  # as its effects feel it
            values[name] = value
        table = pd.DataFrame(values)[sorted(values.keys() - hidden)]
        if family.is_binary:
            table[TARGET] = (table[TARGET] > 0).astype(int)
        return table

    return sample
