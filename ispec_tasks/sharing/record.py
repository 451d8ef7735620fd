"""A site's record of what it made to be sent: a copy of each file, and of each request that it answered.

Two files can give away what neither does alone. So the record also knows which patients were behind each.
"""

import json
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError, amount, min_patients, private_folder, private_home, replacing_file
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.sharing.messages import VALIDATION, Answer, Request, checksum_of
from ispec_tasks.study import slug, with_digest

_LOG = "log.jsonl"


class Record:
    """Of one site."""

    def __init__(self, site: str, cohort: Cohort) -> None:
        self._site = site
        self.folder = private_home() / "sent" / with_digest(slug(site), site)
        # A hash for each patient, which owes nothing to the order of the rows or of the columns.
        frame = cohort.frame[sorted(cohort.frame)]
        frame = frame.astype(dict.fromkeys(frame.select_dtypes("number"), np.float32)).fillna(np.nan)
        self._patients = np.zeros(cohort.people.n_patients, dtype=np.uint64)
        np.add.at(self._patients, cohort.people.codes, pd.util.hash_pandas_object(frame, index=False).to_numpy())
        self._patients.sort()
        self.data = checksum_of(self._patients.tolist())[:12]

    def require_no_near_copy(self, *, never_sent: bool) -> None:
        """With `never_sent`, such earlier data are forgotten."""
        now = Counter(self._patients.tolist())
        for path in self.folder.glob("patients-*.npy"):
            before = Counter(np.load(path).tolist())
            n_changed = max((now - before).total(), (before - now).total())
            if 0 < n_changed < min_patients() and never_sent:
                path.unlink()
            elif 0 < n_changed < min_patients():
                raise InputError(
                    f"The data of '{self._site}' have changed in only {amount(n_changed, 'patient')} since an earlier "
                    "file was made. Side by side, the two files would give those patients away. Use the same extract "
                    f"and settings as then. If no earlier file has left the hospital, add --never-sent. "
                    f"The record is in {self.folder}"
                )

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
        with replacing_file(self.folder / f"patients-{self.data}.npy", private=True) as fresh:
            np.save(fresh, self._patients)
        with replacing_file(self.folder / _LOG) as fresh:
            lines = (json.dumps(line, ensure_ascii=False) + "\n" for line in (*self._entries(), entry))
            fresh.write_text("".join(lines), encoding="utf-8")

    def _entries(self) -> list[dict[str, Any]]:
        path = self.folder / _LOG
        try:
            return list(map(json.loads, path.read_bytes().splitlines())) if path.exists() else []
        except ValueError:
            raise InputError(f"The record '{path}' is damaged. Restore it from a backup, or move it away.") from None
