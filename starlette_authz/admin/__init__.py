"""Pages and a JSON API for managing access. Needs the `admin` extra."""

from ..base.errors import missing_extra

try:
    from .app import admin_app
except ModuleNotFoundError as error:
    if error.name not in ("jinja2", "markupsafe", "pydantic"):
        raise
    raise missing_extra("admin", error) from error

__all__ = ["admin_app"]
