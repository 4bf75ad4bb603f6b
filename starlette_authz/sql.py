"""Users, sessions and policy in SQLite or PostgreSQL. Needs the `sql` extra."""

from .stores.sql.forums import Invision, PhpBB
from .stores.sql.policy import SqlPolicy
from .stores.sql.sessions import SqlStore
from .stores.sql.users import SqlUsers

__all__ = ["Invision", "PhpBB", "SqlPolicy", "SqlStore", "SqlUsers"]
