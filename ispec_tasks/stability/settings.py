"""What a study's settings mean for one cohort."""

from ispec_tasks.common import InputError
from ispec_tasks.data.cohort import Cohort, members_of
from ispec_tasks.fitting import Learner, learner_from_object, learner_from_settings
from ispec_tasks.graph import PAG
from ispec_tasks.graph.identification import check_mutable
from ispec_tasks.study import ProtectionSetting, Study, read_text


def habits_of(study: Study) -> tuple[str, ...] | None:
    """None stands for every variable that the graph joins to the site."""
    return study.mutable if isinstance(study.mutable, tuple) else None


def trusts_graph(study: Study) -> bool:
    """Whether the one graph decides, and the sites only audit its answer."""
    return study.search.procedure == "paper" or study.attached.graph is not None


def learner_of(study: Study, cohort: Cohort) -> Learner:
    if study.attached.estimator is None:
        return learner_from_settings(study.learner, is_binary=cohort.is_binary, seed=study.seed)
    children = study.learner.children
    return learner_from_object(study.attached.estimator, is_binary=cohort.is_binary, children=children, seed=study.seed)


def for_training(study: Study, cohort: Cohort) -> Study:
    """The study, checked against its cohort. It can be sent to a worker: it holds no rows, and needs no file."""
    graph = read_graph(study.discovery.graph, cohort.site) if study.discovery.graph else study.attached.graph
    study = study.changed(frame=None, graph=graph)

    names = list(cohort.by_family().frame.columns)
    declared = [name for spec in (study.named_habits, *study.specs.values()) for name in spec]
    check_mutable(declared, names, cohort.target, cohort.site)
    study.knowledge.check(names, cohort.site)
    learner_of(study, cohort)
    require_an_event(study.alerts, cohort)
    require_protectable(study.protection, is_trusted=trusts_graph(study))
    for name in declared:
        is_explained = name in study.knowledge.affects or name in study.knowledge.causes_nothing
        if not is_explained and cohort.frame[members_of([name], cohort.families)].isna().all(axis=None):
            raise InputError(
                f"The mutable '{name}' has no values at all, so nothing shows what it moves. Correct its column, "
                "remove it from 'mutable', or state its effects under 'knowledge.affects'."
            )
    return study


def require_protectable(protection: ProtectionSetting, *, is_trusted: bool) -> None:
    if protection != "full" and is_trusted:
        raise InputError(
            "A graph that is trusted gives exact formulas, which are fully protected. Set 'protection' to full, "
            "or use the default 'search.procedure' with no supplied graph."
        )


def require_an_event(alerts: object, cohort: Cohort) -> None:
    if alerts and not cohort.is_binary:
        raise InputError(f"'alerts' needs an event, and '{cohort.target}' is continuous. Make one with 'target.above'.")


def read_graph(path: str, site: str | None) -> PAG:
    text = read_text(path, setting="discovery.graph")
    try:
        pag = PAG.from_text(text)
        return PAG.from_text(text, site) if site in pag.nodes else pag
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
