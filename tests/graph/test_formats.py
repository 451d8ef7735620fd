import pytest

from ispec_tasks import PAG, InputError
from ispec_tasks.graph import ARROW, CIRCLE, Edge, MarkedGraph
from tests.support.graphs import FIGURE_1


@pytest.mark.parametrize("name", ["lab time", "PaO2/FiO2, worst", "a;b", 'the "site"', "Körper-Temp. (°C)", "1. dose"])
def test_names_survive_the_text_format(name):
    pag = PAG.from_edges([f"my site o-> {name}", f"heart rate o-> {name}"], site="my site")
    assert PAG.from_text(pag.to_text()) == pag


def test_a_file_from_tetrad_is_read():
    text = "\ufeffGraph Nodes:\r\nA;B;C;D\r\n\r\nGraph Edges:\r\n1. B <-o A\r\n2. C o-> B\r\n3. B --> D dd nl\r\n"
    assert PAG.from_text(text).edges() == ["A o-> B", "B --> D", "C o-> B"]


def test_text_without_headings_is_refused():
    with pytest.raises(InputError, match="needs the headings"):
        PAG.from_text("A o-> B")


def test_dot_has_each_mark():
    dot = PAG.from_edges(FIGURE_1, site="E").to_dot()
    assert '"E" -> "X1" [dir=both, arrowtail=odot, arrowhead=normal];' in dot
    assert '"X1" -> "Y" [dir=both, arrowtail=normal, arrowhead=normal];' in dot
    assert '"Y" -> "X2" [dir=both, arrowtail=none, arrowhead=normal];' in dot


def test_causal_learn_holds_the_same_graph():
    pag = PAG.from_edges(FIGURE_1, site="E")
    general = pag.to_causal_learn()
    assert general.is_parent_of(general.get_node("Y"), general.get_node("X2"))
    assert PAG.from_causal_learn(general, site="E") == pag


@pytest.mark.parametrize("name", ["ward --> ICU", "sodium --- serum", "a <-> b o-o c"])
def test_a_name_that_holds_an_arrow_is_read_back(name):
    pag = PAG.from_edges([f"{name} o-> died", "age o-> died"], [name, "age", "died"])
    again = PAG.from_text(pag.to_text())
    assert set(again.nodes) == {name, "age", "died"}
    assert again == pag


@pytest.mark.parametrize("name", ["x\ny", "x\r\ny", "x\u2028y", " age", "age  ", "age\xa0\n", "x\\u{a}y"])
def test_line_breaks_and_outer_spaces_survive_the_text_format(name):
    site = f"{name}site{name}"
    edges = [Edge(cause, CIRCLE, ARROW, name) for cause in (site, "age")]
    pag = PAG(MarkedGraph([site, "age", name], edges), site)
    assert PAG.from_text(pag.to_text()) == pag
