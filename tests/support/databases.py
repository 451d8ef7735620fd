"""Small databases, and what ispec reads from them."""

import pyarrow.parquet
import sqlalchemy

from ispec_tasks.data.reading import take_snapshots
from ispec_tasks.study import Data, checked


def execute(address, *statements):
    """Returns the last one's rows."""
    with sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool).begin() as connection:
        for statement in statements:
            result = connection.exec_driver_sql(statement)
        return result.all() if result.returns_rows else None


def answer(address, query, **settings):
    (snapshot,) = take_snapshots(checked(Data, database=address, query=query, **settings)).table
    return pyarrow.parquet.read_table(snapshot).to_pydict()
