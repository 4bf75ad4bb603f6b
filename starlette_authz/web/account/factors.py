"""What the plug-ins of second factors share: who may change a factor, their page, and recovery codes."""

import logging
import math
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

from starlette.responses import Response

from ...accounts.account import Account, ask_store, password_stamp
from ...accounts.credentials import need_credentials
from ...accounts.factors import PASSKEY, RECOVERY_CODE, TOTP, Factors, bare_code
from ...base.errors import ConfigError, Unavailable
from ...base.frozen import FrozenDict
from ...sessions.ticket import TWO_FACTORS
from ..denial import error_response, unavailable_response
from ..login.factors import Factor, add_factor
from ..login.passwords import keep_login_through
from ..login.routes import SignInFlow
from ..operations.models import Field, Model
from ..operations.operation import Answer, Call, Operation
from ..operations.refusal import Refusal
from ..rendering import next_query
from ..request_state import RequestState
from ..routing.auth_routes import RouteExemption
from ..runtime import Runtime
from .notices import Notices
from .owner import PROOF, ask_for_proof, confirm_owner, own_account
from .sections import Section, add_section, read_sections

log = logging.getLogger("starlette_authz")

RECOVERY_PATH = "/account/recovery-codes"
CODES = Model("RecoveryCodes", {"recovery_codes": Field(many=True)})


def need_factors(runtime: Runtime, asker: str) -> Factors:
    """For a plug-in's `bind`. It brings recovery codes, and from then on a query creates the tables."""
    if runtime.users is None:
        raise ConfigError(f"{asker} needs accounts. Pass Auth(users=SqlUsers(url)), or your own table.")
    need_credentials(runtime.credentials, asker)
    assert runtime.factors is not None
    if runtime.services.find(_Recovery) is None:
        runtime.factors.table.is_listed = True
        runtime.services.add({_Recovery: _Recovery(runtime, runtime.factors, asker)}, asker)
    return runtime.factors


def recovery_routes(flow: SignInFlow, asker: str) -> list[Operation]:
    """For a plug-in's `routes`. Only the first that called `need_factors` gets any."""
    recovery = flow.runtime.services.find(_Recovery)
    return [recovery.route(flow)] if recovery is not None and recovery.asker == asker else []


def six_digits(code: str) -> str | None:
    """Return an authenticator's code without its spaces, or None for what may be a recovery code."""
    digits = bare_code(code)
    return digits if re.fullmatch("[0-9]{6}", digits) else None


async def need_two_factors(state: RequestState, *, even_for_first: bool = False) -> None:
    """Refuse a login with one factor, unless its account has no second."""
    assert state.runtime.factors is not None
    if state.login is not None and state.login.has_two_factors:
        return
    if (methods := await state.runtime.factors.methods_of(state.user.id)) or even_for_first:
        raise second_factor_first(methods)


def second_factor_first(methods: Sequence[str]) -> Refusal:
    detail, headers = "This change needs your second factor.", {"WWW-Authenticate": "Cookie"}
    return Refusal(401, "second_factor_required", detail, headers=headers, more={"methods": list(methods)})


async def go_on_with_factor(
    state: RequestState, method: str, take_back: Callable[[], Awaitable[object]], *, ends_others: bool = True
) -> None:
    """After a factor was stored, end the account's other logins and make this one two-factor.

    If that fails, the factor is taken back, or its owner would have it without the recovery codes.
    """
    user_id = state.user.id
    try:
        # A reset of the password may have come in between, and the factor would outlive it.
        account = await own_account(state)
        if ends_others:
            end_all = partial(state.runtime.accounts.logout_everywhere, user_id)
            await keep_login_through(state, password_stamp(account), end_all, method)
    except Exception as error:
        try:
            await take_back()
        except Unavailable:
            if not isinstance(error, Unavailable):
                raise
            log.error(
                "User %r added a factor in an outage. If the store failed, other logins were not ended.",
                user_id,
            )
            if ends_others:
                with suppress(Unavailable):  # It may be only the database that is down.
                    await state.runtime.accounts.end_logins(user_id)
        else:
            raise


@asynccontextmanager
async def removing_factor(state: RequestState, account: Account) -> AsyncIterator[None]:
    """End the other logins around a removal, as a lost device may hold one. This one may lose its factor."""
    user_id = account.user.id
    # Before as well: if the store is down, the factor must still be there for a second try.
    end_all = partial(state.runtime.accounts.end_logins, user_id)
    await keep_login_through(state, password_stamp(account), end_all)
    await own_account(state)
    yield
    try:
        await _go_on_without_factor(state, account)
    except Unavailable:
        log.error("User %r removed a factor in an outage, so their login may still count it.", user_id)


