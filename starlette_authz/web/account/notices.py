"""Tells the owner of an account that its credentials have changed."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from ...accounts.account import Account, Unfinished
from ...accounts.mail_limits import TooManyMails
from ...base.errors import Unavailable
from ..links import need_mail_limits
from ..mailing import need_mail
from ..runtime import Runtime


class Notices:
    """Make this in a plug-in's `bind`. Without `Auth(mail=)`, or an address, nobody is told."""

    def __init__(self, runtime: Runtime, asker: str) -> None:
        self._mailer = None if runtime.mail is None else need_mail(runtime, asker)
        self._limits = need_mail_limits(runtime, asker)

    @asynccontextmanager
    async def telling(self, account: Account, template: str, /, **context: Any) -> AsyncIterator[None]:
        """Send once the block has made its change, even if an outage cuts the rest short."""
        try:
            yield
        except Unfinished:
            await self.send(account, template, **context)
            raise
        await self.send(account, template, **context)

    async def send(self, account: Account, template: str, /, **context: Any) -> None:
        """Queue a mail that also sees `name`. The change has been made, so this raises nothing."""
        if self._mailer is None or not account.email:
            return
        try:
            # One user's changes must not fill the queue. Each kind counts apart, so none hides another.
            with suppress(Unavailable):
                await self._limits.count(template, account.email, None)
        except TooManyMails:
            return
        self._mailer.send(template, account.email, name=account.user.name, **context)
