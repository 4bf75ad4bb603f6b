"""How a plug-in offers a second factor, and adds one that was proved to the request's login."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from ...base.errors import LoginFailed
from ..links import need_tokens
from ..request_state import RequestState
from ..routing.auth_routes import SECOND_FACTOR_PATH as SECOND_FACTOR_PATH
from ..runtime import Runtime
from .pending import PendingSignIns
from .session import continue_with

# Given a user's id and the code as it was typed, spends the code and returns the method that it proves.
# None passes the code on to the next factor. It counts its own tries, and may raise what an operation may.
VerifyCode = Callable[[RequestState, str, str], Awaitable[str | None]]


class Factor(NamedTuple):
    """`/second-factor` includes `template` if the account has this `method`. It has the field for a code.

    Someone who has no factor is offered a link to `setup_path`, which is without the prefix. That page
    is given `?next=`, and leads there once the factor is set up.
    """

    method: str
    verify: VerifyCode | None = None
    template: str | None = None
    setup_path: str | None = None
    setup_label: str = ""


class _Factors(list[Factor]):
    pass


def add_factor(runtime: Runtime, factor: Factor) -> None:
    """Call this in a plug-in's `bind`. The first one brings the route `/second-factor`."""
    if (factors := runtime.services.find(_Factors)) is None:
        factors = _Factors()
        pending = PendingSignIns(runtime, need_tokens(runtime, "A second factor"))
        runtime.services.add({_Factors: factors, PendingSignIns: pending}, "a second factor")
    if all(each.method != factor.method for each in factors):
        factors.append(factor)


def listed_factors(runtime: Runtime) -> list[Factor]:
    return runtime.services.find(_Factors) or []


async def add_method(state: RequestState, method: str) -> None:
    """Make the request's cookie two-factor, under a new id. Raises `LoginFailed` if its login has ended."""
    sessions, server = state.runtime.sessions, state.runtime.server_backend
    old = state.login
    assert old is not None
    if server is None:
        await sessions.revocations.catch_up()
    current = await sessions.recheck(old)
    if current is None or not await sessions.backend.has_survived_sign_out(old):
        raise LoginFailed("disabled")
    login = sessions.lifetime.renewed(current, sessions.clock()).with_two_factors(*old.methods, method)
    # The old login ends last, so that a failure loses nothing, unless the new one would push out another.
    ends_first = server is not None and server.max_sessions is not None
    if ends_first:
        await sessions.backend.end(old)
    new = await sessions.issue(login, "cookie", {} if state.session is None else state.session.stored)
    if not ends_first:
        # A sign-out everywhere reaches only the sessions that exist, so look again now that this does.
        if not await sessions.backend.has_survived_sign_out(old):
            await sessions.backend.end(new.login)
            raise LoginFailed("disabled")
        await sessions.backend.end(old)
    continue_with(state, new)
