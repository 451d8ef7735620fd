"""Which variables are likely habits?

A count of tests is one by construction, and a name often says so. For the rest there is only the sites' evidence. An
older population harms nothing, since the same model still fits there. A habit makes an ordinary model's slope on it
differ between sites. So a variable's *harm* is what the model would gain from a slope for each site, as a share of all
that it explains. Disease can do that too, so what is named like disease is only pointed out.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ispec_tasks.common import listed
from ispec_tasks.data.cohort import Cohort, EncodedCohort, Meaning, complete, counts_another, find_orders, read_name
from ispec_tasks.stability.habit_model import HabitModel
from ispec_tasks.stability.instruments import OrdinaryModel
from ispec_tasks.stability.sample import Sample, one_row_each
from ispec_tasks.stats import Floats, Integers
from ispec_tasks.study import Knowledge

_NOTABLE_HARM = 0.005  # bends and case mix alone cause about half of this in simulated wards
_HARM_OF_DISEASE = 0.03  # no vital sign or result of the public tables has more
_ALPHA = 0.01  # shared among all the variables
_MOST_UNNAMED = 8  # each costs another search
_NOT_A_HABIT = {False: "it is named like disease", True: "it differs no more than disease often does"}
_DOUBTFUL = "its name could be that of a treatment, or of a measurement"
_NAMED = {
    Meaning.RECORDING: "it is named like the way in which something is ordered or measured",
    Meaning.TREATMENT: "it is named like a treatment",
    Meaning.ROUTE: "it is named like the route or place of care",
}


@dataclass(frozen=True)
class Threat:
    variable: str
    harm: float
    is_likely_habit: bool = False
    affects: tuple[str, ...] = ()  # more likely than not
    reason: str = ""  # why it is a likely habit, or why one that differs is not
    differs: bool = False  # the sites tie it to the outcome differently, and that harms an ordinary model

    @property
    def is_for_the_user(self) -> bool:
        """It differs as a habit would, but looks like disease. Or its name could be that of either."""
        return bool(self.reason) and not self.is_likely_habit

    @property
    def evidence(self) -> str:
        between = f"its tie to the outcome differs between the sites (harm {self.harm:.1%})"
        return "; ".join(filter(None, [self.reason, between if self.differs else "no harm is shown at these sites"]))


def rank_threats(cohort: Cohort, counts: Collection[str] = ()) -> list[Threat]:
    """The likely habits first, and each part by harm. `counts` are the features that count readings."""
    data = _with_counts_apart(one_row_each(complete(cohort.encoded())), counts)
    nodes = replace(cohort, families=data.families).nodes
    sample = Sample(data, cohort.target, nodes)
    ordinary = OrdinaryModel(sample)
    threats = {name: Threat(name, 0.0) for name in sorted(nodes)} | dict(_measure_harms(ordinary))
    reasons = {name: why for name in sample.nodes if (why := _NAMED.get(read_name(name)))} | _by_construction(
        sample, counts
    )

    differing = sorted((name for name in threats if threats[name].differs), key=lambda name: -threats[name].harm)
    unnamed = {n: threats[n].harm for n in differing if n not in reasons and read_name(n).says_little}
    model = HabitModel(sample, [*reasons, *_shown_by_the_sites(ordinary, reasons, unnamed)], Knowledge(), ordinary)
    explained = model.mutable | model.reached_by([habit for habit in model.habits if habit.differs])
    for name in (name for name in differing if name not in explained and read_name(name) is not Meaning.PERSON):
        threats[name] = replace(threats[name], reason=_NOT_A_HABIT[name in unnamed])
    for name in (name for name in sample.nodes if name not in model.mutable and read_name(name) is Meaning.DOUBTFUL):
        threats[name] = replace(threats[name], reason=_DOUBTFUL)
    for habit in model.habits:
        affects = tuple(sorted(habit.reach.reached))
        threats |= {
            n: replace(threats[n], is_likely_habit=True, affects=affects, reason=reasons.get(n, ""))
            for n in habit.names
        }
    return sorted(threats.values(), key=lambda threat: (not threat.is_likely_habit, -threat.harm))


def likely_habits(threats: Iterable[Threat]) -> tuple[str, ...]:
    return tuple(threat.variable for threat in threats if threat.is_likely_habit)


def _shown_by_the_sites(ordinary: OrdinaryModel, known: Collection[str], suspects: Mapping[str, float]) -> list[str]:
    """Those that differ more than case mix explains, and are no effect of another. `suspects` has their harms."""
    sample = ordinary.sample
    variances = sample.site_variances(set(sample.nodes) - {*known, *suspects})
    misfits, freedom = _misfit(sample.stats.deviations, _precisions_of_contrasts(sample, variances))
    is_odd = special.chdtrc(np.maximum(freedom, 1), misfits) < _ALPHA / max(len(sample.nodes), 1)
    odd = {name for name in suspects if is_odd[sample.positions([name], main_only=True)].any()}
    chosen = [name for name, harm in suspects.items() if name in odd or harm > _HARM_OF_DISEASE][:_MOST_UNNAMED]
    for name in reversed(chosen.copy()):
        others = HabitModel(sample, {*known, *chosen} - {name}, Knowledge(), ordinary)
        if name in others.reached_by([habit for habit in others.habits if habit.differs]) and sample.varies([name]):
            chosen.remove(name)
    return chosen


def _with_counts_apart(data: EncodedCohort, counts: Collection[str]) -> EncodedCohort:
    """A count leaves its family, unless the whole variable is a habit."""
    families = {
        name: members if read_name(name).is_habit else tuple(member for member in members if member not in counts)
        for name, members in data.families.items()
    }
    return replace(data, families={name: members for name, members in families.items() if members})


def _by_construction(sample: Sample, counts: Collection[str]) -> dict[str, str]:
    data, results = sample.data, dict[str, list[str]]()
    for result, orders in find_orders(data).items():
        for name in orders:
            results.setdefault(name, []).append(result)
    reasons = {}
    for name in (name for name in sample.nodes if name in data.columns and not data.variables[name].levels):
        values = data.columns[name]
        is_tally = values.min() == 0 and not (values % 1).any() and read_name(name) is not Meaning.PERSON
        if name in counts or (is_tally and counts_another(name, data.columns)):
            reasons[name] = "it counts readings"
        elif is_tally and name in results and read_name(name) is not Meaning.DISEASE:
            reasons[name] = f"it says whether {listed(results[name], most=2)} was measured"
    return reasons


def _measure_harms(ordinary: OrdinaryModel) -> Iterator[tuple[str, Threat]]:
    sample, outcome = ordinary.sample, ordinary.sample.strata.outcome.values
    if not sample.has_sites or not sample.nodes:
        return
    slopes, precisions = ordinary.slopes_by_site(ordinary.design)
    precisions = np.where(precisions >= 2, precisions, 0)  # with less, a site's slope is far from Gaussian
    precisions *= sample.is_recorded
    misfits, freedom = _misfit(slopes, precisions)
    contrasts = _misfit(sample.stats.deviations, _precisions_of_contrasts(sample, sample.stats.noise))

    losses = [sample.kind.nats(outcome, fit.scores).sum() for fit in (sample.additive.fit_terms([]), sample.ordinary)]
    explained = 2 * (losses[0] - losses[1]) if sample.kind.has_classes else len(outcome) * np.log(losses[0] / losses[1])
    harms = np.clip((misfits - freedom) / max(explained, 1.0), 0, 1)
    is_shown = special.chdtrc(np.maximum(freedom, 1), misfits) < _ALPHA / len(sample.nodes)
    is_tied_otherwise = special.chdtrc(np.maximum(contrasts[1], 1), contrasts[0]) < _ALPHA
    # One that each site sets from the outcome alone separates it, and leaves no slope to compare.
    fixed = sample.positions(name for name in sample.nodes if not sample.varies([name]))
    harms[fixed] = is_tied_otherwise[fixed]
    differs = is_tied_otherwise & ((harms == 1) | (is_shown & (harms >= _NOTABLE_HARM)))
    for name in sample.nodes:
        terms = sample.positions([name], main_only=True)
        yield name, Threat(name, round(float(harms[terms].max()), 4), differs=bool(differs[terms].any()))


def _precisions_of_contrasts(sample: Sample, variances: Floats) -> Floats:
    return np.asarray(sample.has_contrast / np.outer(variances, np.diag(sample.stats.within)))


def _misfit(values: Floats, precisions: Floats) -> tuple[Floats, Integers]:
    """For each column, the chi-square of the sites' values around their mean, and its degrees of freedom."""
    mean = (values * precisions).sum(axis=0) / np.maximum(precisions.sum(axis=0), 1e-12)
    return (precisions * (values - mean) ** 2).sum(axis=0), np.maximum(np.count_nonzero(precisions, axis=0) - 1, 0)
