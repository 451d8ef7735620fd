"""Attacks on a site's files. Each is first shown to work on the figures that a naive site would send."""

import json
import re
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

import ispec_tasks as ispec
from ispec_tasks.fitting import Correction, Offset
from ispec_tasks.sharing.messages import Answer, Request, checksum_of
from ispec_tasks.sharing.packing import pack, unpack
from ispec_tasks.stats import Metric, Protocol
from tests.support.consortium import Consortium, recover_outcome

HERS = {"age": 117.25, "lactate": 987.5, "sodium": 131.375}
KEYS = {"mutable": [], "evaluation": {"max_folds": 2}, "subgroups": ["country"], "alerts": 0.1}


def hospitals(her_outcome=1, n_rows=900):
    """The first patient is extreme, has a level of her own, and is alone in two crossings of flags."""
    rng, rows = np.random.default_rng(0), np.arange(2 * n_rows)
    table = pd.DataFrame(
        {
            "age": rng.normal(60, 10, len(rows)).round(1),
            "lactate": rng.lognormal(0.5, 0.4, len(rows)),
            "sodium": rng.normal(140, 4, len(rows)),
            "country": rng.choice(["Ghana", "Togo"], len(rows)),
            "cirrhosis": (rows % n_rows < 30) * 1,
            "lymphoma": ((rows % n_rows >= 30) & (rows % n_rows < 60)) * 1,
            "ventilated": (rng.random(len(rows)) < 0.3) * 1,
            "site": np.repeat(["North", "South"], n_rows),
        }
    )
    table["y"] = (rng.random(len(rows)) < expit((table["age"] - 65) / 8)) * 1
    table["intubated"] = table["ventilated"]
    hers = HERS | {"country": "Tuvalu", "lymphoma": 1, "ventilated": 1, "intubated": 0, "y": her_outcome}
    table.loc[0, list(hers)] = list(hers.values())
    return table


def exact_products(figures):
    """As sums over the patients."""
    moments = figures.moments
    pairs = (
        (a, b, entry)
        for a, row in zip(moments.terms, moments.products, strict=True)
        for b, entry in zip(moments.terms, row, strict=False)
    )
    return {frozenset([a, b]): entry * figures.n_rows for a, b, entry in pairs if isinstance(entry, float)}


@pytest.mark.slow
def test_a_unique_patient_is_in_no_file_and_in_no_difference_between_them(tmp_path):
    table = hospitals()
    sites = Consortium(tmp_path, table, **KEYS)
    sites.finish()
    paths = [sites.files["North", exchange] for exchange in (1, 2, 3)]
    first, second, third = (Answer.read(path).sites["North"] for path in paths)

    published = [*paths, *(path.with_suffix(".html") for path in paths), tmp_path / "centre/model/model.json"]
    for text in (path.read_text() for path in published):
        assert "Tuvalu" not in text
        assert not set(HERS.values()) & set(map(float, re.findall(r"\d+\.\d+", text)))
    assert max(first.histograms["lactate"].means) < 10
    assert max(first.histograms["age"].means) < 95

    # Two flags differ in her alone, so the difference of their products with any column is her value.
    north = table[table["site"] == "North"]
    naive = north[["ventilated", "intubated"]].T @ north[["sodium", "y"]]
    assert (naive.loc["ventilated"] - naive.loc["intubated"]).tolist() == pytest.approx([HERS["sodium"], 1])
    assert len({"ventilated", "intubated"} & {name for name, _ in second.moments.terms}) == 1
    assert (north["cirrhosis"] @ north["lymphoma"]) == 1
    assert frozenset([("cirrhosis", "= 1"), ("lymphoma", "= 1")]) not in exact_products(second)

    # Whatever two exchanges both count, they count alike. So no patient is the difference.
    assert first.model_dump()["histograms"] == second.model_dump()["histograms"]
    for by_model in third.validations.values():
        for validation in by_model.values():
            events = [round(band.outcome * band.n_rows) for band in validation.site.bands]
            assert sum(events) == round(first.histograms["y"].levels["1"] * first.n_rows) == north["y"].sum()
            assert (
                min(min(count, band.n_rows - count) for count, band in zip(events, validation.site.bands, strict=True))
                >= 10
            )
    rarer = list(first.histograms["country"].levels)[1]
    group = next(g for g in third.validations[Protocol.HELD_OUT_SITE]["ispec"].subgroups if g.name.endswith(rarer))
    in_moments = exact_products(second)[frozenset([("country", f"= {rarer}"), ("y", "= 1")])]
    assert sum(band.outcome * band.n_rows for band in group.bands) == pytest.approx(in_moments, abs=0.01)


