"""The study file: its settings, and how they are read."""

from ispec_tasks.study.checking import checked, validate
from ispec_tasks.study.flattening import differences, flatten, for_the_record, settings_of
from ispec_tasks.study.keywords import as_overrides, study_of_a_file, study_with
from ispec_tasks.study.knowledge import Knowledge
from ispec_tasks.study.loading import (
    anchored,
    apply_overrides,
    as_list,
    for_a_new_study,
    is_study_file,
    load_study,
    override,
    parse_study,
    read_text,
    require_exists,
    with_overrides,
)
from ispec_tasks.study.naming import folder_name, is_model_name, model_name, released_slug, slug, study_key, with_digest
from ispec_tasks.study.queries import NOT_AN_ADDRESS, VARIABLE, one_select, parse_address, secrets_in
from ispec_tasks.study.schema import (
    CardSettings,
    CohortRules,
    Columns,
    ComputeSettings,
    Data,
    DiscoverySettings,
    EvaluationSettings,
    Events,
    Feature,
    FileForm,
    GateSettings,
    LearnerSettings,
    ProtectionSetting,
    ProtectionSettings,
    SearchSettings,
    Study,
    Summary,
    Target,
)
