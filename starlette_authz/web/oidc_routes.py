"""The two routes of an OpenID Connect provider. A sign-in under way lives in a sealed cookie of its own."""

import json
import logging
import re
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import parse_qsl, quote

from starlette.requests import ClientDisconnect, Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from ..accounts.claims import TokenRefused
from ..accounts.oidc import Attempt, Oidc
from ..base.errors import Unavailable

if TYPE_CHECKING:
    from .sign_in import SignInFlow

log = logging.getLogger("starlette_authz")

COOKIE_VERSION = 1
PENDING_SECONDS = 15 * 60
MAX_PENDING = 5
MAX_COOKIE_BYTES = 3000
MAX_ANSWER_BYTES = 16 * 1024
ANSWER_FIELDS = ("state", "code", "iss", "error")
HOST = re.compile(r"(?:[\w.-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(?::\d{1,5})?", re.ASCII)


class Pending(NamedTuple):
    provider: str
    began_at: float
    return_to: str
    attempt: Attempt


class PendingCookies:
    """One cookie for each sign-in, so that tabs never overwrite each other. A new one evicts the oldest."""

    def __init__(self, flow: "SignInFlow") -> None:
        self._flow = flow
        self._sealer = flow.sealer("oidc-pending")
        self._stem = f"{flow.cookie_name}-oidc-"
        self._is_ours = re.compile(re.escape(self._stem) + r"[\w-]{8}", re.ASCII).fullmatch

    def find(self, request: Request, provider: str, state: str) -> Pending | None:
        pending = self._open(request.cookies.get(self._name(state), ""))
        return pending if pending and (pending.provider, pending.attempt.state) == (provider, state) else None

    def add(self, request: Request, response: Response, pending: Pending) -> None:
        # A target too long for a cookie loses its query, and then gives way to the front page.
        for target in (
            pending.return_to,
            pending.return_to.partition("?")[0],
            self._flow.prefix(request) + "/",
        ):
            value = self._seal(pending._replace(return_to=target))
            if len(value) <= MAX_COOKIE_BYTES:
                break
        held = {name: text for name, text in request.cookies.items() if self._is_ours(name)}
        # Browsers list cookies oldest first, which settles the order of those begun at the same time.
        began = {name: found.began_at for name, text in held.items() if (found := self._open(text))}
        kept = sorted(began, key=began.__getitem__)[-(MAX_PENDING - 1) :]
        while sum(len(held[name]) for name in kept) + len(value) > 2 * MAX_COOKIE_BYTES and kept:
            del kept[0]
        # The cap keeps the answer's headers within what a proxy buffers. The next sign-in evicts more.
        for name in [name for name in held if name not in kept][:20]:
            self._write(request, response, name, "", 0)
        self._write(request, response, self._name(pending.attempt.state), value, PENDING_SECONDS)

    def remove(self, request: Request, response: Response, pending: Pending) -> None:
        self._write(request, response, self._name(pending.attempt.state), "", 0)

    def _name(self, state: str) -> str:
        return self._stem + state[:8]

    def _seal(self, pending: Pending) -> str:
        text = json.dumps([COOKIE_VERSION, *pending], separators=(",", ":"))
        return self._sealer.seal(text.encode()).decode()

    def _open(self, value: str) -> Pending | None:
        opened = self._sealer.open(value.encode()) if value and value.isascii() else None
        if opened is None:
            return None
        version, *fields = json.loads(opened)
        if version != COOKIE_VERSION:
            log.warning("A sign-in cookie has version %r, and this release reads %d", version, COOKIE_VERSION)
            return None
        provider, began_at, return_to, attempt = fields
        if self._flow.clock() >= began_at + PENDING_SECONDS:
            return None
        return Pending(provider, began_at, return_to, Attempt(*attempt))

    def _write(self, request: Request, response: Response, name: str, value: str, max_age: int) -> None:
        # Browsers take a __Host- cookie for the path "/" only.
        path = (
            "/" if name.startswith("__Host-") else self._flow.prefix(request) + quote(self._flow.login_path)
        )
        # Lax whatever the login cookie is: Strict would hold it back on the return from the provider.
        secure = self._flow.is_secure(request)
        response.set_cookie(name, value, max_age, path=path, secure=secure, httponly=True, samesite="lax")


def _read_fields(encoded: bytes) -> dict[str, str] | None:
    """Return the fields of a provider's answer, or None if it is too long or says anything twice."""
    if len(encoded) > MAX_ANSWER_BYTES:
        return None
    pairs = [pair for pair in parse_qsl(encoded.decode("latin-1")) if pair[0] in (*ANSWER_FIELDS, "posted")]
    fields = dict(pairs)
    return fields if len(fields) == len(pairs) else None


async def _read_body(request: Request) -> bytes:
    """Return the body, cut off soon after it passes the limit."""
    body = b""
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_ANSWER_BYTES:
                break
    except ClientDisconnect:
        return b""
    return body


def _redirect(url: str) -> Response:
    return RedirectResponse(url, 303, {"Cache-Control": "no-store"})


