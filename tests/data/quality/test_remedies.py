"""A check acts, or offers a remedy, only where the evidence singles it out."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from ispec_tasks import InputError, ISpecClassifier, check
from ispec_tasks.common import Harm, Kind
from tests.support.faults import STUDY, alarms, clean_table, findings_of
from tests.support.tables import prepare


def table_with(rng, n_rows=3000, n_sites=3, **columns):
    """Each column is a function of the site's number."""
    site = rng.integers(n_sites, size=n_rows)
    made = {name: make(site) for name, make in columns.items()}
    return pd.DataFrame({"site": [f"H{own}" for own in site], **made, "died": (rng.random(n_rows) < 0.2) * 1})


def test_ordinary_values_are_neither_blanked_nor_named(tmp_path, rng):
    table = table_with(
        rng,
        spleen=lambda site: np.where(
            rng.random(len(site)) < 0.6, 0, np.maximum(rng.gamma(5, 0.8, len(site)).round(), 1)
        ),
        dose=lambda site: rng.choice([1, 2, 4, 8], len(site), p=[0.3, 0.4, 0.25, 0.05]),
        beds=lambda site: np.array([100, 250, 900])[site],
        # An assay's floor and a scale's top stay where they are, however sick the patients.
        troponin=lambda site: np.maximum(rng.lognormal(np.where(site == 0, -0.5, -3), 2.2), 0.01).round(2),
        gcs=lambda site: np.where(
            rng.random(len(site)) < np.where(site == 0, 0.6, 0.1), 3, rng.integers(9, 16, len(site))
        ),
        drive_thru=lambda site: (rng.random(len(site)) < np.where(site == 0, 0.9, 0.05)) * 1,
        smoker=lambda site: (rng.random(len(site)) < np.where(site == 0, 0.9, 0.1)) * 1,
        unit=lambda site: np.where(
            site == 0, "MICU", rng.choice(["MICU", "CTICU", "SICU"], len(site), p=[0.05, 0.9, 0.05])
        ),
    )
    assert alarms(table, tmp_path) == []
    assert not prepare(tmp_path, **STUDY).cohort.frame.isna().any().any()


def test_labels_that_each_site_has_for_itself_are_no_other_coding(tmp_path, rng):
    table = table_with(rng, 900, 4, team=lambda site: [f"team {code}{rng.choice(['a', 'b'])}" for code in site])
    assert alarms(table, tmp_path) == []


def test_a_far_value_that_many_share_is_named_and_kept(tmp_path, rng):
    table = table_with(
        rng, urine=lambda site: np.where(np.arange(len(site)) < 40, 50_000, rng.normal(900, 200, len(site)))
    )
    table.loc[50, "urine"] = 1234567
    (finding,) = alarms(table, tmp_path)
    assert (finding.kind, finding.remedy, "40 of them are too common" in finding.cause) == (Kind.EXTREME, "", True)
    assert prepare(tmp_path, **STUDY).cohort.frame["urine"].isna().sum() == 1


def test_tiny_hospitals_and_a_constant_outcome_get_no_recoding(tmp_path, rng):
    table = table_with(
        rng, 1500, 100, sex=lambda site: np.where(site == 7, "F", rng.choice(["F", "M"], len(site), p=[0.2, 0.8]))
    )
    large = table_with(rng, age=lambda site: rng.normal(60, 9, len(site)))
    large.loc[large["site"] == "H0", "died"] = 1
    assert [own.remedy for rows in (table, large) for own in findings_of(rows, tmp_path) if own.remedy] == []


def test_codes_are_not_paired_unless_their_shares_tell_which_is_which(tmp_path, rng):
    table = table_with(
        rng, male=lambda site: rng.integers(2, size=len(site)), rare=lambda site: (rng.random(len(site)) < 0.1) * 1
    )
    table.loc[table["site"] == "H0", ["male", "rare"]] = 2 - table[["male", "rare"]]  # 1 is yes there, and 2 is no
    remedies = {own.column: own.remedy for own in alarms(table, tmp_path)}
    assert remedies == {"male": "", "rare": 'columns.rare.recode_at: {"H0": {"1": "1", "2": "0"}}'}


