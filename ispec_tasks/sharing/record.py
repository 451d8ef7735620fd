"""A site's record of what it made to be sent: a copy of each file, and of each request that it answered.

Two files can give away what neither does alone. So the record also knows which patients were behind each.
"""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ispec_tasks.common import InputError, amount, min_patients, private_folder, private_home, replacing_file
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import fold, hash_rows, in_single_precision
from ispec_tasks.sharing.messages import VALIDATION, Answer, Request, checksum_of
from ispec_tasks.stats import Integers, Patients
from ispec_tasks.study import slug, with_digest

_LOG = "log.jsonl"
_BUCKETS = 1024  # of a column's hashes, which are only counted
_VARIED = 0.2  # the most that its commonest value holds, for a column to tell one table from another

Hashes = NDArray[np.uint64]


def row_keys(frame: pd.DataFrame) -> Hashes:
    """They owe nothing to the order of the columns."""
    return hash_rows(in_single_precision(frame[sorted(frame)]))


def _by_patient(frame: pd.DataFrame, patients: Patients) -> Hashes:
    hashes = np.zeros(patients.n_patients, dtype=np.uint64)
    np.add.at(hashes, patients.codes, row_keys(frame))
    return hashes


class Record:
    """Of one site."""

    def __init__(self, site: str, cohort: Cohort) -> None:
        self._site = site
        self.folder = private_home() / "sent" / with_digest(slug(site), site)
        self._patients = np.sort(_by_patient(cohort.frame, cohort.people))
        self.data = checksum_of(self._patients.tolist())[:12]
        # Mending one column changes every patient's hash. The other columns then show that it is the same table.
        buckets = {name: _by_patient(cohort.frame[[name]], cohort.people) % _BUCKETS for name in cohort.frame}
        self._columns = {fold(name): np.bincount(buckets[name].astype(np.intp), minlength=_BUCKETS) for name in buckets}

    def require_no_near_copy(self, *, never_sent: bool, is_a_sequel: bool) -> None:
        """With `never_sent`, such earlier data are forgotten. A sequel is meant to be of the same patients."""
        for path in self.folder.glob("patients-*.npz"):
            with np.load(path) as before:
                columns = dict(zip(before["names"].tolist(), before["columns"], strict=True))
                n_changed = self._n_changed(before["patients"], columns, is_a_sequel=is_a_sequel)
            if 0 < n_changed < min_patients() and never_sent:
                path.unlink()
            elif 0 < n_changed < min_patients():
                raise InputError(
                    f"The data of '{self._site}' have changed in only {amount(n_changed, 'patient')} since an earlier "
                    "file was made, besides any column that was mended. Side by side, the two files would give those "
                    "patients away. Use the same extract as then. If no earlier file has left the hospital, add "
                    f"--never-sent. The record is in {self.folder}"
                )

    def _n_changed(self, patients: Hashes, columns: Mapping[str, Integers], *, is_a_sequel: bool) -> int:
        """The patients who differ from the earlier ones, in their whole rows or in the columns that were not mended."""
        now, before = Counter(self._patients.tolist()), Counter(patients.tolist())
        in_rows = max((now - before).total(), (before - now).total())
        changes = {name: self._columns[name] - columns[name] for name in self._columns.keys() & columns.keys()}
        counts = {name: int(max(change.clip(0).sum(), (-change).clip(0).sum())) for name, change in changes.items()}
        kept = {name: count for name, count in counts.items() if count < min_patients()}
        # Other patients may well have nearly the same number of each sex, but not of each age.
        is_same_table = any(columns[name].max() < _VARIED * len(patients) for name in kept)
        is_same_table |= is_a_sequel and len(kept) > len(counts) / 2
        return max(kept.values()) if is_same_table and in_rows >= min_patients() else in_rows

    def earlier_validations(self) -> Iterator[Request]:
        """The requests that these very data have answered, the oldest first."""
        names = (
            entry["request"]
            for entry in self._entries()
            if entry["data"] == self.data and entry["exchange"] == VALIDATION
        )
        return (Request.read(self.folder / name) for name in dict.fromkeys(names))

    def reading_of(self, data: str) -> str | None:
        """A digest of the settings by which those data were read."""
        return next((entry["reading"] for entry in self._entries() if entry["data"] == data), None)

    def add(self, answer: Answer, request: Request | None, reading: str, out: Path) -> None:
        private_folder(self.folder)
        entry = {"time": datetime.now(UTC).isoformat(timespec="seconds"), "exchange": answer.exchange}
        entry |= {"study": answer.study.name, "written_to": str(out.resolve()), "data": self.data, "reading": reading}
        for part, message in {"answer": answer, "request": request}.items():
            if message is not None:
                entry[part] = name = f"{part}-{message.exchange}-{checksum_of(text := message.to_text())[:12]}.json"
                with replacing_file(self.folder / name) as fresh:
                    fresh.write_text(text, encoding="utf-8")
        with replacing_file(self.folder / f"patients-{self.data}.npz", private=True) as fresh:
            np.savez(fresh, patients=self._patients, names=list(self._columns), columns=list(self._columns.values()))
        with replacing_file(self.folder / _LOG) as fresh:
            lines = (json.dumps(line, ensure_ascii=False) + "\n" for line in (*self._entries(), entry))
            fresh.write_text("".join(lines), encoding="utf-8")

    def _entries(self) -> list[dict[str, Any]]:
        path = self.folder / _LOG
        try:
            return list(map(json.loads, path.read_bytes().splitlines())) if path.exists() else []
        except ValueError:
            raise InputError(f"The record '{path}' is damaged. Restore it from a backup, or move it away.") from None
