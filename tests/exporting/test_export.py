"""Exported SQL against the exported model, on real engines; and that model against the one it was made from."""

import json
import sqlite3
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlglot
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import ispec_tasks as package
from ispec_tasks import InputError, ISpecClassifier, ISpecRegressor, Knowledge, simulate_ward
from ispec_tasks.data.cohort import preprocess
from ispec_tasks.data.frames import tidy_frame
from ispec_tasks.exporting import export
from ispec_tasks.exporting.exported_model import export_model
from ispec_tasks.exporting.query import ENGINES
from ispec_tasks.exporting.sql import write_select
from ispec_tasks.fitting import Correction, Fitter, Learner, Trees
from ispec_tasks.graph.identification import Conditional, Estimand, Product, Sum
from ispec_tasks.model import Alert, LocalCorrection, Status, Verdict, restrict_model
from ispec_tasks.storage.model_folder import read_model, write_model
from tests.support.engines import run_select
from tests.support.postgres import find_programs, postgres
from tests.support.tables import clinic, write_clinic_study, write_study
from tests.support.wards import skill_of

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")
STORED = sorted((Path(__file__).parents[1] / "stored").rglob("model.json"))


@pytest.fixture(scope="module")
def port():
    if not find_programs():
        pytest.skip("no PostgreSQL")
    with postgres() as (port, _):
        yield port


@pytest.fixture(params=["sqlite", "duckdb", pytest.param("postgresql", marks=pytest.mark.servers)])
def agrees(request):
    """Checks that the SQL gives the exported model's predictions, on these rows and on its own test cases."""
    dialect = request.param
    port = request.getfixturevalue("port") if dialect == "postgresql" else None

    def check(model, rows):
        result = export(model, dialect)
        found = run_select(result.sql, rows, dialect, port)
        np.testing.assert_allclose(found.iloc[:, 0], predictions_of(result.model, rows), rtol=0, atol=1e-8)
        cases = result.tables["test_cases"]
        of_cases = run_select(result.sql, cases, dialect, port)
        np.testing.assert_allclose(of_cases.iloc[:, 0], cases.iloc[:, -1], rtol=0, atol=1e-8)
        return found

    check.run = lambda model, rows: run_select(export(model, dialect).sql, rows, dialect, port)
    return check


def predictions_of(model, rows):
    return model.predict(model.read(rows).frame)


def fit(rows, learner=None, target="y", **settings):
    kind = ISpecClassifier if rows[target].nunique() == 2 else ISpecRegressor
    with warnings.catch_warnings(action="ignore"):
        return kind(learner, **{"mutable": [], **settings}).fit(rows.drop(columns=target), rows[target]).model_


def ward_rows(seed, is_binary=True, n_rows=1500):
    """A habit follows the outcome and moves `d`. The outcome has an interaction, which only trees can find."""
    rng = np.random.default_rng(seed)
    site, (a, b, noise) = rng.integers(3, size=n_rows), rng.normal(size=(3, n_rows))
    unit = rng.choice(["medical", "surgical", "cardiac"], n_rows)
    flag = (rng.random(n_rows) < 0.4) * 1
    score = a + 2.5 * (a > 0.3) * (b > 0) + 1.5 * (unit == "surgical") * flag + 0.5 * site - 2
    y = (rng.random(n_rows) < expit(score)) * 1 if is_binary else score + noise
    habit = (0.3 + 0.6 * site) * y / np.std(y) + rng.normal(size=n_rows)
    return pd.DataFrame(
        {
            "site": np.array(["North", "South", "West"])[site],
            "a": a,
            "b": b + 0.5 * a,
            "age": rng.integers(20, 90, n_rows),
            "unit": unit,
            "flag": flag,
            "habit": habit,
            "d": y / np.std(y) + habit + rng.normal(size=n_rows),
            "y": y,
        }
    )


