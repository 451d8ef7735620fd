"""The files that the centre has so far: whose they are, whether they belong together, and whose are still to come."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from ispec_tasks.common import InputError, listed, require_known
from ispec_tasks.data.frames import fold
from ispec_tasks.sharing.messages import HISTOGRAMS, MOMENTS, VALIDATION, Answer, Definition, SiteFigures


@dataclass(frozen=True, repr=False)
class Entry:
    """One site's part of one file."""

    path: Path
    answer: Answer
    figures: SiteFigures


@dataclass(frozen=True, repr=False)
class Roster:
    entries: dict[str, dict[int, Entry]]  # by site and exchange
    without: frozenset[str]  # the sites that are not waited for

    @classmethod
    def of(cls, paths: Sequence[Path], study: Definition, without: Collection[str]) -> "Roster":
        entries: dict[str, dict[int, Entry]] = {}
        for path in paths:
            answer = Answer.read(path)
            if difference := answer.study.difference_from(study):
                raise InputError(f"'{path}' is of another study: {difference}. Leave it out, or have it made again.")
            for site, figures in answer.sites.items():
                _add(entries, site, Entry(path, answer, figures))
        require_known(without, entries, where="--without", what="site")
        for site, by_exchange in entries.items():
            _require_same_data(site, by_exchange)
        roster = cls(dict(sorted(entries.items())), frozenset(without))
        roster._require_one_kind_of_outcome()
        return roster

    @property
    def declined(self) -> dict[str, str]:
        """Each with its reason."""
        latest = {site: by_exchange[max(by_exchange)].figures for site, by_exchange in self.entries.items()}
        return {site: figures.declines for site, figures in latest.items() if figures.declines}

    def sent(self, exchange: int) -> dict[str, Entry]:
        """Those that have figures."""
        found = {site: by_exchange[exchange] for site, by_exchange in self.entries.items() if exchange in by_exchange}
        return {site: entry for site, entry in found.items() if not entry.figures.declines}

    @property
    def described(self) -> dict[str, Entry]:
        """The latest histograms of each site that is to train the model."""
        early = {site: entry for site, entry in self.sent(HISTOGRAMS).items() if site in self.waiting_for(MOMENTS)}
        return dict(sorted((early | self.sent(MOMENTS)).items()))

    def waiting_for(self, exchange: int) -> list[str]:
        """A site may join at any exchange, and is then waited for in the later ones."""
        expected = [site for site in self.sent(exchange - 1) if site not in self.without]
        return [site for site in expected if exchange not in self.entries[site]]

    def require_validations_of(self, basis: str) -> None:
        if stale := sorted(
            {str(entry.path) for entry in self.sent(VALIDATION).values() if entry.answer.models != basis}
        ):
            raise InputError(
                f"{listed(stale)} validated other models than these files and this study give, as when a setting "
                "has changed since, or a site has joined, left or sent new figures. Give the same files and settings "
                "as for that request. Or leave out the files of exchange 3, name an --out that holds no run, and send "
                "every site the new request."
            )

    def _require_one_kind_of_outcome(self) -> None:
        kinds = {entry.answer.is_binary: site for site, entry in self.described.items()}
        if len(kinds) > 1:
            raise InputError(
                f"The outcome is binary at '{kinds[True]}' and continuous at '{kinds[False]}'. Give the study a "
                "'target.type', and the 'target.event' if it is binary, and have the files made again."
            )


def _add(entries: dict[str, dict[int, Entry]], site: str, entry: Entry) -> None:
    exchange = entry.answer.exchange
    for other, by_exchange in entries.items():
        for earlier in by_exchange.values():
            has_its_rows = entry.figures.data and entry.figures.data == earlier.figures.data
            is_twice = (
                (earlier.answer.exchange == exchange) if other == site else fold(other) == fold(site) or has_its_rows
            )
            if is_twice:
                alias = "" if other == site else f", as '{other}'"
                raise InputError(
                    f"The site '{site}' comes twice: in '{entry.path}', and in '{earlier.path}'{alias}. Leave one out. "
                    "If they are two hospitals, each must run 'ispec share' with a --name of its own."
                )
    entries.setdefault(site, {})[exchange] = entry


def _require_same_data(site: str, by_exchange: dict[int, Entry]) -> None:
    for exchange in (MOMENTS, VALIDATION):
        earlier, later = by_exchange.get(exchange - 1), by_exchange.get(exchange)
        if (
            earlier
            and later
            and len({earlier.figures.data, later.figures.data} - {""}) > 1
            and not later.figures.was_mended
        ):
            raise InputError(
                f"The data of '{site}' changed between '{earlier.path}' and '{later.path}'. Leave out whichever is of "
                "the older data, and the site will be asked for what is then missing."
            )
