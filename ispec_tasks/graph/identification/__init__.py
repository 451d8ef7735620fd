"""Which distributions a graph shows to be stable."""

from ispec_tasks.graph.identification.adjustment import adjust_for
from ispec_tasks.graph.identification.advice import Advice, advise
from ispec_tasks.graph.identification.estimand import Estimand
from ispec_tasks.graph.identification.formula import Conditional, Product, Sum
from ispec_tasks.graph.identification.identify import find_estimand, identify, is_stable, keep_given_features
from ispec_tasks.graph.identification.invariance import (
    Spec,
    as_nodes,
    check_mutable,
    declare_spec,
    is_invariant,
    path_of_influence,
)
from ispec_tasks.graph.identification.search import Candidate, search
