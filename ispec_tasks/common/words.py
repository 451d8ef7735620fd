"""What a study's sites and rows are called. Sentences are written of hospitals and stays, and reworded here."""

from __future__ import annotations

import re
from dataclasses import dataclass

_PLACES = ("hospital", "region", "country", "state", "unit", "ward", "clinic", "centre", "center", "practice")
_LAIN_IN = ("region", "country", "state", "period")  # one is in these, and at the others
_QUOTED_OR_NOUN = re.compile(r"(?<!\w)'[^']*'(?!\w)|\b(?:([Aa]t) ((?:\w+ ){0,3}?))?(hospital|stay)(s?)\b")


@dataclass(frozen=True)
class Words:
    site: str = "hospital"
    row: str = "stay"
    unit: str = "patients"  # what a share of the rows is a share of: "rows" where a patient can have several

    @classmethod
    def noun_for(cls, site_column: str) -> str:
        name = site_column.casefold()
        named = (own for own in _PLACES if re.search(rf"(?<![a-z]){own}|{own}s?(?![a-z])", name))  # not in "community"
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
        return "in" if self.site in _LAIN_IN else "at"

    def __call__(self, text: str) -> str:
        """Names in quotes stay as they are.

        >>> Words("period", "prediction")("It did worse at a hospital left out, in 90 stays of 'hospital'.")
        "It did worse in a period left out, in 90 predictions of 'hospital'."
        """

        def reworded(found: re.Match[str]) -> str:
            at, between, noun, plural = found.groups()
            if noun is None or (
                noun == "stay" and not plural and not re.search(r"\b(a|each|1) $", text[: found.start(3)])
            ):
                return found[0]
            own = self.site if noun == "hospital" else self.row
            own = f"{own.removesuffix('y')}ies" if plural and own.endswith("ry") else own + plural
            if at and noun == "hospital" and self.site in _LAIN_IN:
                at = "In" if at == "At" else "in"
            return f"{at} {between}{own}" if at else own

        return text if self == Words() else _QUOTED_OR_NOUN.sub(reworded, text)
