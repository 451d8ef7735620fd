"""The faults that the sites' files state or imply, beyond those that screening finds in their synthetic patients."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from difflib import SequenceMatcher
from itertools import permutations

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, Kind, listed, remedy_for
from ispec_tasks.data.frames import fold, is_category
from ispec_tasks.data.reading import analyte_of, convert
from ispec_tasks.sharing.roster import Entry
from ispec_tasks.study import Feature

_OF_THE_COLUMN = (Kind.LEAK, Kind.TIME)  # a fault that one site is large enough to see is the others' too
_ALIKE = 0.85  # two names, by difflib's ratio
_ABBREVIATION = 3  # letters, at the least


def read_as(name: str, sites: Mapping[str, Entry]) -> dict[str, Feature]:
    """How each site that has this feature read it, the largest site first."""
    by_size = sorted(sites, key=lambda site: -sites[site].figures.n_rows)
    features = ((site, *pair) for site in by_size for pair in sites[site].answer.inputs.features.items())
    return {site: feature for site, theirs, feature in features if fold(theirs) == fold(name)}


def found_by_sites(sites: Mapping[str, Entry], table: pd.DataFrame) -> Iterator[Finding]:
    """Those that the sites found by themselves, and text where the others have measurements."""
    spellings, by_fault = {fold(name): name for name in table}, dict[tuple[str, Kind], list[str]]()
    for site, entry in sites.items():
        labelled = [name for name, histogram in entry.figures.histograms.items() if not histogram.is_number]
        as_text = {
            name: Kind.TEXT
            for name in labelled
            if fold(name) in spellings and not is_category(table[spellings[fold(name)]])
        }
        for name, kind in (as_text | entry.figures.faults).items():
            if fold(name) in spellings:
                by_fault.setdefault((spellings[fold(name)], kind), []).append(site)
    for (name, kind), where in by_fault.items():
        cause = f"'{name}' has a fault at {listed(where, most=4)}: {kind}. 'ispec share' says more of it there."
        if kind is Kind.TEXT:
            cause = f"'{name}' holds text at {listed(where, most=4)}, and is no number there. Give it 'type: number'."
        is_everywhere = kind in _OF_THE_COLUMN or len(where) == len(sites)
        yield Finding(cause, kind, Harm.HIGH, column=name, site=where[0], sites=() if is_everywhere else where)


def other_unit_stated(name: str, sites: Mapping[str, Entry]) -> Finding | None:
    """The remedy is the model's unit. With a factor, values that state theirs would be converted twice."""
    features = {site: feature for site, feature in read_as(name, sites).items() if feature.unit}
    if not features:
        return None
    usual = Counter(str(feature.unit) for feature in features.values()).most_common(1)[0][0]
    feature = next(iter(features.values()))
    variable = feature.sources[0] if len(feature.sources) == 1 else name
    analyte = analyte_of(feature.analyte or variable)
    ones = {site: convert(np.ones(1), str(features[site].unit), usual, analyte) for site in features}
    odd = [site for site, one in ones.items() if one is not None and not np.isclose(one[0], 1)]
    if not odd:
        return None
    cause = f"'{variable}' is in {features[odd[0]].unit} at {listed(odd, most=4)}, and in {usual} elsewhere."
    remedy = remedy_for(variable, "unit", usual)
    return Finding(cause, Kind.UNIT, Harm.HIGH, column=name, site=odd[0], sites=odd, remedy=remedy)


def other_names(sites: Mapping[str, Entry], table: pd.DataFrame) -> Iterator[Finding]:
    """Two columns with like names that no site has together may be one."""
    having = defaultdict(list)
    for site, entry in sites.items():
        for name in entry.figures.histograms:
            having[fold(name)].append(site)
    partial = {name: having[fold(name)] for name in table if len(having[fold(name)]) < len(sites)}
    for usual, other in permutations(partial, 2):
        is_rarer = (len(partial[other]), other) < (len(partial[usual]), usual)
        if is_rarer and set(partial[usual]).isdisjoint(partial[other]) and _are_alike(usual, other):
            where = listed(partial[other], most=4)
            cause = (
                f"Only {where} has '{other}', and it lacks '{usual}'. If those are one thing, paste this into the "
                "study there, and nowhere else."
            )
            yield Finding(cause, column=other, site=partial[other][0], remedy=remedy_for(usual, "from", other))


def _are_alike(a: str, b: str) -> bool:
    shorter, longer = sorted(("".join(filter(str.isalnum, fold(name))) for name in (a, b)), key=len)
    is_abbreviated = len(shorter) >= _ABBREVIATION and longer.startswith(shorter)
    return is_abbreviated or SequenceMatcher(None, shorter, longer).ratio() >= _ALIKE


def too_few_to_relate(sites: Mapping[str, Entry]) -> Iterator[Finding]:
    for site, entry in sites.items():
        if names := entry.figures.unrelated:
            yield Finding(
                f"'{site}' has too few patients to tell how {listed(sorted(names), most=4)} go with its other columns, "
                "so those count as not recorded there. With fewer 'features', more of each would be shared.",
                site=site,
            )
