"""From a study's tables and events to its cohort.

`read_stays` reads every row as `Stays`, and `build_cohort` makes a cohort of those that pass the rules. `load` does
both. The cohort comes with its `Inputs`, which a model stores and which read new rows in the same way.
"""

from ispec_tasks.data.loading.arguments import (
    as_named_frame,
    is_unnamed,
    load_arguments,
    numbered_columns,
    read_groups,
    read_weights,
)
from ispec_tasks.data.loading.as_written import as_written, usable_features
from ispec_tasks.data.loading.building import Prepared, build_cohort, read_stays, set_aside_faults, unused_at
from ispec_tasks.data.loading.columns import missing_codes
from ispec_tasks.data.loading.event_file import event_columns
from ispec_tasks.data.loading.files import data_files, input_files, open_sources
from ispec_tasks.data.loading.inputs import Inputs, Rows
from ispec_tasks.data.loading.live import Live
from ispec_tasks.data.loading.planting import keyed_uniforms
from ispec_tasks.data.loading.prediction_times import monitoring_of
from ispec_tasks.data.loading.rules import HAS_OUTCOME
from ispec_tasks.data.loading.stays import Audit, Stays
