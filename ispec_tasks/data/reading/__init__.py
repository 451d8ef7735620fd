"""Files, databases and DataFrames, read as numbers, times, labels and outcomes."""

from ispec_tasks.data.reading.archives import refusing_damage
from ispec_tasks.data.reading.column_types import describe_unsuitable, type_column
from ispec_tasks.data.reading.conversions import Conversion, Converter, commonest_unit, rewrite_cells
from ispec_tasks.data.reading.databases import Database, take_snapshots
from ispec_tasks.data.reading.formats import find_files, open_source
from ispec_tasks.data.reading.gaps import SpeltGaps, are_empty
from ispec_tasks.data.reading.ids import check_ids, differ_in_spelling
from ispec_tasks.data.reading.labels import (
    MISSING_VALUES,
    as_flags,
    as_text,
    distinct,
    flag_of,
    label_key,
    parse_identifiers,
    parse_labels,
)
from ispec_tasks.data.reading.memory import IN_MEMORY, as_frame, as_source, as_table, is_frame, with_frame_types
from ispec_tasks.data.reading.numbers import SECONDS, UNREADABLE, Numbers, parse_numbers, split_units
from ispec_tasks.data.reading.outcome import is_event_a_zero, looks_continuous, read_outcome
from ispec_tasks.data.reading.parquet_files import partition_of
from ispec_tasks.data.reading.periods import MONTHS_IN, as_first_days, name_period, number_periods, start_of_period
from ispec_tasks.data.reading.physionet import STATIC_2012, challenge_files, read_challenge
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.quantities import factors_of, is_a_rate
from ispec_tasks.data.reading.snapshots import kept_copy
from ispec_tasks.data.reading.source import Batch, Source, gathered, tidy_label
from ispec_tasks.data.reading.table import RawColumn, StayFiles, spellings_of_an_id
from ispec_tasks.data.reading.text_files import TextSource
from ispec_tasks.data.reading.times import (
    DAY,
    TimeParser,
    Zones,
    are_dates,
    are_dates_only,
    are_midnight,
    counted_times,
    describe_zone_conflict,
    lack_a_clock,
)
from ispec_tasks.data.reading.units import spell_unit, standard_unit
from ispec_tasks.data.reading.validation import Limits