async def _go_on_without_factor(state: RequestState, account: Account) -> None:
    runtime, opened = state.runtime, state.identity.opened
    assert runtime.factors is not None and opened is not None and state.login is not None
    end_all = partial(runtime.accounts.logout_everywhere, account.user.id)
    has_one_of_ours = not {TOTP, PASSKEY, RECOVERY_CODE}.isdisjoint(state.login.methods)
    if has_one_of_ours and not await runtime.factors.methods_of(account.user.id):
        if opened.login.fixed:  # Nothing can be taken out of a token.
            await end_all()
            return
        extras = FrozenDict({key: value for key, value in opened.login.extras.items() if key != TWO_FACTORS})
        opened = opened._replace(login=opened.login._replace(extras=extras))
        state.set_identity(state.identity._replace(opened=opened))
    await keep_login_through(state, password_stamp(account), end_all)


def show_codes(flow: SignInFlow, call: Call, codes: Sequence[str]) -> Answer | Response:
    """Answer with new recovery codes, which may be none. A browser goes on to `next` from there."""
    if codes and not call.wants_json:
        return flow.render(call, "authz/account/new_recovery_codes.html", codes=codes)
    return Answer(200, {"recovery_codes": list(codes)}, flow.return_url(call.request, call.sent))


async def show_section(flow: SignInFlow, name: str, path: str, call: Call, **context: Any) -> Response:
    """Show one section of the account page by itself, at `path`, with the call's refusal."""
    target = flow.return_url(call.request, call.sent)
    own_url = flow.prefix(call.request) + path + next_query(call.request, target)
    try:
        account = await own_account(call.state)
        if page := ask_for_proof(flow, call, account, own_url):
            return page
        sections = await read_sections(call, account, name)
    except Unavailable as error:
        return unavailable_response(call.request.scope, error)
    except Refusal as ended:
        return error_response(call.request.scope, ended.status, ended.detail, ended.headers)
    return flow.render(
        call,
        "authz/account/factor.html",
        sections=sections,
        account_url=target,
        step_up_query=next_query(call.request, own_url),
        utc=partial(datetime.fromtimestamp, tz=UTC),
        **context,
    )


class _Recovery:
    def __init__(self, runtime: Runtime, factors: Factors, asker: str) -> None:
        self.asker = asker
        self._runtime = runtime
        self._factors = factors
        self._notices = Notices(runtime, asker)
        factors.on_lockout = self._tell_of_lockout
        add_factor(runtime, Factor(RECOVERY_CODE, self._verify))
        add_section(runtime, Section("recovery_codes", 38, self._read))

    def route(self, flow: SignInFlow) -> Operation:
        return Operation(
            path=RECOVERY_PATH,
            name="renew_recovery_codes",
            summary="Replace the recovery codes with ten new ones, which are shown this once",
            tag="account",
            takes=Model("RecoveryCodesToRenew", PROOF),
            needs_body=False,
            answers={200: CODES},
            handle=partial(self._renew, flow),
            page=partial(show_section, flow, "recovery_codes", RECOVERY_PATH),
            page_on_get=True,
            exemption=RouteExemption.ACCOUNT,
        )

    async def _read(self, call: Call, account: Account) -> object:
        if not await self._factors.methods_of(account.user.id):
            return None
        return {"left": await self._factors.table.count_recovery_codes(account.user.id)}

    async def _renew(self, flow: SignInFlow, call: Call) -> Answer | Response:
        await need_two_factors(call.state, even_for_first=True)
        account = await confirm_owner(call)
        if not (codes := await self._factors.renew_recovery_codes(account.user.id)):
            raise Refusal(409, "no_second_factor", "Recovery codes come with a second factor. Set one up.")
        await self._notices.send(account, "recovery_codes_renewed")
        return show_codes(flow, call, codes)

    async def _verify(self, state: RequestState, user_id: str, code: str) -> str | None:
        use = partial(self._factors.use_recovery_code, user_id, code)
        if six_digits(code) or not await self._factors.counted(user_id, use):
            return None
        await self._tell(user_id, "recovery_code_used")
        return RECOVERY_CODE

    async def _tell_of_lockout(self, user_id: str, seconds: float) -> None:
        await self._tell(user_id, "second_factor_locked", minutes=math.ceil(seconds / 60))

    async def _tell(self, user_id: str, template: str, **context: Any) -> None:
        with suppress(Unavailable):
            if account := await ask_store(self._runtime.accounts.users.by_id, user_id):
                await self._notices.send(account, template, **context)
