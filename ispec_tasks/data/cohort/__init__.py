"""The cohort, and its imputation and encoding for the algorithms."""

from ispec_tasks.data.cohort.cohort import PREDICTED, Cohort, Timeline
from ispec_tasks.data.cohort.encoding import OTHER, EncodedCohort, Variable, sites_without
from ispec_tasks.data.cohort.families import Families, find_families, members_of, nodes_of
from ispec_tasks.data.cohort.missing_values import as_scores, complete, find_orders
from ispec_tasks.data.cohort.monitoring import Monitoring
from ispec_tasks.data.cohort.names import Meaning, counts_another, grows_with_age, read_name, sounds_late
from ispec_tasks.data.cohort.preprocessing import Fill, Preprocessor, encode_once, impute, preprocess
