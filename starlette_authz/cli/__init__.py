"""The `starlette-authz` command."""

from .program import main

__all__ = ["main"]