class OidcEndpoints:
    def __init__(self, provider: Oidc, flow: "SignInFlow") -> None:
        self._provider = provider
        self._flow = flow
        self._cookies = PendingCookies(flow)
        self._posted = flow.sealer("oidc-posted")
        self.start_path = f"{flow.login_path.rstrip('/')}/{provider.name}"
        self.callback_path = f"{self.start_path}/callback"

    async def start(self, request: Request) -> Response:
        return_to = self._flow.return_url(request)
        redirect_uri = self._provider._redirect_uri or self._own_callback_url(request)
        if redirect_uri is None:
            return await self._flow.show_error(request, "The request names no valid host.", 400, return_to)
        attempt, now = Attempt.begin(redirect_uri), self._flow.clock()
        try:
            response = _redirect(await self._provider._authorization_url(attempt, now))
        except Unavailable as error:
            return await self._show_unavailable(request, error, return_to)
        self._cookies.add(request, response, Pending(self._provider.name, now, return_to, attempt))
        return response

    async def callback(self, request: Request) -> Response:
        answer = await self._read_answer(request)
        if answer is None:
            message = f"The answer from {self._provider.label} could not be read. Please try again."
            return await self._flow.show_error(request, message, 400)
        pending = self._cookies.find(request, self._provider.name, answer.get("state", ""))
        if pending is not None:
            response = await self._conclude(request, answer, pending)
            self._cookies.remove(request, response, pending)
            return response
        if request.method == "POST" and "origin" in request.headers and "state" in answer:
            # A browser keeps Lax cookies from another site's POST, but sends them on the GET that follows.
            # So no cookie needs SameSite=None. The seal keeps the code out of history and access logs.
            posted = self._posted.seal(json.dumps(answer).encode()).decode()
            return _redirect(f"{self._local_callback_url(request)}?posted={quote(posted)}")
        if "error" in answer:
            return await self._show_provider_error(request, answer["error"], None)
        message = "This sign-in has expired, or began in another browser. Please try again."
        return await self._flow.show_error(request, message, 400)

    def _local_callback_url(self, request: Request) -> str:
        return self._flow.prefix(request) + quote(self.callback_path)

    def _own_callback_url(self, request: Request) -> str | None:
        # A forged Host gains nothing: the provider sends codes to registered addresses only.
        host = request.headers.get("host", "")
        scheme = "https" if request.scope["scheme"] == "https" or self._flow.is_secure(request) else "http"
        return f"{scheme}://{host}{self._local_callback_url(request)}" if HOST.fullmatch(host) else None

    async def _read_answer(self, request: Request) -> dict[str, str] | None:
        encoded = await _read_body(request) if request.method == "POST" else request.scope["query_string"]
        fields = _read_fields(encoded)
        if fields is None or "posted" not in fields:
            return fields
        opened = self._posted.open(fields["posted"].encode())
        return None if opened is None else dict(json.loads(opened))

    async def _conclude(self, request: Request, answer: dict[str, str], pending: Pending) -> Response:
        provider, return_to = self._provider, pending.return_to
        if "error" in answer or "code" not in answer:
            log.warning(
                "The provider %r answered a sign-in with error=%.60r", provider.name, answer.get("error")
            )
            return await self._show_provider_error(request, answer.get("error"), return_to)
        try:
            identity = await provider._redeem(
                pending.attempt, answer["code"], answer.get("iss"), self._flow.clock()
            )
        except Unavailable as error:
            return await self._show_unavailable(request, error, return_to)
        except TokenRefused as refusal:
            log.warning("A sign-in through %r was refused: %s", provider.name, refusal.problem)
            message = f"The sign-in with {provider.label} could not be verified. Please try again."
            return await self._flow.show_error(request, message, 401, return_to)
        return await self._flow.finish(request, provider, identity, return_to)

    async def _show_provider_error(
        self, request: Request, error: str | None, return_to: str | None
    ) -> Response:
        # The provider's own description is never shown: anyone can put words into a link.
        label = self._provider.label
        if error in ("server_error", "temporarily_unavailable") and return_to is not None:
            return await self._show_unavailable(request, Unavailable(f"it answered {error}"), return_to)
        if error == "access_denied":
            message, status = f"The sign-in with {label} was cancelled or denied.", 401
        else:
            message, status = f"{label} could not complete the sign-in. Please try again.", 400
        return await self._flow.show_error(request, message, status, return_to)

    async def _show_unavailable(self, request: Request, error: Unavailable, return_to: str) -> Response:
        log.warning("A sign-in through %r failed: %s", self._provider.name, error)
        message = f"{self._provider.label} is unavailable at the moment. Please try again shortly."
        response = await self._flow.show_error(request, message, 503, return_to)
        response.headers["Retry-After"] = str(error.retry_after)
        return response


def oidc_routes(provider: Oidc, flow: "SignInFlow") -> list[Route]:
    """Return the route that begins a sign-in, then the one that the provider sends the browser back to."""
    endpoints, name = OidcEndpoints(provider, flow), f"authz_oidc_{provider.name}"
    return [
        Route(endpoints.start_path, endpoints.start, methods=["GET"], name=name, include_in_schema=False),
        Route(
            endpoints.callback_path,
            endpoints.callback,
            methods=["GET", "POST"],
            name=f"{name}_callback",
            include_in_schema=False,
        ),
    ]
