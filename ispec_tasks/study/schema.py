"""Every key of a study file, with its type and default. docs/study-file.md describes them for users."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    TypeAdapter,
    model_validator,
)

from ispec_tasks.common import MAX_VARIABLES, SMALLEST_GROUP, InputError
from ispec_tasks.study.knowledge import Knowledge, names_in
from ispec_tasks.study.queries import require_no_password
from ispec_tasks.study.texts import Text, Texts, as_list, by_name

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Share = Annotated[float, Field(gt=0, lt=1)]
Cuts = Annotated[tuple[Annotated[float, Field(allow_inf_nan=False)], ...], BeforeValidator(as_list)]
_OneOrMore = BeforeValidator(lambda value: [value] if isinstance(value, dict) else value)
Query = Annotated[str, AfterValidator(lambda query: query.strip().rstrip("; \n"))]
TimeUnit = Literal["seconds", "minutes", "hours", "days", "months", "years"]
PeriodLength = Literal["month", "quarter", "year"]
Summary = Literal["worst", "min", "max", "mean", "last", "sum", "count", "trend"]
TestName = Literal["site_aware", "dg", "fisherz", "chisq", "gsq", "kci"]
SapsVariable = Literal[
    "heart_rate", "systolic_bp", "temperature", "gcs", "pao2_fio2", "urine_output",
    "bun", "wbc", "potassium", "sodium", "bicarbonate", "bilirubin",
]  # fmt: skip
SAVABLE = (
    "ispec", "recommended", "unstable", "drop_mutable", "stable_conditional", "paper", "conservative",
    "full_protection", "auto_protection",
)  # fmt: skip


_CARRIED_HOURS = 7 * 24.0  # an older reading belongs to another illness
# Stored studies and models may have null, which takes the default too.
MaxAge = Annotated[float, Field(ge=0), BeforeValidator(lambda hours: _CARRIED_HOURS if hours is None else hours)]


def _as_protection(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() in ("full", "auto"):
        return value.strip().lower()
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(value, bool) and 0 <= float(value) <= 1:
            return "full" if float(value) == 1 else float(value)
    raise ValueError(f"must be full, auto, or a number from 0 (the ordinary model) to 1 (full), and not {value!r}")


ProtectionSetting = Annotated[Literal["full", "auto"] | float, BeforeValidator(_as_protection)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_by_name=True, serialize_by_alias=True)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in type(self).model_fields:
            raise InputError("A study cannot be changed in place. Pass the new value, as in run(found, mutable=[...]).")
        super().__setattr__(name, value)


class FileForm(Settings):
    """How a file is written. Whatever is left out is detected."""

    encoding: Text | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["day_first", "month_first", "year_first"] | None = None
    sheet: Text | None = None
    header: Texts = ()


class Join(FileForm):
    file: Text = ""
    query: Query | None = None
    key: Text
    where: dict[Text, Text] = {}


class Events(FileForm):
    file: Texts = ()
    query: Query | None = None
    layout: Literal["long", "wide", "meds"] = "long"
    stay: Text | None = None
    patient: Text | None = None
    site: Text | None = None
    time: Text = "time"
    available: Text | None = None  # when a result became known, if that was later than its time
    time_unit: TimeUnit | None = None
    variable: Text = "variable"
    value: Text = "value"
    unit: Text | None = None


class Data(FileForm):
    reader: Literal["tables", "physionet2012", "physionet2019"] = "tables"
    folder: Text = "."
    table: Texts = ()
    site_tables: dict[Text, Text] = {}
    database: Text | None = None
    query: Query | None = None
    snapshots: Text | None = None
    join: Annotated[tuple[Join, ...], _OneOrMore] = ()
    events: Annotated[tuple[Events, ...], _OneOrMore] = ()
    missing: Texts = ()
    unreadable: Literal["refuse", "missing"] = "refuse"
    stay: Text | None = None
    patient: Text | None = None
    ids: Literal["shared", "per_site"] | None = None
    admitted: Text | None = None
    discharged: Text | None = None
    time_unit: TimeUnit | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.reader == "tables" and sum(map(bool, (self.table, self.site_tables, self.query))) != 1:
            raise ValueError("give either 'table' or 'site_tables', or a 'database' with a 'query'")
        further: list[Join | Events] = [*self.join, *self.events]
        if any(bool(entry.file) == bool(entry.query) for entry in further):
            raise ValueError("each entry under 'join' and 'events' needs either a 'file' or a 'query'")
        if bool(self.database) != self.has_queries:
            raise ValueError("a 'query' and a 'database' go together, so give both or neither")
        if self.database:
            require_no_password(self.database)
        return self

    @property
    def has_queries(self) -> bool:
        return bool(self.query) or any(join.query for join in self.join) or any(events.query for events in self.events)


class NamedColumn(Settings):
    """A column, written as a bare name or with more settings."""

    column: Text

    @model_validator(mode="before")
    @classmethod
    def _allow_bare_name(cls, value: Any) -> Any:
        return {"column": value} if isinstance(value, str | int) else value


class Target(NamedColumn):
    type: Literal["binary", "continuous"] | None = None
    event: Texts = ()
    competing: Texts = ()  # the labels that end follow-up with no chance of the event
    censored: Texts = ()  # those that only end it
    above: float | None = None
    missing: Texts = ()
    time: Text | None = None
    horizon: Positive | None = None
    time_unit: TimeUnit = "days"
    within_hours: Positive | None = None  # makes the column a time of onset

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.within_hours and (self.event or self.horizon or self.above is not None or self.type == "continuous"):
            raise ValueError("'within_hours' takes the column for a time of onset, so remove the target's other keys")
        if (self.time is None) != (self.horizon is None):
            raise ValueError("'time' and 'horizon' go together: the length of follow-up, and when the risk is for")
        if self.horizon and self.type == "continuous":
            raise ValueError("a 'horizon' needs an event, and not a continuous outcome")
        if not (self.competing or self.censored):
            return self
        if self.type == "continuous" or self.above is not None:
            raise ValueError("'competing' and 'censored' list labels, so they go with 'event' and not with numbers")
        meanings = (self.event, self.competing, self.censored, self.missing)
        labels = [label for listed in meanings for label in set(map(str.casefold, listed))]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(f"list '{twice[0]}' under only one of 'event', 'competing', 'censored' and 'missing'")
        return self


class Time(NamedColumn):
    period: PeriodLength | None = None
    environments: Literal["sites", "periods", "both"] | None = None
    months: Annotated[Texts, Field(min_length=12, max_length=12)] | None = None
    known_after_days: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None


class Site(NamedColumn):
    names: dict[Text, Text] = {}


class Feature(Settings):
    sources: Texts = Field(default=(), alias="from")
    type: Literal["number", "category"] | None = None
    range: tuple[float, float] | None = None
    missing: Texts = ()
    summary: Summary | None = None
    saps: SapsVariable | None = None
    fio2: Texts = ()
    fio2_max_age_hours: Positive = 4
    carry_forward: bool | None = None
    unit: Text | None = None
    recorded_in: Text | dict[Text, Text] | None = None
    analyte: Text | None = None
    times: Positive | dict[Text, Positive] | None = None
    part: Literal[1, 2] | None = None
    recode: dict[Text, Text | None] = {}
    recode_at: dict[Text, dict[Text, Text | None]] = {}
    ticked: Share | None = None  # makes it a checkbox, with this share of ticks where it is recorded
    use: bool = True
    known_in_time: bool = False
    unreadable: Literal["refuse", "missing"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _saps_means_worst(cls, value: Any) -> Any:
        if isinstance(value, dict) and value.get("saps") and not value.get("summary"):
            return {**value, "summary": "worst"}
        return {} if value is None else value

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.summary == "worst" and self.saps is None:
            raise ValueError("'summary: worst' needs 'saps', the SAPS II variable whose points say what is worst")
        if self.range is not None and not self.range[0] < self.range[1]:
            raise ValueError("'range' must be [lowest, highest]")
        if self.type == "category" and (self.summary not in (None, "last") or self.range):
            raise ValueError("a category takes no 'range', and no 'summary' but 'last'")
        if self.summary is None and len(self.sources) > 1:
            raise ValueError("only a feature with a 'summary' can come 'from' several variables")
        return self


class CohortRules(Settings):
    age: Text = "age"
    min_age: float | None = None
    min_stay_hours: Positive | None = None
    first_stay: bool = False
    window_hours: Positive = 24
    locf_max_age_hours: MaxAge = _CARRIED_HOURS
    outcome_hours: Text | None = None
    predict_every_hours: Positive | None = None


class DailyAlerts(Settings):
    """Staff can attend to so many alerts a day, on a ward that has so many patients at a time."""

    per_day: Positive
    patients: Positive

    @property
    def per_patient_day(self) -> float:
        return self.per_day / self.patients


def _as_workload(value: Any) -> Any:
    """Chosen here, so that a fault is told of the form that was written and not of both."""
    if isinstance(value, dict | DailyAlerts):
        return DailyAlerts.model_validate(value)
    return TypeAdapter(Share).validate_python(value)


Workload = Annotated[Share | DailyAlerts, BeforeValidator(_as_workload)]


class Chances(Settings):
    event: Share = 0.5
    no_event: Share = 0.5


class DiscoverySettings(Settings):
    method: Literal["auto", "fci", "score"] = "auto"
    test: TestName = "site_aware"
    engine: Literal["ispec", "causal-learn"] = "ispec"
    alpha: Share = 0.01
    depth: Annotated[int, Field(ge=0)] | None = None
    penalty: Positive = 2
    bootstrap: Annotated[int, Field(ge=0, le=10_000)] = 0
    graph: Text | None = None


class SearchSettings(Settings):
    procedure: Literal["tested", "paper"] = "tested"
    strategy: Literal["graph", "exhaustive"] = "graph"
    loss: Literal["pooled", "worst_site"] = "pooled"
    validation_share: Annotated[float, Field(gt=0, le=0.5)] = 0.2
    budget: Annotated[int, Field(ge=1)] = 1_024


class LearnerSettings(Settings):
    name: Text | None = None
    params: dict[str, Any] = {}
    children: Literal["auto", "direct", "ratio"] = "auto"
    allow_memorising: bool = False

    @model_validator(mode="before")
    @classmethod
    def _allow_bare_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


class EvaluationSettings(Settings):
    repeats: Annotated[int, Field(ge=1, le=10_000)] | None = None  # by default up to 100, as the work allows
    test_share: Annotated[float, Field(gt=0, le=0.5)] = 0.2
    max_training_sites: Annotated[int, Field(ge=1)] = 8
    max_folds: Annotated[int, Field(ge=0)] = 8
    threshold: Share | None = None
    also: Annotated[tuple[Literal["conservative", "stable_conditional"], ...], BeforeValidator(as_list)] = ()


class CardSettings(Settings):
    """What only a model's authors can say about it."""

    intended_use: Text = ""
    outcome: Text = ""
    population: Text = ""
    authors: Text = ""


