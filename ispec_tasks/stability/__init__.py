"""The graph proposes, and the sites test: candidates, their checks, and the assurance of the one that wins."""

from ispec_tasks.stability.choice import Choice
from ispec_tasks.stability.fit import build_model, cautions_about, fit, with_alert_and_spread
from ispec_tasks.stability.graph_search import Graph, GraphSearch, kept_first, learn_graph, validation_rows
from ispec_tasks.stability.habit_model import HabitModel
from ispec_tasks.stability.sample import Sample, one_row_each
from ispec_tasks.stability.settings import (
    for_training,
    habits_of,
    learner_of,
    read_graph,
    require_an_event,
    require_protectable,
    trusts_graph,
)
from ispec_tasks.stability.threats import Threat, likely_habits, rank_threats
from ispec_tasks.stability.trainer import Trainer
