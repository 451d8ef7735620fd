"""One model of a study: what is to be fitted, and how it was chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ispec_tasks.fitting import Guard
from ispec_tasks.graph import Nodes
from ispec_tasks.graph.identification import Advice, Candidate, Estimand
from ispec_tasks.model import FOR_COMPARISON, Assurance, Protection
from ispec_tasks.stability.basis import Claim
from ispec_tasks.stability.candidates import Trial
from ispec_tasks.stats import Answer


@dataclass(frozen=True)
class Choice:
    estimand: Estimand | None
    mutable: Nodes = frozenset()
    guard: Guard | None = field(default=None, compare=False)
    why_none: str = "nothing is stable under its spec"

    # What the search found.
    candidates: tuple[Candidate, ...] = ()  # the best first
    left_out: Mapping[str, str] = field(default_factory=dict)  # each unused feature, with the reason
    stopped_at_budget: bool = False
    advice: Advice | None = None  # if nothing useful is stable

    # What the sites made of it. A model that is only for comparison has none of this.
    assurance: Assurance = FOR_COMPARISON
    protection: Protection | None = None
    tests: tuple[tuple[Trial, Answer], ...] = ()  # whether each candidate's errors are alike at every site
    reach: Mapping[str, float] = field(default_factory=dict)  # the chance that the habits move each column
    unmoved: Nodes | None = None  # what a change in the habits leaves alone besides the outcome, if it leaves that
    claims: tuple[Claim, ...] = ()  # unless the estimand came from the graph
    overrules_contrasts: bool = False  # whether the sites or the graph tell another story than the contrasts
    notes: tuple[str, ...] = ()

    @property
    def is_for_comparison(self) -> bool:
        return self.assurance == FOR_COMPARISON

    @property
    def protection_level(self) -> float:
        """From 0, an ordinary model, to 1."""
        if self.estimand is None or not self.estimand.mutable:
            return 0.0
        return self.protection.level if self.protection else 1.0
