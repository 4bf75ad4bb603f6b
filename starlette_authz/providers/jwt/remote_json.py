"""JSON from an identity provider: fetched within limits of time and size, and cached."""

import asyncio
import json
import logging
import ssl
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Generic, TypeVar
from urllib.parse import urlsplit

import httpx2

from ...base.errors import Unavailable
from ...base.loop_local import LoopLocal
from ..settings import is_loopback

T = TypeVar("T")
log = logging.getLogger("starlette_authz")

MAX_ANSWER_BYTES = 512 * 1024
FRESH_SECONDS = 600
USABLE_SECONDS = 3600
RETRY_SECONDS = 2
EARLY_REFRESH_SECONDS = 10


class JsonClient:
    """Opens a connection for each call. Calls are rare, and so nothing is tied to one event loop."""

    def __init__(self, tls: ssl.SSLContext, timeout: float) -> None:
        self._tls = tls
        self._timeout = timeout
        # The first transport imports much of the library, which no request should wait for. It opens nothing.
        httpx2.AsyncHTTPTransport(verify=tls)

    def _open(self, url: str) -> httpx2.AsyncClient:
        # A proxy from the environment would see plain http meant for this machine.
        use_proxy = not is_loopback(urlsplit(url).hostname)
        try:
            return httpx2.AsyncClient(verify=self._tls, timeout=None, trust_env=use_proxy)
        except ImportError:
            problem = 'names a SOCKS proxy, which needs pip install "httpx2[socks]"'
        except (ValueError, httpx2.InvalidURL):
            # The error's text may quote the proxy's password.
            problem = "holds a value that cannot be used"
        raise Unavailable(
            f"{url} cannot be reached: ALL_PROXY, HTTPS_PROXY, HTTP_PROXY or NO_PROXY {problem}"
        )

    async def call(
        self, url: str, headers: Mapping[str, str] | None = None, form: str | None = None
    ) -> tuple[int, dict[str, Any]]:
        """GET, or POST the encoded `form`. Return the status and the JSON object, or raise `Unavailable`."""
        status, document = await self.fetch(url, headers, form)
        if not isinstance(document, dict):
            raise Unavailable(f"{url} answered {status} without a JSON object")
        return status, document

    async def fetch(
        self, url: str, headers: Mapping[str, str] | None = None, form: str | None = None
    ) -> tuple[int, Any]:
        """Like `call`, but return any JSON value, and None for a body that is not JSON."""
        # Compression is declined because a small answer could unpack to any size.
        sent = {"Accept": "application/json", "Accept-Encoding": "identity", **(headers or {})}
        if form is not None:
            sent["Content-Type"] = "application/x-www-form-urlencoded"
        body = bytearray()
        try:
            async with (
                asyncio.timeout(self._timeout),
                self._open(url) as client,
                client.stream("GET" if form is None else "POST", url, headers=sent, content=form) as response,
            ):
                async for chunk in response.aiter_raw():
                    body += chunk
                    if len(body) > MAX_ANSWER_BYTES:
                        raise Unavailable(f"{url} sent more than {MAX_ANSWER_BYTES} bytes")
        except TimeoutError:
            raise Unavailable(f"{url} did not answer within {self._timeout:g} s") from None
        except httpx2.ConnectError as error:
            raise Unavailable(f"{url} cannot be reached: {error}") from None
        except (httpx2.HTTPError, httpx2.InvalidURL, OSError, UnicodeError) as error:
            # The text of a protocol error may quote a header, and so a credential.
            raise Unavailable(f"{url} failed with {type(error).__name__}") from None
        try:
            document = json.loads(body)
        except (ValueError, RecursionError):
            document = None
        return response.status_code, document

    async def get(self, url: str, headers: Mapping[str, str] | None = None) -> dict[str, Any]:
        status, document = await self.call(url, headers)
        if status != 200:
            raise Unavailable(f"{url} answered {status}")
        return document


def _is_within(seconds: float, since: float | None, now: float) -> bool:
    # A request may have read the clock just before `since`, but a clock set far back must not stop expiry.
    return since is not None and since - 60 < now < since + seconds


class Cached(Generic[T]):
    """A provider's document. Concurrent callers share one fetch, and no caller can make it fetch often."""

    def __init__(self, load: Callable[[float], Awaitable[T]]) -> None:
        self._load = load
        self._value: T
        self._loaded_at: float | None = None
        self._failed_at: float | None = None
        self._refreshed_early_at: float | None = None
        self._problem = ""
        self._fetch: LoopLocal[asyncio.Task[None]] = LoopLocal()

    def is_fresh(self, now: float) -> bool:
        return _is_within(FRESH_SECONDS, self._loaded_at, now)

    async def get(self, now: float) -> T:
        """Return the value. While the provider is down, the last one serves for `USABLE_SECONDS`."""
        if self.is_fresh(now):
            return self._value
        # Only one request waits for a slow provider when the rest have something to go on with.
        if not (self._running() and _is_within(USABLE_SECONDS, self._loaded_at, now)):
            await self._refresh(now)
        if not _is_within(USABLE_SECONDS, self._loaded_at, now):
            raise Unavailable(self._problem, RETRY_SECONDS)
        return self._value

    async def get_newer(self, now: float) -> T:
        """Fetch ahead of expiry, at a bounded rate. Raise `Unavailable` if the last attempt failed."""
        if self._running():
            await self._refresh(now)
        elif not _is_within(EARLY_REFRESH_SECONDS, self._refreshed_early_at, now):
            self._refreshed_early_at = now
            await self._refresh(now)
        self.raise_if_failing()
        return self._value

    def raise_if_failing(self) -> None:
        if self._failed_at is not None:
            raise Unavailable(self._problem, RETRY_SECONDS)

    def _running(self) -> asyncio.Task[None] | None:
        task = self._fetch.get()
        return task if task and not task.done() else None

    async def _refresh(self, now: float) -> None:
        task = self._running()
        if task is None:
            if _is_within(RETRY_SECONDS, self._failed_at, now):
                return
            task = self._fetch.set(asyncio.create_task(self._attempt(now)))
        await asyncio.shield(task)

    async def _attempt(self, now: float) -> None:
        began = time.monotonic()
        try:
            self._value = await self._load(now)
        except Unavailable as error:
            log.warning("An identity provider is unavailable: %s", error)
            self._problem, self._failed_at = error.problem, now + time.monotonic() - began
        else:
            self._loaded_at, self._failed_at = now, None
