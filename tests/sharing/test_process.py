"""A consortium's mishaps: late sites, wrong files and changed data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ispec_tasks as ispec
from ispec_tasks.sharing.messages import Answer, Request, checksum_of
from tests.support.consortium import Consortium
from tests.support.tables import write_study

KEYS = {"mutable": [], "evaluation": {"max_folds": 2}, "compute": {"workers": 1}}


def hospitals(names="ABC", n_rows=400):
    rng, size = np.random.default_rng(0), n_rows * len(names)
    table = pd.DataFrame({"age": rng.normal(60, 10, size), "creatinine": rng.lognormal(0, 0.3, size)})
    table["sex"] = rng.choice(["female", "male"], size)
    risks = expit((table["age"] - 68) / 10 + 2 * np.log(table["creatinine"]))
    return table.assign(y=(rng.random(size) < risks) * 1, site=np.repeat(list(names), n_rows))


@pytest.fixture
def sites(tmp_path):
    sites = Consortium(tmp_path, hospitals(), **KEYS)
    sites.exchange()
    return sites


def rewrite(path, **changes):
    content = json.loads(path.read_text()) | changes
    del content["checksum"]
    path.write_text(json.dumps(content | {"checksum": checksum_of(content)}))


def cut_short(path):
    path.write_bytes(path.read_bytes()[:500])


def edited(path):
    path.write_text(path.read_text().replace('"n_rows": 400', '"n_rows": 401'))


MISHAPS = {
    "cut short": (cut_short, "damaged"),
    "edited": (edited, "checksum"),
    "empty": (lambda path: path.write_text(""), "damaged"),
    "a list": (lambda path: path.write_text("[1]"), "damaged"),
    "the page": (lambda path: path.write_bytes(path.with_suffix(".html").read_bytes()), "not a JSON file"),
    "a request": (lambda path: path.write_bytes((path.parent / "centre/request.json").read_bytes()), "not a site's"),
    "another release": (lambda path: rewrite(path, ispec="0.0.1"), r"another version.*0\.0\.1"),
    "another format": (lambda path: rewrite(path, format=2), "another version"),
    "gone": (Path.unlink, r"1-1\.json"),
}


@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_bad_file_is_named_and_the_request_stays(sites, mishap):
    spoil, message = MISHAPS[mishap]
    request = sites.request.read_bytes()
    spoil(sites.files["B", 1])
    with pytest.raises(ispec.InputError, match=message) as error:
        sites.combine()
    assert sites.files["B", 1].name in str(error.value)
    assert sites.request.read_bytes() == request


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_still_counts(sites, encoding):
    path = sites.files["B", 1]
    path.write_bytes(json.dumps(json.loads(path.read_text()), indent=4).replace("\n", "\r\n").encode(encoding))
    assert sites.combine().waiting_for == ["A", "B", "C"]


def test_a_file_or_a_request_of_another_study_is_refused(sites):
    sites.tables["B"]["stroke"] = sites.tables["B"]["y"][::-1].to_numpy()
    with pytest.raises(ispec.InputError, match=r"another study.*stroke"):
        sites.share("B", target="stroke")
    sites.share("B", target="stroke", request=None)
    with pytest.raises(ispec.InputError, match=r"another study.*stroke"):
        sites.combine()


def test_only_a_stated_name_tells_studies_apart(tmp_path):
    table, study = hospitals("AB"), {"data": {"table": "rows.csv"}, "target": "y", "site": "site"}
    table.to_csv(tmp_path / "rows.csv", index=False)
    file = ispec.share(write_study(tmp_path, study, "our copy.yaml"), tmp_path / "both.json").file
    assert ispec.combine(write_study(tmp_path, study | KEYS), file, tmp_path / "centre").waiting_for == ["A", "B"]
    file = ispec.share(write_study(tmp_path, study | {"name": "icu"}, "icu.yaml"), tmp_path / "both.json").file
    with pytest.raises(ispec.InputError, match="'icu' at the site and 'ward' at the centre"):
        ispec.combine(write_study(tmp_path, study | KEYS | {"name": "ward"}), file, tmp_path / "centre")


@pytest.mark.parametrize("name", ["B", "b", "Another"])
def test_a_site_that_comes_twice_is_refused_under_any_name(sites, name):
    sites.files["again"] = ispec.share(sites.tables["B"], sites.folder / "again.json", **sites.keys, name=name).file
    with pytest.raises(ispec.InputError, match="comes twice"):
        sites.combine()


def test_changed_data_are_refused_at_the_site_and_at_the_centre(sites):
    first = sites.files["B", 1]
    sites.tables["B"] = sites.tables["B"][:-40]
    with pytest.raises(ispec.InputError, match="changed since its file of exchange 1"):
        sites.share("B")
    sites.share("B", request=None)
    sites.combine()
    sites.share("B")
    sites.files["B", 1] = first
    with pytest.raises(ispec.InputError, match="changed between"):
        sites.combine()


def test_faults_show_in_the_first_exchange_and_their_lines_mend_them(tmp_path):
    table = hospitals("ABCD")
    table.loc[table["site"] == "B", "creatinine"] *= 88.4
    table.loc[table["site"] == "C", "sex"] = table["sex"].str[0].str.upper()
    table.loc[table["site"] == "D", "sex"] = table["sex"].str.title()  # no fault
    sites = Consortium(tmp_path, table, **KEYS)
    findings = sites.exchange().tables["findings"].set_index("site")
    assert findings["kind"].to_dict() == {"B": "unit", "C": "coding"}
    assert findings.loc["B", "remedy"] in str(sites.share("B"))

    for site in sites.tables:
        sites.share(site, settings=list(findings["remedy"]))
    mended = Answer.read(sites.files["B", 2]).sites["B"].histograms["creatinine"]
    assert np.average(mended.means, weights=mended.shares) == pytest.approx(1.05, abs=0.05)
    assert sites.combine().tables["findings"].empty


@pytest.mark.slow
def test_a_fault_that_is_not_mended_keeps_those_values_out(tmp_path):
    table = hospitals(n_rows=1000)
    table.loc[table["site"] == "B", "creatinine"] *= 88.4
    result = Consortium(tmp_path, table, **KEYS).finish()
    assert result.model.model_.record.unused_at == {"creatinine": ("B",)}
    ratios = result.metrics.query("metric == 'observed_over_expected' and model == 'ispec'").set_index("test_site")
    assert ratios.loc["B", "value"].between(0.8, 1.25).all()


@pytest.mark.slow
def test_sites_may_be_late_drop_out_and_join(tmp_path):
    sites = Consortium(tmp_path, hospitals("ABCDEF"), **KEYS)
    assert sites.exchange("ABCD").waiting_for == list("ABCD")
    assert sites.exchange("AB").waiting_for == list("CD")
    assert sites.exchange("CE").waiting_for == ["D"]  # E joins, and needs no first exchange
    assert sites.combine(without=["D"]).waiting_for == list("ABCE")
    assert Request.read(sites.request).exchange == 3
    for site in "ABF":  # F only validates
        sites.share(site)
    assert sites.combine(without=["D"]).waiting_for == list("CE")
    sites.share("C")
    result = sites.combine(without=["D", "E"])

    assert result.request is None
    assert not (tmp_path / "centre/request.json").exists()
    assert result.model.model_.record.training.sites == tuple("ABCE")
    measured = result.metrics.query("protocol == 'leave_one_site_out' and metric == 'auroc'")["test_site"]
    assert set(measured) & set("ABCDEF") == set("ABCF")

    del sites.files["E", 2]
    with pytest.raises(ispec.InputError, match="validated other models"):
        sites.combine(without=["D"])
    sites.files = {key: path for key, path in sites.files.items() if key[1] < 3}
    with pytest.raises(ispec.InputError, match="holds a run's results"):
        sites.combine(without=["D"])
    assert (tmp_path / "centre/model/model.json").exists()


def test_a_mistake_in_the_study_costs_no_exchange(sites):
    with pytest.raises(ispec.InputError, match="'creatinin'"):
        sites.combine(mutable=["creatinin"])
    with pytest.raises(ispec.InputError, match="additive"):
        sites.combine(learner="random_forest")
    with pytest.raises(ispec.InputError, match="'Z'"):
        sites.combine(without=["Z"])


def test_the_page_shows_a_users_text_as_text_and_no_input_is_replaced(tmp_path):
    table = hospitals("A").replace({"male": "<script>x</script>"}).drop(columns="site")
    table.to_csv(tmp_path / "North.csv", index=False)
    result = ispec.share(tmp_path / "North.csv", tmp_path / "out.json", target="y")
    assert list(Answer.read(result.file).sites) == ["North"]
    assert "&lt;script&gt;" in result.page.read_text()
    assert "<script" not in result.page.read_text()
    with pytest.raises(ispec.InputError, match="also an input"):
        ispec.share(tmp_path / "North.csv", tmp_path / "North.csv", target="y")
