"""Linking identities at providers to one's own account, and unlinking them."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response

from ...accounts.account import Account, AccountError, after_change, password_stamp
from ...accounts.editable import Link
from ...web.account.linking import Linking, StartLink
from ...web.account.notices import Notices
from ...web.account.owner import PROOF, confirm_owner, own_account
from ...web.account.sections import Section, add_section
from ...web.denial import NO_STORE, error_response
from ...web.login.passwords import keep_login_through
from ...web.login.session import sign_out
from ...web.operations.models import Field, Model
from ...web.operations.operation import Answer, Call, Operation
from ...web.operations.refusal import Refusal, bad_field
from ...web.plugins import Provider
from ...web.request_state import state_of
from ...web.runtime import Runtime
from .page import AccountPage

OFFER = Model("LinkableProvider", {"provider": Field(), "label": Field()})
LINK = Model("Link", {**OFFER.fields, "subject": Field(), "can_unlink": Field(bool)})
LINKS = Model("Links", {"links": Field(LINK, many=True), "providers": Field(OFFER, many=True)})
TO_LINK = Model("ProviderToLink", {"provider": Field(), **PROOF})
STARTED = Model("LinkStarted", {"url": Field()})
TO_UNLINK = Model("LinkToRemove", {"provider": Field(), "subject": Field(), **PROOF})

TAKEN = "That identity is linked to another account here, so it cannot be linked to yours."
LAST_WAY_IN = "This is the only way to sign in to your account, so it cannot be removed."


class ProvidersSection(Linking):
    _page: AccountPage

    def __init__(self, runtime: Runtime, notices: Notices) -> None:
        self._runtime = runtime
        self._notices = notices
        self._starts: dict[str, StartLink] = {}
        plugins = [each._impl for each in runtime.providers if isinstance(each, Provider)]
        # A button says "Sign in with GitHub", unless the app gave it other words.
        self._labels = {
            each.external.name: each.button.label.removeprefix("Sign in with ")
            if each.button
            else each.external.name
            for each in plugins
            if each.external
        }
        add_section(runtime, Section("providers", 40, self._show))

    def offer(self, provider: str, start: StartLink) -> None:
        self._starts[provider] = start

    def routes(self, page: AccountPage) -> Iterator[Operation]:
        self._page = page
        yield page.view("/providers", "list_providers", "List the linked identities", LINKS, self._read)
        summary = "Begin a link, which the browser finishes at the provider's URL"
        yield page.change(
            "/providers/link", "link_provider", summary, self._link, takes=TO_LINK, answers={200: STARTED}
        )
        summary = "Remove a link, and end the other logins"
        yield page.change("/providers/unlink", "unlink_provider", summary, self._unlink, takes=TO_UNLINK)

    async def finish(self, request: Request, provider: str, subject: str) -> Response:
        call = Call(request, state_of(request, "The sign-in callback"), wants_json=False)
        try:
            account = await own_account(call.state)
            is_new = await self._runtime.accounts.link(account.user.id, provider, subject)
        except Refusal as ended:
            return error_response(request.scope, ended.status, ended.detail, ended.headers, code=ended.code)
        except AccountError as error:
            detail = TAKEN if error.reason == "already_linked" else "That identity cannot be linked."
            return await self.show_error(request, 409, error.reason, detail)
        if is_new:
            await self._notices.send(account, "provider_linked", provider=self._label(provider))
        back = self._page.done(call, "link").location if self._runtime.pages else None
        return RedirectResponse(back or self._page.flow.home(request), 303, NO_STORE)

    async def show_error(self, request: Request, status: int, code: str, detail: str) -> Response:
        if not self._runtime.pages:
            return error_response(request.scope, status, detail, code=code)
        call = Call(request, state_of(request, "The sign-in callback"), wants_json=False)
        call.refusal = Refusal(status, code, detail)
        response = await self._page.show(call)
        if response.status_code == 200:
            response.status_code = status
        return response

    async def _show(self, call: Call, account: Account) -> object:
        shown = await self._read(call, account)
        return shown if any(shown.values()) else None

    async def _read(self, call: Call, account: Account) -> dict[str, Any]:
        links = await self._runtime.accounts.links(account.user.id)
        return {
            "links": [
                {
                    "provider": provider,
                    "label": self._label(provider),
                    "subject": subject,
                    "can_unlink": self._has_other_way_in(account, links, (provider, subject)),
                }
                for provider, subject in links
            ],
            "providers": [{"provider": name, "label": self._label(name)} for name in self._starts],
        }

    async def _link(self, call: Call) -> Response:
        if (start := self._starts.get(call.values["provider"])) is None:
            raise bad_field("provider", "No provider of that name can be linked.")
        await confirm_owner(call)
        login = call.state.login
        assert login is not None
        if login.fixed:
            raise Refusal(403, "forbidden", "A link is finished in a browser, so it needs a login by cookie.")
        redirect = await start(call.request, login.id)
        if not call.wants_json:
            return redirect
        response = JSONResponse({"url": redirect.headers["location"]}, headers=NO_STORE)
        response.raw_headers += [header for header in redirect.raw_headers if header[0] == b"set-cookie"]
        return response

    async def _unlink(self, call: Call) -> Answer:
        state, link = call.state, (call.values["provider"], call.values["subject"])

        def check(account: Account, links: list[Link]) -> None:
            if link not in links:
                raise Refusal(404, "not_found", "Your account has no such link.")
            if not self._has_other_way_in(account, links, link):
                raise Refusal(409, "last_way_in", LAST_WAY_IN)

        account = await confirm_owner(call)
        unlink = partial(self._runtime.accounts.unlink, account.user.id, *link, check=check)
        async with self._notices.telling(account, "provider_unlinked", provider=self._label(link[0])):
            # A login that came through this provider may hold its roles, and so ends with the others.
            if state.login is not None and state.login.source == link[0]:
                await unlink()
                with after_change():
                    await sign_out(state)
            else:
                await keep_login_through(state, password_stamp(account), unlink)
        return self._page.done(call, "unlink")

    def _has_other_way_in(self, account: Account, links: Sequence[Link], link: Link) -> bool:
        # The address is none, or someone whom a provider is about to remove could stay by unlinking it.
        has_other_link = any(each != link and each[0] in self._labels for each in links)
        return has_other_link or self._runtime.accounts.has_password(account)

    def _label(self, provider: str) -> str:
        return self._labels.get(provider, provider)
