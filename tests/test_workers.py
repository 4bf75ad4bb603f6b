"""Two real uvicorn processes on one real Redis."""

import httpx2
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.support.apps import sign_in
from tests.support.processes import wait_until
from tests.support.worker_app import worker


@pytest.mark.parametrize("sessions", ["server", "ticket"])
def test_login_holds_and_ends_across_workers(redis_url, sessions):
    settings = {"REDIS_URL": redis_url, "SESSIONS": sessions}
    with (
        worker(**settings) as one,
        worker(**settings) as two,
        httpx2.Client(timeout=20, trust_env=False) as client,
    ):
        first, second = (f"http://127.0.0.1:{each.port}" for each in (one, two))

        def new_login():
            return {"cookie": "authz=" + sign_in(client, path=f"{first}/login").cookies["authz"]}

        copy = new_login()
        assert client.get(f"{second}/admin").json()["name"] == "ada"
        assert client.post(f"{second}/logout").status_code == 303
        wait = 0 if sessions == "server" else 5
        assert wait_until(lambda: client.get(f"{first}/admin", headers=copy).status_code == 303, seconds=wait)

        copy = new_login()
        with (
            connect(f"ws://127.0.0.1:{one.port}/socket", additional_headers=copy, proxy=None) as socket,
            client.stream("GET", f"{first}/events") as events,
        ):
            socket.send("hi")
            assert socket.recv(20) == "ada: hi"
            client.post(f"{second}/everywhere")
            with pytest.raises(ConnectionClosed) as closed:
                socket.recv(20)
            assert closed.value.rcvd.code == 1008
            assert events.read() == b"data: hello\n\n"
        assert "Traceback" not in one.output() + two.output()
