"""Mails the links to sign up, and makes an account when one comes back."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from ...accounts.account import Account, AccountError, ask_store
from ...accounts.addresses import parse_email
from ...accounts.mailed import AllowedDomains, Invitations
from ...accounts.one_time import Found, InvalidToken
from ...accounts.passwords.hashing import hash_off_loop
from ...accounts.passwords.strength import check_new_password
from ...base.arguments import Names, parse_names
from ...base.errors import Unavailable
from ...base.user import User
from ...web.links import HOUR, MailedLinks, login_page_url, parse_email_field
from ...web.operations.refusal import Refusal, bad_field, blaming
from ...web.runtime import Runtime
from .form import names_in_rules, parse_data, parse_username, username_taken
from .settings import Settings

CONFIRM_PATH = "/signup/confirm"
# Both are stored. They are apart so that nobody can replace an invitation by asking to sign up.
SIGN_UP, INVITATION = "sign_up", "invitation"
INVITATION_LIFETIME = 7 * 24 * HOUR


class SignUps(MailedLinks, Invitations):
    def __init__(self, runtime: Runtime, settings: Settings) -> None:
        super().__init__(runtime, "SignUp", CONFIRM_PATH, settings.link, "create_account")
        self._reserved_names = names_in_rules(runtime)
        self.settings = settings
        self.domains = AllowedDomains(settings.domains)
        runtime.accounts.on_address_taken.append(self._end_links)

    async def ask(self, email: str, client: str | None, return_to: str) -> None:
        """Do the same work whether or not the address has an account or an invitation."""
        address = parse_email_field(email, None if self.settings.invite_only else self.domains)
        await self.limits.count(SIGN_UP, address, client)
        self.mailer.later(partial(self._answer, address, return_to))
        self.runtime.audit.record("sign_up_requested", email=address)

    async def invite(self, email: str, roles: Names = ()) -> None:
        address, names = parse_email(email), parse_names(roles, "auth.invite(roles=)", allow_empty=True)
        if await self._taken_as(address):
            raise AccountError("email_taken", f"{address!r} has an account already.")
        await self.mailer.wait_for_room()
        data = {"email": address, "roles": names}
        issued = await self.tokens.issue(
            INVITATION, address, INVITATION_LIFETIME, data=data, is_evictable=False
        )
        self.mailer.send("invitation", address, link=self.url(issued.token))
        self.runtime.audit.record("invited", email=address, roles=list(names))

    async def open(self, token: str) -> tuple[Found, Found | None]:
        """Return a link that could make an account now, and the address's invitation. It spends nothing."""
        found = await self.tokens.peek(token, SIGN_UP, INVITATION)
        address = found.data["email"]
        # Either link proves the address, so whoever was invited gets their roles by both.
        invitation = found if found.row.purpose == INVITATION else await self.tokens.of(INVITATION, address)
        if not (invitation or self._is_open_to(address)) or await self._taken_as(address):
            raise InvalidToken
        return found, invitation

    async def confirm(self, values: Mapping[str, Any], client: str | None) -> tuple[Account, str | None]:
        """Return the new account, and where the person was headed."""
        runtime, settings = self.runtime, self.settings
        found, invitation = await self.open(values["token"])
        address = name = found.data["email"]
        if settings.usernames:
            name = parse_username(values["username"], self._reserved_names)
            if await ask_store(runtime.accounts.users.by_name, name) is not None:
                raise username_taken()
        roles = tuple(dict.fromkeys([*settings.roles, *(invitation.data["roles"] if invitation else ())]))
        data = parse_data(runtime, User("0" * 36, name, roles), {key: values[key] for key in settings.fields})
        with blaming("password"):
            await check_new_password(values["password"], name, address, runtime.accounts.site)
        password_hash = await hash_off_loop(values["password"])
        # The invitation is what must work only once, whichever link has led here.
        async with self.tokens.taking(invitation or found):
            account = await self._create(name, address, password_hash, roles, data)
        if runtime.accounts.editable is None:
            await runtime.accounts.drop_credentials(account.user.id)
        runtime.audit.record("signed_up", account.user.id, email=address, invited=invitation is not None)
        # Where anyone may join, whoever owns a domain could otherwise make accounts without end.
        if invitation is not None or settings.domains is not None:
            await self.limits.forgive(client)
        return account, found.data.get("next")

    async def _create(
        self, name: str, address: str, password_hash: str, roles: tuple[str, ...], data: Mapping[str, str]
    ) -> Account:
        try:
            return await self.runtime.accounts.create_account(name, address, password_hash, roles, data)
        except AccountError as error:
            if self.settings.usernames and error.reason == "name_taken":
                raise username_taken() from None
            if self.settings.usernames and error.reason == "bad_name":
                raise bad_field("username", str(error), error.reason) from None
            if error.reason in ("name_taken", "email_taken"):
                raise InvalidToken from None
            raise Refusal(403, "forbidden", str(error)) from None

    async def _answer(self, address: str, return_to: str) -> None:
        if taken := await self._taken_as(address):
            self.mailer.send("sign_up_exists", taken, link=login_page_url(self.runtime))
        elif self._is_open_to(address) or await self.tokens.of(INVITATION, address):
            issued = await self.tokens.issue(
                SIGN_UP, address, HOUR, data={"email": address, "next": return_to}
            )
            self.mailer.send("sign_up", address, link=self.url(issued.token))

    async def _end_links(self, address: str) -> None:
        """Or an invitation, with its roles, would work again once the account is deleted."""
        for purpose in (INVITATION, SIGN_UP):
            with suppress(InvalidToken, Unavailable):
                if found := await self.tokens.of(purpose, address):
                    await self.tokens.take(found)

    def _is_open_to(self, address: str) -> bool:
        return not self.settings.invite_only and self.domains.allows(address)

    async def _taken_as(self, address: str) -> str | None:
        """Return the address as an account has it, or None if it is free."""
        accounts = self.runtime.accounts
        if holder := await accounts.by_email(address):
            return holder.email
        # An account from before addresses were kept may have this one only as its name.
        is_name = not self.settings.usernames and await ask_store(accounts.users.by_name, address)
        return address if is_name else None