@pytest.mark.parametrize(
    ("name", "factor", "remedy"),
    [
        ("weight", 1 / 6.35, "6.35"),
        ("weight", 1 / 9, ""),
        ("pco2", 1 / 7.5, "7.501"),
        ("score", 1 / 7.5, ""),
        ("age", 2.2, ""),
    ],
)
def test_a_factor_must_belong_to_the_quantity(tmp_path, rng, name, factor, remedy):
    table = table_with(rng, **{name: lambda site: rng.normal(70, 10, len(site)) * np.where(site == 0, factor, 1)})
    (finding,) = alarms(table, tmp_path)
    assert (finding.kind, finding.remedy) == (Kind.UNIT, remedy and f'columns.{name}.times: {{"H0": {remedy}}}')


def test_a_site_with_both_units_gets_no_factor_and_two_sites_get_one_line(tmp_path, rng):
    table = table_with(rng, n_sites=5, pco2=lambda site: rng.normal(5, 0.8, len(site)) * np.where(site < 2, 7.5, 1))
    (finding,) = alarms(table, tmp_path)
    assert finding.remedy.count("0.1333") == 2
    table = table_with(rng, pco2=lambda site: rng.normal(5, 0.8, len(site)))
    table.loc[(table["site"] == "H0") & (table.index % 6 > 0), "pco2"] *= 7.5
    assert [(own.kind, own.remedy) for own in alarms(table, tmp_path)] == [(Kind.UNIT, "")]


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"hr": rng.normal(88, 15, 2000).round(), "ph": rng.normal(7.37, 0.08, 2000).round(2)})
    return ISpecClassifier(mutable=[]).fit(table, rng.random(2000) < expit((table["hr"].to_numpy() - 110) / 20)), table[
        :200
    ]


@pytest.mark.parametrize("share", [0.3, 0.7, 1.0])
@pytest.mark.parametrize(("name", "code"), [("hr", 999), ("ph", -1)])
def test_a_code_is_tested_before_a_unit(model, tmp_path, rng, name, code, share):
    fitted, rows = model
    (fault,) = check(fitted, rows.assign(**{name: rows[name].mask(rows.index < 200 * share, code)})).faults
    assert fault.remedy == f'columns.{name}.missing: ["{code}"]'

    table = clean_table(1500, rng).rename(columns={"heart_rate": "hr"}).assign(ph=rng.normal(7.37, 0.08, 1500).round(2))
    table.loc[(table["site"] == "H1") & (rng.random(1500) < share), name] = code
    assert [own.kind for own in alarms(table, tmp_path)] == [Kind.CODE]


def test_check_finds_the_one_word_that_predict_refuses(model):
    fitted, rows = model
    rows = rows.astype(object).assign(hr=lambda own: own["hr"].mask(own.index == 7, "clotted"))
    with pytest.raises(InputError, match="not a number"):
        fitted.predict_proba(rows)
    (fault,) = check(fitted, rows).faults
    assert (fault.column, fault.harm, "row 8" in fault.cause, "clotted" in str(fault)) == ("hr", Harm.HIGH, True, False)
    assert check(fitted, rows, settings=["data.unreadable=missing"]).faults == ()


@pytest.mark.parametrize("value", [4111111111111111, 97, 999])
def test_a_lone_value_is_in_no_finding(model, tmp_path, rng, value):
    table = table_with(
        rng, days=lambda site: np.where(np.arange(len(site)) == 5, value, rng.integers(1, 15, len(site)))
    )
    table.loc[:2, ["site", "died"]] = "Tiny", 1
    (finding,) = findings_of(table, tmp_path)
    assert (finding.column, finding.site, str(value)[:2] in str(finding)) == ("days", None, False)
    fitted, rows = model
    found = check(fitted, rows.assign(ph=rows["ph"].mask(rows.index == 0, value)))
    assert [str(value)[:2] in str(warning) for warning in found.warnings] == [False]
