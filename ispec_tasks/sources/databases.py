"""Read a study's queries into Parquet files, after which a database is like any other source.

Equal answers give equal files, so the cache and the skipping of unchanged nights need know nothing of databases.
"""

from __future__ import annotations

import contextlib
import decimal
import filecmp
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from ispec_tasks.common.errors import DatabaseUnavailable, InputError, listed
from ispec_tasks.common.files import private_folder
from ispec_tasks.common.home import home
from ispec_tasks.common.ownership import writing_file
from ispec_tasks.common.progress import Heartbeat, log
from ispec_tasks.study.queries import VARIABLE
from ispec_tasks.study.schema import Data

_ROWS_AT_ONCE = 100_000
# Whatever the database, the transaction is never committed. Where it can be told to refuse writing, it is.
_READ_ONLY = {"sqlite": "PRAGMA query_only = ON"} | dict.fromkeys(
    ("postgresql", "mysql", "mariadb", "oracle"), "SET TRANSACTION READ ONLY"
)
# A warehouse that vanishes without a word must not hold a nightly run for hours.
_PATIENCE = {"postgresql": {"connect_timeout": 20, "keepalives_idle": 30, "keepalives_interval": 10}}


def take_snapshots(data: Data) -> Data:
    """The same data, with a file in place of each query."""
    database = Database(data)
    folder = Path(data.snapshots) if data.snapshots else private_folder(private_folder(home() / "cache") / "snapshots")
    folder.mkdir(parents=True, exist_ok=True)
    log.info("Reading from the database")
    with database.connected() as connection:

        def snapshot(query: str, setting: str) -> str:
            digest = hashlib.sha256(repr((data.database, data.folder, query)).encode()).hexdigest()[:16]
            path = folder / f"{setting.removeprefix('data.')}{'' if data.snapshots else f'-{digest}'}.parquet"
            with database.explaining(setting):
                _write(_chunks(connection, query, setting), path, setting, is_the_users=bool(data.snapshots))
            return str(path)

        table = (snapshot(data.query, "data.query"),) if data.query else data.table
        joins = [
            own.model_copy(update={"file": snapshot(own.query, f"data.join.{i}"), "query": None}) if own.query else own
            for i, own in enumerate(data.join)
        ]
        events = [
            own.model_copy(update={"file": (snapshot(own.query, f"data.events.{i}"),), "query": None})
            if own.query
            else own
            for i, own in enumerate(data.events)
        ]
    changes = {"table": table, "join": tuple(joins), "events": tuple(events), "query": None, "database": None}
    return data.model_copy(update=changes)


class Database:
    """Making one checks the address and the driver, and connects to nothing."""

    def __init__(self, data: Data) -> None:
        import sqlalchemy

        self._secrets: list[str] = []
        try:
            url = self._url_of(data.database or "")
            if url.get_backend_name() == "sqlite" and url.database:
                url = url.set(database=str(Path(data.folder, url.database)))
            options = _PATIENCE.get(url.get_backend_name(), {}) if "psycopg" in url.get_driver_name() else {}
            self._engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool, connect_args=options)
        except ImportError as error:
            raise InputError(
                f"'data.database' needs the driver '{error.name}'. Install it, or name one that you have, as in "
                "postgresql+psycopg2://."
            ) from None
        except InputError:
            raise
        except (sqlalchemy.exc.ArgumentError, ValueError):
            raise InputError(
                "'data.database' is not an address that SQLAlchemy knows. Write it as sqlite:///file.db, or as "
                "postgresql+psycopg2://reader:${PASSWORD}@host/db."
            ) from None

    def _url_of(self, address: str) -> Any:
        """A variable stands for the whole address, or for a part of it that may hold any character."""
        from urllib.parse import quote

        from sqlalchemy import make_url

        def value_of(found: re.Match[str]) -> str:
            name = found[1] or found[2]
            if name not in os.environ:
                raise InputError(f"'data.database' names the environment variable {name}, which is not set. Set it.")
            self._secrets.append(os.environ[name])
            is_a_credential = "@" in address[found.end() :] or "?" in address[: found.start()]
            return quote(os.environ[name], safe="") if is_a_credential else os.environ[name]

        url = make_url(VARIABLE.sub(value_of, address))
        self._secrets += [url.password] if url.password else []
        return url

    @contextlib.contextmanager
    def connected(self) -> Iterator[Any]:
        name, file = self._engine.dialect.name, self._engine.url.database
        if name == "sqlite" and not Path(file or "").is_file():  # SQLite would make an empty one
            raise InputError(f"The database '{file}' does not exist. Check 'data.database'.")
        with self.explaining(None), self._engine.connect() as connection:
            if name == "postgresql":  # so that all queries see the same moment
                connection.execution_options(isolation_level="REPEATABLE READ")
            if name in _READ_ONLY:
                connection.exec_driver_sql(_READ_ONLY[name])
            yield connection

    @contextlib.contextmanager
    def explaining(self, setting: str | None) -> Iterator[None]:
        """No `setting` means that no query was being read."""
        from sqlalchemy import exc

        try:
            yield
        except exc.DBAPIError as error:
            # The complaint about a value would quote a patient's.
            said = "a value could not be converted" if isinstance(error, exc.DataError) else str(error.orig).strip()
            for secret in sorted(filter(None, self._secrets), key=len, reverse=True):
                said = said.replace(secret, "***")
            said = said.partition("\n")[0]
            if setting is None or error.connection_invalidated:
                how = f"was lost while '{setting}' was read" if setting else "does not answer"
                raise DatabaseUnavailable(
                    f"The database {how} ({said}). Nothing was changed. Check it and 'data.database', and run again."
                ) from None
            raise InputError(f"The database refused '{setting}' ({said}). Correct the query.") from None


