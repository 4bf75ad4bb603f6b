"""Whose account a request is about, and the proof that its owner is the one who asks."""

from starlette.datastructures import ImmutableMultiDict
from starlette.responses import Response

from ...accounts.account import Account, ask_store
from ...accounts.passwords.hashing import MAX_PASSWORD_LENGTH
from ...base.errors import LoginFailed
from ..denial import login_location
from ..login.routes import SignInFlow
from ..operations.models import Field
from ..operations.operation import Call
from ..operations.refusal import Refusal, bad_field
from ..request_state import RequestState

RECENT_SECONDS = 10 * 60
# For the model of each operation that calls `confirm_owner`.
PROOF = {"current_password": Field(required=False, max_length=MAX_PASSWORD_LENGTH, allows_nul=True)}
_CHALLENGE = {"WWW-Authenticate": "Cookie"}


async def own_account(state: RequestState) -> Account:
    """Return the account as it is now, and end a login that it no longer backs."""
    runtime, login = state.runtime, state.login
    account = await ask_store(runtime.accounts.users.by_id, state.user.id)
    # After the reading, so that a reset which came before it cannot go unnoticed.
    if login is None or account is None or not await runtime.sessions.still_counts(login):
        raise Refusal(401, "not_signed_in", "This login has ended. Sign in again.", headers=_CHALLENGE)
    return account


def is_recent(state: RequestState) -> bool:
    return state.login is not None and state.runtime.clock() - state.login.proved_at <= RECENT_SECONDS


async def confirm_owner(call: Call) -> Account:
    """Return the account, given its password or a recent sign-in. A wrong password is always refused."""
    state, password = call.state, call.values["current_password"]
    account = await own_account(state)
    has_password = state.runtime.accounts.has_password(account)
    if password is not None and has_password:
        try:
            proven = await state.runtime.authenticator.check_own_password(
                account.user, password, state.address
            )
        except LoginFailed as failure:
            if failure.reason == "throttled":
                raise
            # Not a 401, which a front end would take for the end of its login.
            detail = "That is not your current password."
            raise bad_field("current_password", detail, "invalid_credentials") from None
        await own_account(state)  # Again, as hashing took a while.
        return proven
    if not is_recent(state):
        how = "Give your current password, or sign in again." if has_password else "Sign in again."
        raise Refusal(401, "sign_in_again", f"This change needs a recent sign-in. {how}", headers=_CHALLENGE)
    return account


def ask_for_proof(flow: SignInFlow, call: Call, account: Account, back: str) -> Response | None:
    """If `confirm_owner` refused, return a page that posts the same form again with the password."""
    refusal = call.refusal
    if refusal is None or (refusal.code != "sign_in_again" and refusal.field != "current_password"):
        return None
    sent = call.sent.multi_items() if isinstance(call.sent, ImmutableMultiDict) else []
    return flow.render(
        call,
        "authz/account/confirm.html",
        has_password=flow.runtime.accounts.has_password(account),
        fields=[(name, value) for name, value in sent if "password" not in name],
        sign_in_url=login_location(call.state, back),
        account_url=back,
    )
