"""The second half of a sign-in, and the step-up of a login that has one factor."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import NamedTuple

from starlette.responses import RedirectResponse, Response

from ...accounts.account import AuthResult
from ...accounts.factors import RECOVERY_CODE
from ...accounts.one_time import InvalidToken
from ...base.errors import LoginFailed, Unavailable
from ..denial import NO_STORE, login_location
from ..operations.models import SIGNED_IN, Field, Model
from ..operations.operation import Answer, Call, Operation
from ..operations.refusal import Refusal
from ..request_state import RequestState
from ..routing.auth_routes import SECOND_FACTOR_PATH
from ..runtime import Runtime
from .factors import add_method, listed_factors
from .pending import Pending, PendingSignIns
from .routes import SignInFlow
from .session import begin_login

CODE = Field(max_length=100, allows_nul=True)
TEMPLATE = "authz/second_factor.html"
_CHALLENGE = {"WWW-Authenticate": "Cookie"}


class Claimant(NamedTuple):
    """Someone who has given a first factor. That is no login. Without `pending`, this is a step-up."""

    user_id: str
    pending: Pending | None = None


async def find_claimant(state: RequestState) -> Claimant | None:
    """Return whose sign-in is pending in this browser, or else whose cookie could step up."""
    state.need_identity()
    sign_ins, opened = state.runtime.services.find(PendingSignIns), state.identity.opened
    if sign_ins is not None and (pending := await sign_ins.find(state)) is not None:
        return Claimant(pending.result.user.id, pending)
    return Claimant(state.user.id) if state.user.id and opened and not opened.login.fixed else None


async def need_claimant(state: RequestState) -> Claimant:
    if (claimant := await find_claimant(state)) is None:
        raise _expired()
    return claimant


def with_second_factor(runtime: Runtime, result: AuthResult, method: str) -> AuthResult:
    assert runtime.factors is not None
    has_factor = partial(runtime.factors.has, result.user.id, method)
    return result._replace(methods=(result.source, method)).provided(has_factor)


async def finish_second_factor(flow: SignInFlow, call: Call, claimant: Claimant, method: str) -> Answer:
    """Answer an operation in which the claimant has proved `method`. Its `answers` has `SIGNED_IN`."""
    state, pending, sign_ins = call.state, claimant.pending, flow.runtime.services.find(PendingSignIns)
    try:
        if pending is None or sign_ins is None:
            await add_method(state, method)
        else:
            result = with_second_factor(flow.runtime, pending.result, method)
            async with sign_ins.tokens.taking(pending.found):
                await begin_login(state, result, pending.terms)
    except (InvalidToken, LoginFailed):
        raise _expired() from None
    state.runtime.audit.record("second_factor", claimant.user_id, method=method, step_up=pending is None)
    _recall_target(flow, call, claimant)
    return flow.signed_in(call)


@asynccontextmanager
async def spending_code(state: RequestState, user_id: str, code: str) -> AsyncIterator[str]:
    """Spend a code of any listed factor and yield its method, or raise a `Refusal`."""
    runtime = state.runtime
    await runtime.sessions.revocations.catch_up()  # A store that is down says so before anything is spent.
    method = await _check_code(state, user_id, code)
    try:
        yield method
    except Unavailable:
        # Or each try at a store that takes no writes would cost another one.
        if method == RECOVERY_CODE and runtime.factors is not None:
            await runtime.factors.put_back_recovery_code(user_id, code)
        raise


async def _check_code(state: RequestState, user_id: str, code: str) -> str:
    try:
        for factor in listed_factors(state.runtime):
            if factor.verify is not None and (method := await factor.verify(state, user_id, code)):
                return method
    except LoginFailed as failure:
        state.runtime.audit.record("second_factor_failed", user_id, reason=failure.reason)
        raise
    state.runtime.audit.record("second_factor_failed", user_id, reason="wrong_code")
    raise Refusal(401, "invalid_code", "That code is wrong, or has been used.", headers=_CHALLENGE)


def _expired() -> Refusal:
    return Refusal(401, "not_signed_in", "This sign-in has expired. Sign in again.", headers=_CHALLENGE)


def _recall_target(flow: SignInFlow, call: Call, claimant: Claimant) -> None:
    """Head for where the sign-in was headed, unless this request names another place."""
    if claimant.pending and flow.return_url(call.request, call.sent) == flow.home(call.request):
        call.sent = {**call.sent, "next": claimant.pending.return_to or ""}


class SecondFactorRoute:
    def __init__(self, flow: SignInFlow) -> None:
        self._flow = flow

    def operation(self) -> Operation:
        return Operation(
            path=SECOND_FACTOR_PATH,
            name="second_factor",
            summary="Give a code, to finish a sign-in or to make this login two-factor",
            takes=Model("SecondFactor", {"code": CODE}),
            answers={200: SIGNED_IN},
            handle=self._answer,
            page=self.page,
            page_on_get=True,
        )

    async def _answer(self, call: Call) -> Answer:
        claimant = await need_claimant(call.state)
        async with spending_code(call.state, claimant.user_id, call.values["code"]) as method:
            return await finish_second_factor(self._flow, call, claimant, method)

    async def page(self, call: Call) -> Response:
        flow, state = self._flow, call.state
        assert flow.runtime.factors is not None
        try:
            claimant = await find_claimant(state)
            methods = await flow.runtime.factors.methods_of(claimant.user_id) if claimant else ()
        except Unavailable:
            if call.refusal is None:
                raise
            claimant, methods = None, ()
        if claimant is not None:
            _recall_target(flow, call, claimant)
        return_to = flow.return_url(call.request, call.sent)
        if call.refusal is None:
            if claimant is None and (location := login_location(state, return_to)):
                return RedirectResponse(location, 303, NO_STORE)
            if claimant and not claimant.pending and state.login and state.login.has_two_factors:
                return RedirectResponse(return_to, 303, NO_STORE)
        return self._render(call, claimant, methods)

    def _render(self, call: Call, claimant: Claimant | None, methods: Sequence[str]) -> Response:
        runtime = self._flow.runtime
        own = [each for each in listed_factors(runtime) if each.method in methods]
        # Only a login can set a factor up. A pending sign-in has lost its factors to a reset.
        may_set_up = claimant is not None and claimant.pending is None and not methods
        return self._flow.render(
            call,
            TEMPLATE,
            values={},
            return_param=runtime.return_param,
            factors=own,
            code_methods=[each.method for each in own if each.verify],
            is_step_up=claimant is not None and claimant.pending is None,
            is_stuck=bool(methods) and not own,
            setups=[each for each in listed_factors(runtime) if each.setup_path and may_set_up],
        )


def second_factor_routes(flow: SignInFlow) -> list[Operation]:
    return [SecondFactorRoute(flow).operation()] if listed_factors(flow.runtime) else []
