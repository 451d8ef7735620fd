"""What a run depends on: its data, study and code. Equal fingerprints mean equal results."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

import cloudpickle
import pyarrow as pa

from ispec_tasks.common import InputError, hash_files, min_patients, require_exists
from ispec_tasks.data.loading import data_files
from ispec_tasks.data.reading import kept_copy, partition_of, refusing_damage, take_snapshots
from ispec_tasks.execution.cache import drop_unused
from ispec_tasks.execution.dvc_pins import pinned_hash
from ispec_tasks.study import Data, Study

_LIBRARIES = ("numpy", "pandas", "pyarrow", "scikit-learn", "scipy", "causal-learn", "lightgbm")
_OF_THE_TABLE = ("data", "target", "site", "time", "baseline", "features", "features_from_events", "columns")
_OF_THE_COHORT = (*_OF_THE_TABLE, "cohort", "snooze_hours", "subgroups", "planted", "planted_effects", "seed")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Provenance:
    data: str
    reading: str  # the part of the study that decides the cohort
    study: str
    code: str
    seed: int
    dvc: str | None
    stamps: tuple[tuple[Path, int, int], ...]
    sections: Mapping[str, str]  # a digest of each of the study's
    snapshot: Data | None  # the files that stand for the study's queries

    @property
    def cohort_key(self) -> str:
        return digest(self.data, self.reading, self.code, min_patients())

    @property
    def fingerprint(self) -> str:
        return digest(self.data, self.study, self.code)

    def key_of(self, sections: Iterable[str]) -> str:
        """For a step that depends on the cohort, and on these sections of the study."""
        return digest(self.cohort_key, [self.sections.get(name, self.study) for name in sections])

    def tags(self) -> dict[str, str]:
        tags = {"data_hash": self.data, "study_hash": self.study, "code_version": self.code, "seed": str(self.seed)}
        return tags if self.dvc is None else {**tags, "dvc_md5": self.dvc}

    def require_unchanged_files(self) -> None:
        """An export that is still being written must not be trained on, nor cached under the wrong hash."""
        if self.stamps != _stamps([path for path, _, _ in self.stamps]):
            raise InputError(
                "The data files changed while they were being read. Run again once the export is complete."
            )


def take_provenance(study: Study, table: pa.Table | None = None) -> Provenance:
    """`table` is given in Python, in place of the one that the study names."""
    drop_unused(study.data.snapshots)
    snapshot = take_snapshots(study.data) if study.data.has_queries else None
    files = data_files(snapshot or study.data, with_stays=table is None)
    graph = [Path(study.discovery.graph)] if study.discovery.graph else []
    for path in graph:
        require_exists(path, remedy="Check discovery.graph.")
    # Where the data lie, who computes and who is told change no result.
    running = {"notify", "max_hours", "dvc_pull_minutes"}
    settings = study.model_dump(
        mode="json",
        exclude={"compute": True, "data": {"folder", "snapshots"}, "discovery": {"graph"}, "retraining": running},
    )
    of_evaluation = {f"evaluation.{key}": value for key, value in settings["evaluation"].items()}
    settings["discovery"]["graph"] = hash_files(graph)
    if study.attached.graph is not None:
        settings["discovery"]["graph"] = study.attached.graph.to_text()
    if study.attached.estimator is not None:
        settings["learner"]["name"] = hashlib.sha256(cloudpickle.dumps(study.attached.estimator)).hexdigest()
    with refusing_damage(Path(study.data.folder)):
        stamps = _stamps(files)
        contents = _hash_data(files, Path(study.data.folder))
        return Provenance(
            data=contents[:32] if table is None else digest(contents, _hash_table(table)),
            reading=digest([settings[name] for name in _OF_THE_COHORT], study.named_variables),
            study=digest(settings),
            code=_code_version(),
            seed=study.seed,
            dvc=pinned_hash([kept_copy(file, study.data) for file in files]) if table is None else None,
            stamps=stamps,
            sections={name: digest(section) for name, section in (settings | of_evaluation).items()},
            snapshot=snapshot,
        )


def _hash_data(files: list[Path], folder: Path) -> str:
    """A partitioned data set holds some of its values in the names of its folders."""
    partitions = [partition_of(file, folder) for file in files]
    return digest(hash_files(files), partitions) if any(partitions) else hash_files(files)


def _hash_table(table: pa.Table) -> str:
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return hashlib.sha256(sink.getvalue()).hexdigest()


def _stamps(files: list[Path]) -> tuple[tuple[Path, int, int], ...]:
    return tuple((path, path.stat().st_size, path.stat().st_mtime_ns) for path in files)


@cache
def _code_version() -> str:
    """The release, then a digest of our source and of the numerical libraries' versions."""
    sources = [path for path in sorted(Path(__file__).parents[1].rglob("*")) if path.suffix in (".py", ".html")]
    return f"{version('ispec')}+{digest(hash_files(sources), [version(name) for name in _LIBRARIES])[:12]}"
