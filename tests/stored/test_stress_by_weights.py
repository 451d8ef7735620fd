import numpy as np
import pandas as pd
import pytest

from ispec_tasks import PAG
from ispec_tasks.discovery.shifts import cohort_shifts
from ispec_tasks.evaluation.guarantee import undeclared_shifts
from ispec_tasks.evaluation.lineup import line_up
from ispec_tasks.evaluation.stress import run_stress_test
from ispec_tasks.identification.identify import identify
from ispec_tasks.identification.spec import declare_spec
from ispec_tasks.simulation.linear_system import simulate_sources
from ispec_tasks.training.recipe import Recipe
from ispec_tasks.training.training import learn_graph
from tests.support.tables import clinic, cohort_of


def test_on_the_papers_system_only_the_unstable_model_suffers():
    cohort, recipe = cohort_of(simulate_sources(50_000, seed=0), "Y", "E"), Recipe(mutable=("X1",))
    lineup, data = line_up(cohort, learn_graph(cohort, recipe), recipe), cohort.preprocess()[1]
    is_test = np.arange(cohort.n_rows) % 5 == 0
    predictions = lineup.predict(data.take(~is_test), data.take(is_test), recipe.learner)
    stress = run_stress_test(lineup.selection.spec, data, is_test, predictions, unmoved=lineup.selection.unmoved)

    np.testing.assert_allclose(stress.target_means, stress.target_means[0], atol=0.015)
    np.testing.assert_allclose(stress.target_spreads, stress.target_spreads[0], rtol=0.03)
    for model in ("ispec", "stable_conditional"):
        np.testing.assert_allclose(stress.losses[model], stress.losses[model][0], rtol=0.05)
    assert (np.diff(stress.losses["unstable"]) > 0).all()
    assert stress.losses["unstable"][-1] > 1.25 * stress.losses["unstable"][0]
    assert stress.effective_rows[0] == pytest.approx(20_000, rel=0.01)
    assert (np.diff(stress.effective_rows) < 0).all()


def test_it_says_when_the_graph_allows_no_test():
    _, data = cohort_of(clinic()[["lab_time", "died"]], site=None).preprocess()
    spec = declare_spec(PAG.from_edges(["lab_time o-o died"]), "died", ["lab_time"])
    stress = run_stress_test(spec, data, np.ones(data.n_rows, dtype=bool), {})
    assert (stress.tilted, stress.untestable) == ((), ("lab_time",))


def test_only_undeclared_shifts_that_reach_the_model_are_listed(rng):
    table = clinic(6000)[["hospital", "age", "died"]]
    is_west = table["hospital"] == "West"
    table = table.assign(bystander=rng.normal(is_west), child=rng.normal(table["died"] + is_west))
    pag = PAG.from_edges(
        ["age o-o died", "died o-> child", "hospital o-> child", "hospital o-> bystander"], site="hospital"
    )
    shifts = cohort_shifts(cohort_of(table), pag)

    def reaching(mutable, given):
        return [shift.variable for shift in undeclared_shifts(pag, identify(pag, "died", mutable, given), shifts)]

    assert reaching([], ["age", "child"]) == ["child"]
    assert reaching(["child"], ["age"]) == []


@pytest.mark.parametrize(
    ("mechanism", "is_modelled"),
    [(lambda y, a: y * (1 + a), True), (lambda y, a: 3 * np.sin(3 * y), False)],
)
def test_other_variables_stay_or_else_it_says_so(rng, mechanism, is_modelled):
    a, first, second = rng.normal(size=(3, 30_000))
    y = a + first
    frame = pd.DataFrame({"a": a, "y": y, "m": mechanism(y, a) + second})
    _, data = cohort_of(frame, "y", None).preprocess()
    spec = declare_spec(PAG.from_edges(["a o-o y", "y o-> m", "a o-> m", "b o-> m"]), "y", ["m"])
    stress = run_stress_test(spec, data, np.ones(data.n_rows, dtype=bool), {"stable": a})
    if is_modelled:
        np.testing.assert_allclose(stress.losses["stable"], stress.losses["stable"][0], rtol=0.04)
    assert bool(stress.disturbed) != is_modelled
