"""Writes the mails of the account features from their templates, and queues them."""

import re
from collections.abc import Callable
from email.message import EmailMessage
from typing import Any

from ..base.templates import Templates
from .message import build_message
from .queue import Job, MailQueue, Transport


class Mailer:
    """Neither `send` nor `later` waits, and what fails afterwards is logged."""

    def __init__(
        self, transport: Transport, templates: Templates, site: str, clock: Callable[[], float]
    ) -> None:
        self._queue = MailQueue(transport)
        self._templates = templates
        self._site = site
        self._clock = clock

    def send(self, template: str, to: str, /, **context: Any) -> None:
        """Queue `authz/mail/{template}.txt`, whose first line is the subject. It also sees `site` and `to`.

        The HTML part is made from the same text, in which `link` becomes clickable.
        """
        context = {"site": self._site, "to": to, **context}
        self._queue.add_mail(template, lambda: self._compose(template, to, context))

    def later(self, job: Job) -> None:
        """Call an async function after the response, whose time then says nothing of what it finds.

        Jobs run in order, and again if their loop ends under them. A full queue raises `Unavailable`.
        """
        self._queue.add_job(job)

    async def wait_for_room(self) -> None:
        """Call this before a `send` that may be one of thousands. Raises `Unavailable` if mail is stuck."""
        await self._queue.wait_for_room()

    @property
    def lost(self) -> int:
        """How many mails were given up, for a command that has to say whether it worked."""
        return self._queue.lost

    async def flush(self) -> None:
        await self._queue.flush()

    def _compose(self, template: str, to: str, context: dict[str, Any]) -> EmailMessage:
        render, own_html = self._templates.render, f"authz/mail/{template}.html"
        subject, _, text = render(f"authz/mail/{template}.txt", **context).strip().partition("\n")
        text = text.strip()
        html = render(
            own_html if self._templates.replaces(own_html) else "authz/mail/layout.html",
            **{**context, "subject": subject, "paragraphs": re.split(r"\n\s*\n", text)},
        )
        return build_message(to, subject, f"{text}\n", html, self._clock())
