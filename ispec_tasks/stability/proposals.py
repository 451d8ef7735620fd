"""Who proposes a model: the sites' contrasts, the learned graph, the sites' covariances, and the ordinary fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stability.graph_evidence import GraphEvidence, Reading
from ispec_tasks.stability.habit_model import Habit, HabitModel
from ispec_tasks.stability.rivals import Rival, as_sites_show, from_account, from_graph, from_sites
from ispec_tasks.stability.site_test import SiteTest
from ispec_tasks.stats import Floats

_MOST = 0.5  # of the rows must have a habit, or no rival that relies on it gets a fair trial
_WILD = 3  # times a constant's loss; a stable model can pass that loss at the training sites, but not this
_FEW = 3  # habits, of which each may be a sign or a cause whatever the others are


@dataclass(frozen=True, repr=False)
class Proposals:
    """For one set of habits. Each is worked out when it is first needed."""

    model: HabitModel
    unaided: HabitModel  # without the user's knowledge
    graph: GraphEvidence
    search: Callable[[], tuple[Estimand, Floats] | None]  # Algorithm 1's answer, with its scores

    @property
    def everything(self) -> list[Rival]:
        return list(dict.fromkeys(filter(None, [*self.by_role, self.without_knowledge, self.by_graph, self.by_sites])))

    @cached_property
    def without_knowledge(self) -> Rival:
        return from_account(self.unaided) if self.model.knowledge else self.by_contrasts

    @cached_property
    def favourite(self) -> Rival:
        """Before the sites test anything."""
        graph = self.graph
        if not (self._allows_formulas and graph.is_trusted):
            account = self.model.revised(map(self._with_role_by_graph, self.model.habits))
            return self.by_contrasts if account.biases == self.model.biases else from_account(account)
        if self.by_graph and all(map(graph.is_undisputed, graph.habits)) and not graph.vouches_for_ordinary_model:
            return self.by_graph
        readings = {habit: graph.weighed(habit) for habit in graph.habits}
        return from_account(self._as_graph_reads(readings))

    @cached_property
    def by_contrasts(self) -> Rival:
        return from_account(self.model)

    @cached_property
    def by_role(self) -> list[Rival]:
        """As the contrasts suggest, and then with the habits as signs or as causes. The ordinary model is one."""
        n_habits = len(self.unaided.habits)
        roles = product([0.0, 1.0], repeat=n_habits) if n_habits <= _FEW else [(0.0,) * n_habits, (1.0,) * n_habits]
        others = [self.unaided.with_biases(biases) for biases in roles if biases != self.unaided.biases]
        return [self.by_contrasts, *map(from_account, others)]

    @cached_property
    def by_graph(self) -> Rival | None:
        is_needed = self._allows_formulas and (self.can_be_tested or self.graph.is_trusted)
        if not is_needed or (found := self.search()) is None:
            return None
        account = self._as_graph_reads(self.graph.readings)
        if self._sites_show_every_habit and min(account.biases) < 1:
            # Slopes within outcome do not show how far a cause moves a column.
            account = as_sites_show(self.unaided, self.site_test, self.site_test.moves_of_causes)
        return from_graph(account, *found)

    @cached_property
    def by_sites(self) -> Rival | None:
        if not self._sites_show_every_habit:
            return None
        moves = self.site_test.moves_of_causes if self.rules_out_signs else self.site_test.moves_of_signs
        rival = from_sites(as_sites_show(self.unaided, self.site_test, moves))
        return rival if rival.trial.loss < _WILD * self.unaided.sample.loss_of_a_constant else None

    @cached_property
    def rules_out_signs(self) -> bool:
        """Whether the covariances show that some habit moves the outcome."""
        return self._sites_show_every_habit and self.site_test.outcome_is_moved

    @cached_property
    def can_be_tested(self) -> bool:
        return bool(self.tested)

    @cached_property
    def tested(self) -> frozenset[str]:
        """The habits that the sites set differently enough to try a model."""
        return frozenset(name for habit in self.unaided.habits if self._is_tested(habit) for name in habit.names)

    def _is_tested(self, habit: Habit) -> bool:
        sample = self.unaided.sample
        if (
            not (sample.has_sites and self.site_test.has_sites)
            or sample.stats.recorded[habit.effects.terms].max() < _MOST
        ):
            return False
        unreached = self.unaided.features - habit.reach.reached
        return habit.differs or habit.role.has_effect or self.site_test.habit_differs(habit.names, unreached)

    @cached_property
    def site_test(self) -> SiteTest:
        model = self.unaided
        return SiteTest(model.sample.straightened, model.mutable, model.personal)

    @property
    def _allows_formulas(self) -> bool:
        """The graph and the covariances give exact formulas, which allow for no missing value of a habit."""
        sample = self.unaided.sample
        return self.unaided.can_adjust_every_row and bool(
            sample.is_recorded[:, sample.positions(self.model.mutable)].all()
        )

    @cached_property
    def _sites_show_every_habit(self) -> bool:
        are_tested = self.can_be_tested and all(self.tested.issuperset(habit.names) for habit in self.unaided.habits)
        return are_tested and self._allows_formulas and self.site_test.every_site_varies_the_habits

    def _with_role_by_graph(self, habit: Habit) -> Habit:
        """Even a graph in doubt may be sure that a habit is no mere sign."""
        bias = self.graph.readings[habit.names].bias
        is_open = habit.bias == 1 and not habit.role.has_bias and self._allows_formulas
        return replace(habit, bias=bias) if is_open and bias < 1 and self.graph.repeats_role(habit.names) else habit

    def _as_graph_reads(self, readings: Mapping[tuple[str, ...], Reading]) -> HabitModel:
        model, habits = self.unaided, []
        for habit in model.habits:
            reading = readings[habit.names]
            habits.append(replace(habit.reaching(model.sample, reading.reached & model.features), bias=reading.bias))
        return model.revised(habits)
