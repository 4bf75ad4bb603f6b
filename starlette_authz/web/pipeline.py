"""The long way in, for any request that the fast path declines."""

from functools import partial

from starlette.responses import Response

from ..base.decision import Decision
from ..base.errors import ConfigError, LoginFailed, LoginTooLarge, SecondFactorRequired, Unavailable
from ..policy.urls.paths import path_problem
from ..sessions.data import SessionData
from .csrf import SAFE_METHODS, may_be_cross_origin
from .denial import (
    denial_response,
    error_response,
    log_outage,
    second_factor_refusal,
    unauthorized_response,
    unavailable_response,
)
from .forward_auth import forwarded_path
from .key_grant import GRANT_KEY, KeyRefusal, key_of
from .login.forms import BadForm
from .login.schemes import AuthHeaders, AuthScheme
from .login.session import identify_by_headers, restore_cookie
from .proxy import ProxyAnswer
from .request_state import NOBODY, RequestState, identity_of
from .response import send_privately
from .routing.auth_routes import RouteExemption
from .startup import SECOND_SESSION

IGNORE_CREDENTIALS = (RouteExemption.SIGN_IN, RouteExemption.CALLBACK, RouteExemption.METADATA)
NOT_FOR_KEYS = KeyRefusal("an API key opens no route for signing in or out, or for an account")


async def check_request(state: RequestState) -> Response | None:
    """Return the refusal, or None to admit the request."""
    runtime, scope, path, method = state.runtime, state.scope, state.path, state.method
    state.set_identity(NOBODY)
    if runtime.server_backend is not None:
        if "session" in scope and not isinstance(scope["session"], SessionData):
            raise ConfigError(SECOND_SESSION)
        state.session = scope["session"] = SessionData({})
    if problem := path_problem(path):
        return error_response(scope, 400, f"Bad path: {problem}")
    is_http, asked_path = scope["type"] == "http", path
    exemption = state.auth_routes.exemption(method, path) if is_http else None
    is_proxy = exemption is RouteExemption.FORWARD_AUTH
    if is_proxy:
        state.raw_send, asked_path = ProxyAnswer(scope, state.raw_send), forwarded_path(state)

    # Ahead of identifying, so that another site can neither keep a login alive nor use up password attempts.
    if method not in SAFE_METHODS or not is_http:
        csrf = csrf_refusal(state, exemption)
        if csrf is not None:
            return await denial_response(state, csrf)

    active = runtime.passive is None or not runtime.passive.matches(asked_path)
    schemes = None
    if state.credential_headers is not None and exemption not in IGNORE_CREDENTIALS:
        headers = AuthHeaders(state.credential_headers)
        schemes = runtime.schemes.claiming(headers)
        # The answer to a proxy's question is never stored anyway.
        if not is_proxy and not runtime.schemes.private.isdisjoint(schemes):
            state.raw_send = partial(send_privately, state.raw_send)

    outage = None
    try:
        if not schemes:
            await restore_cookie(state, active=active)
        elif (refusal := await _identify(state, schemes[0], headers, asked_path, active)) is not None:
            return refusal
    except Unavailable as error:
        outage = error
        state.set_identity(NOBODY._replace(outage=outage))
        log_outage(error)
    try:
        for poller in runtime.policy_pollers:
            await poller.ready()
    except Unavailable as error:
        outage = error

    if schemes and (decision := key_refusal(state, exemption)) is not None:
        return await denial_response(state, decision)
    rules = runtime.rules
    if outage is not None and exemption is None:
        is_open = rules is not None and all(
            rules.is_open_to_everyone(method, each, state.address)
            for each in state.auth_routes.spellings(path)
        )
        return None if is_open else unavailable_response(scope, outage)
    if rules is not None and exemption is None and state.auth_routes.root_paths is None:
        mfa = rules.mfa_rule is not None and state.has_two_factors
        decision = rules.decide(state.identity.user, method, path, state.address, state.connection, mfa)
    else:
        decision = state.decide_url(state.user)
    return None if decision else await denial_response(state, decision)


def key_refusal(state: RequestState, exemption: RouteExemption | None) -> Decision | None:
    if (key := key_of(state.scope)) is None:
        return None
    if exemption is None:
        return key.refusal(state.method, state.path, state.address, state.connection)
    # Forward auth holds the scopes against the request that it is asked about.
    return None if exemption is RouteExemption.FORWARD_AUTH else NOT_FOR_KEYS


def csrf_refusal(state: RequestState, exemption: RouteExemption | None) -> Decision | None:
    if not may_be_cross_origin(state.scope["headers"]):
        return None
    if exemption in (RouteExemption.CALLBACK, RouteExemption.FORWARD_AUTH):
        return None
    runtime, headers = state.runtime, state.connection().headers
    if exemption is None and not state.cookie_values and not runtime.schemes.is_ambient(headers):
        return None
    is_https = state.scope.get("scheme") in ("https", "wss")
    return runtime.csrf.refusal(headers, host=headers.get("host", ""), https=is_https)


async def _identify(
    state: RequestState, scheme: AuthScheme, headers: AuthHeaders, path: str, active: bool
) -> Response | None:
    """Return the refusal of credentials that were meant for us. The request's cookie does not count then."""
    rules = state.runtime.rules
    if scheme.takes_password and rules is not None:
        # An address that may not sign in must not learn whether a password is right either.
        by_address = rules.decide_exempt(state.method, path, state.address)
        if not by_address:
            return await denial_response(state, by_address, is_final=True)
    try:
        if (keys := state.runtime.schemes.keys) is not None and scheme is keys:
            key = state.scope[GRANT_KEY] = await keys.grant(headers)
            state.set_identity(identity_of(key.login))
        else:
            await identify_by_headers(state, scheme, headers, active)
    except BadForm as error:
        return unauthorized_response(state, error.detail)
    except SecondFactorRequired as error:
        return second_factor_refusal(state, error.methods)
    except LoginTooLarge as error:
        return error_response(state.scope, 403, error.detail)
    except LoginFailed as error:
        is_sign_out = state.auth_routes.exemption(state.method, state.path) is RouteExemption.SIGN_OUT
        if is_sign_out and scheme.may_sign_out(headers):
            return None
        if error.reason != "throttled":
            challenge = state.runtime.schemes.refusal_challenge(scheme, state.connection().headers)
            return unauthorized_response(state, scheme.refusal, challenge)
        wait = {"Retry-After": str(error.retry_after or 60)}
        return error_response(state.scope, 429, "Too many failed attempts.", wait)
    return None
