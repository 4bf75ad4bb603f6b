"""A change of password by the user of a request."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from ...accounts.account import Account, after_change, password_stamp
from ...base.errors import ConfigError, LoginFailed
from ...sessions.keeping import KeptLogin
from ..request_state import NOBODY, RequestState, identity_of, state_being_served
from ..runtime import Runtime
from .session import continue_with


async def forget_old_password(runtime: Runtime, user_id: str) -> None:
    """Let the request that has set a password call `login` after its `authenticate` with the old one."""
    state = state_being_served(runtime)
    if state is not None and state.result is not None and state.result.user.id == user_id:
        state.result = state.result._replace(password_stamp="")


async def change_password(state: RequestState, current: str, new: str) -> None:
    """Raise `LoginFailed` unless `current` is right, and `AccountError` if `new` is refused."""
    runtime, opened = state.runtime, state.identity.opened
    runtime.accounts.need_password_writer("auth.change_password()")
    state.need_identity()
    if not state.user.is_authenticated:
        raise LoginFailed("unknown_user")
    if state.has_responded and opened is not None and not opened.login.fixed:
        raise ConfigError("auth.change_password() came after the response began, too late to set the cookie.")
    account = await runtime.authenticator.check_own_password(state.user, current, state.address)
    await replace_own_password(state, account, new)


async def replace_own_password(state: RequestState, proven: Account, new: str) -> None:
    """Set the password of the request's user, who has just shown that the account is theirs."""
    accounts = state.runtime.accounts
    password_hash = await accounts.hash_new_password(proven, new)
    expected = password_stamp(replace(proven, password_hash=password_hash))
    await keep_login_through(state, expected, lambda: accounts.replace_password(proven, password_hash))


async def keep_login_through(
    state: RequestState, stamp: str, change: Callable[[], Awaitable[str | None]], proved: str | None = None
) -> None:
    """Make a change that ends all the account's logins, and go on with the request's own.

    `stamp` is the account's password stamp after the change, unless `change` returns another.
    With `proved`, the method of a new factor, the login goes on with two factors.
    """
    opened = state.identity.opened
    if opened is None:
        # Basic, a JWT or a key admits one request, and has no login to keep.
        await change()
        return
    kept = KeptLogin(state.runtime.sessions, opened, proved)
    await kept.save(stamp)
    # At the last moment, because going on issues this login anew, which would undo a sign-out.
    if not await state.runtime.sessions.is_signed_in(opened.login):
        raise LoginFailed("wrong_password")
    stamp = await change() or stamp
    with after_change():
        opened = await kept.restore(stamp, {} if state.session is None else state.session.stored)
    if opened is None:
        state.set_identity(NOBODY)
    elif opened.login.fixed:
        state.set_identity(identity_of(opened.login, opened))
    else:
        continue_with(state, opened)
