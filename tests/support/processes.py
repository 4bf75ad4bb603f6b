"""Real servers for tests: started on loopback, stopped by process id."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time

import pytest


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def find_program(name, *, package, folders=()):
    """Return the program's path, or skip the test and say what to install."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", *map(str, folders)])
    return shutil.which(name, path=search) or pytest.skip(f"{name} is missing: install the package {package}")


def wait_until(condition, *, seconds=20, what="the condition"):
    """Poll until `condition()` is truthy, and return its value. For real processes, which ignore `clock`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.02)
    return value


class Server:
    """A child process that listens on `port`. Other keyword arguments go to `subprocess.Popen`."""

    def __init__(self, command, port, *, stop_signal=signal.SIGTERM, **popen_arguments):
        self.command = [str(part) for part in command]
        self.port = port
        self.stop_signal = stop_signal
        self.popen_arguments = popen_arguments
        self.process = None

    def start(self):
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115 - closed by stop()
        self.process = subprocess.Popen(
            self.command, stdin=subprocess.DEVNULL, stdout=self._log, stderr=self._log, **self.popen_arguments
        )
        try:
            wait_until(self._is_listening, seconds=60, what=f"{self.command[0]} to listen")
        except BaseException:
            self.stop()
            raise
        return self

    def _is_listening(self):
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.command[0]} exited:\n{self.output()}")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def output(self):
        self._log.seek(0)
        return self._log.read().decode(errors="replace")

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()
        self._log.close()

    def stop(self):
        if self.process.poll() is None:
            self.thaw()
            self.process.send_signal(self.stop_signal)
            try:
                self.process.wait(10)
            except subprocess.TimeoutExpired:
                self.kill()
        self._log.close()

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.stop()
