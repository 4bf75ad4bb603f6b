"""Sends mail to an SMTP server, through aiosmtplib."""

import asyncio
import copy
import ipaddress
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from email.headerregistry import Address
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from ..base.diagnosis import Finding
from ..base.errors import ConfigError
from ..base.extras import need_extra
from .queue import MailError

if TYPE_CHECKING:
    import aiosmtplib

PORTS = {"smtp": 587, "smtps": 465}
TIMEOUT = 10.0  # for each answer of the server
URL_FIX = (
    "Smtp(url) must be like 'smtp://user:password@mail.example:587', or start with smtps://. "
    "Percent-encode any / ? # or @ in the user and the password."
)


class Smtp:
    """A mail server, for `Auth(mail=)`. It insists on TLS, unless the server is on loopback.

    `smtp://` uses STARTTLS and `smtps://` uses TLS from the start. `sender` is the `From` of each mail.
    """

    def __init__(self, url: str, *, sender: str) -> None:
        self._impl = SmtpServer(url, sender)
        need_extra("Smtp", ["aiosmtplib"])

    async def __call__(self, message: EmailMessage) -> None:
        await self._impl.send(message)

    def __repr__(self) -> str:
        return f"<Smtp {self._impl.place}>"


class SmtpServer:
    def __init__(self, url: str, sender: str) -> None:
        try:
            if not isinstance(url, str) or not url.isprintable() or " " in url:
                raise ValueError
            parts = urlsplit(url)
            self._host, self._port = parts.hostname or "", parts.port or PORTS[parts.scheme]
            if parts.scheme not in PORTS or not self._host or parts.path.strip("/") or parts.fragment:
                raise ValueError
            if parts.port == 0 or bool(parts.username) != bool(parts.password):
                raise ValueError
        except (ValueError, KeyError):
            raise ConfigError(URL_FIX) from None  # The cause may quote the password.
        self._user, self._password = unquote(parts.username or ""), unquote(parts.password or "")
        self._is_loopback = _is_loopback(self._host)
        self._starts_with_tls = parts.scheme == "smtps"
        self._skips_tls = parts.query == "tls=off" and self._is_loopback and not self._starts_with_tls
        if parts.query and not self._skips_tls:
            raise ConfigError("Smtp(url): the only option is ?tls=off, for an smtp:// server on loopback.")
        self._sender = _parse_sender(sender)
        self.place = f"{self._host}:{self._port}"

    async def send(self, message: EmailMessage) -> None:
        message = copy.deepcopy(message)
        defaults = {
            "From": self._sender,
            "Date": formatdate(usegmt=True),
            "Message-ID": make_msgid(domain=self._sender.domain),
        }
        for name, value in defaults.items():
            if name not in message:
                message[name] = value
        if "To" in message:
            message.replace_header("To", [_with_ascii_domain(each) for each in message["To"].addresses])
        async with self._connected() as client:
            await client.send_message(message, sender=self._sender.addr_spec)

    async def diagnose(self) -> list[Finding]:
        try:
            async with self._connected() as client:
                await client.noop()
                how = "over TLS" if client.get_transport_info("ssl_object") else "without TLS"
        except MailError as error:
            return [Finding("fault", str(error), "Check the URL, and that the mail server is running.")]
        login = ", and accepts the password" if self._user else ""
        return [Finding("ok", f"{self.place} answers {how}{login}.")]

    @asynccontextmanager
    async def _connected(self) -> AsyncIterator["aiosmtplib.SMTP"]:
        import aiosmtplib

        # None means "if the server offers it", which anyone on the way could hide.
        start_tls = None if self._is_loopback else True
        client = aiosmtplib.SMTP(
            hostname=self._host,
            port=self._port,
            use_tls=self._starts_with_tls,
            start_tls=False if self._starts_with_tls or self._skips_tls else start_tls,
            timeout=TIMEOUT,
        )
        try:
            await client.connect()
            if self._user:
                await client.login(self._user, self._password or "")
            yield client
            with suppress(aiosmtplib.SMTPException, OSError):  # The mail is accepted, and must not go twice.
                await client.execute_command(b"QUIT", timeout=1)
        except (aiosmtplib.SMTPException, OSError) as error:
            raise self._explain(error) from None
        finally:
            # Closing TLS politely takes a round trip that nobody awaits, and a command's loop ends first.
            if isinstance(client.transport, asyncio.WriteTransport) and not client.transport.is_closing():
                client.transport.abort()
            client.close()

    def _explain(self, error: BaseException) -> MailError:
        """Leave out the server's own words, which can quote the mail."""
        import aiosmtplib

        if isinstance(error, aiosmtplib.SMTPRecipientsRefused):
            error = error.recipients[0]
        is_final = True
        if any(isinstance(each, ssl.SSLCertVerificationError) for each in (error, error.__cause__)):
            problem = "has a certificate that is not trusted. Name its authority's file in SSL_CERT_FILE"
            problem += ", or add ?tls=off" if self._is_loopback and not self._starts_with_tls else ""
        elif isinstance(error, aiosmtplib.SMTPResponseException):
            refused: dict[type, str] = {
                aiosmtplib.SMTPAuthenticationError: "the user or password",
                aiosmtplib.SMTPSenderRefused: "the sender",
                aiosmtplib.SMTPRecipientRefused: "the recipient",
            }
            problem = f"refused {refused.get(type(error), 'the mail')} with code {error.code}"
            is_final = error.code >= 500
        elif isinstance(error, OSError):
            problem, is_final = f"cannot be reached ({type(error).__name__})", False
        else:  # In aiosmtplib's words: it lacks STARTTLS, AUTH or SMTPUTF8.
            problem = f"cannot be used: {str(error).rstrip('.')}"
        return MailError(f"{self.place} {problem}.", is_final=is_final)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _with_ascii_domain(address: Address) -> Address:
    """Many servers lack SMTPUTF8, which is then needed only for what comes before the @."""
    import idna  # The standard library's codec is of 2003, and would turn "ß" into another domain's "ss".

    if address.domain.isascii():
        return address
    return Address(address.display_name, address.username, idna.encode(address.domain).decode())


def _parse_sender(sender: str) -> Address:
    # The parser raises errors of many kinds on broken text.
    with suppress(Exception):
        header = EmailMessage().policy.header_factory("From", sender)  # type: ignore[attr-defined]
        addresses: tuple[Address, ...] = header.addresses
        (address,) = addresses
        if sender.isprintable() and address.username and address.domain and address.addr_spec.isascii():
            return address
    raise ConfigError(
        f"Smtp(sender={sender!r}) must be one address in ASCII, as in 'Shop <shop@shop.example>'. "
        "Put a name that has a comma in double quotes."
    )
