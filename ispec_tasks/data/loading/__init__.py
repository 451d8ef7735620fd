"""From a study's tables and events to its cohort."""

from ispec_tasks.data.loading.building import (
    Audit,
    Prepared,
    build_cohort,
    build_stay_columns,
    build_stay_table,
    keyed_uniforms,
    load,
)
from ispec_tasks.data.loading.event_file import event_columns
from ispec_tasks.data.loading.extract import Sources, data_files, input_files, open_sources, read_extract
from ispec_tasks.data.loading.readings import plausible_range
from ispec_tasks.data.loading.rules import HAS_OUTCOME
from ispec_tasks.data.loading.setting_aside import left_out, set_aside_faults, unused_at
from ispec_tasks.data.loading.stays import Extract, Purpose, read_stays
