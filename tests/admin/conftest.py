import asyncio
import socket

import pytest
import uvicorn

from starlette_authz.sql import SqlUsers
from tests.support.newsroom import Newsroom


@pytest.fixture
def newsroom_settings():
    """Arguments for the newsroom's `Auth`. Parametrize this name to change them."""
    return {}


@pytest.fixture
async def newsroom(tmp_path, newsroom_settings):
    room = Newsroom(SqlUsers(f"sqlite+aiosqlite:///{tmp_path}/users.db"), **newsroom_settings)
    async with room.auth:
        await room.fill()
        yield room


@pytest.fixture
async def administrator(newsroom):
    return await newsroom.client("ada")


@pytest.fixture
async def newsroom_url(newsroom):
    """Serve the newsroom from the test's own event loop, so that the test can look inside it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        # Otherwise each response on a kept connection waits for a delayed acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = uvicorn.Server(uvicorn.Config(newsroom.app, lifespan="off", log_config=None, ws="none"))
        serving = asyncio.create_task(server.serve([listener]))
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        server.should_exit = True
        await serving
