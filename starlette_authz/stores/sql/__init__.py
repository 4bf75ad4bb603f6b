"""Back ends on async SQLAlchemy, for SQLite and PostgreSQL. They need the `sql` extra."""

from ...base.errors import missing_extra

try:
    import sqlalchemy.ext.asyncio  # noqa: F401
except ImportError as error:
    raise missing_extra("sql", error) from error