@pytest.mark.slow
def test_leaning_on_the_moments_seldom_tells_a_unique_patients_outcome(tmp_path, monkeypatch):
    guesses = []
    for seed in range(30):
        monkeypatch.setenv("ISPEC_HOME", str(tmp_path / f"home {seed}"))
        guesses.append(recover_outcome(tmp_path / str(seed), 1500, 5, True, seed))
    assert sum(guesses) <= 22  # a coin passes that once in 400


@pytest.mark.slow
@pytest.mark.parametrize("in_one_request", [True, False])
def test_a_model_that_singles_her_out_gets_the_figures_of_one_that_does_not(tmp_path, in_one_request):
    table = hospitals()
    sites = Consortium(tmp_path, table, **KEYS)
    sites.exchange()
    sites.exchange()
    request = Request.read(sites.request)
    honest = request.left_out["North"]["unstable"]
    model = unpack(request.models[honest])
    spike = Correction(tuple(HERS["sodium"] + np.array([-1e-6, 0, 1e-6])), (0.0, -40.0, 0.0))
    hostile = replace(model, predictor=replace(model.predictor, offset=Offset(0.0, {"sodium": spike})))

    north = sites.tables["North"].assign(
        age=lambda rows: rows["age"].clip(upper=90), lactate=lambda rows: rows["lactate"].clip(upper=5)
    )
    plain, spiked = (roc_auc_score(north["y"], each.predict(north)) for each in (model, hostile))
    assert plain - spiked > 0.5 / north["y"].sum()  # only an event loses so much

    def auroc_of(name, lineup):
        changes = {"left_out": {"North": lineup}, "models": request.models | {"hostile": pack(hostile)}}
        (path := tmp_path / "hostile.json").write_text(request.model_copy(update=changes).to_text())
        answer = Answer.read(sites.share("North", request=path).file)
        return answer.sites["North"].validations[Protocol.HELD_OUT_SITE][name].site.figures[Metric.AUROC].value

    lineup = {"unstable": honest, "ispec": "hostile"} if in_one_request else {"unstable": "hostile"}
    before = auroc_of("unstable", {"unstable": honest})
    assert auroc_of(list(lineup)[-1], lineup) == pytest.approx(before, abs=0.1 / north["y"].sum())


def moments_request(sites):
    sites.exchange()
    return Answer.read(sites.share(next(iter(sites.tables))).file)


@pytest.mark.parametrize("seed", range(6))
def test_no_small_cell_follows_from_the_products_and_the_totals(tmp_path, seed):
    rng, least = np.random.default_rng(seed), 10 + seed % 2
    common = rng.normal(size=500)
    cuts = {"a": [1.6], "b": [-1.5], "c": [-1.8, 0, 1.2], "d": [0.5, 1.5], "e": [1.0], "y": [1.2]}
    codes = {name: np.digitize(0.7 * common + 0.7 * rng.normal(size=500), at) for name, at in cuts.items()}
    table = pd.DataFrame(
        {name: values if name == "y" else [f"level {code}" for code in values] for name, values in codes.items()}
    )
    answer = moments_request(
        Consortium(tmp_path, table.assign(site="North"), min_patients=least, compute={"workers": 1})
    )
    figures, table = answer.sites["North"], table.astype(str)
    exact, n_small = exact_products(figures), 0
    assert min(round(500 * share) for histogram in figures.histograms.values() for share in histogram.shares) >= least

    for first, second in combinations(table, 2):
        counts = pd.crosstab(table[first], table[second])
        cells = list(product(counts.index, counts.columns))
        known = [[cell[side] == level for cell in cells] for side in (0, 1) for level in counts.axes[side]]
        known += [
            [cell == (a, b) for cell in cells]
            for a, b in cells
            if frozenset([(first, f"= {a}"), (second, f"= {b}")]) in exact
        ]
        for cell in (cell for cell in cells if 0 < counts.loc[cell] < least):
            n_small += 1
            with_it = [*known, [other == cell for other in cells]]
            assert np.linalg.matrix_rank(np.array(with_it) * 1.0) > np.linalg.matrix_rank(np.array(known) * 1.0), cell
    assert n_small >= 3
    assert len(exact) > figures.moments.n_withheld > 0


