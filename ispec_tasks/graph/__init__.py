"""Causal graphs. `discovery` learns one from data, and `identification` reads stable formulas from it."""

from ispec_tasks.graph.admg import ADMG, Nodes, Pair, Triple, closure
from ispec_tasks.graph.formats import escape_name, read_general_graph
from ispec_tasks.graph.legality import find_member, orient_circles
from ispec_tasks.graph.marked import ARROW, CIRCLE, TAIL, Edge, MarkedGraph, describe_changes
from ispec_tasks.graph.pag import PAG
from ispec_tasks.graph.rules import apply_rules, marks_of_class
