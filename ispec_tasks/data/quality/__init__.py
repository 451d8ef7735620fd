"""Faults in the data: units, codings, leaks and impossible values."""

from ispec_tasks.data.quality.between_sites import is_vouched_for
from ispec_tasks.data.quality.codings import numbers_as_labels
from ispec_tasks.data.quality.copies import find_copies
from ispec_tasks.data.quality.likeness import UNLIKE_IN_TRAINING, Likeness
from ispec_tasks.data.quality.new_data import NewColumn, impossible_values
from ispec_tasks.data.quality.odd_values import find_odd_values
from ispec_tasks.data.quality.reference import SHARES, Profile, profile_columns
from ispec_tasks.data.quality.screening import screen_cohort
from ispec_tasks.data.quality.sizes import rounded