def _chunks(connection: Any, query: str, setting: str) -> Iterator[pa.Table]:
    options = {"stream_results": True, "max_row_buffer": _ROWS_AT_ONCE, "no_parameters": True}
    result = connection.exec_driver_sql(query, execution_options=options)
    names, heartbeat, n_rows = list(result.keys()), Heartbeat(), 0
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"'{setting}' gives several columns called {listed(repeated)}. Rename them with AS.")
    for rows in result.partitions(_ROWS_AT_ONCE):
        n_rows += len(rows)
        heartbeat(f"{setting}: {n_rows:,} rows read")
        yield pa.table([_as_array(cells) for cells in zip(*rows, strict=True)], names=names)


def _as_array(cells: Sequence[Any]) -> pa.Array:
    """Numbers and times stay what they are. Whatever is mixed, or of a type of the database's own, becomes text."""
    if not isinstance(next((cell for cell in cells if cell is not None), None), decimal.Decimal):
        with contextlib.suppress(pa.ArrowException, OverflowError, TypeError):
            array = pa.array(cells)
            kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_timestamp, pa.types.is_date)
            if array.type in (pa.null(), pa.string(), pa.bool_()) or any(is_kind(array.type) for is_kind in kinds):
                return array
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def _write(chunks: Iterator[pa.Table], path: Path, setting: str, *, is_the_users: bool) -> None:
    """A column's type is known only at the end, since it may be empty or whole numbers for a million rows."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".reading-") as scratch:
        parts, schemas, whole = list[Path](), list[pa.Schema](), Path(scratch, "whole.parquet")
        for chunk in chunks:
            parts.append(Path(scratch, f"{len(parts)}.parquet"))
            pa.parquet.write_table(chunk, parts[-1])
            schemas.append(chunk.schema)
        if not parts:
            raise InputError(f"'{setting}' gave no rows. Check the query, and whether the database has been loaded.")
        schema = pa.schema(_common_field(own) for own in zip(*schemas, strict=True))
        with pa.parquet.ParquetWriter(whole, schema) as writer:
            for part in parts:
                writer.write_table(pa.parquet.read_table(part).cast(schema, safe=False))
        if path.is_file() and filecmp.cmp(whole, path, shallow=False):
            return  # another run may be reading it
        if is_the_users:
            with writing_file(path, "snapshot") as fresh:
                whole.replace(fresh)
        else:
            whole.replace(path)


def _common_field(fields: Sequence[pa.Field]) -> pa.Field:
    kinds = {field.type for field in fields} - {pa.null()}
    if kinds == {pa.int64(), pa.float64()}:
        return pa.field(fields[0].name, pa.float64())
    return pa.field(fields[0].name, kinds.pop() if len(kinds) == 1 else pa.string())