@cache
def ward_model(learner=None, is_binary=True, is_guarded=True):
    partly = {"protection": 0.95, "knowledge": Knowledge(affects={"habit": ["d"]})} if is_binary else {}
    guarding = {"mutable": ["habit"], **partly} if is_guarded else {}
    return fit(ward_rows(0, is_binary), learner, site="site", **guarding)


def untidy(rows):
    """With missing and impossible values, unseen and respelt levels, and sites that are new or not given."""
    rng = np.random.default_rng(1)
    rows = rows.drop(columns="y").head(300).copy()
    rows.loc[:9, "a"], rows.loc[10:19, "flag"], rows.loc[20:29, "age"] = 1e6, 2, -1
    rows.loc[30:39, "unit"], rows.loc[40:49, "unit"] = "burns", " SURGICAL\t"
    rows.loc[50:69, "site"], rows.loc[70:79, "site"] = "East", "south "
    return rows.mask((rng.random(rows.shape) < 0.2) & (rows.columns != "age"))


@pytest.mark.slow
@pytest.mark.parametrize("is_guarded", [False, True])
@pytest.mark.parametrize("is_binary", [True, False])
@pytest.mark.parametrize("learner", [None, "auto"])
def test_sql_equals_the_model(agrees, learner, is_binary, is_guarded):
    model, rows = ward_model(learner, is_binary, is_guarded), ward_rows(1, is_binary)
    assert model.levels.by_site and model.estimand.guarded == ({"d", "habit"} if is_guarded else set())
    found = agrees(model, untidy(rows))
    assert list(found) == ["prediction", *untidy(rows)]
    np.testing.assert_allclose(export_model(model).predict(rows), model.predict(rows), atol=1e-12)


def test_the_additive_learner_has_no_trees_and_keeps_its_name(agrees, tmp_path):
    rows = ward_rows(0)
    fitted = ISpecClassifier("additive", mutable=[], site="site").fit(rows.drop(columns="y"), rows["y"])
    fitted.save(tmp_path / "model")
    loaded = package.load_model(tmp_path / "model")

    def n_trees(model):
        return sum(
            len(score.trees.roots) for factor in model.predictor.factors.values() for score in factor.estimator.scores
        )

    assert n_trees(loaded.model_) == 0 < n_trees(ward_model("auto", is_guarded=False))
    assert loaded.estimator == loaded.model_.learner_name == "additive"
    np.testing.assert_allclose(loaded.model_.predict(rows), fitted.model_.predict(rows), atol=1e-12)
    agrees(loaded.model_, untidy(ward_rows(1)))


@pytest.mark.slow
@pytest.mark.parametrize("learner", [None, "auto"])
def test_a_restricted_adapted_and_recalibrated_model_with_an_alert(agrees, learner):
    model = restrict_model(ward_model(learner), ["b", "flag"])
    complete = ward_rows(1)
    np.testing.assert_allclose(export_model(model).predict(complete), model.predict(complete), atol=1e-12)
    curves = {"a": Correction((-1.0, 0.0, 2.0), (0.3, 0.0, 0.4)), "unit": Correction((0.0, 1.0, 2.0), (0.2, -0.1, 0.0))}
    adaptation = LocalCorrection(intercept=0.2, slope=0.8, corrections=curves, site_level=0.1)
    recalibration = LocalCorrection(intercept=-0.4, slope=1.1)
    model = replace(model, adaptation=adaptation, recalibration=recalibration, alert=Alert(0.3, 0.2, 0.2))
    found = agrees(model, untidy(complete).drop(columns=["b", "flag"]))
    assert found["alert"].tolist() == (found["prediction"] >= 0.3).tolist() and 0 < found["alert"].mean() < 1


def with_formula(formula, learner, children, is_binary):
    rows = ward_rows(0, is_binary).drop(columns="site")
    estimand = Estimand("y", formula, frozenset(["habit"]))
    preprocessor, data = preprocess(tidy_frame(rows, None), None, outcome="y")
    predictor = Fitter(data, Learner(learner, children)).finish(estimand)
    return replace(fit(rows), estimand=estimand, preprocessor=preprocessor, predictor=predictor)


