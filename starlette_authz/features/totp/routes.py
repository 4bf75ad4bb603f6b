"""The routes under /account/totp, and their pages."""

from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import pyotp
import segno
from anyio import to_thread
from starlette.responses import Response

from ...accounts.account import Account
from ...accounts.factors import TOTP
from ...base.errors import Unavailable
from ...web.account.factors import CODES, need_two_factors, show_codes, show_section
from ...web.account.notices import Notices
from ...web.account.owner import PROOF, RECENT_SECONDS, confirm_owner, is_recent, own_account
from ...web.login.routes import SignInFlow
from ...web.operations.models import Field, Model
from ...web.operations.operation import Answer, Call, Operation
from ...web.operations.refusal import Refusal
from ...web.routing.auth_routes import RouteExemption
from .service import Proposal, TotpService, not_started
from .settings import MAX_LABEL, PATH

STATUS = Model("TotpStatus", {"added_at": Field(float, required=False), "recovery_codes_left": Field(int)})
NEW_SECRET = Model("TotpSecret", {"secret": Field(), "uri": Field()})
TO_START, TO_REMOVE = Model("TotpToStart", PROOF), Model("TotpToRemove", PROOF)
TO_CONFIRM = Model("TotpToConfirm", {"code": Field(allows_nul=True), **PROOF})


class TotpRoutes:
    def __init__(self, service: TotpService, notices: Notices, issuer: str | None) -> None:
        self._service = service
        self._notices = notices
        self._issuer = issuer

    def operations(self, flow: SignInFlow) -> list[Operation]:
        declare = partial(Operation, tag="account", exemption=RouteExemption.ACCOUNT, page_on_get=True)
        section, set_up = partial(show_section, flow, TOTP, PATH), partial(self._show_set_up, flow)
        return [
            declare(
                path=PATH,
                name="start_totp",
                summary="Get a secret for an authenticator app. Nothing changes until it is confirmed",
                takes=TO_START,
                needs_body=False,
                answers={200: NEW_SECRET},
                handle=self._start,
                page=set_up,
            ),
            declare(
                path=f"{PATH}/confirm",
                name="confirm_totp",
                summary="Turn the authenticator app on, and end the other logins",
                takes=TO_CONFIRM,
                answers={200: CODES},
                handle=partial(self._confirm, flow),
                page=set_up,
            ),
            declare(
                path=f"{PATH}/remove",
                name="remove_totp",
                summary="Remove the authenticator app, and end the other logins",
                takes=TO_REMOVE,
                needs_body=False,
                answers={204: None},
                handle=partial(self._remove, flow),
                page=section,
            ),
            declare(
                path=f"{PATH}/status",
                method="GET",
                name="totp_status",
                summary="Say whether an authenticator app is set up",
                answers={200: STATUS},
                handle=self._status,
                page=section,
                page_on_get=False,
            ),
        ]

    async def read(self, call: Call, account: Account) -> dict[str, Any]:
        return {"added_at": await self._service.added_at(account.user.id)}

    async def _status(self, call: Call) -> Answer:
        account, factors = await own_account(call.state), call.state.runtime.factors
        assert factors is not None
        left = await factors.table.count_recovery_codes(account.user.id)
        return Answer(200, {**await self.read(call, account), "recovery_codes_left": left})

    async def _start(self, call: Call) -> Answer:
        await need_two_factors(call.state)
        await confirm_owner(call)
        assert call.state.login is not None
        secret = await self._service.propose(call.state.login)
        return Answer(200, {"secret": secret, "uri": self._uri(call, secret)})

    async def _confirm(self, flow: SignInFlow, call: Call) -> Answer | Response:
        state = call.state
        await need_two_factors(state)
        if (proposal := await self._service.proposal(state.user.id)) is None:
            raise not_started()
        needs_no_proof = _has_just_started(call, proposal) and call.values["current_password"] is None
        account = await (own_account(state) if needs_no_proof else confirm_owner(call))
        codes = await self._service.confirm(state, proposal, call.values["code"])
        await self._notices.send(account, "totp_added")
        return show_codes(flow, call, codes)

    async def _remove(self, flow: SignInFlow, call: Call) -> Answer:
        await need_two_factors(call.state, even_for_first=True)
        account = await confirm_owner(call)
        await self._service.remove(call.state, account)
        await self._notices.send(account, "totp_removed")
        return Answer(location=flow.return_url(call.request, call.sent))

    async def _show_set_up(self, flow: SignInFlow, call: Call) -> Response:
        """Show the QR code after a start, and again until it is confirmed. Otherwise show the section."""
        state, refusal = call.state, call.refusal
        is_confirming = call.request.url.path.endswith("/confirm") and not (
            refusal and not _can_retry(refusal)
        )
        with suppress(Unavailable, Refusal):
            if (call.answer or is_confirming) and (proposal := await self._service.proposal(state.user.id)):
                has_password = state.runtime.accounts.has_password(await own_account(state))
                needs_proof = not is_recent(state) and not _has_just_started(call, proposal)
                if _is_own(call, proposal) and (has_password or not needs_proof):
                    secret = proposal.secret.base32
                    uri = self._uri(call, secret)
                    image = await to_thread.run_sync(_qr_code, uri)
                    context = {"secret": secret, "uri": uri, "qr_code": image, "asks_password": needs_proof}
                    return flow.render(call, "authz/account/totp_set_up.html", values={}, **context)
        return await show_section(flow, TOTP, PATH, call)

    def _uri(self, call: Call, secret: str) -> str:
        site = urlsplit(call.state.runtime.public_url or "").hostname or call.request.url.hostname
        issuer = self._issuer or _label(site or "")
        name = _label(call.state.user.name)
        return pyotp.TOTP(secret).provisioning_uri(name=name, issuer_name=issuer or None)


def _is_own(call: Call, proposal: Proposal) -> bool:
    return call.state.login is not None and call.state.login.id == proposal.secret.login_id


def _has_just_started(call: Call, proposal: Proposal) -> bool:
    """The start asked for proof, so that nobody types a password twice in a row."""
    return _is_own(call, proposal) and call.state.runtime.clock() - proposal.row.created_at <= RECENT_SECONDS


def _can_retry(refusal: Refusal) -> bool:
    return refusal.field is not None or refusal.code in ("sign_in_again", "throttled")


def _label(text: str) -> str:
    """Apps split a label at its colon, and a QR code has only so much room."""
    return text[:MAX_LABEL].replace(":", " ").encode(errors="replace").decode()


def _qr_code(uri: str) -> str:
    # A white ground, since many scanners cannot read a code on a dark page.
    return str(segno.make_qr(uri).svg_data_uri(scale=4, dark="#000", light="#fff"))
