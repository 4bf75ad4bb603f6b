"""`POST /token`: the password and refresh grants of RFC 6749, sections 4.3, 5 and 6."""

from dataclasses import replace
from functools import partial

from starlette.responses import JSONResponse, Response

from ...accounts.account import AuthResult
from ...base.errors import SecondFactorRequired
from ...sessions.families import TokenFamilies, TokenPair
from ...web.denial import NO_STORE
from ...web.login.forms import BadForm
from ...web.login.routes import CREDENTIALS
from ...web.login.second_factor import CODE, spending_code, with_second_factor
from ...web.login.session import start_token_login
from ...web.login.tokens import issue_token
from ...web.operations.models import FORM, Field, Model
from ...web.operations.operation import Answer, Call, Operation
from ...web.operations.refusal import Refusal
from ...web.request_state import RequestState
from .settings import REFRESH_PREFIX, TOKEN_PREFIX, TokenSettings, value_of

# Which fields are needed depends on the grant.
REQUEST = Model(
    "TokenRequest",
    {
        "grant_type": Field(required=False, max_length=None, allows_nul=True),
        **{name: replace(CREDENTIALS.fields[name], required=False) for name in ("username", "password")},
        "refresh_token": Field(required=False, max_length=None, allows_nul=True),
        "otp": replace(CODE, required=False),
    },
)
TOKENS = Model(
    "Tokens",
    {
        "access_token": Field(),
        "token_type": Field(),
        "expires_in": Field(int),
        "refresh_token": Field(required=False),
    },
)
# The middleware's refusals, such as that of another site, have no `error_description`.
ERROR = Model(
    "TokenError",
    {
        "error": Field(),
        "error_description": Field(required=False),
        "detail": Field(),
        "methods": Field(many=True, required=False),
    },
)
# RFC 6749 has few codes, and 400 for all of them.
STANDARD_ERRORS = {
    "invalid_field": (400, "invalid_request"),
    "too_large": (413, "invalid_request"),
    "invalid_credentials": (400, "invalid_grant"),
    "invalid_code": (400, "invalid_grant"),
    "login_too_large": (400, "invalid_grant"),
    "throttled": (429, "invalid_grant"),
}


class TokenEndpoint:
    def __init__(self, settings: TokenSettings, families: TokenFamilies | None) -> None:
        self._settings = settings
        self._families = families if settings.refresh_for else None

    def routes(self) -> list[Operation]:
        if self._settings.path is None:
            return []
        operation = Operation(
            path=self._settings.path,
            name="token",
            summary="Get a bearer token",
            takes=REQUEST,
            answers={200: TOKENS},
            refusal=ERROR,
            media_types=[FORM],
            handle=self._grant,
            refuse=_standard_error,
        )
        return [operation]

    async def _grant(self, call: Call) -> Answer:
        grant_type = call.values["grant_type"]
        if grant_type in (None, "", "password"):  # An empty value counts as none: section 3.2.
            return await self._by_password(call)
        if grant_type == "refresh_token" and self._families is not None:
            return await self._by_refresh_token(call, self._families)
        known = "password" if self._families is None else "password or refresh_token"
        raise Refusal(400, "unsupported_grant_type", f"The grant_type must be {known}.")

    async def _by_password(self, call: Call) -> Answer:
        name, password = call.values["username"], call.values["password"]
        if name is None or password is None:
            raise BadForm(400, "Send the fields username and password.")
        state, otp = call.state, call.values["otp"]
        result = await state.runtime.authenticator.check_password(name, password, state.address)
        try:
            return await self._start(state, result)
        except SecondFactorRequired as error:
            if not otp:
                detail, more = "Send the code of a second factor as otp.", {"methods": error.methods}
                raise Refusal(400, "second_factor_required", detail, more=more) from None
        async with spending_code(state, result.user.id, otp) as method:
            state.runtime.audit.record("second_factor", result.user.id, method=method, step_up=False)
            return await self._start(state, with_second_factor(state.runtime, result, method))

    async def _start(self, state: RequestState, result: AuthResult) -> Answer:
        runtime, (lifetime, _, refresh_for) = state.runtime, self._settings
        result = result._replace(source="token")
        if self._families is None or refresh_for is None:
            return _answer(await issue_token(runtime, state, result, lifetime), lifetime)
        start = partial(self._families.start, lifetime=lifetime)
        return _answer_with(await start_token_login(runtime, state, result, refresh_for, start))

    async def _by_refresh_token(self, call: Call, families: TokenFamilies) -> Answer:
        if not call.values["refresh_token"]:
            raise BadForm(400, "Send the field refresh_token.")
        token = value_of(call.values["refresh_token"], REFRESH_PREFIX)
        pair = await families.refresh(token, self._settings.lifetime, call.state.address)
        if pair is None:
            raise Refusal(400, "invalid_grant", "The refresh token is not valid. Sign in again.")
        return _answer_with(pair)


def _answer(access: str, expires_in: float, **more: str) -> Answer:
    body = {"access_token": TOKEN_PREFIX + access, "token_type": "bearer", "expires_in": int(expires_in)}
    return Answer(200, body | more)


def _answer_with(pair: TokenPair) -> Answer:
    refresh_token = REFRESH_PREFIX + pair.refresh.decode()
    return _answer(pair.access.decode(), pair.expires_in, refresh_token=refresh_token)


def _standard_error(refusal: Refusal) -> Response:
    status, code = STANDARD_ERRORS.get(refusal.code, (refusal.status, refusal.code))
    body = {**refusal.more, "error": code, "error_description": refusal.detail, "detail": refusal.detail}
    # A challenge belongs to a 401 alone.
    headers = {name: value for name, value in refusal.headers.items() if name != "WWW-Authenticate"}
    return JSONResponse(body, status, NO_STORE | headers)
