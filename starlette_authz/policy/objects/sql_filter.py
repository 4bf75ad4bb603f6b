"""An SQL condition for "this column is one of these keys", however many there are."""

import json
from contextlib import suppress
from typing import Any
from uuid import UUID

from ...base.errors import missing_extra

try:
    import sqlalchemy as sql
    from sqlalchemy.exc import CompileError
    from sqlalchemy.ext.compiler import compiles
    from sqlalchemy.sql.compiler import SQLCompiler
    from sqlalchemy.sql.functions import FunctionElement
except ImportError as error:
    raise missing_extra("sql", error) from error


class Among(FunctionElement[bool]):
    """A column and one JSON array. Drivers take about 32,000 parameters, so one for each key would not do."""

    inherit_cache = True


def key_is_among(column: "sql.SQLColumnExpression[Any]", keys: list[str]) -> "sql.ColumnElement[bool]":
    if not isinstance(column, sql.SQLColumnExpression):
        raise TypeError(f"Acl.where() takes a column, such as Post.key, not a {type(column).__name__}.")
    column_type = sql.select(column).selected_columns[0].type
    if isinstance(column_type, sql.Integer):
        keys = [key for key in keys if _is_integer(key)]
    elif isinstance(column_type, sql.Uuid):
        keys = [key.replace("-", "") for key in keys if _is_uuid(key)]
    elif not isinstance(column_type, sql.String) or isinstance(column_type, sql.Enum):
        column = sql.cast(column, sql.Text)
    # Marked as a comparison, or SQLite would get `... = 1`, which uses no index.
    return Among(column, sql.bindparam(None, json.dumps(keys), type_=sql.Text)).as_comparison(1, 2)


def _is_integer(key: str) -> bool:
    with suppress(ValueError):
        return str(int(key)) == key and -(2**63) <= int(key) < 2**63
    return False


def _is_uuid(key: str) -> bool:
    with suppress(ValueError):
        return str(UUID(key)) == key
    return False


@compiles(Among)
def _compile(element: Among, compiler: SQLCompiler, **options: Any) -> str:
    column, keys = element.clauses
    left, array = compiler.process(column, **options), compiler.process(keys, **options)
    dialect = compiler.dialect
    if dialect.name in ("sqlite", "default"):
        # A column declared NOCASE would let the key "A" stand for the object "a".
        return f"(({left}) COLLATE BINARY IN (SELECT value FROM json_each({array})))"
    if dialect.name == "postgresql":
        value = "value"
        if isinstance(column.type, sql.Integer):
            value = "CAST(value AS BIGINT)"
        elif isinstance(column.type, sql.Uuid) and column.type.native_uuid:
            value = "CAST(value AS UUID)"
        return f"(({left}) IN (SELECT {value} FROM json_array_elements_text(CAST({array} AS JSON))))"
    raise CompileError(
        f"Acl.where() works on SQLite and PostgreSQL, not on {dialect.name}. Use Acl.filter()."
    )