class GateSettings(Settings):
    holdout_share: Annotated[float, Field(gt=0, le=0.5)] = 0.2
    holdout_key: Text | None = None
    min_auroc: Annotated[float, Field(ge=0, le=1)] = 0.6
    min_r_squared: float = 0.0
    max_loss_of_performance: float = 0.01
    max_loss_at_a_site: float = 0.05
    subgroups: bool = True
    max_loss_of_calibration: float = 0.1
    max_champion_decline: float = 0.1

    def floor_for(self, skill: str) -> float:
        return {"auroc": self.min_auroc, "r_squared": self.min_r_squared}[skill]


class NotifySettings(Settings):
    webhook: Annotated[str, Field(pattern=r"^https?://\S+$")] | None = None
    block: Annotated[str, Field(pattern=r"^[\w-]+/[\w-]+$")] | None = None


class RetrainingSettings(Settings):
    model: Annotated[str, Field(pattern=r"^[\w-]+$")] | None = None
    dvc_pull: bool = False
    dvc_pull_minutes: Annotated[float, Field(gt=0)] = 60
    max_hours: Annotated[float, Field(gt=0)] = 12
    notify: NotifySettings = NotifySettings()
    gate: GateSettings = GateSettings()


class ComputeSettings(Settings):
    dask: Text | None = None
    workers: Annotated[int, Field(ge=1)] | None = None
    wait_seconds: Annotated[float, Field(gt=0)] = 45


