"""Faults in the data: units, codings, leaks and impossible values."""

from ispec_tasks.data.quality.codings import Levels, count_levels, numbers_as_labels
from ispec_tasks.data.quality.columns import Column, describe_columns, is_vouched_for, rows_by_site
from ispec_tasks.data.quality.comparing import compare_with_profile, describe_unused
from ispec_tasks.data.quality.likeness import UNLIKE_IN_TRAINING, Likeness
from ispec_tasks.data.quality.odd_values import find_odd_values
from ispec_tasks.data.quality.profile import SHARES, Profile, profile_columns, references_for
from ispec_tasks.data.quality.repeats import find_copies
from ispec_tasks.data.quality.screening import screen_cohort
from ispec_tasks.data.quality.units import rounded
