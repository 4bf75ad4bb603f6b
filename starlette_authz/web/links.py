"""What plug-ins that mail links share: the tokens, the limits on mails, and the form of a link.

Call these in `bind`. An operation need not catch `InvalidToken` or `TooManyMails`: they become 400 and 429.
"""

import re
from urllib.parse import urlsplit

from ..accounts.account import Account
from ..accounts.addresses import normalize_email, parse_email
from ..accounts.credentials import need_credentials
from ..accounts.mail_limits import MailLimits
from ..accounts.mailed import AllowedDomains
from ..accounts.one_time import Found, InvalidToken, OneTimeTokens
from ..base.context import current_caller
from ..base.errors import ConfigError
from ..base.rare_warnings import warn_rarely
from .mailing import need_mail
from .operations.models import Field
from .operations.refusal import blaming
from .request_state import RequestState
from .routing.urls import local_url, quote_path, trusted_url
from .runtime import Runtime

HOUR = 60 * 60
TOKEN = Field(allows_nul=True)
# The fields of a guest's request for a link.
ASKING = {"email": Field(), "next": Field(required=False, max_length=None)}


def need_tokens(runtime: Runtime, asker: str) -> OneTimeTokens:
    if (tokens := runtime.services.find(OneTimeTokens)) is not None:
        return tokens
    if runtime.users is None:
        raise ConfigError(f"{asker} needs accounts. Pass Auth(users=SqlUsers(url)), or your own table.")
    credentials = need_credentials(runtime.credentials, asker)
    from ..stores.sql.one_time import SqlTokenTable  # Only now is the extra known to be installed.

    table, keys = SqlTokenTable.of(credentials), runtime.keyring.derive("one-time-code")
    tokens = OneTimeTokens(table, runtime.accounts.users, keys, runtime.clock)
    runtime.services.add({OneTimeTokens: tokens}, asker)
    runtime.accounts.cleaners.append(tokens.drop_user)

    async def drop_links(user_id: str) -> None:
        await tokens.drop_user(user_id)

    # Or they would work again if the address were changed back.
    runtime.accounts.on_new_email.append(drop_links)
    return tokens


def need_mail_limits(runtime: Runtime, asker: str) -> MailLimits:
    credentials = need_credentials(runtime.credentials, asker)
    from ..stores.sql.one_time import SqlMailCounts

    return MailLimits(SqlMailCounts.of(credentials), runtime.clock)


def parse_link(link: object, asker: str) -> str | None:
    """Check a plug-in's `link=`, for its `__init__`."""
    if link is None:
        return None
    text = str(link)
    url = local_url(text) or trusted_url(text, _names_a_host)
    if url is None or re.search(r"[?&]token=|[{}\s]", text):
        raise ConfigError(
            f"{asker}(link=) must be a path such as '/welcome' or an http(s) URL, with no token in it. "
            "The token is added to it as ?token=."
        )
    return url


def _names_a_host(origin: str) -> bool:
    try:
        parts = urlsplit(origin)
        return bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def parse_email_field(typed: object, domains: AllowedDomains | None = None) -> str:
    """Return the address as it is stored, or refuse the field `email`."""
    with blaming("email"):
        address = parse_email(typed)
        if domains is not None:
            domains.check(address)
    return address


class MailedLinks:
    """Links to our page at `path`, or to the front end's at `link`. `methods` are asked of the user store."""

    def __init__(self, runtime: Runtime, asker: str, path: str, link: str | None, *methods: str) -> None:
        self.mailer = need_mail(runtime, asker)
        runtime.accounts.need_methods(asker, "by_email", *methods)
        self.tokens = need_tokens(runtime, asker)
        self.limits = need_mail_limits(runtime, asker)
        if link is None and not runtime.pages:
            raise ConfigError(
                f"{asker} has no page for its links, as Auth has pages=False. "
                f"Name your front end's, as in {asker}(link='{path}')."
            )
        self.runtime = runtime
        self._path = path
        self._link = link

    def url(self, token: str) -> str:
        """This never looks at a request's `Host`."""
        runtime = self.runtime
        if self._link is None:
            _warn_of_missing_path(runtime)
        url = self._link or f"{quote_path(runtime.auth_routes.mount_path)}{runtime.prefix}{self._path}"
        if url.startswith("/"):
            url = f"{runtime.public_url}{url}"
        # After a "#" too, where a front end's router keeps its own path and query.
        return f"{url}{'&' if '?' in url.rpartition('#')[2] else '?'}token={token}"

    async def recipient(self, address: str, note: str) -> Account | None:
        """Return the account that a link may admit. One that only a provider admits is mailed `note`."""
        accounts = self.runtime.accounts
        account = await accounts.by_email(address)
        # With a table that matches loosely, each spelling would get mails and tries of its own.
        if not account or not account.email or account.disabled or normalize_email(account.email) != address:
            return None
        if providers := await accounts.outside_only(account):
            self.mailer.send(note, account.email, name=account.user.name, providers=providers)
            return None
        return account

    async def admitted_by(self, found: Found) -> Account:
        # An account without a password may have been linked since the mail went out.
        if found.account is None or await self.runtime.accounts.outside_only(found.account):
            raise InvalidToken
        return found.account


def _warn_of_missing_path(runtime: Runtime) -> None:
    """A link does not take its path from the request, where a proxy's header may have put it."""
    asker = current_caller.get()  # A job keeps that of its request.
    root = asker.root_path.rstrip("/") if isinstance(asker, RequestState) else ""
    if root and not urlsplit(runtime.public_url or "").path:
        warn_rarely(
            f"The app is served under {root[:100]!r}, but Auth(public_url=) has no path, "
            "so mailed links may lead nowhere. Add that path to it."
        )


def login_page_url(runtime: Runtime) -> str:
    """Return the absolute URL at which people sign in, or else that of the front page."""
    url = runtime.auth_routes.login_url or "/"
    return url if "://" in url else f"{runtime.public_url}{local_url(url) or '/'}"
