"""The recipes of docs/libraries.md. NiceGUI keeps global state, so it gets a process of its own."""

import os
import runpy
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from playwright.async_api import expect

from tests.support.apps import CHEAP_HASH, PASSWORD, SECRET, client_of
from tests.support.processes import Server, free_port
from tests.test_docs import BLOCK, ROOT

USERS = "".join(
    f'[[user]]\nname = "{name}"\npassword_hash = "{CHEAP_HASH}"\nroles = ["{role}"]\n'
    for name, role in (("ada", "admin"), ("bob", "member"))
)
# NiceGUI behaves differently if it sees pytest's variable.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
ENVIRONMENT |= {"SECRET_KEY": SECRET, "PYTHONPATH": str(ROOT)}
BACKEND = "__import__('sqladmin').authentication.AuthenticationBackend('k')"
WITH_OWN_SESSION = {
    "backoffice.py": ("base_url=", f"authentication_backend={BACKEND}, base_url="),
    "panel.py": ("mount_path=", "storage_secret='k', mount_path="),
    "pages.py": ("sess_cls=None", "secret_key='k'"),
}
RUN_ALONE = """
import sys
import nicegui

auth.install(nicegui.app)
ui.run(host="127.0.0.1", port=int(sys.argv[1]), show=False, reload=False)
"""
VISIT_EACH = f"""
from starlette.testclient import TestClient
from starlette_authz import ConfigError

for module, path in ("backoffice", "/backoffice/statics/css/main.css"), ("panel", "/panel/"), ("pages", "/"):
    try:
        with TestClient(__import__(module).app, follow_redirects=False) as client:
            as_guest = client.get(path).status_code
            client.post("/login", data=dict(username="ada", password={PASSWORD!r}))
            print(as_guest, client.get(path).status_code)
    except ConfigError as error:
        print(error)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "users.toml").write_text(USERS)
    for _, name, source in BLOCK.findall((ROOT / "docs/libraries.md").read_text()):
        (tmp_path / name).write_text(source)
    return tmp_path


@contextmanager
def serving(folder, *arguments):
    port = free_port()
    command = [sys.executable, *arguments, port]
    with Server(command, port, cwd=folder, env=ENVIRONMENT) as server:
        yield f"http://127.0.0.1:{port}"
        assert "Traceback" not in server.output()


async def signed_in(browser, url, name):
    page = await (await browser.new_context()).new_page()
    await page.goto(url)
    await page.fill("[name=username]", name)
    await page.fill("[name=password]", PASSWORD)
    await page.press("[name=password]", "Enter")
    await page.wait_for_url(url)
    return page


def clients_of(folder, monkeypatch, name):
    """Return those of ada and bob, for a recipe that can run in this process."""
    monkeypatch.chdir(folder)
    monkeypatch.setenv("SECRET_KEY", SECRET)
    monkeypatch.setitem(sys.modules, "access", SimpleNamespace(**runpy.run_path("access.py")))
    app = runpy.run_path(name)["app"]
    clients = client_of(app), client_of(app)
    for client, user in zip(clients, ("ada", "bob"), strict=True):
        client.post("/login", data={"username": user, "password": PASSWORD})
    return clients


@pytest.mark.usefixtures("disposes_engines")
def test_sqladmin(folder, monkeypatch):
    ada, bob = clients_of(folder, monkeypatch, "backoffice.py")
    for client, name in ((ada, "Teapot"), (bob, "Kettle")):
        client.post("/backoffice/product/create", data={"name": name})
    assert ada.get("/backoffice/product/export/csv").text.split() == ["name", "Teapot"]
    for path in ("", "product/list", "product/export/csv", "statics/css/main.css"):
        assert [client.get(f"/backoffice/{path}").status_code for client in (ada, bob)] == [200, 403], path


async def test_nicegui(folder, browser):
    with serving(folder, "-m", "uvicorn", "panel:app", "--port") as site:
        bob = await signed_in(browser, f"{site}/panel/", "bob")
        ada = await signed_in(browser, f"{site}/panel/", "ada")
        for page, name in ((bob, "bob"), (ada, "ada")):
            await page.wait_for_function("window.did_handshake")
            await page.get_by_role("button", name="Who am I?").click()
            await expect(page.get_by_text(f"You are {name}")).to_be_visible()
        for path in ("settings", "reports"):
            statuses = [(await page.request.get(f"{site}/panel/{path}")).status for page in (ada, bob)]
            assert statuses == [200, 403], path

        asset = site + await ada.locator("script[src*=_nicegui]").first.get_attribute("src")
        guest = await browser.new_context()
        for url in (asset, f"{site}/panel/_nicegui_ws/socket.io/?EIO=4&transport=polling"):
            assert (await guest.request.get(url, max_redirects=0)).status == 303

        other_tab = await ada.context.new_page()
        async with other_tab.expect_websocket() as opening:
            await other_tab.goto(f"{site}/panel/")
        await other_tab.wait_for_function("window.did_handshake")
        async with (await opening.value).expect_event("close"):
            await ada.get_by_role("button", name="Sign out").click()
        await ada.wait_for_url(lambda url: url.startswith(f"{site}/login"))


async def test_nicegui_that_starts_its_own_server(folder, browser):
    pages = (folder / "panel.py").read_text().partition("app = FastAPI()")[0]
    (folder / "panel.py").write_text(pages + RUN_ALONE)
    access = folder / "access.py"
    access.write_text(access.read_text().replace("/panel/**", "/**"))
    with serving(folder, "panel.py") as site:
        bob = await signed_in(browser, f"{site}/", "bob")
        await bob.wait_for_function("window.did_handshake")
        await bob.get_by_role("button", name="Who am I?").click()
        await expect(bob.get_by_text("You are bob")).to_be_visible()
        for path in ("settings", "reports"):
            assert (await bob.request.get(f"{site}/{path}")).status == 403, path
        await bob.get_by_role("button", name="Sign out").click()
        await bob.wait_for_url(lambda url: url.startswith(f"{site}/login"))


def test_fasthtml(folder, monkeypatch):
    _, bob = clients_of(folder, monkeypatch, "pages.py")
    bob.get("/")
    assert "Visit 2 of bob" in bob.get("/").text


def test_session_middleware_of_a_library_is_named_with_a_setting_that_works(folder):
    for name, (old, new) in WITH_OWN_SESSION.items():
        (folder / name).write_text((folder / name).read_text().replace(old, new))

    def visit_each():
        command = [sys.executable, "-c", VISIT_EACH]
        return subprocess.check_output(command, cwd=folder, env=ENVIRONMENT, text=True).splitlines()

    owners = ("SQLAdmin's, at '/backoffice'", "NiceGUI's, at '/panel'", "FastHTML's")
    for whose, error in zip(owners, visit_each(), strict=True):
        assert f'It is {whose}. Pass Auth(sessions="ticket")' in error
    access = folder / "access.py"
    access.write_text(access.read_text().replace("rules=rules", 'rules=rules, sessions="ticket"'))
    assert visit_each() == ["303 200"] * 3
