"""The cohort, and its imputation and encoding for the algorithms."""

from ispec_tasks.data.cohort.absence import silent_sites
from ispec_tasks.data.cohort.cohort import Cohort
from ispec_tasks.data.cohort.completion import as_scores, complete
from ispec_tasks.data.cohort.encoding import OTHER, EncodedCohort, Variable
from ispec_tasks.data.cohort.families import Families, find_families, members_of, nodes_of
from ispec_tasks.data.cohort.gaps import find_orders
from ispec_tasks.data.cohort.imputation import Fill, Imputer
from ispec_tasks.data.cohort.names import Meaning, counts_another, grows_with_age, read_name, sounds_late
from ispec_tasks.data.cohort.preprocessing import Preprocessor, encode_once, preprocess
from ispec_tasks.data.cohort.timeline import Timeline
