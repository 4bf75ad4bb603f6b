"""Whether a request's login still counts, for what would outlast it.

A request is identified before its body is read, and a login hears late of a change made elsewhere.
"""

from typing import Literal

from ...base.context import current_caller
from ...base.decision import Decision
from ..request_state import NOBODY, RequestState, state_being_served
from ..runtime import Runtime

_SIGNED_OUT_KEY = "starlette_authz.signed_out"


def note_sign_out(user_id: str) -> None:
    """A request that ends its own user's logins may go on to start another."""
    if isinstance(state := current_caller.get(), RequestState) and state.user.id == user_id:
        state.scope[_SIGNED_OUT_KEY] = True


async def has_lost_login(state: RequestState) -> bool:
    """Whether anything but this request has ended its cookie or token. A WebSocket is watched anyway."""
    login = state.login
    if login is None or not login.id or state.scope["type"] != "http" or _SIGNED_OUT_KEY in state.scope:
        return False
    return not await state.runtime.sessions.still_counts(login)


async def refuse_lost_login(runtime: Runtime, user_id: str) -> Literal[True]:
    """Raise `AccessDenied` in a request whose login is this user's, and has ended."""
    state = state_being_served(runtime)
    if state is not None and state.user.id == user_id and await has_lost_login(state):
        state.set_identity(NOBODY)
        Decision(False, "the login has ended").enforce()
    return True
