"""A variable that a site does not record is no shift, no habit and no edge."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from ispec_tasks import ISpecClassifier, discover, independence_test, learn_pag, rank_shifts, run, simulate_ward
from ispec_tasks.data.cohort import complete
from tests.support.tables import cohort_of
from tests.support.wards import Baselines, with_columns_lacking

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def chain(rng, n_sites=4, n_rows=8000):
    """site → a → b → c → d, and nothing else differs between the sites."""
    site = rng.integers(n_sites, size=n_rows)
    a = site / n_sites * 2 + rng.normal(size=n_rows)
    b = a + rng.normal(size=n_rows)
    c = b + rng.normal(size=n_rows)
    return pd.DataFrame({"site": site, "a": a, "b": b, "c": c, "d": c + rng.normal(size=n_rows)})


def lacking(table, **sites):
    return table.assign(**{name: table[name].mask(table["site"].isin(own)) for name, own in sites.items()})


def pairs(pag):
    return {"".join(sorted((a[0], b[0]))) for a in pag.nodes for b in pag.marks[a]}


@pytest.mark.parametrize("settings", [{}, {"method": "score"}, {"test": "dg"}, {"test": "fisherz"}])
def test_the_graph_is_that_of_the_complete_data(rng, settings):
    pag = learn_pag(lacking(chain(rng), b=[0], c=[3]), site="site", alpha=0.001, **settings)
    assert pairs(pag) == {"as", "ab", "bc", "cd"}


def test_so_it_is_where_most_sites_record_another_set(rng):
    table = lacking(chain(rng, 12), a=[0, 4], b=[1, 4, 5], c=[2, 5, 6], d=[3, 6])
    assert pairs(learn_pag(table, site="site", alpha=0.001)) == {"as", "ab", "bc", "cd"}


@pytest.mark.parametrize("question", [("a", "c", ["b"]), ("site", "c", ["b"]), ("site", "b", ["a"]), ("b", "d", [])])
def test_each_test_is_that_of_the_sites_which_record_its_variables(rng, question):
    table = lacking(chain(rng, n_rows=2000), b=[0])
    expected = independence_test(table.dropna(), "site")(*question)
    assert independence_test(table, "site")(*question) == pytest.approx(expected, rel=1e-3)


def test_the_graph_cannot_tell_of_two_that_are_never_recorded_together(rng):
    pag = learn_pag(lacking(chain(rng), b=[0, 1], d=[2, 3]), site="site")
    assert "cannot tell whether these are linked, since they are never recorded together: 'b – d'" in " ".join(
        pag.notes
    )


def test_a_shift_at_a_site_is_not_explained_by_what_that_site_lacks(rng):
    table = chain(rng)
    table["a"] = rng.normal(size=len(table)) + 2 * (table["site"] == 0)
    table["b"] = table["a"] + rng.normal(size=len(table))
    assert "a" in learn_pag(lacking(table[["site", "a", "b"]], b=[0]), site="site").marks["site"]


def test_an_absence_is_no_shift_and_no_habit(rng):
    table = lacking(chain(rng), b=[0], c=[3])
    shifts = rank_shifts(table, learn_pag(table, site="site")).set_index("variable")
    assert shifts["effect"].drop("a").max() < 0.06 < 0.5 < shifts.loc["a", "effect"]
    found = discover(table.assign(d=table["d"] > 1), target="d", site="site")
    assert found.habits == []
    assert "Between the sites" in dict(found.lines)  # which is said only if no variable differs
    assert dict(found.tables["sites"][["site", "not_recorded"]].values) == {"0": "b", "1": "", "2": "", "3": "c"}


def test_borrowed_values_keep_the_slopes_and_none_is_a_patients_own(rng):
    table = lacking(chain(rng), c=[1, 2])
    data = complete(cohort_of(table, "d", "site").encoded())
    borrowed = table["c"].isna().to_numpy()
    design = np.column_stack([np.ones(len(table)), data.columns["b"], data.columns["c"]])
    assert np.linalg.lstsq(design, data.columns["d"])[0] == pytest.approx([0, 0, 1], abs=0.05)
    assert not np.isin(data.columns["c"][borrowed], table["c"]).any()
    np.testing.assert_array_equal(data.columns["c"][~borrowed], table["c"][~borrowed])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_reach_and_the_model_are_those_of_the_complete_data(seed):
    ward = simulate_ward(seed, rows_per_site=2000)
    table = with_columns_lacking(ward, seed)
    model = ISpecClassifier(mutable=ward.habits, site="site").fit(table.drop(columns="y"), table["y"])
    assert {name for name, chance in model.reach_.items() if chance > 0.5} == set(ward.descendants)
    skill = roc_auc_score(ward.reversed_site["y"], model.predict_proba(ward.reversed_site)[:, 1])
    assert skill > Baselines(ward).formula() - 0.025


def test_the_report_says_who_records_what_and_what_to_collect(rng, tmp_path):
    table = lacking(chain(rng, 3, 1500), b=[0])
    results = run(
        table.assign(d=table["d"] > 1), tmp_path, target="d", site="site", mutable=[], evaluation={"repeats": 1}
    )
    first = results.tables["inputs"].iloc[0]
    assert (first["variable"], first["cost_of_stopping_here"] <= 0.01) == ("c", True)
    assert "With only c, the expected cost is under 0.01 AUROC" in (tmp_path / "report.html").read_text()
