"""Hospitals that share no rows, beside the same hospitals with their rows pooled."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.measuring import command_cost, shipped_study, table
from benchmarks.real_tables import KNOBS, TABLES, TIDY_TABLES, read_tunnel, real_table
from benchmarks.wards import COLLAPSE, fit_ispec, skill_at
from ispec_tasks import PAG, learn_pag, simulate_ward
from ispec_tasks.common import Workers
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.loading.building import load
from ispec_tasks.data.reading import as_table
from ispec_tasks.evaluation import ISPEC, UNSTABLE
from ispec_tasks.evaluation.folds import run_fold
from ispec_tasks.execution.runner import Runner
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.sharing.messages import Request
from ispec_tasks.sharing.packing import unpack
from ispec_tasks.stability import for_training
from ispec_tasks.stats import BINARY, Metric, Split, auroc
from ispec_tasks.storage.model_folder import read_model
from ispec_tasks.study import load_study
from tests.support.consortium import Consortium, gaussian_sites, recover_outcome
from tests.support.tables import write_study
from tests.support.wards import Baselines, skill_of

_SHIPPED = {"ist": "stroke_trial", "heart_disease": "heart_disease"}
ALL_TABLES = (*TABLES, *_SHIPPED, "light_tunnel")
_ONE_CORE = {"compute": {"workers": 1}}
_FOLDS, _FIRST_SEED = 4, 30_000


@contextmanager
def _consortium(rows: pd.DataFrame, **keys: object) -> Iterator[Consortium]:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, ISPEC_HOME=f"{folder}/home"):
        warnings.simplefilter("ignore")
        yield Consortium(Path(folder), rows, **_ONE_CORE, **keys)


def _table(data: Path, name: str) -> tuple[pd.DataFrame, tuple[str, ...]]:
    if name == "light_tunnel":
        return read_tunnel(data)[0].astype({"site": str}), KNOBS
    if name not in _SHIPPED:
        return real_table(data, name)
    study = shipped_study(_SHIPPED[name], data / name)
    cohort = load(study).cohort
    frame = cohort.frame.rename(columns={cohort.target: "y", cohort.site: "site"})
    return frame.astype({"y": int, "site": str}), study.named_habits


def _screened(rows: pd.DataFrame, keys: dict) -> Cohort:
    """As `run` would train on it."""
    study = load_study(None, target="y", site="site", **keys)
    return Pipeline(study, Runner(warn=lambda _: None), table=as_table(rows)).prepare().cohort


def _mean_auroc(rows: pd.DataFrame, risks: pd.Series) -> float:
    sites = [site for _, site in rows[risks.notna()].groupby("site", observed=True)]
    figures = [auroc(site["y"].to_numpy(float), risks[site.index].to_numpy()) for site in sites]
    return float(np.average(figures, weights=list(map(len, sites))))


def compare_on(data: Path, name: str) -> dict[str, float]:
    """The folds' models are taken from the request, and scored on the true rows of the sites that they left out."""
    rows, habits = _table(data, name)
    rows = rows.reset_index(drop=True).astype({"site": str})
    keys = {"mutable": list(habits), "protection": "auto", "evaluation": {"max_folds": _FOLDS}}
    with _consortium(rows, **keys) as sites:
        sites.exchange()
        sites.exchange(sites.combine().waiting_for)
        request = Request.read(sites.request)
    cohort = _screened(rows, keys)
    as_read = rows.assign(**{name: cohort.frame[name] for name in cohort.features})
    risks = pd.DataFrame(
        np.nan, rows.index, [f"{way} {model}" for way in ("shared", "additive", "auto") for model in (UNSTABLE, ISPEC)]
    )
    for lineup in {str(lineup): lineup for lineup in request.left_out.values()}.values():
        is_new = rows["site"].isin([site for site in request.left_out if request.left_out[site] == lineup]).to_numpy()
        for model in (UNSTABLE, ISPEC):
            risks.loc[is_new, f"shared {model}"] = unpack(request.models[lineup[model]]).predict(as_read[is_new])
        for learner in ("additive", "auto"):
            study = for_training(load_study(None, target="y", site="site", learner=learner, **keys), cohort)
            fold = run_fold(cohort, study, "", Split(~is_new, is_new), [UNSTABLE, ISPEC])
            for model, values in fold.predictions.by_model.items():
                risks.loc[is_new, f"{learner} {model}"] = values
    figures = {column: _mean_auroc(rows, risks[column]) for column in risks}
    return figures | {"sites": len(request.left_out), "of": rows["site"].nunique(), **_slopes(rows, keys)}


