"""A real PostgreSQL server for the whole run, and an empty database for each test."""

import itertools
import os
import pwd
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.processes import Server, find_program, free_port, wait_until


class Postgres(Server):
    """A server with its data in `folder`. The superuser `authz` needs no password."""

    def __init__(self, folder):
        installed = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        self.programs = Path(find_program("initdb", package="postgresql", folders=installed)).resolve().parent
        self._numbers = itertools.count()
        as_user = {"cwd": folder}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            as_user |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        data = Path(folder, "data")
        options = ["--username=authz", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"]
        subprocess.run([self.programs / "initdb", *options, data], check=True, capture_output=True, **as_user)
        port = free_port()
        settings = [
            "listen_addresses=127.0.0.1",
            "unix_socket_directories=",
            "fsync=off",
            "shared_buffers=32MB",
        ]
        command = [self.programs / "postgres", "-D", data, "-p", port, *(f"--{item}" for item in settings)]
        super().__init__(command, port, stop_signal=signal.SIGINT, **as_user)

    def start(self):
        super().start()
        wait_until(lambda: self.psql("SELECT 1", check=False).returncode == 0, what="PostgreSQL to be ready")
        return self

    def psql(self, statement, *, database="postgres", check=True):
        address = f"postgresql://authz@127.0.0.1:{self.port}/{database}"
        command = [self.programs / "psql", "-XAt", "-c", statement, address]
        return subprocess.run(command, check=check, capture_output=True, text=True)

    def new_database(self):
        name = f"test_{next(self._numbers)}"
        self.psql(f"CREATE DATABASE {name}")
        return f"postgresql://authz@127.0.0.1:{self.port}/{name}"


@pytest.fixture(scope="session")
def postgres_server():
    # Not under pytest's own temporary folder, which `nobody` may not enter.
    with tempfile.TemporaryDirectory(prefix="authz-postgres-") as folder, Postgres(folder) as server:
        yield server


@pytest.fixture
def postgres_url(postgres_server):
    url = postgres_server.new_database()
    yield url
    postgres_server.psql(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")


@pytest.fixture(params=["sqlite", "postgresql"])
def sql_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'test.db'}"
    return request.getfixturevalue("postgres_url")
