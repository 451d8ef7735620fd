"""The two kinds of file that travel: a site's answer, and the centre's request. Both are JSON with a checksum."""

import hashlib
import json
import re
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationError, model_validator

from ispec_tasks.common import InputError, Kind, listed, require_exists
from ispec_tasks.data.frames import fold
from ispec_tasks.data.loading import Inputs
from ispec_tasks.data.reading import SECONDS
from ispec_tasks.evaluation import GroupSummary
from ispec_tasks.sharing.histograms import MISSING, Figures, Histogram
from ispec_tasks.sharing.moments import Moments
from ispec_tasks.stats import Protocol
from ispec_tasks.study import Study, is_study_file, parse_study, read_text

HISTOGRAMS, MOMENTS, VALIDATION = 1, 2, 3  # the exchanges
_FORMAT = 1
_MOST_MODELS = 16  # for a site to score under each protocol. Each tells a little more of its patients

Count = Annotated[int, Field(ge=0, le=10**9)]
Lineup = Annotated[dict[str, str], Field(max_length=_MOST_MODELS)]  # each model's key in `Request.models`, by its name


class Definition(Figures):
    """What all sites must agree on. How a site reads its own files is its own affair."""

    name: str  # empty unless the study states one
    outcome: dict[str, Any]
    cohort: dict[str, Any]
    features: dict[str, str | None]  # those that the study lists, each with its summary

    @classmethod
    def of(cls, study: Study) -> Self:
        target = study.target
        outcome = {
            "column": fold(target.column),
            "event": sorted(map(fold, target.event)),
            "above": target.above,
            "horizon in days": target.horizon and target.horizon * SECONDS[target.time_unit] / SECONDS["days"],
            "within_hours": target.within_hours,
        }
        cohort = study.cohort.model_dump(exclude={"age", "outcome_hours"})
        features: dict[str, str | None] = {fold(name): feature.summary for name, feature in study.features.items()}
        return cls(name=_stated_name(study), outcome=outcome, cohort=cohort, features=features)

    def difference_from(self, centre: Self) -> str:
        """Empty if there is none. A site may leave out the features that it lacks."""
        if self.name and centre.name and self.name != centre.name:
            return f"the name is '{self.name}' at the site and '{centre.name}' at the centre"
        for part, here, there in (("target", self.outcome, centre.outcome), ("cohort", self.cohort, centre.cohort)):
            if key := next((key for key in there if here.get(key) != there[key]), None):
                hint = " (a site's own words for it go under the target's 'recode', in 'columns')" * (key == "event")
                return f"the {part}'s {key} is {here.get(key)!r} at the site and {there[key]!r} at the centre{hint}"
        others = [name for name in self.features if (name, self.features[name]) not in centre.features.items()]
        return (
            f"the centre's features lack {listed(others)}, or define them otherwise"
            if others and centre.features
            else ""
        )


def _stated_name(study: Study) -> str:
    """By default a study goes by its file's name, which a site may well change."""
    if study.file is None or study.name != Path(study.file).name.split(".")[0]:
        return study.name if "name" in study.model_fields_set else ""
    has_one = is_study_file(Path(study.file)) and "name" in parse_study(read_text(study.file, setting="STUDY"), "")
    return study.name if has_one else ""


