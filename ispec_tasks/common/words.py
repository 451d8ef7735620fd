"""What a study's sites and rows are called. A sentence is written with these nouns, and never edited afterwards."""

import re
from dataclasses import dataclass

_PLACES = ("hospital", "region", "country", "state", "unit", "ward", "clinic", "centre", "center", "practice")
_TAKE_IN = ("region", "country", "state", "period")  # one is in these, and at the others


@dataclass(frozen=True)
class Words:
    site: str = "hospital"
    row: str = "stay"
    unit: str = "patients"  # what a share of the rows is a share of: "rows" where a patient can have several

    @classmethod
    def noun_for(cls, site_column: str) -> str:
        name = site_column.casefold()
        named = (noun for noun in _PLACES if re.search(rf"(?<![a-z]){noun}|{noun}s?(?![a-z])", name))  # not "community"
        return "hospital" if "hosp" in name else next(named, "site")

    @property
    def sites(self) -> str:
        return f"{self.site.removesuffix('y')}ies" if self.site.endswith("ry") else f"{self.site}s"

    @property
    def rows(self) -> str:
        return f"{self.row}s"

    @property
    def at(self) -> str:
        """The preposition before a site.

        >>> words = Words("country")
        >>> f"It did worse {words.at} two {words.sites}."
        'It did worse in two countries.'
        """
        return "in" if self.site in _TAKE_IN else "at"
