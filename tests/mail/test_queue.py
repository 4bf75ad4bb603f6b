"""Mail leaves after the response, whichever event loop served the request."""

import asyncio
import threading

import httpx
import pytest
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route
from starlette.testclient import TestClient

from starlette_authz import Auth, ConfigError, Unavailable
from starlette_authz.mail import queue
from starlette_authz.testing import Outbox
from starlette_authz.web.mailing import need_mail


@pytest.fixture
def build(tmp_path):
    (tmp_path / "authz/mail").mkdir(parents=True)
    (tmp_path / "authz/mail/note.txt").write_text(
        "For {{ name }}\n\nHello {{ name }}, from {{ site }}.\n\n{{ link }}\n"
    )

    def build(mail):
        auth = Auth("k" * 32, mail=mail, public_url="https://shop.example", templates=tmp_path)
        return auth, need_mail(auth._impl, "Note")

    return build


def app_of(auth, mailer, *, job_takes=0, request_takes=0):
    async def job():
        await asyncio.sleep(job_takes)
        mailer.send("note", "ada@x.example", name="Ada")

    async def ask(request):
        mailer.later(job)
        await asyncio.sleep(request_takes)
        return Response(status_code=202)

    app = Starlette(routes=[Route("/", ask)])
    auth.install(app)
    return app


class Gate(Outbox):
    """A mail server that answers only once it is opened."""

    def __init__(self):
        super().__init__()
        self.opened = threading.Event()

    async def __call__(self, message):
        while not self.opened.is_set():  # noqa: ASYNC110  It is opened from another thread.
            await asyncio.sleep(0.005)
        await super().__call__(message)


@pytest.mark.parametrize("timing", [{}, {"request_takes": 0.08, "job_takes": 0.1}], ids=["waiting", "begun"])
def test_mail_outlives_the_event_loop_of_its_request(build, timing):
    gate = Gate()
    assert TestClient(app_of(*build(gate), **timing)).get("/").status_code == 202
    assert gate.messages == []
    gate.opened.set()
    assert asyncio.run(gate.next())["To"] == "ada@x.example"
    assert len(gate.messages) == 1


def test_the_outbox_is_read_from_another_thread_than_the_lifespans(build):
    gate = Gate()
    with TestClient(app_of(*build(gate))) as client:
        assert client.get("/").status_code == 202
        gate.opened.set()
        assert asyncio.run(gate.next())["Subject"] == "For Ada"


async def test_without_a_lifespan_mail_is_sent_in_the_apps_loop(build):
    loops = asyncio.Queue()

    async def mail(message):
        await loops.put(asyncio.get_running_loop())

    async with httpx.AsyncClient(transport=httpx.ASGITransport(app_of(*build(mail)))) as client:
        await client.get("http://shop.example/")
    assert loops.empty()
    assert await loops.get() is asyncio.get_running_loop()


def test_shutdown_sends_what_is_waiting(build):
    outbox = Outbox()
    with TestClient(app_of(*build(outbox), job_takes=0.02)) as client:
        client.get("/")
        client.get("/")
    assert len(outbox.messages) == 2


def test_a_script_that_ends_sends_what_is_waiting(build):
    outbox = Outbox()
    _, mailer = build(outbox)

    async def script():
        mailer.send("note", "ada@x.example")

    asyncio.run(script())
    assert len(outbox.messages) == 1


@pytest.mark.parametrize(("failures", "sent", "level"), [(3, 1, "WARNING"), (4, 0, "ERROR")])
async def test_a_mail_is_tried_four_times(build, caplog, failures, sent, level):
    tries = []

    async def mail(message):
        tries.append(message)
        if len(tries) <= failures:
            raise OSError("key=hunter2")

    auth, mailer = build(mail)
    async with auth:
        mailer.send("note", "ada@x.example")
    assert len(tries) == failures + sent
    assert caplog.records[-1].levelname == level
    assert "OSError" in caplog.text
    assert "hunter2" not in caplog.text


