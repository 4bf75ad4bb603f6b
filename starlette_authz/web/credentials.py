"""`request.auth`."""

from typing import NoReturn

from starlette.authentication import AuthCredentials

from ..sessions.ticket import Login, Ticket


class Credentials(AuthCredentials):
    """Read-only, because one serves every request of a login. Its parts are built when read."""

    _login: Login | None

    def __init__(self, login: Login | None) -> None:
        vars(self)["_login"] = login if login is not None and login.user.id else None

    @property
    def scopes(self) -> list[str]:  # type: ignore[override]
        """The user's roles, and "authenticated"."""
        return [] if self._login is None else [*self._login.user.roles, "authenticated"]

    @property
    def ticket(self) -> Ticket | None:
        """None for a guest, and for credentials that come anew with each request."""
        return self._login.as_ticket() if self._login is not None and self._login.id else None

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("request.auth is read-only. Keep your own values in request.state.")


NO_CREDENTIALS = Credentials(None)
