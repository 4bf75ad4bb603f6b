"""`Smtp` against a real server on loopback."""

import asyncio
import email
import email.policy
import ssl
import sys
from contextlib import asynccontextmanager

import pytest
from aiosmtpd.smtp import SMTP, AuthResult

from starlette_authz import Auth, ConfigError, Smtp
from starlette_authz.mail import smtp
from starlette_authz.mail.message import build_message
from starlette_authz.mail.queue import MailError
from starlette_authz.web.mailing import need_mail
from tests.support.certificates import write_certificates
from tests.support.processes import free_port, wait_until

SENDER = "Shop <shop@shop.example>"
LOGIN = "shop:p%40ss%2Fword@"
LINK = f"https://shop.example/reset?token={'t' * 90}"
pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data is deprecated")


class Inbox:
    def __init__(self, refusals):
        self.refusals, self.received, self.logins = list(refusals), [], []

    def authenticate(self, server, session, envelope, mechanism, data):
        self.logins.append(data.login)
        return AuthResult(success=data.password == b"p@ss/word", handled=False)

    async def handle_DATA(self, server, session, envelope):
        if self.refusals:
            return self.refusals.pop(0)
        envelope.over_tls = server.transport.get_extra_info("ssl_object") is not None
        self.received.append(envelope)
        return "250 OK"


@pytest.fixture
def serve(tmp_path, monkeypatch):
    files = write_certificates(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(files.ca))
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(files.certificate, files.key)

    @asynccontextmanager
    async def serve(tls=None, refusals=()):
        inbox = Inbox(refusals)
        options = {"hostname": "mail", "authenticator": inbox.authenticate, "auth_require_tls": False}
        options["tls_context"] = context if tls == "starttls" else None
        connections = []

        def connect():
            connections.append(SMTP(inbox, **options))
            return connections[-1]

        async with await asyncio.get_running_loop().create_server(
            connect, "127.0.0.1", 0, ssl=context if tls == "implicit" else None
        ) as server:
            inbox.port = server.sockets[0].getsockname()[1]
            yield inbox
            # The server's end of a connection closes after the client's.
            await asyncio.to_thread(wait_until, lambda: not any(each.transport for each in connections))

    return serve


@pytest.fixture
def as_if_remote(monkeypatch):
    monkeypatch.setattr(smtp, "_is_loopback", lambda host: False)


def note(to="ada@x.example"):
    return build_message(to, "Grüße", f"{LINK}\n", "<p>Grüße</p>", 1_800_000_000)


@pytest.mark.parametrize(("scheme", "tls"), [("smtp", "starttls"), ("smtps", "implicit")])
async def test_a_mail_arrives_over_tls(serve, as_if_remote, scheme, tls):
    async with serve(tls) as inbox:
        await Smtp(f"{scheme}://{LOGIN}localhost:{inbox.port}", sender=SENDER)(note())
    (envelope,) = inbox.received
    assert (envelope.over_tls, inbox.logins) == (True, [b"shop"])
    assert (envelope.mail_from, envelope.rcpt_tos) == ("shop@shop.example", ["ada@x.example"])
    message = email.message_from_bytes(envelope.content, policy=email.policy.default)
    assert (message["From"], message["Subject"]) == (SENDER, "Grüße")
    assert message["Message-ID"].endswith("@shop.example>")
    assert message["Date"].datetime.timestamp() == 1_800_000_000
    assert LINK.encode() in envelope.content


@pytest.mark.parametrize(
    ("tls", "url", "problem"),
    [
        pytest.param(None, f"smtp://{LOGIN}localhost", "STARTTLS", id="no-tls-offered"),
        pytest.param("starttls", f"smtp://{LOGIN}127.0.0.1", "not trusted", id="another-name"),
        pytest.param("implicit", f"smtps://{LOGIN}127.0.0.1", "not trusted", id="another-name-implicit"),
    ],
)
async def test_neither_password_nor_mail_goes_without_good_tls(serve, as_if_remote, tls, url, problem):
    async with serve(tls) as inbox:
        with pytest.raises(MailError, match=problem):
            await Smtp(f"{url}:{inbox.port}", sender=SENDER)(note())
    assert (inbox.logins, inbox.received) == ([], [])