def _slopes(rows: pd.DataFrame, keys: dict) -> dict[str, float]:
    """Of the saved model and of its pooled twin, on a third of the patients, whom neither has seen."""
    is_test = np.random.default_rng(0).random(len(rows)) < 1 / 3
    keys = keys | {"evaluation": {"max_folds": 2}, "save": ISPEC}
    with _consortium(rows[~is_test], **keys) as sites:
        model = sites.finish().model.model_
    is_test &= rows["site"].isin(model.record.training.sites).to_numpy()
    cohort = _screened(rows, keys)
    study = for_training(load_study(None, target="y", site="site", learner="additive", **keys), cohort)
    pooled = run_fold(cohort, study, "", Split(~is_test, is_test), [ISPEC]).predictions.by_model[ISPEC]
    risks = {"slope": model.predict(model.read(rows[is_test]).frame), "pooled slope": pooled}
    return {key: BINARY.measure(cohort.outcomes[is_test], risks[key], 0.5)[Metric.SLOPE].value for key in risks}


def real_tables(data: Path, workers: Workers) -> Iterator[str]:
    yield "## Training without sharing rows"
    yield (
        f"Each site of a real table runs `share` on its own rows. AUROC is the mean at sites left out, in {_FOLDS} "
        "folds, weighted by size, over the sites that did not decline. The pooled rivals train on all other sites, "
        "those that declined too. The study's model has the protection `auto`. The slope is its calibration on a "
        "further third of the training sites' patients, with the pooled additive model's in brackets. The tables "
        "marked † took no part in the design."
    )
    found = pd.DataFrame(workers.map("table", partial(compare_on, data), ALL_TABLES), ALL_TABLES)
    ways = ("shared", "additive", "auto")
    columns = [f"{way} {model}" for model in (UNSTABLE, ISPEC) for way in ways]
    lines = [
        [
            f"{name}†" if name in TIDY_TABLES else name,
            f"{row['sites']:.0f} of {row['of']:.0f}",
            *(f"{row[column]:.3f}" for column in columns),
            f"{row['slope']:.2f} ({row['pooled slope']:.2f})",
        ]
        for name, row in found.iterrows()
    ]
    lines.append(["Mean", "", *(f"{found[column].mean():.3f}" for column in columns), ""])
    rivals = ["pooled `additive`", "pooled `auto`"]
    yield table(
        ["Table", "Sites", "All features, **shared**", *rivals, "The study's model, **shared**", *rivals, "Slope"],
        lines,
    )


def compare_in_a_ward(job: tuple[bool, int]) -> dict[str, object]:
    ward = simulate_ward(job[1], binary_outcome=job[0])
    with _consortium(ward.training, mutable=ward.habits, save=ISPEC, evaluation={"max_folds": 2}) as sites:
        sites.finish()
        shared = read_model(sites.folder / "centre")
    pooled, new = fit_ispec(ward, estimator="additive"), ward.reversed_site
    return {
        "shared": skill_of(new, shared.predict(new.drop(columns="site"))),
        "pooled": skill_at(new, pooled),
        "all": Baselines(ward).all_features(),
        "unmoved": Baselines(ward).without_habits(),
        "shared is checked": shared.record.assurance.level == "checked",
        "pooled is checked": pooled.assurance_ == "checked",
    }


def has_the_pooled_graph(seed: int) -> bool:
    rows = gaussian_sites(seed)
    with _consortium(rows, mutable=[], evaluation={"max_folds": 2}) as sites:
        sites.finish()
        shared = PAG.from_text((sites.folder / "centre/pag.txt").read_text())
    return shared.edges() == learn_pag(rows, site="site", method="auto").edges()


def _attack(job: tuple[int, int, bool, int]) -> bool:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, ISPEC_HOME=f"{folder}/home"):
        return recover_outcome(Path(folder), *job)


