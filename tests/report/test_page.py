import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.support.tables import clinic, write_clinic_study

MARKUP = "<img src=x onerror=\"document.title='ran'\"> $\\frac{1}$ & co"
SECTIONS = ["What to do next", "What the model uses", "What is wrong in the data", "In detail"]


@pytest.fixture
def browse():
    executable = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if executable is None:
        pytest.skip("no Chromium on PATH")

    # Playwright runs an event loop, which Prefect would take for its own. So it starts only when called.
    def open_page(path, check):
        with sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=executable).new_page()
            complaints, requests = [], []
            page.on("console", lambda message: complaints.append(message.text))
            page.on("pageerror", lambda error: complaints.append(str(error)))
            page.on("request", lambda request: requests.append(request.url))
            page.goto(path.as_uri())
            assert (complaints, requests) == ([], [path.as_uri()])
            assert page.locator("img, script").count() == 0
            check(page)

    return open_page


@pytest.mark.slow
@pytest.mark.usefixtures("own_home")  # where no other test has left a champion
def test_the_page_is_self_contained_and_shows_markup_as_text(ispec, browse, tmp_path):
    sites = [MARKUP, *(f"Site {number}" for number in range(35))]
    table, later = (clinic(6000, seed, sites).rename(columns={"age": "<b>age</b>"}) for seed in (0, 1))
    later.to_csv(tmp_path / "later.csv", index=False)
    write_clinic_study(tmp_path, table, discovery={"bootstrap": 3}, evaluation={"repeats": 2, "max_folds": 2})
    ispec("run", "study.yaml", "--local", "--out", "run")
    ispec("evaluate", "run/model", "later.csv", "--out", "external")

    def check_run(page):
        assert page.locator("h2").all_inner_texts() == SECTIONS
        assert len(page.inner_text("body").split()) < 700
        assert all(page.locator(own).first.bounding_box()["y"] < 450 for own in ("svg", "#at-a-glance"))
        page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
        verdict = page.locator("#verdict").inner_text()
        assert "in what determines lab_time" in verdict
        assert "lab_time causes none of the other variables" in verdict
        text = page.inner_text("body")
        assert MARKUP in text
        assert "<b>age</b> (100%)" in text
        assert "have seen all sites" in text
        assert page.locator("svg").count() == 7
        page.set_viewport_size({"width": 380, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    def check_external(page):
        assert MARKUP in page.inner_text("body")

    browse(tmp_path / "run/report.html", check_run)
    browse(tmp_path / "external/report.html", check_external)

    new = table.assign(lactate=table["lactate"] * (1 + 9 * (table["hospital"] == MARKUP)), admitted="2025-03-01")
    new.assign(**{"<b>age</b>": new["<b>age</b>"] + 8}).to_csv(tmp_path / "new.csv", index=False)
    ispec("check", "run/model", "new.csv", "--date", "admitted", "--out", "checked", code=5)
    ispec("pool", "external", "--out", "pooled")

    def check_checked(page):
        assert page.locator("h2").all_inner_texts()[:3] == ["Faults", "Shifts", "Drift"]
        assert MARKUP in page.inner_text("body")
        assert "<b>age</b>" in page.inner_text("body")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    def check_pooled(page):
        assert "At another hospital like these, expect AUROC between" in page.inner_text("#verdict")
        assert MARKUP in page.inner_text("body")
        assert page.locator("svg").count() == 2

    browse(tmp_path / "checked/report.html", check_checked)
    browse(tmp_path / "pooled/report.html", check_pooled)