def given(variable, *names):
    return Conditional(variable, frozenset(names))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "children", "is_binary"),
    [(None, "direct", True), ("auto", "direct", True), ("auto", "ratio", True), (None, "direct", False),
     ("auto", "ratio", False)],
)  # fmt: skip
def test_products_and_ratios_of_factors(agrees, learner, children, is_binary):
    terms = [given("y", "a", "b"), given("d", "y", "habit")]
    terms += [given("unit", "y", "habit"), given("flag", "y", "a")] if is_binary and children == "direct" else []
    model = with_formula(Product.of(*terms), learner, children, is_binary)
    assert len(model.predictor.factors) > 1
    agrees(model, untidy(ward_rows(1, is_binary)))


def test_what_cannot_be_exported_is_refused(tmp_path):
    rows, model = ward_rows(0).drop(columns="site"), ward_model()
    summed = Product.of(Sum(frozenset(["b"]), Product.of(given("y", "a", "b"), given("b"))))
    not_gaussian = Product.of(given("y", "a"), given("unit", "y"))
    for refused, dialect, cause in [
        (fit(rows, LogisticRegression()), "sqlite", "LogisticRegression cannot be exported"),
        (model.with_record(verdict=Verdict(Status.WITHHELD, "It leaks.")), "sqlite", "withheld"),
        (with_formula(summed, None, "direct", True), "sqlite", "sum or an integral"),
        (with_formula(not_gaussian, None, "direct", False), "sqlite", "sum or an integral"),
        (model, "oracle", "oracle"),
    ]:
        with pytest.raises(InputError, match=cause):
            export(refused, dialect, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="was exported"):
        restrict_model(export_model(model), ["a"])


def test_more_columns_than_an_engine_allows_are_refused():
    with pytest.raises(InputError, match="allows 5"):
        write_select(export_model(ward_model()), ENGINES["sqlite"]._replace(most_columns=5))


NAMES = ['it\'s "x"; --', "a\\", "*/ /* [b]", "Größe %s :p ?", "=SUM(A1)", "prediction", "value_a", "select"]
LEVELS = ["O'Brien", "back\\", "'); DROP TABLE patients; --", "/* */", "École", "重症", "=1+1", "+", "a", "A", "1", "%"]


@cache
def oddly_named():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(900, len(NAMES))), columns=NAMES)
    rows["le'vel"], rows['si"te'] = rng.choice(LEVELS, len(rows)), rng.choice(LEVELS[:3], len(rows))
    effects = sum(rows[name].map(dict(zip(LEVELS, range(12), strict=True))) for name in ("le'vel", 'si"te'))
    rows["y"] = rows[NAMES].sum(axis=1) + effects + rng.normal(size=len(rows))
    return fit(rows, site='si"te'), rows.drop(columns="y").head(150)


def test_names_and_levels_stay_text(agrees):
    model, rows = oddly_named()
    rows = rows.assign(**{"le'vel": ["ÉCOLE", "école", "o'brien", "1.0", "'=1+1", *rows["le'vel"][5:]]})
    assert agrees(model, rows).columns[0] == "model_prediction"


