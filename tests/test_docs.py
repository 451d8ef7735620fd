"""The manual's examples run, its links lead somewhere, and it leaves no setting or command out."""

import ast
import doctest
import inspect
import re
import shlex
import shutil
import subprocess
from itertools import chain
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import ispec_tasks
from ispec_flows.cli import app
from ispec_tasks.model import Formula
from ispec_tasks.simulation.simulated_icu import write_simulated_extracts
from ispec_tasks.study import schema
from tests.support.services import REPOSITORY
from tests.support.tables import clinic

DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", REPOSITORY / "CHANGELOG.md", *sorted(DOCS.glob("*.md"))]
PAGES += sorted((REPOSITORY / "benchmarks").glob("*.md"))
# Study files may still hold these, but nobody needs to change them.
UNDESCRIBED_SETTINGS = {"validation_share", "test_share", "penalty", "wait_seconds"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def parse_command(line):
    """An ispec command's arguments, and the exit code that its comment states."""
    stated = re.search(r"# exits with (\d)", line)
    return shlex.split(line, comments=True)[1:], int(stated[1]) if stated else 0


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [parse_command(line) for line in lines if line.startswith("ispec ")]


def strings_in_the_source():
    for folder in ("ispec_tasks", "flows"):
        for path in (REPOSITORY / folder).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text()))
            yield from (node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))