def test_patients_are_counted_and_not_their_stays(tmp_path, rng):
    patients = np.r_[np.arange(300), np.repeat([300, 301], 15)]
    table = pd.DataFrame({"patient": patients, "age": rng.normal(size=330), "y": rng.integers(2, size=330)})
    table["unit"] = np.where(patients >= 300, "dialysis", rng.choice(["a", "b"], 330))
    file = ispec.share(table, tmp_path / "n.json", target="y", patient="patient", name="North").file
    assert set(Answer.read(file).sites["North"].histograms["unit"].levels) == {"a", "b"}


def test_a_small_site_shares_fewer_terms_and_a_smaller_one_declines(tmp_path, rng):
    table = pd.DataFrame(rng.normal(size=(1106, 30))).add_prefix("v").assign(y=np.arange(1106) % 2)
    table["site"] = np.repeat(["large", "small", "tiny", "lone"], [1000, 80, 25, 1])
    sites = Consortium(tmp_path, table, compute={"workers": 1})
    assert sites.exchange().waiting_for == ["large", "small"]
    large, small = (Answer.read(sites.share(site).file).sites[site].moments for site in ("large", "small"))
    assert {name for name, _ in large.terms} == set(table) - {"site"}
    assert 5 < len(small.terms) <= 80 / 4
    declined = json.loads(sites.files["tiny", 1].read_text())
    assert declined["sites"]["tiny"]["declines"]
    assert not any(value for key, value in declined["sites"]["tiny"].items() if key not in ("declines", "moments"))
    assert not declined["inputs"]["features"]


def test_data_that_differ_in_a_few_patients_are_not_shared_twice(tmp_path):
    north = hospitals().query("site == 'North'")
    keys = {"target": "y", "site": "site"}
    ispec.share(north, tmp_path / "with.json", **keys)
    ispec.share(north[::-1], tmp_path / "in another order.json", **keys)
    with pytest.raises(ispec.InputError, match="only 1 patient"):
        ispec.share(north[1:], tmp_path / "without.json", **keys)
    assert not (tmp_path / "without.json").exists()
    ispec.share(north[50:], tmp_path / "next year.json", **keys)
    ispec.share(north[1:], tmp_path / "without.json", never_sent=True, **keys)

    (record,) = (tmp_path / "home/sent").iterdir()
    entries = list(map(json.loads, (record / "log.jsonl").read_text().splitlines()))
    assert len(entries) == 4
    assert (record / entries[-1]["answer"]).read_bytes() == (tmp_path / "without.json").read_bytes()


@pytest.mark.parametrize(
    "changes",
    [
        {"min_patients": 1},
        {"exchange": 4},
        {"rows": True},
        {"exchange": 3, "final": {"unstable": "k"}, "models": {"k": {"../model.json": "{}"}}},
        {"exchange": 3, "final": {"unstable": "k"}, "models": {"k": {"factor-0.skops": ""}}},
        {"exchange": 3, "final": dict.fromkeys(map(str, range(99)), "k"), "models": {"k": {}}},
    ],
    ids=str,
)
def test_a_site_answers_only_the_fixed_kinds_of_request(tmp_path, changes):
    sites = Consortium(tmp_path, hospitals(n_rows=200), compute={"workers": 1})
    sites.exchange()
    content = Request.read(sites.request).content() | changes
    sites.request.write_text(json.dumps(content | {"checksum": checksum_of(content)}))
    with pytest.raises(ispec.InputError, match=r"does not (exchange|score)"):
        sites.share("North")
    assert len(list(tmp_path.glob("*.html"))) == 2
