"""A database table of ispec's own, to which each batch of live predictions is appended whole or not at all."""

from datetime import timedelta

import pandas as pd
import sqlalchemy as sql

from ispec_tasks.common import InputError
from ispec_tasks.data.loading import Stays
from ispec_tasks.data.reading import Database
from ispec_tasks.model import Model, Scored

_LONGEST_NAME = 63  # PostgreSQL would shorten a longer one, perhaps to that of another table
_LONGEST_KEY = 150  # so that the key fits the index of every database


def _table(name: str) -> sql.Table:
    """A name may begin with its schema. SQLAlchemy quotes both."""
    schema, _, table = name.rpartition(".")
    if not table.strip() or max(len(schema.encode()), len(table.encode())) > _LONGEST_NAME:
        raise InputError(f"A table's name needs 1 to {_LONGEST_NAME} characters, such as 'ispec_risks'.")
    return sql.Table(
        table,
        sql.MetaData(),
        sql.Column("predicted_at", sql.DateTime, primary_key=True),
        sql.Column("outcome", sql.Unicode(_LONGEST_KEY), primary_key=True),
        sql.Column("site", sql.Unicode(_LONGEST_KEY), primary_key=True),
        sql.Column("stay", sql.Unicode(_LONGEST_KEY), primary_key=True),
        sql.Column("prediction", sql.Double),
        sql.Column("alert", sql.SmallInteger),
        sql.Column("snoozed", sql.SmallInteger),
        sql.Column("note", sql.UnicodeText),
        sql.Column("reasons", sql.UnicodeText),
        sql.Column("model_version", sql.Unicode(_LONGEST_KEY)),
        schema=schema or None,
    )


def append_predictions(scored: Scored, model: Model, database: Database, name: str) -> int:
    """Returns how many rows were new. A stay that already has a row for that time and outcome keeps it."""
    table = _table(name)
    if scored.stays is None:
        return 0
    rows = _as_rows(scored.stays, scored.table, model)
    at, columns = rows["predicted_at"].iloc[0].to_pydatetime(), table.columns
    since = at - timedelta(hours=scored.stays.study.snooze_hours)
    with database.writing(name) as connection:
        _require_ours(table, connection, name)

        def has_a_row(*conditions: sql.ColumnElement[bool]) -> pd.Series:
            query = sql.select(columns.site, columns.stay).where(
                columns.outcome == rows["outcome"].iloc[0], *conditions
            )
            found = set(map(tuple, connection.execute(query)))
            return pd.Series([key in found for key in zip(rows["site"], rows["stay"], strict=True)], index=rows.index)

        is_recent = sql.and_(columns.predicted_at > since, columns.predicted_at < at)
        rows["snoozed"] = rows["alert"] * has_a_row(is_recent, columns.alert == 1, columns.snoozed == 0)
        new = rows[~has_a_row(columns.predicted_at == at)]
        records = new.astype(object).where(new.notna(), None).to_dict("records")
        if records:
            connection.execute(table.insert(), [record | {"predicted_at": at} for record in records])
    return len(new)


def _require_ours(table: sql.Table, connection: sql.Connection, name: str) -> None:
    """It is made if it is absent. Any other table of that name is left alone."""
    table.create(connection, checkfirst=True)
    header = connection.execute(sql.select(sql.text("*")).select_from(table).where(sql.false())).keys()
    if {column.casefold() for column in header} != set(table.columns.keys()):
        raise InputError(f"The table '{name}' exists, and is not one that ispec made. Choose another name.")


def _as_rows(stays: Stays, table: pd.DataFrame, model: Model) -> pd.DataFrame:
    if stays.identifiers.columns.empty:
        raise InputError("Rows in a database need the stay's id. Name its column with --id, or as 'data.stay'.")
    if stays.study.data.time_unit or stays.predicted_at is None:
        raise InputError("Rows in a database need a date and time, and this study counts its times from admission.")
    ids = stays.identifiers.iloc[:, 0]
    is_by_site = stays.sites is not None and stays.study.data.ids == "per_site"
    reasons = table.filter(regex=r"^why_\d+$").to_numpy()
    rows = pd.DataFrame(
        {
            "predicted_at": pd.to_datetime(stays.predicted_at, unit="s"),
            "outcome": model.predicts[:_LONGEST_KEY],
            "site": pd.Series(stays.sites, dtype="str").fillna("") if is_by_site else "",
            "stay": ids,
            "prediction": table["prediction"].to_numpy(),
            "alert": table["alert"].array if "alert" in table else pd.array([None] * len(table), "Int8"),
            "note": table["note"].to_numpy(),
            "reasons": ["; ".join(filter(None, texts)) for texts in reasons],
            "model_version": model.version,
        },
        index=ids.index,
    )
    if ids.isna().any() or rows.duplicated(["site", "stay"]).any():
        raise InputError(
            f"Rows in a database need an id each, and '{ids.name}' is empty or repeats. Correct the query."
        )
    return rows
