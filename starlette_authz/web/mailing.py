"""Gives the plug-ins of one `Auth` the mailer that they share."""

import inspect
from typing import Any
from urllib.parse import urlsplit

from ..accounts.addresses import normalize_email
from ..base.errors import ConfigError
from ..base.threads import as_async
from ..mail.mailer import Mailer
from .runtime import Runtime


def need_mail(runtime: Runtime, asker: str) -> Mailer:
    """For a plug-in's `bind`. Raises `ConfigError` without `mail`, `public_url` or the extra.

    From then on, people can sign in by address.
    """
    if (mailer := runtime.services.find(Mailer)) is not None:
        return mailer
    mailer = build_mailer(runtime, asker)
    if (accounts := runtime.accounts).has_method("by_email"):
        runtime.authenticator.use_emails(accounts.set_email if accounts.has_method("set_email") else None)
    if accounts.editable is not None:
        accounts.editable.expects_emails = True
    return mailer


def build_mailer(runtime: Runtime, asker: str) -> Mailer:
    """Give an `Auth` its mailer, and change nothing about how people sign in."""
    if runtime.mail is None:
        raise ConfigError(
            f"{asker} sends mail. Pass Auth(mail=Smtp(url, sender=...)), or any async function of a message."
        )
    if runtime.public_url is None:
        raise ConfigError(
            f"{asker} sends mail, which has to say where the app is. "
            "Pass Auth(public_url='https://shop.example')."
        )
    runtime.templates.load(asker)
    normalize_email("a@ü.example")  # Loads the tables of international domain names ahead of any request.
    site = urlsplit(runtime.public_url).netloc
    # Of an object such as Smtp, only its method shows that it is async.
    mail: Any = runtime.mail
    send = mail if inspect.iscoroutinefunction(mail) else mail.__call__
    mailer = Mailer(as_async(send), runtime.templates, site, runtime.clock)
    runtime.services.add({Mailer: mailer}, asker)
    runtime.flush_mail = mailer.flush
    return mailer