def rows_with(*names, **labels):
    """Each number, and each label, moves the outcome."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(400, len(names))), columns=names)
    y = rows.sum(axis=1) + rng.normal(size=len(rows))
    for name, levels in labels.items():
        positions = rng.integers(len(levels), size=len(rows))
        rows[name], y = np.array(levels)[positions], y + positions
    return rows.assign(y=y)


def test_labels_match_as_the_training_table_spelt_them(agrees):
    spaced = ["内科\u3000一", "a     b", "c\u2003\t" + 40 * " " + "d\u200b", "e\u0301te\u0301"]
    rows = rows_with("x", g=[*spaced, "İzmir", "ΠΟΝΟΣ", "İl", "Il", "sır", "sir"], site=["İzmir", "東\u3000京", "B"])
    model = fit(rows, site="site")
    assert len(model.levels.by_site) == 3
    respelt = rows.head(3).assign(g=[" İzmir\r", "SIR", "内科  一"], site="İzmir ")
    agrees(model, pd.concat([rows, respelt]).drop(columns="y"))
    assert {"内科\u3000一", "a     b"} <= set(export(model, "sqlite").tables["test_cases"]["g"])


@pytest.mark.parametrize(
    ("trained", "given"),
    [
        (["01", "02", "10"], [1, 2, 10]),
        (["1", "2", "10"], ["001", "02", "10.0"]),
        (["01", "1", "2"], ["001", "1", "02"]),
    ],
)
def test_labels_that_are_numbers_match_with_or_without_leading_zeros(agrees, trained, given):
    rows = rows_with("x", g=trained, site=trained)
    model = fit(rows, site="site", settings={"columns": {"g": {"type": "category"}}})
    assert set(model.levels.by_site) == set(model.preprocessor.variables["g"].levels) == set(trained)
    respelt = {name: rows[name].map(dict(zip(trained, given, strict=True))) for name in ("g", "site")}
    agrees(model, rows.assign(**respelt).drop(columns="y"))


@pytest.mark.parametrize("names", [{}, {"01": "North", "02": "South"}])
def test_a_site_keeps_its_unit_and_coding_when_its_code_loses_a_zero(agrees, names):
    rows = rows_with("x", g=["a", "b"], site=["01", "02", "03"])
    site = names.get("02", "02")
    columns = {"x": {"times": {site: 1.2}}, "g": {"recode_at": {site: {"a": "b", "b": "a"}}}}
    keys = {"target": "y", "site": {"column": "site", "names": names}, "mutable": [], "columns": columns}
    model = package.run(rows, **keys, save="ispec", evaluation={"repeats": 1}).model.model_
    as_trained, as_numbers = rows.drop(columns="y"), rows.drop(columns="y").astype({"site": int})
    np.testing.assert_array_equal(predictions_of(model, as_numbers), predictions_of(model, as_trained))
    agrees(model, as_numbers)


@pytest.mark.parametrize(
    ("names", "refusing"),
    [(("Age", "age"), {"sqlite", "duckdb", "sqlserver"}), (("é" * 32 + "1", "é" * 32 + "2"), {"postgresql"})],
)
def test_columns_that_an_engine_takes_for_one_are_refused(names, refusing):
    model = fit(rows_with(*names, "x"))
    for dialect in ENGINES.keys() - refusing:
        export(model, dialect)
    for dialect in refusing:
        for refused in (model, restrict_model(model, names[:1])):
            with pytest.raises(InputError, match=f"cannot tell.*{names[1]}"):
                export(refused, dialect)


def test_no_input_is_overwritten_by_a_result(agrees):
    names = ["Prediction", "model_prediction", "test_case", "expected_prediction"]
    model = fit(rows := rows_with(*names))
    assert agrees(model, rows[names]).columns[0] == "model_model_prediction"
    assert set(export(model, "sqlite").tables["test_cases"]) == {*names, "model_test_case", "model_expected_prediction"}


def test_names_with_line_breaks_or_outer_spaces_are_saved_and_exported(agrees, tmp_path):
    rows = rows_with("heart\nrate", "a\r\nb", " age ", **{"the\nsite": ["A", "B"]})
    write_model(model := fit(rows, site="the\nsite"), tmp_path)
    assert read_model(tmp_path).pag == model.pag
    np.testing.assert_allclose(agrees(read_model(tmp_path), rows.drop(columns="y"))["prediction"], model.predict(rows))

    content = json.loads((tmp_path / "model.json").read_text())
    content["graph"] = content["graph"].replace("\\u{a}", "\n").replace("\\u{d}", "\r")  # as it was once written
    (tmp_path / "model.json").write_text(json.dumps(content))
    assert read_model(tmp_path).pag == model.pag


def test_words_for_missing_and_stray_spaces_in_flags_and_numbers(agrees):
    rows = rows_with("x", flag=["no", "yes"])
    flags = ["unknown", "None", "yes\r", "\xa0no", "#N/A", "Not Recorded", "yes", "no"]
    numbers = ["1", "1", "1", "0.5\t", "\xa00.5", "unknown", ".", "?"]
    found = agrees(fit(rows), pd.DataFrame({"x": numbers, "flag": flags}))["prediction"]
    assert found[1] == found[0] < found[2]


@pytest.mark.parametrize("kind", [float, str])
def test_a_huge_number_is_impossible_and_infinity_is_no_number(agrees, kind):
    model, rows = ward_model(), ward_rows(1).head(4).drop(columns="y")
    agrees(model, rows.assign(a=list(map(kind, [1e308, -1.7e308, 1e-308, 0.0]))))
    infinite = rows.assign(a=list(map(kind, ["inf", "-Infinity", "1e999", "-1e400"])))
    assert agrees.run(model, infinite)["prediction"].isna().all()


@pytest.fixture(scope="module")
def of_events(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("events"), np.random.default_rng(0)
    readings = 3 * rng.normal(size=(300, 3))
    stays = pd.DataFrame({"stay": range(300), "x": rng.normal(size=300)})
    stays.assign(y=stays["x"] + readings @ [-1, 1, 2] + rng.normal(size=300)).to_csv(folder / "t.csv", index=False)
    events = {"stay": np.repeat(range(300), 3), "time": [1, 2, 3] * 300, "variable": "be", "value": readings.ravel()}
    pd.DataFrame(events).to_csv(folder / "e.csv", index=False)
    data = {"table": "t.csv", "stay": "stay", "missing": [-1, "n/k"], "events": {"file": "e.csv", "time_unit": "hours"}}
    features = {"x": {}, **{name: {"from": "be", "summary": name} for name in ("trend", "mean", "min")}}
    study = {"data": data, "target": "y", "features": features, "mutable": [], "evaluation": {"repeats": 1}}
    return package.run(write_study(folder, study), progress=False).model.model_


@pytest.mark.slow
def test_the_code_for_a_missing_reading_is_a_real_trend_or_mean(agrees, of_events):
    rows = pd.DataFrame({name: ["-1", "n/k", "-2"] for name in ("x", "trend", "mean", "min")})

    def first_row(*overrides):
        return of_events.read(rows, overrides).frame.iloc[0].dropna().to_dict()

    assert first_row() == first_row("features.x.range=[-9, 9]") == {"trend": -1, "mean": -1}
    assert first_row("features.trend.missing=-1") == {"mean": -1}
    assert of_events.read(rows, ["data.missing=[-2, n/k]"]).frame["trend"].isna().tolist() == [False, True, True]
    agrees(of_events, rows)


def test_no_cell_of_the_csv_files_is_a_formula(tmp_path):
    result = export(oddly_named()[0], "sqlite", tmp_path)
    for name in ("formula.csv", "test_cases.csv"):
        cells = pd.read_csv(tmp_path / name, header=None, dtype=str, keep_default_na=False).to_numpy().ravel()
        assert "'=1+1" in cells and "'=SUM(A1)" in cells
        assert not [cell for cell in cells if cell.startswith(("=", "+", "@"))]
    cases = pd.read_csv(tmp_path / "test_cases.csv").rename(columns={"'=SUM(A1)": "=SUM(A1)"})
    np.testing.assert_allclose(run_select(result.sql, cases, "sqlite").iloc[:, 0], cases["expected_prediction"])


@pytest.mark.slow
def test_sql_servers_dialect_parses_and_means_the_same():
    """No SQL Server is at hand. So its SQL is read by sqlglot, and run as DuckDB's. Its FLOAT is a double."""
    guarded = replace(ward_model("auto"), alert=Alert(0.3))
    for model, rows in (oddly_named(), (guarded, untidy(ward_rows(1)))):
        result = export(model, "sqlserver")
        (statement,) = sqlglot.parse(result.sql, "tsql")
        assert not statement.find(sqlglot.exp.With, sqlglot.exp.Offset, sqlglot.exp.Boolean)
        translated = statement.sql("duckdb").replace("AS REAL)", "AS DOUBLE)").replace("NCHAR(", "CHR(")
        found = run_select(translated, rows, "duckdb")
        np.testing.assert_allclose(found.iloc[:, 0], predictions_of(result.model, rows), atol=1e-8)
    assert "N'重症'" in export(oddly_named()[0], "sqlserver").sql


