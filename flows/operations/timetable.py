"""A cron line and its time zone: whether it is a schedule at all, and when it falls due."""

import asyncio
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from ispec_tasks.common import InputError

TIME_FORMAT = "%Y-%m-%d %H:%M %Z"
_EXAMPLE = "Give five fields (minute, hour, day, month, weekday), such as '0 2 * * *' for 02:00 every night"
_LAST_WEEKDAY = 7  # Sunday, in cron


def now() -> datetime:
    return datetime.now(UTC)


@dataclass(frozen=True)
class Timetable:
    cron: str
    timezone: str | None = None

    def __str__(self) -> str:
        return f"'{self.cron}' ({self.timezone or 'UTC'})"

    def require_sound(self) -> None:
        fields = self.cron.split()
        if len(fields) > 5 and not _has_seconds_last(fields):
            raise InputError(
                f"--cron '{self.cron}' is not a schedule here. Some programs put seconds first, but Prefect reads "
                f"them last, so it would fire at other times, or every second. {_EXAMPLE}."
            )
        try:
            has_a_time = bool(self.after(now(), 1))
        except ValueError as error:
            has_a_time = False
            if type(error).__name__ != "CroniterBadDateError":
                raise InputError(
                    f"--cron '{self.cron}' with --timezone {self.timezone or 'UTC'} is not a schedule. {_EXAMPLE}, "
                    "and a zone such as Europe/London."
                ) from None
        if not has_a_time:
            raise InputError(f"--cron '{self.cron}' would never fire, since there is no such date. {_EXAMPLE}.")

    def after(self, start: datetime, n: int | None = None, until: datetime | None = None) -> list[datetime]:
        """At most 1,000, in its own zone. Prefect works them out, so that the two agree when the clocks change."""
        from prefect.server.schemas.schedules import CronSchedule

        schedule = CronSchedule(cron=self.cron, timezone=self.timezone or "UTC")
        return list(asyncio.run(schedule.get_dates(n, start + timedelta(microseconds=1), until)))


def _has_seconds_last(fields: list[str]) -> bool:
    """Only where the sixth field cannot be the weekday of a line that has its seconds first."""
    if len(fields) != 6:
        return False
    if step := re.fullmatch(r"\*/(\d+)", fields[5]):
        return int(step[1]) > _LAST_WEEKDAY or (int(step[1]) > 1 and fields[0] == "*")
    return fields[5].isdigit() and (int(fields[5]) > _LAST_WEEKDAY or fields[0] == "*")
