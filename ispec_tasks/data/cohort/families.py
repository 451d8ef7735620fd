"""The features that summarise one variable are a family, which the graph and the user treat as one."""

from collections.abc import Collection, Iterable, Mapping

from ispec_tasks.common import InputError
from ispec_tasks.data.reading import label_key
from ispec_tasks.study import Study

Families = Mapping[str, tuple[str, ...]]  # each one's first member stands for it in the graph

_TELLING = ("worst", "mean", "last", "max", "min", "sum", "trend", "count")  # the best stand-in first


def find_families(study: Study, features: Collection[str]) -> Families:
    """A feature that the study names by itself, such as a count that is mutable, stays out of its family."""
    named = {label_key(name): name for name in study.named_variables}
    spellings: dict[str, str] = {}
    families: dict[str, list[str]] = {}
    summaries = {name: feature for name, feature in study.features.items() if feature.summary and name in features}
    for name, feature in sorted(summaries.items(), key=lambda pair: _TELLING.index(str(pair[1].summary))):
        sources = [*(feature.sources or [name]), *feature.fio2]
        source = next((source for source in sources if label_key(source) in named), sources[0])
        key = label_key(source)
        if label_key(name) not in named or label_key(name) == key:
            families.setdefault(spellings.setdefault(key, named.get(key, source)), []).append(name)
        elif key in named:
            raise InputError(
                f"The study names both '{named[key]}' and '{name}', which is one of its summaries. Name the whole "
                "variable everywhere, or only its summaries."
            )
    for family, members in families.items():
        # A column of the variable's own name, such as the weight at admission, is one more summary of it.
        if family in features and family not in members:
            for others in families.values():
                if family in others:
                    others.remove(family)
            members.append(family)
    reserved = {study.target.column, study.site_column}
    real = {name: members for name, members in families.items() if members not in ([], [name])}
    return {name: tuple(members) for name, members in real.items() if name not in reserved}


def members_of(names: Iterable[str], families: Families) -> list[str]:
    """The names, with each family's members in its place."""
    return [member for name in names for member in families.get(name, (name,))]


def nodes_of(features: Iterable[str], families: Families) -> list[str]:
    """The features, with each family's in place of its members."""
    family_of = {member: name for name, members in families.items() for member in members}
    return list(dict.fromkeys(family_of.get(name, name) for name in features))