def as_recorded(rows, seed):
    rng, n_rows = np.random.default_rng(seed), len(rows)
    celsius = rng.normal(37 + 0.5 * rows["died"], 0.7)
    return rows.assign(
        hospital=rows["hospital"].replace({"West": "H3"}),
        temp=np.where(rows["hospital"] == "South", celsius * 1.8 + 32, celsius).round(1),
        bp=[f"{high:.0f}/{low:.0f}" for high, low in rng.normal([130, 80], 12, (n_rows, 2))],
        smoker=rng.choice(["Yes", "no"], n_rows),
        frail=np.where(rng.random(n_rows) < 0.3 + 0.2 * rows["died"], "X", None),
        sex=np.where(rows["hospital"] == "North", rng.choice(["1", "2"], n_rows), rng.choice(["M", "F"], n_rows)),
        grade=rng.choice([1, 2, 3], n_rows),
        lactate=rows["lactate"].mask(rng.random(n_rows) < 0.05, -1),
    )


@pytest.fixture(scope="module")
def run_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    features = {
        "years": {"from": "age", "range": [18, 90]},
        "lactate": {"missing": [-1], "times": 9},
        "temp": {"unit": "degC", "recorded_in": {"south": "degF"}},
        "systolic": {"from": "bp", "part": 1},
        "diastolic": {"from": "bp", "part": 2},
        "sex": {"recode_at": {"North": {"1": "M", "2": "F"}}},
        "grade": {"type": "category"},
        "admission": {"recode": {"transfer": "emergency"}},
        **{name: {} for name in ("smoker", "frail")},
    }
    site = {"column": "hospital", "names": {"H3": "West"}}
    settings = {"features": features, "site": site, "mutable": [], "knowledge": {}, "alerts": 0.1}
    study = write_clinic_study(folder, as_recorded(clinic(1500), 0), **settings)
    package.run(study, folder / "out", progress=False)
    return folder / "out"


