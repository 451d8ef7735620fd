import math

from ispec_tasks import Estimand
from ispec_tasks.graph.identification import Conditional, Product, Sum
from ispec_tasks.training.recipe import Recipe
from ispec_tasks.training.validation import Allowance, Validation
from tests.support.tables import clinic, cohort_of

PLAIN = Estimand.conditional("died", frozenset(["age"]))
_BODY = Product.of(Conditional("lactate"), Conditional("died", frozenset(["age", "lactate"])))
SUMMED = Estimand("died", Product.of(Sum(frozenset(["lactate"]), _BODY)))


def test_a_sum_that_is_too_dear_is_skipped_and_said_to_be():
    validation, allowance = Validation(cohort_of(clinic()), Recipe()), Allowance(cells_per_row=200)
    plain, summed = validation([PLAIN, SUMMED], allowance)
    assert (plain < 1, summed, allowance.ran_out) == (True, math.inf, True)
    assert validation([SUMMED])[0] < 1


def test_a_spent_allowance_scores_nothing_more():
    validation, allowance = Validation(cohort_of(clinic()), Recipe()), Allowance(cells=1)
    assert validation([PLAIN], allowance)[0] < 1
    assert not allowance.ran_out
    assert validation([SUMMED], allowance) == [math.inf]
    assert allowance.ran_out
