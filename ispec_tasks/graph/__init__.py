"""Causal graphs. `discovery` learns one from data, and `identification` reads stable formulas from it."""

from ispec_tasks.graph.admg import ADMG, Nodes, Pair
from ispec_tasks.graph.marked import ARROW, CIRCLE, TAIL, Edge, describe_changes
from ispec_tasks.graph.pag import PAG
from ispec_tasks.graph.rules import marks_of_class