@pytest.mark.slow
def test_cells_are_read_as_the_study_says(agrees, run_folder):
    model, rows = read_model(run_folder), as_recorded(clinic(300, seed=1), 1)
    assert len(model.input_names) == 10 and model.feature("frail").ticked
    np.testing.assert_allclose(
        *(predictions_of(m, rows[rows["lactate"] > 0].query("18 <= age <= 90")) for m in (model, export_model(model)))
    )
    model = model.with_record(unused_at={"temp": ("North",)})
    agrees(model, rows)
    agrees(model, rows.assign(smoker=rows["smoker"] == "Yes", grade=rows["grade"] * 1.0))
    agrees(model, rows.astype(str).fillna({"lactate": "NA", "frail": ""}))


def test_text_that_is_no_number_gives_no_prediction(agrees):
    rows = ward_rows(1).head(6).assign(a=["0.5", " 1e-1 ", "", "<0.2", "5,3", "high"])
    found = agrees.run(replace(ward_model(), alert=Alert(0.3)), rows)
    assert found["prediction"].isna().tolist() == found["alert"].isna().tolist() == [False] * 3 + [True] * 3


def test_a_column_that_is_not_there_is_an_error_in_sqlite_too():
    with pytest.raises(sqlite3.OperationalError, match="unit"):
        run_select(export(ward_model(), "sqlite").sql, ward_rows(1).drop(columns="unit"), "sqlite")