def simulated(workers: Workers) -> Iterator[str]:
    yield "## Simulated hospitals that share no rows"
    yield (
        "Wards as above, on other seeds, with the additive learner and full protection. Figures are the mean at a site "
        f"where the habit is reversed. *Short* counts the `checked` models that are over {COLLAPSE} below the one that "
        "drops the habit and all that it reaches."
    )
    lines = []
    for label, is_binary, n_wards in (("Binary (AUROC)", True, 50), ("Continuous (R²)", False, 30)):
        trials = pd.DataFrame(
            workers.map("ward", compare_in_a_ward, [(is_binary, _FIRST_SEED + i) for i in range(n_wards)])
        )
        checked = {way: trials[f"{way} is checked"] for way in ("shared", "pooled")}
        short = {way: checked[way] & (trials[way] < trials["unmoved"] - COLLAPSE) for way in checked}
        means = [f"{trials[way].mean():.3f}" for way in ("all", "shared", "pooled")]
        lines.append([label, n_wards, *means, *(f"{checked[way].sum()} / {short[way].sum()}" for way in checked)])
    yield table(
        ["Outcome", "Wards", "All features", "**Shared**", "Pooled", "Shared: `checked` / short", "Pooled"], lines
    )
    n_equal = sum(workers.map("graph", has_the_pooled_graph, range(_FIRST_SEED, _FIRST_SEED + 40)))
    yield f"In random Gaussian systems of ten variables at four sites, the graph was the pooled one in {n_equal} of 40."
    yield (
        "How often an attacker guesses one patient's outcome, which is a coin's toss. One in seven of the others has "
        "the event. He has all her values, the true law of the outcome, and her site's file. He regresses the outcome "
        "on the file's terms, and looks at how far the fit leans her way. Chance gives 50%, and each figure is of 100 "
        "sites."
    )
    lines = []
    for n_rows, n_features in ((3_000, 10), (300, 10), (3_000, 100), (300, 40)):
        jobs = ([(n_rows, n_features, is_unique, seed) for seed in range(100)] for is_unique in (False, True))
        lines.append(
            [f"{n_rows:,}", n_features, *(f"{np.mean(workers.map('attack', _attack, job)):.0%}" for job in jobs)]
        )
    yield table(["Patients", "Features", "An ordinary patient", "One who is extreme in every feature"], lines)


def speed() -> Iterator[str]:
    yield "## Sharing and combining"
    yield (
        "20 simulated sites of about 5,000 rows, with 100 features of which ten lack a fifth of their values. Whole "
        "commands, with the default habits and protection. `share` is the slowest site's, and the file the largest."
    )
    rows = simulate_ward(0, n_sites=20, rows_per_site=5_000, n_unmoved=96).training
    for name in rows.columns[rows.columns.str.startswith("v")][:10]:
        rows[name] = rows[name].mask(np.random.default_rng(list(name.encode())).random(len(rows)) < 0.2)
    lines, files = [], []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_study(folder, {"data": {"table": "rows.csv"}, "target": "y", "site": "site"})
        for site, its_rows in rows.groupby("site"):
            (folder / site).mkdir()
            its_rows.to_csv(folder / site / "rows.csv", index=False)
        for exchange in (1, 2, 3):
            request, costs = ["--request", "centre/request.json"] * (exchange > 1), []
            for site in rows["site"].unique():
                files.append(f"{site}-{exchange}.json")
                costs.append(
                    command_cost(["ispec", "share", "study.yaml", "--data", site, *request, "--out", files[-1]], folder)
                )
            largest = max(path.stat().st_size for path in folder.glob(f"*-{exchange}.json"))
            combining = command_cost(["ispec", "combine", "study.yaml", *files, "--out", "centre"], folder)
            sizes = [path.stat().st_size for path in folder.glob("centre/request.json")]
            slowest = max(costs, key=lambda cost: cost.seconds)
            lines.append(
                [exchange, slowest, f"{largest / 1e6:.2f} MB", combining, f"{sizes[0] / 1e6:.2f} MB" if sizes else ""]
            )
    yield table(["Exchange", "`share`", "Its file", "`combine`", "Its request"], lines)
