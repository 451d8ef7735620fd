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
    content = json.loads(
        path.read_text(), parse_float=lambda text: int(text[:-2]) if text[-2:] == ".0" else float(text)
    )
    path.write_bytes(json.dumps(content, indent=4).replace("\n", "\r\n").encode(encoding))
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


def in_another_unit(table, sites="B", column="creatinine", factor=88.4):
    return table.assign(**{column: table[column] * np.where(table["site"].isin(list(sites)), factor, 1)})


def remedies_of(result):
    return [remedy for remedy in result.tables["findings"]["remedy"] if remedy]


@pytest.mark.parametrize("has_request", [True, False])
@pytest.mark.parametrize("change", ["leaves", "outcome", "age"])
def test_a_mending_does_not_hide_that_one_patient_changed_too(tmp_path, change, has_request):
    sites = Consortium(tmp_path, in_another_unit(hospitals()), **KEYS)
    options = {"settings": remedies_of(sites.exchange())} | ({} if has_request else {"request": None})
    rows = sites.tables["B"]
    is_her = rows.index == 0
    changed = {
        "leaves": rows[1:],
        "outcome": rows.assign(y=rows["y"] ^ is_her),
        "age": rows.assign(age=rows["age"] + is_her),
    }
    sites.tables["B"] = changed[change]
    with pytest.raises(ispec.InputError, match="only 1 patient"):
        sites.share("B", **options)
    sites.tables["B"] = rows
    assert not sites.share("B", **options).declined


def test_as_many_other_patients_are_no_near_copy(tmp_path):
    for _, rows in hospitals("ABCDEFGH").groupby("site"):
        assert not ispec.share(rows.assign(site="A"), tmp_path / "A.json", target="y", site="site").declined


def test_a_site_cannot_answer_under_another_name(sites):
    with pytest.raises(ispec.InputError, match="knows these data as 'B'"):
        sites.share("B", name="b")


def test_a_later_remedy_keeps_the_earlier_factors(tmp_path):
    sites = Consortium(tmp_path, in_another_unit(hospitals("ABCDE"), "BE"), **KEYS)
    sites.settings = remedies_of(sites.exchange("ABCD"))
    assert remedies_of(sites.exchange("BE")) == ['columns.creatinine.times: {"B": 0.01131, "E": 0.01131}']


@pytest.mark.slow
def test_units_that_the_sites_state_are_converted_once(tmp_path):
    table = in_another_unit(hospitals())
    table["creatinine_unit"] = np.where(table["site"] == "B", "umol/L", "mg/dL")
    sites = Consortium(tmp_path, table, **KEYS)
    sites.settings = remedies_of(sites.exchange())
    assert sites.settings == ['columns.creatinine.unit: "mg/dL"']
    model = sites.finish().model
    risks = [ispec.predict(model, rows)["prediction"] for rows in (table, hospitals())]
    np.testing.assert_allclose(*risks, atol=1e-3)


@pytest.mark.slow
def test_a_column_under_another_name_is_found_and_its_line_mends_it(tmp_path):
    sites = Consortium(tmp_path, hospitals(), **KEYS)
    sites.tables["B"] = sites.tables["B"].rename(columns={"creatinine": "creat"})
    remedies = remedies_of(sites.exchange())
    assert remedies == ['columns.creatinine.from: "creat"']
    for _ in range(2):
        sites.share("B", settings=remedies)
        result = sites.exchange("AC")
    assert set(result.model.model_.input_names) <= {"age", "creatinine", "sex"}
    assert result.model.model_.feature("creatinine").sources == ()


def test_levels_that_are_too_rare_to_name_elsewhere_are_no_other_coding(tmp_path):
    table, rng = hospitals(n_rows=900), np.random.default_rng(0)
    shares = [[0.6, 0.3, 0.1, 0], [0.9, 0.003, 0.003, 0.094], [0.994, 0.002, 0.002, 0.002]]
    table["group"] = np.concatenate([rng.choice(list("wxyz"), 900, p=each) for each in shares])
    assert Consortium(tmp_path, table, **KEYS).exchange().tables["findings"].empty


def test_an_outcome_in_another_unit_stops_the_study_before_the_last_exchange(tmp_path):
    table = hospitals()
    table = in_another_unit(table.assign(y=table["creatinine"] * table["age"] / 10 + table["y"]), column="y", factor=24)
    sites = Consortium(tmp_path, table, **KEYS)
    sites.exchange()
    with pytest.raises(ispec.InputError, match="Have 'B' mend it"):
        sites.exchange()
    sites.share("B", settings=["columns.y.times: {B: 0.04167}"])
    assert sites.combine().waiting_for == ["A", "B", "C"]


def test_one_patient_with_many_stays_costs_no_column(tmp_path):
    table = hospitals().assign(patient=np.arange(1200) + 1357)
    frequent = table.iloc[np.repeat([0, 400, 800], 60)].assign(creatinine=2.2)
    frequent["age"] += np.linspace(0, 1, len(frequent))
    sites = Consortium(tmp_path, pd.concat([table, frequent]), **KEYS, patient="patient")
    sites.exchange()
    figures = Answer.read(sites.share("A").file).sites["A"]
    assert (figures.unrelated, figures.n_rows, figures.n_effective) == (set(), 400, 400)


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
