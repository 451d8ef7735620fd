"""Causal graphs: PAGs, separation, legality and formats."""

from ispec_tasks.graph.admg import ADMG, Nodes, Pair, closure
from ispec_tasks.graph.causal_learn import read_general_graph
from ispec_tasks.graph.equivalence import find_member, marks_of_class, orient_circles
from ispec_tasks.graph.legality import describe_changes
from ispec_tasks.graph.marked import ARROW, CIRCLE, TAIL, Edge, MarkedGraph, Triple
from ispec_tasks.graph.pag import PAG
from ispec_tasks.graph.rules import apply_rules
from ispec_tasks.graph.separation import find_open_path, possibly_confounded_with
