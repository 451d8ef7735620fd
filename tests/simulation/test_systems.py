"""The simulator is what the method is judged by, so its claims are checked on its own tables."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from ispec_tasks.simulation.systems import Family, simulate_system


def regression(table, name, causes):
    design = np.column_stack([np.ones(len(table)), table[causes]])
    slopes = np.linalg.lstsq(design, table[name])[0]
    return slopes, np.std(table[name] - design @ slopes)


@pytest.mark.parametrize("role", ["sign", "cause", "both"])
@pytest.mark.parametrize("seed", range(4))
def test_a_habit_that_is_set_by_lot_goes_with_the_outcome_only_if_it_causes_it(role, seed):
    system = simulate_system(seed, Family(roles=[role], n_rows=400))
    correlations = system.randomised.drop(columns="site").corr()["habit"].abs()
    moved = nx.descendants(system.graph, "habit")
    assert ("y" in moved) == (role != "sign")
    assert correlations.drop(["habit", *moved]).max() < 0.03
    assert role == "sign" or correlations[list(system.graph.successors("habit"))].max() > 0.1
    hidden = [name for name in system.graph.predecessors("habit") if name.startswith("hidden")]
    assert hidden
    assert role != "both" or any(system.graph.has_edge(name, "y") for name in hidden)


@pytest.mark.parametrize("shift", ["level", "slope", "spread", "confounding"])
def test_only_the_habits_equation_differs_between_sites(shift):
    system = simulate_system(1, Family(shifts=[shift], n_sites=2, n_rows=40_000))
    sites = [*(rows for _, rows in system.training.groupby("site")), system.new_site]
    for name in system.training.columns.drop("site"):
        causes = list(system.graph.predecessors(name))
        if name == "habit" or not any(cause.startswith("hidden") for cause in causes):
            measured = [cause for cause in causes if not cause.startswith("hidden")]
            fits = np.array([np.append(*regression(rows, name, measured)) for rows in sites])
            assert (np.ptp(fits, axis=0).max() > 0.1) == (name == "habit"), name


def test_a_family_decides_the_tables_shape_and_the_seed_its_rows():
    family = Family(roles=["sign", "cause"], n_sites=30, n_rows=3000, is_binary=True, is_skewed=True, is_bent=True)
    first, second = simulate_system(3, family), simulate_system(3, family)
    pd.testing.assert_frame_equal(first.training, second.training)
    assert (first.habits, first.training["site"].nunique()) == (["habit0", "habit1"], 30)
    assert set(first.training["y"]) == {0, 1}
    assert not first.training.equals(simulate_system(4, family).training)
