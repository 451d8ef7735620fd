"""What `ispec export` writes."""

from pathlib import Path

from sqlglot import exp

from ispec_tasks.common import InputError, amount, layouts, listed, require_known, require_outside_runs, writing_folder
from ispec_tasks.exporting.cases import EXPECTED, make_cases
from ispec_tasks.exporting.cells import column_of, free_name
from ispec_tasks.exporting.exported_model import export_model
from ispec_tasks.exporting.parts import formula_table
from ispec_tasks.exporting.query import ENGINES, TABLE, Engine
from ispec_tasks.exporting.sql import write_select
from ispec_tasks.model import Model
from ispec_tasks.report.files import write_files
from ispec_tasks.report.result import Result, require_place
from ispec_tasks.storage.model_folder import write_model

# It names nothing of the user's, since a name could end a comment.
_HEADER = """\
-- Written by ispec for {engine}. It gives a prediction for each row of the table or view `patients`.
-- model/model_card.md describes the model and its inputs. Run this on test_cases.csv before you rely on it.
"""


def export(model: Model, dialect: str, out: Path | None = None) -> Result:
    """The result has the exported `model`, its `sql`, and the tables `formula` and `test_cases`."""
    dialect = {engine.dialect: name for name, engine in ENGINES.items()}.get(dialect.lower(), dialect.lower())
    require_known([dialect], list(ENGINES), where="--dialect", what="dialect")
    if out is not None:
        require_outside_runs(out)
    require_place(out, layouts.EXPORT, model.files)
    engine, exported = ENGINES[dialect], export_model(model)
    select = write_select(exported, engine)
    columns = sorted({column.name for column in select.find_all(exp.Column) if column.table == TABLE} - {"*"})
    _require_told_apart(columns, exported, engine)
    sql = f"{_HEADER.format(engine=engine.name)}{select.sql(engine.dialect, pretty=True, max_text_width=120)}\n"
    cases = make_cases(exported, with_site=exported.site_column in columns)

    assert exported.record.export is not None
    prediction, expected = free_name(exported, "prediction"), free_name(exported, EXPECTED)
    lines = [
        ("Table", f"'{TABLE}' needs {amount(len(columns), 'column')}: {listed(columns, most=12)}."),
        *([("Site", f"'{model.site_column}' may be empty at a new site.")] if model.site_column in columns else []),
        *([("Alerts", str(exported.alert))] if exported.alert else []),
        ("Assurance", f"{exported.record.assurance.level}. {exported.record.assurance.meaning}"),
        ("Test", f"Run the SQL on the {len(cases):,} made-up rows of test_cases.csv, in your own {engine.name}."),
        ("Result", f"Its '{prediction}' must equal their '{expected}'."),
    ]
    tables = {"formula": formula_table(exported), "test_cases": cases}
    result = Result(exported.record.export.summary, lines, tables=tables, layout=layouts.EXPORT, write=_write)
    result.having(model=exported, sql=sql, inputs=model.files)
    if out is not None:
        result.save(out)
    return result


def _require_told_apart(needed: list[str], model: Model, engine: Engine) -> None:
    """Also from a column that the model does without, which DuckDB might read in its place."""
    known = {*needed, *(column_of(model, name) for name in model.feature_names), model.site_column or ""}
    if restriction := model.record.restriction:
        known.update(restriction.without, restriction.also_unused)
    for column in needed:
        if len(alike := sorted(name for name in known if engine.key_of(name) == engine.key_of(column))) > 1:
            raise InputError(
                f"{engine.name} cannot tell the columns {listed(alike)} apart. Give them short names that differ in "
                "more than case, and train again."
            )


def _write(result: Result, out: Path) -> None:
    with writing_folder(out, result.layout) as folder:
        write_files(folder, {"model.sql": result.sql} | {f"{name}.csv": table for name, table in result.tables.items()})
        write_model(result.model, folder / "model", allow_memorising=True)  # whoever saved the original has allowed it
