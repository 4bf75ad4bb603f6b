"""The request being served, for code that is not handed it: `enforce()`, audit events and templates."""

from contextvars import ContextVar
from typing import Protocol

from .user import User


class Caller(Protocol):
    denial: Exception | None

    @property
    def user(self) -> User: ...

    @property
    def address(self) -> str | None: ...


current_caller: ContextVar[Caller | None] = ContextVar("starlette_authz.caller", default=None)
