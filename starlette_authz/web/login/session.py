"""What a request does to its login: restore it, start it, end it, renew it, and save its session."""

import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import anyio
from starlette.exceptions import HTTPException

from ...accounts.account import AuthResult
from ...base.arguments import Duration
from ...base.errors import ConfigError, LoginTooLarge, SecondFactorRequired, Unavailable
from ...sessions.backend import Opened
from ...sessions.data import MAX_SESSION_BYTES, SessionData
from ...sessions.lifetime import parse_login_length
from ...sessions.manager import Restored
from ...sessions.ticket import Login
from ..cookie import MAX_COOKIES_OF_OUR_NAME
from ..request_state import NOBODY, RequestState, identity_of
from ..runtime import Runtime
from .pending import PendingSignIns, Terms, with_proved_methods
from .schemes import AuthHeaders, AuthScheme

log = logging.getLogger("starlette_authz")

MAX_BROWSER_LENGTH = 200  # Many browsers give their own name last.
T = TypeVar("T")


async def restore_cookie(state: RequestState, *, active: bool) -> None:
    runtime, values = state.runtime, state.cookie_values
    if 0 < len(values) <= MAX_COOKIES_OF_OUR_NAME:
        sessions, now = runtime.sessions, runtime.clock()
        restored = await sessions.restore(values, "cookie", now=now, address=state.address, active=active)
        if restored is not None:
            _resume(state, restored)


async def identify_by_headers(
    state: RequestState, scheme: AuthScheme, headers: AuthHeaders, active: bool
) -> None:
    """Make the owner of the credentials the request's user, or raise and leave a guest."""
    logins = state.runtime.logins
    result = await scheme.authenticate(headers, state.address)
    if isinstance(result, Restored):
        _resume(state, result)
    elif not scheme.starts_login:
        state.set_identity(identity_of(await logins.run(result, "request")))
    else:
        await restore_cookie(state, active=active)
        try:
            if state.login is None or state.user != result.user:
                await begin_login(state, result, Terms())
            else:
                # A program that sends the headers every time keeps its one login, which counts as fresh.
                proved_at = (await logins.run(result, "request")).signed_in_at
                state.set_identity(state.identity._replace(login=state.login.proved_again(proved_at)))
        except BaseException:
            state.set_identity(NOBODY)
            raise


async def sign_in(
    state: RequestState,
    result: AuthResult,
    remember: bool | str | Duration | None = False,
    *,
    lasts: Duration | None = None,
    cookie_path: str | None = None,
    return_to: str | None = None,
) -> None:
    """Begin a login, or raise `SecondFactorRequired` and leave a pending sign-in for `return_to`."""
    runtime = state.runtime
    if state.has_responded:
        raise ConfigError("auth.login() came after the response began, too late to set the cookie.")
    state.need_identity()
    terms = Terms(
        cookie_path=runtime.cookie.parse_path(cookie_path),
        remembered=runtime.sessions.lifetime.remembered_seconds(remember),
        lasts=None if lasts is None else parse_login_length(lasts, "auth.login(lasts=)"),
    )
    try:
        await begin_login(state, await with_proved_methods(state, result), terms)
    except SecondFactorRequired as error:
        state.denial = error
        if (pending := runtime.services.find(PendingSignIns)) is not None:
            await pending.hold(state, result, terms, return_to)
        raise


