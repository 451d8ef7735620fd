"""A driver's complaint, without the patient's value that it may quote.

Drivers agree neither on which errors quote a value nor on how. So only words that are known to be harmless pass.
"""

from __future__ import annotations

import re

_HIDDEN = "…"
_WORD = re.compile(r"\w+")
_QUOTED = re.compile(r"""(?<!\w)(["'`])(.*?)(?:\1(?!\w)|$)""")
_VOCABULARY_LINES = """
a aborted access administrator aggregate allowed ambiguous an and any appear are argument arguments at attempt be
because big bigint binder boolean by can canceling cannot cast catalog character check clause closed column columns
command connection contain conversion convert converting could cursor data database date datetime declare decode denied
divide division does doesn double due each encoding end entry error execute exist exists expression failed field find
for format found from function group has have identifier in incomplete incorrect input int integer invalid is keyword
large list literal locked long malformed many match matches memory misuse missing modifying more must name named near
no not number numeric object of on one only operator or out overflow parser permission precision query range read
readonly real reference referenced relation returned row same schema select server statement statements string subquery
such syntax t table terminating text than the time timeout timestamp to token too transaction type types unexpectedly
union unknown unrecognized used utf value varchar view when with write year you your zero zone
"""
_VOCABULARY = frozenset(_VOCABULARY_LINES.split())


def first_line(error: BaseException) -> str:
    """pg8000 gives the server's fields, and MySQL's drivers a code before the text."""
    said = error.args[-1] if error.args and not isinstance(error, UnicodeError) else error
    if isinstance(said, dict):
        said = said.get("M", "")
    return str(said).strip().partition("\n")[0] or type(error).__name__


def without_values(complaint: str, query: str) -> str:
    """Only the words of the query, and those that databases use for their errors, are left.

    >>> without_values('invalid input syntax for type integer: "MRN-4711"', "SELECT mrn::int FROM t")
    'invalid input syntax for type integer: "…"'
    >>> without_values('column "agee" does not exist', "SELECT agee FROM t")
    'column "agee" does not exist'
    """
    in_query = set(_WORD.findall(query.casefold()))

    def quotation(found: re.Match[str]) -> str:
        is_of_the_query = set(_WORD.findall(found[2].casefold())) <= in_query
        return found[0] if is_of_the_query else f"{found[1]}{_HIDDEN}{found[1]}"

    def word(found: re.Match[str]) -> str:
        return found[0] if found[0].casefold() in in_query | _VOCABULARY else _HIDDEN

    masked = _WORD.sub(word, _QUOTED.sub(quotation, complaint))
    return re.sub(rf"{_HIDDEN}([^\w'\"]*{_HIDDEN})+", _HIDDEN, masked)