class Message(Figures):
    kind: str
    format: int = _FORMAT
    ispec: str = Field(default_factory=lambda: version("ispec"))
    study: Definition
    exchange: Literal[1, 2, 3]

    source: ClassVar[str]

    def content(self) -> dict[str, Any]:
        content: dict[str, Any] = json.loads(self.model_dump_json())
        return content

    def to_text(self) -> str:
        content = self.content()
        text = json.dumps(content | {"checksum": checksum_of(content)}, indent=1, ensure_ascii=False)
        return re.sub(r"\n +(?=-?\d)", " ", text) + "\n"  # a row of numbers on one line

    @classmethod
    def read(cls, path: Path) -> Self:
        require_exists(path)
        kind, again = cls.model_fields["kind"].default, f"Copy it again from {cls.source}."
        try:
            content = json.loads(path.read_bytes())
            found = content.get("kind"), content.get("format"), content.get("ispec")
        except (ValueError, AttributeError, IsADirectoryError, RecursionError):
            raise InputError(f"'{path}' is damaged, or is not a JSON file that ispec wrote. {again}") from None
        if found[0] != kind:
            raise InputError(f"'{path}' is not {kind}. That is written by {cls.source}.")
        if found[1:] != (_FORMAT, version("ispec")):
            raise InputError(
                f"'{path}' is from another version of ispec ({found[2]}, format {found[1]}), and this is "
                f"{version('ispec')}. Install one version at every site and at the centre, and make the file again."
            )
        if content.pop("checksum", None) != checksum_of(content):
            raise InputError(f"'{path}' is damaged, or was edited: it does not match its checksum. {again}")
        try:
            return cls.model_validate_json(json.dumps(content))
        except ValidationError as error:
            where = ".".join(map(str, error.errors()[0]["loc"]))
            raise InputError(f"'{path}' is damaged, or holds what ispec does not exchange ({where}). {again}") from None


def checksum_of(content: object) -> str:
    """It outlasts other line ends, other indentation, and 1.0 saved as 1."""
    with_floats = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(with_floats, sort_keys=True).encode()).hexdigest()


class Validation(Figures):
    """Of one model at one site."""

    site: GroupSummary
    subgroups: list[GroupSummary]


class SiteFigures(Figures):
    """A site that declines has nothing but its reason."""

    declines: str = ""
    data: str = ""  # a digest of all its rows, by which a change shows
    was_mended: bool = False  # its data are not those of the first exchange, for a good reason
    n_rows: Count = 0
    n_patients: Count = 0
    n_events: Count = 0
    is_censored: bool = False  # its shares are then weighted, to stand in for those lost to follow-up
    n_effective: Count = 0  # the independent patients who would tell as much as these, with their weights and stays
    histograms: dict[str, Histogram] = Field(default={})
    moments: Moments = Moments()
    faults: dict[str, Kind] = Field(default={})  # the harmful ones that it found by itself, by column
    validations: dict[Protocol, dict[str, Validation]] = Field(default={})  # by model

    @model_validator(mode="after")
    def _has_its_terms(self) -> Self:
        if not {name for name, _ in self.moments.terms} <= self.histograms.keys():
            raise ValueError("a term has no histogram")
        return self

    @property
    def unrelated(self) -> set[str]:
        """The columns that vary, and that its patients were too few to relate to the others."""
        if not self.moments.terms:
            return set()
        related = {name for name, form in self.moments.terms if form != MISSING}
        return {name for name, histogram in self.histograms.items() if len(histogram.shares) > 1} - related


class Answer(Message):
    kind: str = "a site's file for 'ispec combine'"
    min_patients: int
    is_binary: bool
    models: str = ""  # the `Request.basis` of those that it validates
    sites: dict[str, SiteFigures]
    inputs: Inputs  # how its tables were read

    source: ClassVar[str] = "'ispec share' at the site"


class Request(Message):
    """It can choose among the fixed exchanges, and supply models. It cannot say what is counted, nor for how few."""

    kind: str = "a request for 'ispec share'"
    exchange: Literal[2, 3]
    data: dict[str, str]  # each site's digest, as it last sent it
    faults: dict[str, list[str]] = Field(default={})  # by site, each with the line that mends it
    basis: str = ""  # a digest of the files and the settings behind the models
    threshold: Annotated[float, Field(gt=0, lt=1)] = 0.5  # of net benefit
    final: Lineup = Field(default={})  # trained on all sites
    left_out: dict[str, Lineup] = Field(default={})  # for each site, those that were trained without it
    models: dict[str, dict[str, str]] = Field(default={})  # the files of each one's folder

    source: ClassVar[str] = "'ispec combine' at the centre"

    @model_validator(mode="after")
    def _has_its_models(self) -> Self:
        if (
            not {key for lineup in (self.final, *self.left_out.values()) for key in lineup.values()}
            <= self.models.keys()
        ):
            raise ValueError("a model is missing")
        return self