async def begin_login(state: RequestState, result: AuthResult, terms: Terms) -> None:
    runtime = state.runtime
    state.need_identity()
    seconds = terms.remembered if terms.lasts is None else terms.lasts
    login = _with_origin(state, await runtime.logins.run(result, "cookie", lasts=seconds))._replace(
        persistent=terms.remembered is not None,
        keeps_end=terms.lasts is not None,
        secure=runtime.cookie.is_secure(state.scope),
        cookie_path=terms.cookie_path or runtime.cookie.settings.path,
    )
    session, is_same_user = state.session, state.user.id == login.user.id
    keeps_data = session is not None and (is_same_user or not state.user.id)
    try:
        data = session.encoded() if session is not None and keeps_data else {}
    except OverflowError:
        raise HTTPException(413, "The session holds too much data to sign in.") from None
    # The old login ends last, so that a failure loses nothing. Under max_sessions it has to go first,
    # or the new one would push out another device's.
    backend = runtime.server_backend
    ends_first = is_same_user and backend is not None and backend.max_sessions is not None
    if ends_first:
        await _end_cookies(state)
    with _noting_oversize(runtime, state, login):
        opened = await runtime.sessions.issue(login, "cookie", data)
        header = _cookie_header(state, opened.login, opened.value)
    await _check_again(runtime, result)
    if not ends_first:
        await _end_cookies(state)
    if session is not None and not keeps_data:
        session.clear()
    _hand_out(state, opened, header)
    if (pending := runtime.services.find(PendingSignIns)) is not None:
        pending.forget(state)
    runtime.audit.record("login", login.user.id, source=login.source, remember=login.persistent)


async def _check_again(runtime: Runtime, result: AuthResult) -> None:
    """A change ends only the sessions that exist, so look again before this one is handed out."""
    if runtime.server_backend is not None:
        await result.check_conditions()
        await runtime.logins.check_factors(result)


async def start_token_login(
    runtime: Runtime,
    state: RequestState | None,
    result: AuthResult,
    lasts: float,
    hand_out: Callable[[Login], Awaitable[T]],
) -> T:
    """Return what `hand_out` makes of the login. Outside a request, `state` is None."""
    login = await runtime.logins.run(result, "token", lasts=lasts)
    with _noting_oversize(runtime, state, login):
        tokens = await hand_out(login if state is None else _with_origin(state, login))
    await _check_again(runtime, result)
    runtime.audit.record("login", login.user.id, source=login.source, remember=False)
    return tokens


def continue_with(state: RequestState, opened: Opened) -> None:
    """Replace the request's cookie with another one of the same login."""
    _hand_out(state, opened, _cookie_header(state, opened.login, opened.value))


async def sign_out(state: RequestState) -> None:
    state.need_identity()
    runtime, login = state.runtime, state.login
    if login is not None and login.fixed:
        await runtime.sessions.backend.end(login)
    else:
        await _end_cookies(state)
        state.set_cookie = None
        if not state.deletions:
            _delete_cookie(state, None)
    if login is not None and login.user.id:
        runtime.audit.record("logout", login.user.id)
    if state.session is not None:
        state.session.clear()
        state.session.stored = {}
    state.set_identity(NOBODY)
    if (pending := runtime.services.find(PendingSignIns)) is not None:
        await pending.cancel(state)


async def save_session(state: RequestState) -> None:
    """Write the keys that this request changed. May raise `Unavailable` or `OverflowError`."""
    runtime, session, backend = state.runtime, state.session, state.runtime.server_backend
    if session is None or backend is None:
        return
    encoded = session.encoded()
    changed, removed = session.differences(encoded)
    if not changed and not removed:
        return
    state.need_identity()
    if (opened := state.identity.opened) is not None:
        # A session that has ended meanwhile stays ended: the store writes only to one that exists.
        await backend.store.update_data(opened.login.id, changed, removed, max_bytes=MAX_SESSION_BYTES)
        session.stored = encoded
    elif state.login is None and not state.has_responded and not _may_have_unsent_cookie(state):
        guest = _with_origin(state, runtime.sessions.guest_login())
        opened = await backend.issue(
            guest._replace(secure=runtime.cookie.is_secure(state.scope)), "cookie", encoded
        )
        _hand_out(state, opened, _cookie_header(state, opened.login, opened.value))
    else:
        session.stored = encoded
        log.warning("request.session was changed at %r, where no cookie can carry it", state.path)


async def save_late_changes(state: RequestState) -> None:
    """Save what a stream, a WebSocket or a background task wrote after the response began."""
    try:
        # A connection that closes may have its task cancelled.
        with anyio.CancelScope(shield=True):
            await save_session(state)
    except (Unavailable, OverflowError) as error:
        log.error("Changes made to a session after its response began were not saved: %s", error)


