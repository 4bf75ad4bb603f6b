"""Why a route of ours refuses a request, in a form that suits both a page and JSON."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ...accounts.account import AccountError


class Refusal(Exception):
    """`code` is for programs and is permanent. `detail` is for people. `more` joins the JSON answer."""

    def __init__(
        self,
        status: int,
        code: str,
        detail: str,
        *,
        field: str | None = None,
        headers: Mapping[str, str] | None = None,
        more: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.code = code
        self.detail = detail
        self.field = field
        self.headers = headers or {}
        self.more = more or {}

    def as_json(self) -> dict[str, Any]:
        field = {"field": self.field} if self.field else {}
        return {"error": self.code, "detail": self.detail, **field, **self.more}


def bad_field(field: str, detail: str, code: str = "invalid_field") -> Refusal:
    return Refusal(422, code, detail, field=field)


@contextmanager
def blaming(field: str) -> Iterator[None]:
    """Turn an `AccountError` into a 422 that names the field."""
    try:
        yield
    except AccountError as error:
        raise bad_field(field, str(error), error.reason) from None