@dataclass(frozen=True, repr=False)
class Attached:
    """What travels with a study, although no study file can hold it. It is in no dump, and in no comparison."""

    file: str | None = field(default=None, compare=False)  # that it was read from
    frame: Any = field(default=None, compare=False)  # a DataFrame, in place of its table
    estimator: Any = field(default=None, compare=False)  # of scikit-learn, in place of its learner's name
    graph: Any = field(default=None, compare=False)  # a PAG, in place of the one that would be learned
    # For sharing: the table is one hospital's, and need not have all that the study names. With a name, it is one site.
    hospital: str | None = field(default=None, compare=False)
    # For scoring.
    at: Any = field(default=None, compare=False)  # the one time at which to predict
    events: tuple[Any, ...] = field(default=(), compare=False)  # opened tables, in place of the files of its events
    undated: tuple[str, ...] | None = field(default=None, compare=False)  # the variables with no clock in training


class Study(Settings):
    """Everything that is decided before the data are seen. `load_study` makes one."""

    format: Literal[1] = 1
    name: Text = "study"
    simulated: bool = False
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    data: Data
    target: Target
    site: Site | None = None
    time: Time | None = None
    baseline: Text | None = None
    alerts: Workload | None = None
    snooze_hours: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0
    features: Annotated[dict[Text, Feature], Field(max_length=MAX_VARIABLES), BeforeValidator(by_name)] = {}
    columns: dict[Text, Feature] = {}
    features_from_events: bool = False
    cohort: CohortRules = CohortRules()
    planted: dict[Text, dict[Text, Chances]] = {}
    planted_effects: dict[Text, dict[Text, Annotated[float, Field(allow_inf_nan=False)]]] = {}
    mutable: Literal["shifted"] | Texts | None = None  # None asks for the likely habits
    protection: ProtectionSetting = "full"
    specs: dict[Text, Texts] = {}
    knowledge: Knowledge = Knowledge()
    discovery: DiscoverySettings = DiscoverySettings()
    search: SearchSettings = SearchSettings()
    learner: LearnerSettings = LearnerSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    subgroups: Annotated[dict[Text, Cuts], BeforeValidator(by_name)] = {}
    min_patients: Annotated[int, Field(ge=SMALLEST_GROUP, le=1_000)] | None = None  # the default depends on the command
    save: Text = "recommended"
    card: CardSettings = CardSettings()
    retraining: RetrainingSettings = RetrainingSettings()
    compute: ComputeSettings = ComputeSettings()
    _attached: Attached = PrivateAttr(default=Attached())

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        # A section whose lines are all commented out is an empty key.
        filled = {key: setting for key, setting in value.items() if setting is not None}
        if isinstance(filled.get("data"), dict) and filled["data"].get("site_tables"):
            filled.setdefault("site", "site")
        return filled

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if faults := list(self._disagreements()):
            raise ValueError("; ".join(faults))
        return self

    def _disagreements(self) -> Iterator[str]:
        data, rules = self.data, self.cohort
        if self.site_column is not None and self.site_column.casefold() == self.target.column.casefold():
            yield "the target cannot also be the site"
        roles = {
            self.target.column: "target",
            self.site_column: "site",
            data.stay: "stay's id",
            data.patient: "patient's id",
            self.target.time: "length of follow-up",
        }
        for column, role in roles.items():
            for name, feature in self.features.items():
                sources = [name] if feature.summary else [name, *feature.sources]
                if column is not None and column.casefold() in map(str.casefold, sources):
                    yield f"'{name}' is the {role}, so remove it from 'features'"
        if self.save not in (savable := [*SAVABLE, *(f"ispec:{name}" for name in self.specs)]):
            yield f"'save' names '{self.save}', which is not a model of the comparison ({', '.join(savable)})"
        if self.target.column.casefold() in map(str.casefold, self.subgroups):
            yield "the target cannot define 'subgroups'"
        if self.baseline and self.baseline.casefold() in (column.casefold() for column in roles if column):
            yield f"'baseline' names '{self.baseline}', which has another role. Name the score that is in use today"
        if self.time and self.time.environments == "both" and self.site is None:
            yield "'time.environments: both' needs a 'site'"
        if self.planted and self.site is None:
            yield "'planted' needs a 'site'"
        if unplanted := [name for name in self.planted_effects if name not in self.planted]:
            yield f"'planted_effects' names '{unplanted[0]}', so add it under 'planted'"
        yield from self._disagreements_about_predictions()
        if data.reader != "tables":
            return
        yield from self._disagreements_about_ids()
        if not data.events and (summarised := [name for name, feature in self.features.items() if feature.summary]):
            yield f"the feature '{summarised[0]}' has a 'summary', which needs 'data.events'"
        for events in data.events:
            by_patient = events.patient is not None or events.layout == "meds"
            if data.stay is None and not (by_patient and data.patient):
                yield "'data.events' needs 'data.stay', the column that identifies a stay"
            if events.patient is not None and data.patient is None:
                yield "events that name a 'patient' need 'data.patient'"
            if events.time_unit and by_patient:
                yield "events that name a patient need dates and times, so remove their 'time_unit'"
            is_dated = data.admitted is not None and data.time_unit in (None, "seconds")  # since 1970
            if not events.time_unit and not is_dated and not self.looks_back:
                yield "events need 'data.admitted' as a date and time, or a 'time_unit' if they count from admission"
        if rules.first_stay and not (data.patient and data.admitted):
            yield "'cohort.first_stay' needs 'data.patient' and 'data.admitted'"
        if rules.min_stay_hours and not (data.discharged and (data.admitted or data.time_unit)):
            yield "'cohort.min_stay_hours' needs 'data.discharged', with 'data.admitted' or 'data.time_unit'"

    def _disagreements_about_predictions(self) -> Iterator[str]:
        data, is_repeated = self.data, bool(self.cohort.predict_every_hours or self.time or self.has_events)
        if not is_repeated and (self.snooze_hours or isinstance(self.alerts, DailyAlerts)):
            yield "'snooze_hours' and 'alerts.per_day' are for repeated predictions. Set 'cohort.predict_every_hours'"
        if not self.cohort.predict_every_hours:
            return
        if not self.target.within_hours:
            yield "'cohort.predict_every_hours' needs 'target.within_hours', with the time of onset as the target"
        if not self.has_events:
            yield "'cohort.predict_every_hours' needs 'data.events', or every prediction of a stay would be the same"
        if data.reader == "tables" and not (data.stay and data.discharged and (data.admitted or data.time_unit)):
            yield "'cohort.predict_every_hours' needs 'data.stay', 'data.admitted' and 'data.discharged'"
        if self.time and (data.time_unit or data.reader != "tables"):
            yield "with 'cohort.predict_every_hours', 'time' needs dates in 'data.admitted'"

    def _disagreements_about_ids(self) -> Iterator[str]:
        data = self.data
        if data.ids != "per_site":
            if any(events.site for events in data.events):
                yield "events name their 'site' only with 'data.ids: per_site'"
            return
        if self.site is None:
            yield "'data.ids: per_site' needs a 'site'"
        ids = {name.casefold() for name in (data.stay, data.patient) if name}
        if any(join.key.casefold() in ids for join in data.join):
            yield "with 'data.ids: per_site' an id is no key for 'data.join', so merge that table beforehand"

    @property
    def attached(self) -> Attached:
        return self._attached

    @property
    def has_all_sites(self) -> bool:
        """If so, whatever the study names must be in its table."""
        return self._attached.hospital is None

    @property
    def file(self) -> str | None:
        return self._attached.file

    def changed(self, **changes: Any) -> Study:
        """A copy with other top-level settings, or other `Attached` objects. Unlike `load_study`, it checks nothing."""
        objects = {name: changes.pop(name) for name in list(changes) if name not in Study.model_fields}
        study = self.model_copy(update=changes)
        study._attached = replace(self._attached, **objects)
        return study

    def define(self, name: str, feature: Feature | None = None) -> Feature:
        """A feature, with what `columns` says of it or of the variable that it comes from."""
        feature = feature or self.features.get(name) or Feature()
        for spelling in (*feature.sources, name) if len(feature.sources) == 1 else (name,):
            for column, stated in self.columns.items():
                if column.casefold() == spelling.casefold():
                    feature = feature.model_copy(update={key: getattr(stated, key) for key in stated.model_fields_set})
        return feature

    @property
    def renamed(self) -> dict[str, str]:
        """The name that `columns` gives to a table's column, with `from`."""
        return {stated.sources[0]: name for name, stated in self.columns.items() if len(stated.sources) == 1}

    def with_columns_applied(self) -> Study:
        defined = {name: self.define(name) for name in self.features}
        used = {name: feature for name, feature in defined.items() if feature.use}
        # No features at all would mean every column, so one stays, to be passed over when it is read.
        return self.changed(features=used or defined)

    @property
    def named_habits(self) -> tuple[str, ...]:
        return self.mutable if isinstance(self.mutable, tuple) else ()

    @property
    def named_variables(self) -> list[str]:
        """The variables that a spec or the knowledge names."""
        return list(chain(self.named_habits, *self.specs.values(), *names_in(self.knowledge).values()))

    @property
    def has_events(self) -> bool:
        return bool(self.data.events) or self.data.reader != "tables"

    @property
    def looks_back(self) -> bool:
        """Whether each row is a prediction at a time of its own, at which the window of its events ends."""
        data = self.data
        if self.cohort.predict_every_hours:
            return True
        if self.time is None or not data.events or self.time.column.casefold() == (data.admitted or "").casefold():
            return False
        has_dated_admissions = data.admitted is not None and not data.time_unit
        return has_dated_admissions or not any(events.time_unit for events in data.events)

    @property
    def makes_times(self) -> bool:
        """Whether ispec sets the times of the predictions, so that no column holds them."""
        return bool(self.cohort.predict_every_hours) or self.attached.at is not None

    @property
    def environments(self) -> str:
        """What the graph and the stability stage compare: `sites`, `periods` or `both`."""
        return "sites" if self.time is None else self.time.environments or ("sites" if self.site else "periods")

    @property
    def roles(self) -> dict[str, str]:
        """The columns that have a role other than a feature's, each by the setting that names it."""
        named = {
            "the target": self.target.column,
            "the site": self.site_column,
            "data.stay": self.data.stay,
            "data.patient": self.data.patient,
            "data.admitted": self.data.admitted,
            "data.discharged": self.data.discharged,
            "baseline": self.baseline,
            "target.time": self.target.time,
            "time": self.time.column if self.time else None,
            "cohort.outcome_hours": self.cohort.outcome_hours,
        }
        return {setting: column for setting, column in named.items() if column}

    @property
    def role_columns(self) -> list[str]:
        return list(self.roles.values())

    @property
    def site_column(self) -> str | None:
        return self.site.column if self.site else None
