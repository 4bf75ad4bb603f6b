"""An app's own check of a name and a password."""

import inspect
import traceback
from collections.abc import Awaitable, Callable

from ..accounts.external import CheckCrashed, ExternalIdentity, ExternalProvider
from ..base.arguments import parse_flag
from ..base.errors import ConfigError, LoginFailed, Unavailable
from ..base.threads import as_async
from ..base.user import GUEST, User
from ..web.plugins import Plugin, Provider
from .settings import parse_provider_name


class PasswordCheck(Provider):
    """Puts `check(name, password)`, sync or async, behind every way in that takes a password.

    It returns a `User`, whose id is the subject at this provider, or None to refuse.
    """

    def __init__(
        self,
        name: str,
        check: Callable[[str, str], User | Awaitable[User | None] | None],
        create_accounts: bool = False,
    ) -> None:
        self.name = parse_provider_name(name, "a PasswordCheck")
        self._create_accounts = parse_flag(create_accounts, "PasswordCheck(create_accounts=)")
        try:
            inspect.signature(check).bind("name", "password")
        except TypeError:
            raise ConfigError("PasswordCheck(check=) must be a function of a name and a password.") from None
        except ValueError:
            pass  # Some built-in callables have no signature to check.
        self._check = as_async(check)

    @property
    def _impl(self) -> Plugin:
        external = ExternalProvider(
            self.name, self._create_accounts, True, self._identify, assigns_names=True
        )
        return Plugin(external=external)

    async def _identify(self, name: str, password: str) -> ExternalIdentity:
        try:
            user = await self._check(name, password)
        except (LoginFailed, Unavailable):
            raise
        except Exception as error:
            # The place, and not the error's text, which may quote the password.
            frame = traceback.extract_tb(error.__traceback__)[-1]
            raise self._crash(f"raised {type(error).__name__} at {frame.filename}:{frame.lineno}") from None
        if user is None or user is False or user is GUEST:
            raise LoginFailed("wrong_password")
        if not isinstance(user, User):
            raise self._crash(f"returned a {type(user).__name__}. Return User(id, name, roles), or None")
        return ExternalIdentity(user.id, user.name, user.roles, user.data)

    def _crash(self, problem: str) -> CheckCrashed:
        return CheckCrashed(f"The check of PasswordCheck({self.name!r}) {problem}")