def test_huge_scores_do_not_overflow(agrees):
    model = ward_model(is_guarded=False)
    factors = {term: replace(f, coefficients=1e4 * f.coefficients) for term, f in model.predictor.factors.items()}
    steep = replace(model, predictor=replace(model.predictor, factors=factors))
    for slope in (0.05, 100):
        found = agrees.run(
            local := replace(steep, recalibration=LocalCorrection(slope=slope)), rows := ward_rows(1)[:99]
        )
        np.testing.assert_allclose(found["prediction"], export_model(local).predict(rows), atol=1e-6)


@pytest.mark.slow
def test_many_deep_trees_and_a_value_at_a_cut(agrees):
    rng, model = np.random.default_rng(0), ward_model("auto", is_guarded=False)

    def tree(depth):
        node = {"split_feature": rng.integers(2), "threshold": np.nextafter(round(rng.normal(), 2), 9)}
        leaf = {"leaf_value": rng.normal() / 30}
        return node | {"left_child": tree(depth - 1), "right_child": leaf} if depth else leaf

    ((term, factor),) = model.predictor.factors.items()
    score = replace(factor.estimator.scores[0], trees=Trees.of(tree(8 if n < 30 else 1) for n in range(1100)))
    factors = {term: replace(factor, estimator=replace(factor.estimator, scores=[score]))}
    model = replace(model, predictor=replace(model.predictor, factors=factors), alert=Alert(0.3))
    agrees(model, ward_rows(1).head(100).round(2))


def test_one_summary_of_a_variable_may_be_missing_by_itself(agrees):
    model, family = ward_model(), {"pair": ("b", "d")}
    variables = {name: (name,) for name in model.input_names if name not in family["pair"]} | family
    projection = replace(model.predictor.projection, variables=variables, telling=variables)
    model = replace(model, predictor=replace(model.predictor, projection=projection)).with_record(families=family)
    agrees(model, untidy(ward_rows(1)))


@pytest.mark.slow
@pytest.mark.parametrize("path", STORED, ids=lambda path: "-".join(path.parts[-3:-1]))
def test_models_of_earlier_formats(path):
    model = read_model(path.parent)
    try:
        result = export(model, "sqlite")
    except InputError as refusal:
        assert "cannot be exported" in str(refusal) and model.learner_name not in ("auto", "unregularised regression")
        return
    cases = result.tables["test_cases"]
    np.testing.assert_allclose(run_select(result.sql, cases, "sqlite")["prediction"], cases["expected_prediction"])


def score_from_table(table, row):
    """As a reader of formula.csv would."""
    score = 0.0
    for (_, term, name), lines in table.groupby(["part", "term", "input"], sort=False, dropna=False):
        values = lines["value"].to_numpy()
        if term == "multiplier":
            score *= values[0]
        elif term == "knot":
            score += np.interp(row[name], lines["at"].astype(float), values)
        elif term == "leaf":
            score += values @ [eval(conditions or "True", {}, row) for conditions in lines["at"].fillna("")]
        else:
            score += values[0] * row.get(name, 1) if term != "level" else values @ (lines["at"] == row[name])
    return score


@pytest.mark.slow
@pytest.mark.parametrize("learner", [None, "auto"])
def test_the_table_of_the_formula_gives_the_risks(tmp_path, learner):
    model = replace(
        restrict_model(ward_model(learner), ["age"]), recalibration=LocalCorrection(intercept=0.3, slope=0.9)
    )
    export(model, "duckdb", tmp_path)
    table, rows = pd.read_csv(tmp_path / "formula.csv"), ward_rows(1).head(10)
    assert ("leaf" in set(table["term"])) == (learner == "auto")
    scores = [score_from_table(table, row) for row in rows.to_dict("records")]
    np.testing.assert_allclose(expit(scores), model.predict(rows))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_it_stays_guarded_where_values_are_missing(seed):
    ward, rng = simulate_ward(seed, rows_per_site=1500), np.random.default_rng(seed)
    model = fit(ward.training, site="site", mutable=ward.habits)
    exported, site = export_model(model), ward.reversed_site.drop(columns="site")
    for names in (ward.descendants[:1], ward.unmoved, ward.habits, list(site.columns.drop("y"))):
        rows = site.mask((rng.random(site.shape) < 0.4) & site.columns.isin(names))
        assert skill_of(site, exported.predict(rows)) > skill_of(site, model.predict(rows)) - 0.01


