"""Everything that is decided before the data are seen. Flows, folds and estimators all train from a recipe."""

from __future__ import annotations

from dataclasses import dataclass, field

from ispec_tasks.common import InputError
from ispec_tasks.data.cohort import Cohort, members_of
from ispec_tasks.fitting import Learner, learner_from_settings
from ispec_tasks.graph import PAG
from ispec_tasks.graph.identification import check_mutable
from ispec_tasks.study import DiscoverySettings, Knowledge, ProtectionSetting, SearchSettings, Study, read_text


@dataclass(frozen=True)
class Recipe:
    mutable: tuple[str, ...] | None = None  # None asks for the conservative spec
    specs: dict[str, tuple[str, ...]] = field(default_factory=dict)  # further specs, to compare
    knowledge: Knowledge = field(default_factory=Knowledge)
    graph: PAG | None = None
    discovery: DiscoverySettings = field(default_factory=DiscoverySettings)
    search: SearchSettings = field(default_factory=SearchSettings)
    learner: Learner = field(default_factory=Learner)
    seed: int = 0
    protection: ProtectionSetting = "full"
    alerts: float | None = None  # the share of patients to flag
    threshold: float | None = None  # or else the risk from which to
    may_go_halfway: bool = True  # with a habit that may be a sign or a cause; if not, it is taken for a sign

    @property
    def declared(self) -> list[str]:
        """The variables that any spec names."""
        return [name for spec in (self.mutable or (), *self.specs.values()) for name in spec]

    def check(self, cohort: Cohort) -> None:
        names = list(cohort.by_family().frame.columns)
        check_mutable(self.declared, names, cohort.target, cohort.site)
        self.knowledge.check(names, cohort.site)
        require_an_event(self.alerts, cohort)
        require_protectable(self.protection, is_trusted=self.search.procedure == "paper" or self.graph is not None)
        told = {*self.knowledge.affects, *self.knowledge.causes_nothing}
        for name in (name for name in self.declared if name not in told):
            if cohort.frame[members_of([name], cohort.families)].isna().all(axis=None):
                raise InputError(
                    f"The mutable '{name}' has no values at all, so nothing shows what it moves. Mend its column, "
                    "remove it from 'mutable', or state its effects under 'knowledge.affects'."
                )


def require_an_event(alerts: float | None, cohort: Cohort) -> None:
    if alerts and not cohort.is_binary:
        raise InputError(f"'alerts' needs an event, and '{cohort.target}' is continuous. Make one with 'target.above'.")


def require_protectable(protection: ProtectionSetting, *, is_trusted: bool) -> None:
    if protection != "full" and is_trusted:
        raise InputError(
            "A graph that is trusted gives exact formulas, which are fully protected. Set 'protection' to full, "
            "or use the default 'search.procedure' with no supplied graph."
        )


def recipe_from_study(study: Study, cohort: Cohort) -> Recipe:
    recipe = Recipe(
        mutable=None if study.mutable == "shifted" else study.mutable,
        specs=dict(study.specs),
        knowledge=study.knowledge,
        graph=read_graph(study.discovery.graph, cohort.site) if study.discovery.graph else None,
        discovery=study.discovery,
        search=study.search,
        learner=learner_from_settings(study.learner, is_binary=cohort.is_binary, seed=study.seed),
        seed=study.seed,
        protection=study.protection,
        alerts=study.alerts,
        threshold=study.evaluation.threshold,
    )
    recipe.check(cohort)
    return recipe


def read_graph(path: str, site: str | None) -> PAG:
    text = read_text(path, setting="discovery.graph")
    try:
        pag = PAG.from_text(text)
        return PAG.from_text(text, site) if site in pag.nodes else pag
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
