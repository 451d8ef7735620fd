"""What every stage uses: errors, findings, safe files and progress."""

from ispec_tasks.common.errors import (
    DatabaseUnavailable,
    InputError,
    NoStableDistribution,
    NotIdentifiable,
    TrackingUnavailable,
    WorkersLost,
    amount,
    did_you_mean,
    listed,
    require_exists,
    require_known,
)
from ispec_tasks.common.files import clear_leftovers, hash_files, replacing_file, scratch_folder, undo_interrupted
from ispec_tasks.common.findings import (
    MOST_WARNINGS,
    Finding,
    Harm,
    Kind,
    as_key,
    findings_as_json,
    harmful,
    remedy_for,
    setting_line,
    warn_of,
    worst_first,
)
from ispec_tasks.common.home import (
    NO_TELEMETRY,
    cache_folder,
    home,
    keep_libraries_quiet,
    keeping_variables,
    private_cache_folder,
    private_folder,
    private_home,
    quiet_libraries,
)
from ispec_tasks.common.layouts import RUN_FILES, Layout
from ispec_tasks.common.limits import (
    ENOUGH_TO_DESCRIBE,
    MAX_LEVELS,
    MAX_SITES,
    MAX_VARIABLES,
    MOST_SITES_SHOWN,
    SMALLEST_GROUP,
)
from ispec_tasks.common.ownership import (
    RECORD,
    is_recorded,
    remove_file,
    require_file,
    require_folder,
    require_outside_runs,
    require_writable,
    writing_file,
    writing_folder,
)
from ispec_tasks.common.parallel import IN_SEQUENCE, Workers, call_plainly
from ispec_tasks.common.passwords import shown_address, without_password
from ispec_tasks.common.privacy import enough_for_quartiles, min_patients, resting_on
from ispec_tasks.common.progress import Heartbeat, log, never_silent, progress_if_long, show_progress
from ispec_tasks.common.words import Words