def test_no_missing_value_lets_a_habit_in():
    """Setting the habit higher moves `d` by as much. Filling `d` with a constant would leave the habit's slope."""
    model, rows = ward_model(is_binary=False), ward_rows(1, is_binary=False)
    exported, filling = export_model(model), replace(model, predictor=replace(model.predictor, projection=None))

    def slope(scorer, lacking):
        empty = dict.fromkeys(lacking, np.nan)
        low, high = (rows.assign(habit=rows["habit"] + by, d=rows["d"] + by).assign(**empty) for by in (-0.5, 0.5))
        return abs(np.mean(scorer.predict(high) - scorer.predict(low)))

    assert slope(filling, ["d"]) > 0.3
    for lacking in (["d"], ["a"], ["a", "b"], ["a", "b", "d", "unit"], ["habit"], ["habit", "a"]):
        assert slope(exported, lacking) < slope(model, lacking) + 0.03


@pytest.mark.slow
def test_the_stated_cost_is_near_the_measured_one():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(24_000, 6)) + 2 * rng.normal(size=(24_000, 1))).add_prefix("x")
    rows["y"] = rows.sum(axis=1) + 4 * rng.normal(size=len(rows))
    rows.iloc[:, :6] = rows.iloc[:, :6].mask(rng.random((len(rows), 1)) < [0, 0.1, 0.2, 0.3, 0.4, 0.5])
    model, new = fit(rows[:6000]), rows[6000:]
    exported = export_model(model)
    measured = skill_of(new, model.predict(new)) - skill_of(new, exported.predict(new))
    assert measured > 0.001 and exported.record.export.cost == pytest.approx(measured, rel=0.5)


@pytest.mark.slow
def test_the_command(ispec, run_folder):
    printed = ispec("export", run_folder / "model", "--dialect", "sqlite", "--out", "sql")
    assert {path.name for path in Path("sql").glob("[!.]*")} == {"model.sql", "model", "formula.csv", "test_cases.csv"}
    exported = read_model(Path("sql/model"))
    card = Path("sql/model/model_card.md").read_text()
    assert "AUROC" in exported.record.export.summary and exported.record.export.summary in card
    assert exported.record.export.summary in printed and "Those figures do not describe this one" in card

    ispec("predict", "sql/model", "sql/test_cases.csv", "--reasons", 2, "--out", "risks.csv")
    risks, cases = pd.read_csv("risks.csv"), pd.read_csv("sql/test_cases.csv")
    found = run_select(Path("sql/model.sql").read_text(), cases, "sqlite")
    np.testing.assert_allclose(found[["prediction", "alert"]], risks[["prediction", "alert"]], atol=1e-9)
    np.testing.assert_allclose(found["prediction"], cases["expected_prediction"], atol=1e-9)
    patients = pd.read_csv(run_folder.parent / "clinic.csv")
    assert cases.dropna().astype(str).merge(patients.astype(str), on=["age", "lactate", "temp"]).empty

    ispec("export", "sql/model", "--dialect", "sqlite", "--out", "again")
    assert Path("again/model.sql").read_text() == Path("sql/model.sql").read_text()
    ispec("export", "sql/model", "--dialect", "duckdb", "--out", "sql", code=2)  # its own input
    write_model(read_model(run_folder), Path("copy"))
    ispec("export", "copy", "--dialect", "duckdb", "--out", run_folder, code=2)
    ispec("export", "copy", "--dialect", "postgresql", "--out", "sql")
    Path("sql/model.sql").write_text("-- edited")
    assert "model.sql" in ispec("export", "copy", "--dialect", "duckdb", "--out", "sql", code=2)
