"""What FCI needs from a test of conditional independence."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ispec_tasks.common import Heartbeat, InputError, require_known
from ispec_tasks.stats import Floats, Integers

PValueFunction = Callable[[str, str, Sequence[str]], float]


class IndependenceTest(ABC):
    """Answers questions in batches, with variables given by their position in `names`.

    Nothing causes the site, so it can join every separating set, and does: a question about two other
    variables is always asked given the site. A question about the site has the site as `x`.
    """

    # How many conditioning sets of one size FCI may try for one end of an edge...
    max_sets = 300
    # ...and for a pair that no smaller set has come near to separating.
    max_sets_if_strong = 60
    # Whether it finds the edges that near copies hide from a score.
    sees_masked_edges = False
    # Whether it leaves out sites that do not record a variable, which a score cannot.
    lacks_sites = False

    def __init__(self, names: Sequence[str], site: str | None) -> None:
        self.names = tuple(names)
        self.site_name = site
        self.site = None if site is None else self.names.index(site)
        self.notes: list[str] = []

    @abstractmethod
    def log_p_values(self, x: Integers, y: Integers, given: Integers) -> Floats:
        """One answer for each row of `given`."""

    def confirm_site_edge(self, variable: int, given: Sequence[int]) -> float | None:
        """A slower and stricter log p-value for the site against a variable, if this test has one."""
        return None

    def confirm_pair(self, x: int, y: int, given: Sequence[int]) -> float | None:
        """The same for two other variables. None where the quick answer can be trusted."""
        return None

    def describe_masking(self) -> list[str]:
        """Notes on the masked edges that its answers so far have kept."""
        return []

    def __call__(self, x: str, y: str, given: Iterable[str] = ()) -> float:
        """One p-value, by name."""
        given = list(given)
        require_known([x, y, *given], self.names, where="The test")
        first, second = sorted(map(self.names.index, (x, y)), key=lambda position: position != self.site)
        others = sorted(set(map(self.names.index, given)) - {self.site})
        log_p = self.log_p_values(np.array([first]), np.array([second]), np.array([others], dtype=np.intp))[0]
        is_about_site = first == self.site
        confirmed = (
            self.confirm_site_edge(second, others) if is_about_site else self.confirm_pair(first, second, others)
        )
        return float(np.exp(log_p if confirmed is None else max(log_p, confirmed)))


class FunctionTest(IndependenceTest):
    """Asks a plain function one question at a time, and never the same one twice."""

    max_sets = max_sets_if_strong = 20_000

    def __init__(self, function: PValueFunction, names: Sequence[str], site: str | None) -> None:
        super().__init__(names, site)
        self._function = function
        self._answers: dict[tuple[int, int, tuple[int, ...]], float] = {}
        self._heartbeat = Heartbeat()

    def log_p_values(self, x: Integers, y: Integers, given: Integers) -> Floats:
        questions = zip(x.tolist(), y.tolist(), given.tolist(), strict=True)
        p_values = [self._ask(min(a, b), max(a, b), tuple(sorted(others))) for a, b, others in questions]
        return np.log(np.maximum(p_values, 1e-300))

    def _ask(self, x: int, y: int, given: tuple[int, ...]) -> float:
        if (x, y, given) not in self._answers:
            with_site = given if self.site is None or self.site in (x, y) else (*given, self.site)
            names = self.names[x], self.names[y], [self.names[other] for other in with_site]
            p_value = float(self._function(*names))
            if not -1e-9 <= p_value <= 1 + 1e-9:
                raise InputError(f"The test returned {p_value} for {names}. It must return a p-value from 0 to 1.")
            self._answers[x, y, given] = p_value
            self._heartbeat(f"{len(self._answers):,} independence tests done")
        return self._answers[x, y, given]
