"""What a run depends on: its data, study and code. Equal fingerprints mean equal results."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

import ispec_tasks
from ispec_flows.dvc_data import pinned_hash
from ispec_tasks.cohort.extract import data_files
from ispec_tasks.cohort.reading.archives import refusing_damage
from ispec_tasks.common.errors import InputError
from ispec_tasks.common.files import hash_files
from ispec_tasks.study.loading import require_exists
from ispec_tasks.study.schema import Study

__all__ = ["Provenance", "digest", "take_provenance"]

_LIBRARIES = ("numpy", "pandas", "pyarrow", "scikit-learn", "scipy", "causal-learn", "lightgbm")
_READING_SECTIONS = {
    "data",
    "target",
    "site",
    "features",
    "features_from_events",
    "cohort",
    "planted",
    "planted_effects",
    "seed",
    "subgroups",
    "columns",
}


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

    @property
    def cohort_key(self) -> str:
        return digest(self.data, self.reading, self.code)

    @property
    def fingerprint(self) -> str:
        return digest(self.data, self.study, self.code)

    def tags(self) -> dict[str, str]:
        tags = {"data_hash": self.data, "study_hash": self.study, "code_version": self.code, "seed": str(self.seed)}
        return tags if self.dvc is None else {**tags, "dvc_md5": self.dvc}

    def require_unchanged_files(self) -> None:
        """An export that is still being written must not be trained on, nor cached under the wrong hash."""
        if self.stamps != _stamps([path for path, _, _ in self.stamps]):
            raise InputError(
                "The data files changed while they were being read. Run again once the export is complete."
            )


def take_provenance(study: Study) -> Provenance:
    files = data_files(study.data)
    graph = [Path(study.discovery.graph)] if study.discovery.graph else []
    for path in graph:
        require_exists(path, remedy="Check discovery.graph.")
    # Where the data lie, who computes and who is told change no result.
    running = {"notify", "max_hours", "dvc_pull_minutes"}
    settings = study.model_dump(
        mode="json", exclude={"compute": True, "data": {"folder"}, "discovery": {"graph"}, "retraining": running}
    )
    with refusing_damage(Path(study.data.folder)):
        stamps = _stamps(files)
        return Provenance(
            data=hash_files(files)[:32],
            reading=digest({key: settings[key] for key in sorted(_READING_SECTIONS)}, study.named_variables),
            study=digest(settings, hash_files(graph)),
            code=_code_version(),
            seed=study.seed,
            dvc=pinned_hash(files),
            stamps=stamps,
        )


def _stamps(files: list[Path]) -> tuple[tuple[Path, int, int], ...]:
    return tuple((path, path.stat().st_size, path.stat().st_mtime_ns) for path in files)


@cache
def _code_version() -> str:
    """The release, then a digest of our source and of the numerical libraries' versions."""
    roots = Path(ispec_tasks.__file__).parent, Path(__file__).parent
    sources = [path for root in roots for path in sorted(root.rglob("*")) if path.suffix in (".py", ".html")]
    return f"{version('ispec')}+{digest(hash_files(sources), [version(name) for name in _LIBRARIES])[:12]}"
