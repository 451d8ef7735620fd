"""Files, databases and DataFrames as raw cells, and those cells as numbers, times, labels and outcomes.

`open_source` gives a `Source`, which streams batches of rows. `read_table` stacks the stays' sources into a `Table`.
Either hands out a `Column`, whose methods parse its cells. Whatever is wrong is collected in `Problems`.
"""

from ispec_tasks.data.reading.archives import refusing_damage
from ispec_tasks.data.reading.conversions import Conversion, Converter, commonest_unit, rewrite_cells
from ispec_tasks.data.reading.databases import Database, take_snapshots
from ispec_tasks.data.reading.features import describe_unsuitable, read_feature
from ispec_tasks.data.reading.formats import find_files, open_source
from ispec_tasks.data.reading.identifiers import check_ids, differ_in_spelling, parse_identifiers, spellings_of_an_id
from ispec_tasks.data.reading.labels import (
    MISSING_VALUES,
    MissingSpellings,
    are_empty,
    as_flags,
    as_text,
    distinct,
    flag_of,
    label_key,
    parse_labels,
    tidy_label,
)
from ispec_tasks.data.reading.numbers import Parsed, numeric_codes, split_units
from ispec_tasks.data.reading.outcome import is_event_a_zero, looks_continuous, read_target
from ispec_tasks.data.reading.parquet_files import partition_of
from ispec_tasks.data.reading.periods import MONTHS_IN, as_first_days, name_period, number_periods, start_of_period
from ispec_tasks.data.reading.physionet import STATIC_2012, challenge_files, read_challenge
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.snapshots import kept_copy
from ispec_tasks.data.reading.source import Batch, Column, Source
from ispec_tasks.data.reading.table import Table, read_table
from ispec_tasks.data.reading.text_files import open_text
from ispec_tasks.data.reading.times import (
    DAY,
    SECONDS,
    Zones,
    are_dates,
    are_dates_only,
    are_midnight,
    counted_times,
    describe_zone_conflict,
    lack_a_clock,
    may_be_placeholders,
)
from ispec_tasks.data.reading.typed_values import as_frame, as_source, as_table, is_frame, with_frame_types
from ispec_tasks.data.reading.units import analyte_of, convert, factors_of, is_a_rate, spell_unit, standard_unit
from ispec_tasks.data.reading.validation import Limits, check_keys, check_numbers, check_times
