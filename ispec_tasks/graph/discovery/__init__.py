"""Learn a graph from data."""

from ispec_tasks.graph.discovery.bootstrap import Resampling, edge_frequencies
from ispec_tasks.graph.discovery.independence.moments import group_sites
from ispec_tasks.graph.discovery.independence.sampling import subsample
from ispec_tasks.graph.discovery.independence.site_confirmation import SiteConfirmation
from ispec_tasks.graph.discovery.learning import discover
from ispec_tasks.graph.discovery.orientation.findings import Findings
from ispec_tasks.graph.discovery.shifts import NOTABLE_EFFECT, Shift, cohort_shifts, measure_shifts, shift_table
