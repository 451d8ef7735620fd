"""The study file: its settings, and how they are read."""

from ispec_tasks.study.checking import checked
from ispec_tasks.study.flattening import differences, flatten, for_the_record, settings_of
from ispec_tasks.study.knowledge import Knowledge
from ispec_tasks.study.loading import (
    ANY_TARGET,
    IN_MEMORY,
    anchored,
    dotted_keys,
    for_a_new_study,
    is_study_file,
    load_study,
    override,
    parse_study,
)
from ispec_tasks.study.naming import folder_name, is_model_name, model_name, released_slug, slug, study_key, with_digest
from ispec_tasks.study.queries import NOT_AN_ADDRESS, VARIABLE, one_select, parse_address, secrets_in
from ispec_tasks.study.schema import (
    CardSettings,
    ComputeSettings,
    Cuts,
    DailyAlerts,
    Data,
    DiscoverySettings,
    Events,
    Feature,
    FileForm,
    GateSettings,
    LearnerSettings,
    MaxAge,
    ProtectionSetting,
    SearchSettings,
    Settings,
    Site,
    Study,
    Summary,
    Target,
    Time,
    TimeUnit,
)
from ispec_tasks.study.texts import as_list
from ispec_tasks.study.yaml_values import read_text
