import dataclasses

import pytest

from ispec_tasks import PAG, Estimand, InputError, identify
from tests.support.graphs import FIGURE_1, WITH_A_SUM

PAPER = PAG.from_edges(FIGURE_1, site="E")


def test_figure_1_prints_as_a_person_would_write_it():
    estimand = identify(PAPER, "Y", ["X1"], ["X2", "X3"])
    assert str(estimand) == "P(Y | do(X1), X2, X3) ∝ P(Y | X3) P(X2 | Y, X1)"
    assert estimand.to_latex() == (
        r"P(Y \mid \mathrm{do}(X_{1}), X_{2}, X_{3}) \propto P(Y \mid X_{3}) P(X_{2} \mid Y, X_{1})"
    )


def test_latex_escapes_names():
    assert Estimand.conditional("Y", frozenset(["hba1c_%"])).to_latex() == r"P(Y \mid \text{hba1c\_\%})"


def test_estimands_are_immutable_values():
    one, other = identify(PAPER, "Y", ["X1"], ["X3"]), identify(PAPER, "Y", ["X1", "X2"], ["X3"])
    assert len({one, other, identify(PAPER, "Y", ["X1"], [])}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        one.target = "X2"


def test_simplifying_drops_what_makes_no_difference():
    assert str(Estimand.conditional("X2", frozenset(["X1", "X3", "Y"])).simplify(PAPER)) == "P(X2 | X1, Y)"


def test_json_round_trip():
    estimand = identify(PAG.from_edges(WITH_A_SUM, site="E"), "Y", ["A"], ["X", "W"])
    restored = Estimand.from_json(estimand.to_json())
    assert (restored, str(restored)) == (estimand, str(estimand))
    with pytest.raises(InputError, match="not an estimand"):
        Estimand.from_json("{}")
