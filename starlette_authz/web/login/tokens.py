"""Our own tokens, as `Auth` hands them out and reads them for an app."""

from abc import abstractmethod
from functools import partial

from ...accounts.account import AuthResult
from ...base.errors import ConfigError, SecondFactorRequired
from ...base.frozen import FrozenDict
from ...base.user import GUEST, User
from ...sessions.manager import Restored
from ...sessions.ticket import ANY_ADDRESS, PROVED_AT, Login
from ..request_state import RequestState, state_being_served
from ..runtime import Runtime
from .pending import with_proved_methods
from .schemes import BearerScheme
from .session import start_token_login
from .standing import note_sign_out, refuse_lost_login


class OwnTokenScheme(BearerScheme):
    @abstractmethod
    async def issue(self, result: AuthResult, state: RequestState | None) -> str: ...

    @abstractmethod
    async def restore(self, token: object, address: str | None) -> Restored | None: ...


async def issue_token(runtime: Runtime, state: RequestState | None, result: AuthResult, lasts: float) -> str:
    async def hand_out(login: Login) -> str:
        if runtime.server_backend is not None and runtime.server_backend.max_sessions:
            note_sign_out(login.user.id)  # The token may push out the login that asks for it.
        return (await runtime.sessions.issue(login, "token", {})).value.decode()

    return await start_token_login(runtime, state, result, lasts, hand_out)


async def token_for_user(runtime: Runtime, user: User, *, skip_second_factor: bool) -> str:
    scheme, state = _own_scheme(runtime, "auth.issue_token()"), state_being_served(runtime)
    if not isinstance(user, User) or not user.is_authenticated:
        raise ConfigError("auth.issue_token() takes a User, as in User(id, name, roles), and not GUEST.")
    # The user has proved nothing, so the token is never fresh.
    extras: dict[str, object] = {PROVED_AT: 0}
    if runtime.sessions.bind_to_address and state is None:
        extras[ANY_ADDRESS] = True
    result = AuthResult(user, "token", extras=FrozenDict(extras), skip_second_factor=skip_second_factor)
    if state is None:
        return await scheme.issue(result, None)
    result = result.provided(partial(refuse_lost_login, runtime, user.id))
    try:
        return await scheme.issue(await with_proved_methods(state, result), state)
    except SecondFactorRequired as error:
        state.denial = error
        raise


async def user_for_token(runtime: Runtime, token: object) -> User:
    scheme, state = _own_scheme(runtime, "auth.user_for_token()"), state_being_served(runtime)
    restored = await scheme.restore(token, None if state is None else state.address)
    return GUEST if restored is None else restored.login.user


def _own_scheme(runtime: Runtime, call: str) -> OwnTokenScheme:
    for scheme in runtime.schemes.all:
        if isinstance(scheme, OwnTokenScheme):
            return scheme
    raise ConfigError(
        f"{call} needs Auth(providers=[BearerTokens()]). BearerTokens(path=None) adds no route."
    )
