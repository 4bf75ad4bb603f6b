"""The one way by which a password or an outside identity becomes a sign-in."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from ..base.errors import ConfigError, FailureReason, LoginFailed, Unavailable
from ..base.events import AuditTrail
from ..base.user import User
from .account import Account, AuthResult, UserStore, ask_store
from .adapter import AsyncUsers
from .addresses import normalize_email
from .external import (
    CheckCrashed,
    ExternalIdentity,
    ExternalProvider,
    OnCreate,
    SetEmail,
    check_can_link,
    prove_linked,
)
from .names import MAX_NAME_LENGTH, MAX_PROVIDER_LENGTH, is_name, is_plain_text
from .passwords.attempt import Attempt
from .passwords.hashing import MAX_PASSWORD_LENGTH
from .passwords.internal import SOURCE, InternalPasswords
from .passwords.lookup import AccountLookup, name_for_id, stand_in_for
from .passwords.recent import RecentPasswords, Verified
from .passwords.throttle import CounterStore, Limit, Throttle, limits_for

MOST_TELLING_FIRST: tuple[FailureReason, ...] = ("disabled", "wrong_password", "unknown_user")


class Authenticator:
    """Tries a password on `users`, then on each provider that checks passwords, under one throttle."""

    def __init__(
        self,
        users: UserStore | None,
        providers: Sequence[ExternalProvider],
        counters: CounterStore,
        clock: Callable[[], float],
        audit: AuditTrail,
        lookup: AccountLookup | None = None,
    ) -> None:
        self._users = None if users is None else AsyncUsers(users)
        self._internal = None if self._users is None else InternalPasswords(self._users)
        _check_providers(users, providers)
        self.providers = providers
        self._checks = [(each, each.check_password) for each in providers if each.check_password]
        self.takes_passwords = users is not None or bool(self._checks)
        self._throttle = Throttle(counters, clock, lookup)
        self._recent = RecentPasswords(clock)
        self._audit = audit
        self._lookup = lookup
        self._set_email: SetEmail | None = None
        self.on_create: OnCreate | None = None  # is given the id of each account that a provider makes

    @property
    def takes_email(self) -> bool:
        return self._lookup is not None and self._lookup.takes_email

    def use_emails(self, set_email: SetEmail | None) -> None:
        """Let people sign in by address. `set_email` stores that of an account which a provider creates."""
        assert self._lookup is not None
        self._lookup.takes_email, self._set_email = True, set_email

    async def check_password(self, name: str, password: str, address: str | None) -> AuthResult:
        """Return the sign-in, or raise `LoginFailed` or `Unavailable`."""
        return await self._check(name, password, address, repeats=False)

    async def check_repeated_password(self, name: str, password: str, address: str | None) -> AuthResult:
        """As `check_password`, but a password that was right within the last minute is not hashed again.

        The account is still read every time. A provider is asked again only when the minute is over.
        """
        return await self._check(name, password, address, repeats=True)

    async def check_own_password(self, user: User, password: str, address: str | None) -> Account:
        """Return the account of a user who is signed in, if the password is its own and not a provider's."""
        assert self._users is not None
        assert self._internal is not None
        try:
            _check_length(password)
            # Guesses share the allowance of the sign-in form, unless the name there means someone else.
            named = await self._find(user.name) if is_name(user.name) else None
            name = user.name if named and named.user.id == user.id else name_for_id(user.id)
            limits = limits_for(name, address, has_providers=bool(self._checks))
            async with self._throttle.turn(limits):
                account = await ask_store(self._users.by_id, user.id)
                attempt = Attempt(self._throttle, name, address)
                await attempt.begin(limits)
                try:
                    if self.takes_email:
                        await self._count_under_email(attempt, name, account)
                    account = await self._internal.check_account(account, password)
                except Exception as error:
                    is_wrong = isinstance(error, LoginFailed) and error.reason != "throttled"
                    await (attempt.failed() if is_wrong else attempt.withdraw())
                    raise
                await attempt.succeeded()
                return account
        except LoginFailed as failure:
            self._record(failure, user.name)
            raise

    def forget(self, user_id: str) -> None:
        """Make this user's next repeated password pay for a full check."""
        self._recent.forget(user_id)

    async def admit(self, provider: ExternalProvider, identity: ExternalIdentity) -> AuthResult:
        """Return the sign-in of someone whom a provider vouches for, or raise `LoginFailed`."""
        try:
            return await self._prove(provider, identity)
        except LoginFailed as failure:
            self._record(failure, identity.name, provider=provider.name, subject=identity.subject)
            raise

    async def _prove(self, provider: ExternalProvider, identity: ExternalIdentity) -> AuthResult:
        return await prove_linked(
            self._users,
            provider,
            identity,
            self._set_email,
            takes_email=self.takes_email,
            on_create=self.on_create,
        )

    async def _check(self, name: str, password: str, address: str | None, *, repeats: bool) -> AuthResult:
        try:
            if not is_name(name):
                raise LoginFailed("unknown_user")
            _check_length(password)
            limits = limits_for(name, address, has_providers=bool(self._checks))
            slot = limits[0].key
            if repeats and (result := await self._recall(slot, name, password)):
                return result
            async with self._throttle.turn(limits):
                # Whoever was ahead in the line may have checked the same password.
                if repeats and (result := await self._recall(slot, name, password)):
                    return result
                self._recent.drop(slot)
                verified = await self._attempt(name, password, address, limits)
                if repeats:
                    self._recent.keep(slot, name, password, verified)
                return verified.result
        except LoginFailed as failure:
            self._record(failure, name)
            raise

    async def _recall(self, slot: str, name: str, password: str) -> AuthResult | None:
        verified = self._recent.recall(slot, name, password)
        if verified and verified.outside:
            with suppress(LoginFailed):
                return await self._prove(*verified.outside)
        elif verified and self._internal:
            return self._internal.confirm(await self._find(name), verified.result)
        return None

    async def _find(self, name: str) -> Account | None:
        assert self._users is not None
        return await (self._lookup.find(name) if self._lookup else ask_store(self._users.by_name, name))

    async def _count_under_email(self, attempt: Attempt, name: str, account: Account | None) -> None:
        """Give an account's name and address one allowance, which is that of the address."""
        own = account.email if account is not None and account.password_hash else None
        usual = normalize_email(own) or normalize_email(name)
        if usual is None and not self._checks:
            usual = stand_in_for(name)  # Or a name with no account would be refused sooner.
        await attempt.turn_to(usual or name, has_providers=bool(self._checks))

    async def _attempt(
        self, name: str, password: str, address: str | None, limits: Sequence[Limit]
    ) -> Verified:
        attempt = Attempt(self._throttle, name, address)
        await attempt.begin(limits)
        refusals: list[FailureReason] = []
        try:
            verified = await self._try_each(name, password, attempt, refusals)
        except Exception as error:
            # A guess that some account refused counts even if a provider is down: 503 then means "wrong".
            refused_by_all = isinstance(error, LoginFailed) and error.reason != "throttled"
            if refused_by_all or set(refusals) - {"unknown_user"}:
                await attempt.failed()
            else:
                await attempt.withdraw()
            raise
        await attempt.succeeded()
        return verified

    async def _try_each(
        self, name: str, password: str, attempt: Attempt, refusals: list[FailureReason]
    ) -> Verified:
        if self._internal is not None:
            try:
                if not self.takes_email:
                    return Verified(await self._internal.check(name, password))
                account = await self._find(name)
                await self._count_under_email(attempt, name, account)
                return Verified(await self._internal.check_found(account, password))
            except LoginFailed as failure:
                if failure.reason == "throttled":
                    raise
                refusals.append(failure.reason)
        outage: Unavailable | None = None
        for provider, check in self._checks:
            try:
                await attempt.turn_to(await provider.usual_name(name) if provider.usual_name else name)
                identity = await check(name, password)
                return Verified(await self._prove(provider, identity), (provider, identity))
            except LoginFailed as failure:
                if failure.reason == "throttled":
                    raise
                refusals.append(failure.reason)
            except Unavailable as error:
                outage = outage or error
                if isinstance(error, CheckCrashed):
                    refusals.append("wrong_password")
        if outage is not None:
            raise outage
        raise LoginFailed(next((each for each in MOST_TELLING_FIRST if each in refusals), "unknown_user"))

    def _record(self, failure: LoginFailed, name: object, **details: str) -> None:
        shown = name[:MAX_NAME_LENGTH] if isinstance(name, str) else ""
        self._audit.record("login_failed", name=shown, reason=failure.reason, **details)


def _check_length(password: str) -> None:
    # A directory would take an empty password for an anonymous bind, and say yes.
    if not isinstance(password, str) or not 0 < len(password) <= MAX_PASSWORD_LENGTH:
        raise LoginFailed("wrong_password")


def _check_providers(users: UserStore | None, providers: Sequence[ExternalProvider]) -> None:
    taken = {SOURCE}
    for provider in providers:
        name = provider.name
        # A shared name, or a colon in one, would let one provider's subject pass for another's.
        if not is_plain_text(name, MAX_PROVIDER_LENGTH) or ":" in name or name in taken:
            raise ConfigError(
                f"Auth(providers=): {name!r} cannot name this provider. Give each provider "
                f"a name of its own, of at most {MAX_PROVIDER_LENGTH} characters, with no colon, "
                f"and not {SOURCE!r}."
            )
        taken.add(name)
        check_can_link(users, provider)