async def test_a_full_queue_refuses_and_a_frozen_server_does_not_hold_up_shutdown(build, caplog, monkeypatch):
    monkeypatch.setattr(queue, "MAX_WAITING", 2)
    monkeypatch.setattr(queue, "FLUSH_DEADLINE", 0.05)
    auth, mailer = build(Gate())
    async with auth:
        for _ in range(5):
            mailer.send("note", "ada@x.example")
        mailer.later(asyncio.Event().wait)
        mailer.later(asyncio.Event().wait)
        with pytest.raises(Unavailable):
            mailer.later(asyncio.Event().wait)
    assert "mail unsent (4 waiting)" in caplog.text
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_shutdown_goes_on_for_as_long_as_mail_is_leaving(build, monkeypatch):
    monkeypatch.setattr(queue, "FLUSH_DEADLINE", 0.3)
    outbox = Outbox()

    async def slow(message):
        await asyncio.sleep(0.04)
        await outbox(message)

    auth, mailer = build(slow)
    async with auth:
        for _ in range(40):
            mailer.send("note", "ada@x.example")
    assert len(outbox.messages) == 40


async def test_jobs_keep_their_order_and_outlast_one_that_fails(build, caplog):
    auth, mailer = build(Outbox())
    done = []

    async def job(number):
        await asyncio.sleep(0.03 / number)
        done.append(number)

    async with auth:
        for number in (1, 0, 30):
            mailer.later(lambda number=number: job(number))
    assert done == [1, 30]
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize("name", ["<b>Zoë</b>", "A\rBcc: eve@x.example", "=?utf-8?q?=0ABcc:_eve@x.example?="])
async def test_text_stays_text(build, name):
    auth, mailer = build(outbox := Outbox())
    link = f"https://shop.example/?token={'t' * 90}"
    async with auth:
        mailer.send("note", "ada@x.example", name=name, link=link)
    message = await outbox.next()
    plain, html = (message.get_body([kind]).get_content() for kind in ("plain", "html"))
    assert message["Subject"].isprintable()
    assert b"\nBcc" not in message.as_bytes().partition(b"\n\n")[0]
    assert plain.endswith(f", from shop.example.\n\n{link}\n")
    assert f'<a href="{link}">' in html
    assert "<b>" not in html


async def test_the_html_part_keeps_line_breaks_and_a_link_within_a_line(build, tmp_path):
    (tmp_path / "authz/mail/note.txt").write_text("Hi\n\nAda,\ngo <to> {{ link }}.")
    auth, mailer = build(outbox := Outbox())
    async with auth:
        mailer.send("note", "ada@x.example", link="/?a&b")
    html = (await outbox.next()).get_body(["html"]).get_content()
    assert 'Ada,<br>\ngo &lt;to&gt; <a href="/?a&amp;b">/?a&amp;b</a>.' in html


@pytest.mark.parametrize(
    "to",
    [
        "a@x.example,b@x.example",
        "a@x.example\nBcc: b@x.example",
        "a\uff20x.example",
        "Ada <b@x.example>",
        "=?utf-8?q?b?=@x.example",
        "a@",
        "",
    ],
)
async def test_a_strange_address_gets_no_mail(build, caplog, to):
    auth, mailer = build(outbox := Outbox())
    async with auth:
        mailer.send("note", to)
    assert outbox.messages == []
    assert "not one plain address" in caplog.text


async def test_the_outbox_gives_each_mail_once_and_does_not_wait_for_ever(monkeypatch):
    monkeypatch.setattr("starlette_authz.mail.outbox.PATIENCE", 0.01)
    outbox = Outbox()
    for message in ("first", "second"):
        await outbox(message)
    assert await outbox.next() == "first"
    outbox.messages.clear()
    await outbox("third")
    assert await outbox.next() == "third"
    with pytest.raises(TimeoutError, match="No mail came"):
        await outbox.next()


@pytest.mark.parametrize(
    ("given", "fix"), [({"public_url": "https://shop.example"}, "mail="), ({"mail": Outbox()}, "public_url=")]
)
def test_what_is_missing_is_named(given, fix):
    with pytest.raises(ConfigError, match=f"Note sends mail.*{fix}"):
        need_mail(Auth("k" * 32, **given)._impl, "Note")