@pytest.mark.parametrize("page", ["python.md", "concepts.md", "any-model.md"])
def test_the_python_examples(tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    result = doctest.testfile(str(DOCS / page), module_relative=False)
    assert (result.failed, result.attempted > 4) == (0, True)


@pytest.mark.slow
def test_the_notebook(tmp_path):
    notebook = nbformat.read(DOCS / "notebook.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path))
    shown = {cell.id: cell.outputs[-1]["data"] for cell in notebook.cells if cell.cell_type == "code"}
    assert "Likely habits: 'habit'" in shown["discover"]["text/plain"]
    assert re.search(r"Deploy the [a-z ]+ model.*<svg", shown["run"]["text/html"], re.DOTALL)
    assert "image/svg+xml" in shown["forest"]
    assert [path.name for path in tmp_path.iterdir()] == ["results"]


@pytest.mark.parametrize("name", ispec_tasks.__all__)
def test_every_public_name_is_documented_with_an_example(name):
    documented = getattr(ispec_tasks, name)
    is_exception = isinstance(documented, type) and issubclass(documented, Exception)
    arguments = [] if is_exception else list(inspect.signature(documented).parameters)
    sections = ["Examples", *(["Parameters"] if arguments else [])]
    sections += ["Returns", "Raises"] if inspect.isfunction(documented) else []
    headings = " ".join(line for line in inspect.getdoc(documented).splitlines() if not line.startswith(" "))
    assert [word for word in [*sections, *arguments] if not re.search(rf"\b{word}\b", headings)] == []


def test_the_example_study(ispec, tmp_path):
    write_simulated_extracts(tmp_path / "data", scale=0.02)
    Path("study.yaml").write_text(blocks(DOCS / "study-file.md", "yaml")[0])
    ispec("prepare", "study.yaml", "--out", "cohort.csv")
    assert {"heart_rate", "bun_tests"} <= set(pd.read_csv("cohort.csv"))


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(ispec):
    page = DOCS / "tutorial.md"
    exec(blocks(page, "python")[0], {})
    steps = re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.MULTILINE)[1:]
    assert len(steps) == 7
    for step in steps:
        command, _, shown = step.partition("\n")
        arguments, code = parse_command(command)
        printed = ispec(*arguments, code=code)
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert doctest.OutputChecker().check_output(f"...{shown}...", printed, flags), printed
    assert len(pd.read_csv("risks.csv")) == 1000


@pytest.mark.slow
def test_the_tutorials_published_score(ispec, public_data):
    shutil.copytree(REPOSITORY / "conf", "conf")
    shutil.copytree(public_data / "orchestra_icu", "downloads/orchestra_icu")
    command, _, shown = blocks(DOCS / "tutorial.md", "shell-session")[0].removeprefix("$ ").partition("\n")
    printed = ispec(*parse_command(command)[0])
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(f"...{shown}...", printed, flags), printed
    assert blocks(DOCS / "tutorial.md", "text")[0] in Path("conf/saps3.formula").read_text()


@pytest.mark.slow
def test_the_guide_to_training_without_sharing_rows(ispec):
    page = DOCS / "sharing.md"
    exec(blocks(page, "python")[0], {})
    Path("study.yaml").write_text(blocks(page, "yaml")[0])
    exchanges = list(zip(blocks(page, "sh"), blocks(page, "text"), strict=True))
    assert len(exchanges) == 3
    for typed, shown in exchanges:
        printed = ""
        for line in typed.splitlines():
            if line.startswith("ispec "):
                words = (sorted(Path().glob(word)) if "*" in word else [word] for word in parse_command(line)[0])
                printed += ispec(*chain.from_iterable(words))
            else:
                subprocess.run(["sh", "-c", line], check=True)
        assert [line for line in shown.splitlines() if " ".join(line.split()) not in " ".join(printed.split())] == []
    assert roc_auc_score(pd.read_csv("North/stays.csv")["died"], pd.read_csv("risks.csv")["prediction"]) > 0.75


def test_the_example_formula():
    formula = Formula.parse(blocks(DOCS / "any-model.md", "text")[0], "The example")
    assert list(formula.inputs) == ["age", "heart rate", "systolic_bp", "lactate", "admission"]


@pytest.mark.slow
def test_the_page_on_external_validation(ispec, prefect_api, public_data):
    shutil.copytree(REPOSITORY / "conf", "conf")
    shutil.copytree(public_data / "ist", "downloads/ist")
    first, *rest = commands(DOCS / "external-validation.md")
    ispec(*first[0])
    exec(blocks(DOCS / "external-validation.md", "python")[0], {})
    for arguments, code in rest:
        ispec(*arguments, code=code)
    assert set(pd.read_csv("together/metrics.csv")["test_site"]) >= {"POLA", "NETH", "SWED", "NORW", "(next)"}


@pytest.mark.slow
def test_the_readme(ispec, prefect_api):
    clinic().to_csv("cohort.csv", index=False)
    clinic(200, seed=1, sites=["New"]).to_csv("new_hospital.csv", index=False)
    for arguments, code in commands(REPOSITORY / "README.md"):
        ispec(*arguments, code=code)
    assert len(pd.read_csv("risks.csv")) == 200


def test_every_setting_and_command_is_described():
    text = (DOCS / "study-file.md").read_text()
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    sections = [kind for kind in vars(schema).values() if isinstance(kind, type) and issubclass(kind, schema.Settings)]
    keys = {field.alias or name for kind in sections for name, field in kind.model_fields.items()}
    assert keys - quoted == UNDESCRIBED_SETTINGS

    reference = (DOCS / "command-line.md").read_text()
    names = [command.callback.__name__.replace("_", "-") for command in app.registered_commands]
    assert [name for name in names if f"`ispec {name}" not in reference] == []


def test_the_messages_under_troubleshooting_are_real():
    messages = (DOCS / "troubleshooting.md").read_text().partition("## Data quality checks")[0]
    first_cells = re.findall(r"^\| (.*?) \|", messages, re.MULTILINE)
    quoted = re.findall(r'"(.*?)"', "\n".join(first_cells))
    source = "\n".join(strings_in_the_source())
    assert len(quoted) > 20
    assert [message for message in quoted if message not in source] == []


def test_the_readme_lists_every_page():
    readme = (REPOSITORY / "README.md").read_text()
    assert [page.name for page in DOCS.glob("*.md") if f"](docs/{page.name}) |" not in readme] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(REPOSITORY)))
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_citation_in_the_source_is_in_the_bibliography():
    source = "".join(path.read_text() for path in (REPOSITORY / "ispec_tasks").rglob("*.py"))
    cited = set(re.findall(r"\[([A-Z][A-Za-z ]+ \d{4}[ab]?)[],]", source))
    bibliography = (DOCS / "method-details.md").read_text()
    assert len(cited) > 10
    assert {key for key in cited if f"| {key} |" not in bibliography} == set()
