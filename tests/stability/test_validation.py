import math

from ispec_tasks import Estimand
from ispec_tasks.fitting import Learner
from ispec_tasks.graph.identification import Conditional, Product, Sum
from ispec_tasks.stability import GraphSearch
from ispec_tasks.stability.graph_search import Budget
from tests.support.steps import study_with
from tests.support.tables import clinic, cohort_of

PLAIN = Estimand.conditional("died", frozenset(["age"]))
_BODY = Product.of(Conditional("lactate"), Conditional("died", frozenset(["age", "lactate"])))
SUMMED = Estimand("died", Product.of(Sum(frozenset(["lactate"]), _BODY)))


def test_a_sum_that_is_too_dear_is_skipped_and_said_to_be():
    validation, budget = GraphSearch(cohort_of(clinic()), study_with(), Learner()).losses, Budget(cells_per_row=200)
    plain, summed = validation([PLAIN, SUMMED], budget)
    assert (plain < 1, summed, budget.ran_out) == (True, math.inf, True)
    assert validation([SUMMED], Budget())[0] < 1


def test_a_spent_budget_scores_nothing_more():
    validation, budget = GraphSearch(cohort_of(clinic()), study_with(), Learner()).losses, Budget(cells=1)
    assert validation([PLAIN], budget)[0] < 1
    assert not budget.ran_out
    assert validation([SUMMED], budget) == [math.inf]
    assert budget.ran_out