@pytest.mark.parametrize(("tls", "query"), [(None, ""), ("starttls", "?tls=off")])
async def test_loopback_needs_no_tls(serve, tls, query):
    async with serve(tls) as inbox:
        await Smtp(f"smtp://127.0.0.1:{inbox.port}{query}", sender=SENDER)(note("ada@straße.example"))
    assert [(each.over_tls, each.rcpt_tos) for each in inbox.received] == [
        (False, ["ada@xn--strae-oqa.example"])
    ]


@pytest.mark.parametrize(("refusal", "arrived"), [("451 Try later", 1), (f"554 Spam: {LINK}", 0)])
async def test_only_a_passing_refusal_is_tried_again(serve, tmp_path, caplog, refusal, arrived):
    (tmp_path / "authz/mail").mkdir(parents=True)
    (tmp_path / "authz/mail/note.txt").write_text("Subject\n\nText")
    async with serve(refusals=[refusal]) as inbox:
        mail = Smtp(f"smtp://127.0.0.1:{inbox.port}", sender=SENDER)
        async with Auth("k" * 32, mail=mail, public_url="https://shop.example", templates=tmp_path) as auth:
            need_mail(auth._impl, "Note").send("note", "ada@x.example")
    assert len(inbox.received) == arrived
    assert f"refused the mail with code {refusal[:3]}" in caplog.text
    assert LINK not in caplog.text


@pytest.mark.parametrize(
    ("login", "is_up", "line"),
    [
        (LOGIN, True, "ok       Smtp: localhost:{} answers over TLS, and accepts the password."),
        ("shop:hunter2@", True, "fault    Smtp: localhost:{} refused the user or password with code 535."),
        ("shop:hunter2@", False, "fault    Smtp: localhost:{} cannot be reached"),
    ],
)
async def test_doctor_tries_the_server_and_sends_nothing(serve, cli, tmp_path, login, is_up, line):
    async with serve("starttls") as inbox:
        port = inbox.port if is_up else free_port()
        (tmp_path / f"mailing_{port}.py").write_text(
            "from starlette.applications import Starlette\n"
            "from starlette_authz import Auth, Smtp\n"
            f"mail = Smtp('smtp://{login}localhost:{port}', sender={SENDER!r})\n"
            "Auth('k' * 32, mail=mail).install(app := Starlette())\n"
        )
        result = await asyncio.to_thread(cli, "doctor", f"mailing_{port}:app")
    assert line.format(port) in result.out
    assert "hunter2" not in result.out
    assert inbox.received == []


@pytest.mark.parametrize(
    "url",
    [
        None,
        "",
        "mail.example:587",
        "http://u:hunter2@mail.example:587",
        "smtp://u:hunter2/x@mail.example",
        "smtp://u:hunter2#x@mail.example",
        "smtp://u:hunter2@mail.example:port",
        "smtp://u:hunter2@mail.example:0",
        "smtp://u:hunter2@mail.example\n",
        "smtp://hunter2@mail.example",
        "smtp://u:hunter2@mail.example?tls=off",
        "smtp://u:hunter2@localhost.example?tls=off",
        "smtp://u:hunter2@localhost?timeout=5",
    ],
)
def test_a_bad_url_is_refused_and_not_quoted(url):
    with pytest.raises(ConfigError, match=r"Smtp\(url\)") as raised:
        Smtp(url, sender=SENDER)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("sender", [None, "", "Shop", "a@", "Shop, Inc. <a@x.example>", "a@x.example\nX: y"])
def test_a_bad_sender_is_refused(sender):
    with pytest.raises(ConfigError, match="sender="):
        Smtp("smtp://localhost", sender=sender)


def test_the_repr_holds_no_password():
    assert repr(Smtp("smtps://u:hunter2@mail.example", sender=SENDER)) == "<Smtp mail.example:465>"


def test_a_missing_extra_is_named_before_any_mail_is_sent(monkeypatch):
    monkeypatch.setitem(sys.modules, "aiosmtplib", None)
    with pytest.raises(ConfigError, match=r'Smtp: .*aiosmtplib.* Install the "accounts" extra'):
        Smtp("smtp://127.0.0.1", sender=SENDER)
