"""Run an exported SELECT on a real engine, with a DataFrame as the table `patients`."""

import contextlib
import sqlite3

import duckdb
import pandas as pd
import psycopg2
import psycopg2.extras

_TYPES = {"b": "BOOLEAN", "i": "INTEGER", "f": "DOUBLE PRECISION"}


def _quoted(name):
    return '"' + name.replace('"', '""') + '"'


def run_select(sql, rows, dialect, port=None):
    """The result, in the order of the rows. `port` is that of a PostgreSQL."""
    rows = rows.reset_index(drop=True).rename_axis("row_number").reset_index()
    columns = ", ".join(f"{_quoted(name)} {_TYPES.get(kind.kind, 'TEXT')}" for name, kind in rows.dtypes.items())
    values = rows.astype(object).where(rows.notna(), None).to_numpy().tolist()
    if dialect == "postgresql":
        connection = psycopg2.connect(host="127.0.0.1", port=port, user="ispec", dbname="postgres")
    else:
        connection = sqlite3.connect(":memory:") if dialect == "sqlite" else duckdb.connect(config={"threads": 1})
    with contextlib.closing(connection):
        cursor = connection.cursor()
        cursor.execute(f"CREATE TEMPORARY TABLE patients ({columns})")
        if dialect == "postgresql":
            psycopg2.extras.execute_values(cursor, "INSERT INTO patients VALUES %s", values)
        elif dialect == "sqlite":
            cursor.executemany(f"INSERT INTO patients VALUES ({', '.join('?' * rows.shape[1])})", values)
        else:
            cursor.register("given", rows.set_axis(range(rows.shape[1]), axis=1))
            cursor.execute("INSERT INTO patients SELECT * FROM given")
        cursor.execute(sql)
        result = pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])
    return result.sort_values("row_number").drop(columns="row_number").reset_index(drop=True)
