"""Learn a graph from data."""

from ispec_tasks.graph.discovery.bootstrap import edge_frequencies, resample
from ispec_tasks.graph.discovery.confirmation import Confirmation
from ispec_tasks.graph.discovery.learning import discover
from ispec_tasks.graph.discovery.orientation import Skeleton
from ispec_tasks.graph.discovery.sampling import group_sites, subsample
from ispec_tasks.graph.discovery.shifts import NOTABLE_EFFECT, Shift, cohort_shifts, measure_shifts, shift_table
