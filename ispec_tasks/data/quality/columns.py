"""What every check needs to know before it looks at values: a column's role, and each site's rows."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import Families, counts_another
from ispec_tasks.stats import Integers
from ispec_tasks.study import Feature

_PLAIN = Feature()


@dataclass(frozen=True)
class Column:
    name: str
    variable: str  # its family's name if it has one, under which a study file would correct it
    feature: Feature
    is_habit: bool  # it may differ freely between sites
    is_count: bool  # of readings, and so it has no unit and no coding
    is_leader: bool  # it speaks for its family. An extreme differs between honest sites far more than a mean does


def describe_columns(
    names: Collection[str], families: Families, features: Mapping[str, Feature], habits: Collection[str]
) -> Iterator[Column]:
    """The families' leaders come first, since a variable's fault shows in all its summaries and is told only once."""
    variable_of = {member: family for family, members in families.items() for member in members}
    present = ([member for member in members if member in names] for members in families.values())
    leaders = [members[0] for members in present if members]
    for name in dict.fromkeys([*leaders, *names]):
        feature, variable = features.get(name, _PLAIN), variable_of.get(name, name)
        is_count = feature.summary == "count" or counts_another(name, names)
        is_leader = name == variable or name in leaders
        yield Column(name, variable, feature, variable in habits, is_count, is_leader)


def is_vouched_for(feature: Feature) -> bool:
    """`times: 1` is the user's word that the values are right as they stand, however unlike the others they are."""
    return feature.times == 1


def rows_by_site(sites: pd.Categorical | None, *, most: int, least_rows: int = 1) -> dict[str, Integers]:
    """The rows of the `most` largest sites, the largest first."""
    if sites is None:
        return {}
    sizes = np.bincount(sites.codes[sites.codes >= 0])
    largest = np.argsort(-sizes, kind="stable")[:most]
    largest = largest[sizes[largest] >= least_rows].tolist()
    return {sites.categories[code]: np.flatnonzero(sites.codes == code) for code in largest}