async def renew_cookie(state: RequestState) -> None:
    opened, renewal = state.identity.opened, state.identity.renewal
    if renewal is None or opened is None:
        return
    renewal = renewal._replace(secure=renewal.secure or state.runtime.cookie.is_secure(state.scope))
    try:
        value = await state.runtime.sessions.backend.renew(opened, renewal)
        if value is not None:
            state.set_cookie = _cookie_header(state, renewal, value)
    except (Unavailable, ConfigError) as error:
        # The request was rightly served, and the next one tries again.
        log.warning("The login of user %r was not renewed: %s", renewal.user.id, error)


def _resume(state: RequestState, restored: Restored) -> None:
    opened, login, renewal = restored
    state.set_identity(identity_of(login, opened, renewal))
    if opened.stored is not None and opened.stored.data:
        state.session = state.scope["session"] = SessionData(opened.stored.data)


@contextmanager
def _noting_oversize(runtime: Runtime, state: RequestState | None, login: Login) -> Iterator[None]:
    """Roles are never cut to fit, since a deny may name any of them."""
    try:
        yield
    except LoginTooLarge as error:
        log.error("User %r cannot sign in. %s", login.user.id, error)
        runtime.audit.record("login_failed", login.user.id, name=login.user.name, reason="too_large")
        if state is not None:
            state.denial = error
        raise


async def _end_cookies(state: RequestState) -> None:
    """End the login of every cookie that the request brought or was given, whether or not it counted."""
    backend, opened = state.runtime.sessions.backend, state.identity.opened
    if opened is not None and not opened.login.fixed:
        await backend.end(opened.login)
        _delete_cookie(state, opened.login)
    for value in state.cookie_values[:MAX_COOKIES_OF_OUR_NAME]:
        if opened is None or value != opened.value:
            other = await backend.open(value, "cookie")
            await backend.end_cookie(value)
            _delete_cookie(state, other.login if other else None)


def _delete_cookie(state: RequestState, login: Login | None) -> None:
    """A browser does not say under which path it keeps a cookie. Only the login does."""
    cookie = state.runtime.cookie
    path = login.cookie_path if login else cookie.settings.path
    secure = bool(login and login.secure) or cookie.is_secure(state.scope)
    state.deletions = {path: cookie.deletion(secure=secure, path=path), **state.deletions}


def _may_have_unsent_cookie(state: RequestState) -> bool:
    """Whether a guest's new cookie could replace a login that the browser has held back."""
    runtime, headers = state.runtime, state.connection().headers
    if state.cookie_values or not runtime.cookie.is_withheld_across_sites(state.method, headers):
        return False
    if "sec-fetch-site" in headers:
        return headers["sec-fetch-site"] == "cross-site"
    return runtime.csrf.refusal(headers, host=headers.get("host", ""), https=False) is not None


def _hand_out(state: RequestState, opened: Opened, header: bytes) -> None:
    state.set_cookie = header
    state.deletions = {
        path: each for path, each in state.deletions.items() if path != opened.login.cookie_path
    }
    state.set_identity(identity_of(opened.login, opened))
    if state.session is not None and opened.stored is not None:
        state.session.stored = opened.stored.data


def _cookie_header(state: RequestState, login: Login, value: bytes) -> bytes:
    is_remembered = login.persistent and state.runtime.sessions.lifetime.remembers
    max_age = login.expires_at - login.issued_at if is_remembered else None
    return state.runtime.cookie.setting(value, secure=login.secure, max_age=max_age, path=login.cookie_path)


def _with_origin(state: RequestState, login: Login) -> Login:
    runtime = state.runtime
    is_listed = runtime.server_backend is not None and login.user.is_authenticated
    browser = state.connection().headers.get("user-agent", "") if is_listed else ""
    return login._replace(
        cookie_path=runtime.cookie.settings.path,
        address=state.address if is_listed or runtime.sessions.bind_to_address else None,
        browser="".join(c if " " <= c <= "~" else "?" for c in browser[:MAX_BROWSER_LENGTH]) or None,
    )
