"""Answers a reverse proxy that asks whether to pass a request on to another program."""

from typing import NamedTuple
from urllib.parse import quote, unquote

from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import Response

from ..base.decision import Decision
from ..base.errors import Unavailable
from ..base.user import GUEST
from ..policy.paths import path_problem
from .cross_site import SAFE_METHODS
from .denial import NO_STORE, denial_response, error_response, unauthorized_response, unavailable_response
from .requirement import NOT_SIGNED_IN
from .urls import join_url
from .visit import Visit

ADMITTED = Decision(True, "there are no URL rules, and the user is signed in")


class Asked(NamedTuple):
    method: str
    path: str
    query: bytes


def read_asked(headers: Headers) -> Asked | None:
    """Return the request that the proxy asks about, or None if its headers are missing or disagree.

    A proxy sets one pair and passes on the client's other headers, so a second pair may be forged.
    """
    uris, methods = (
        {*headers.getlist(f"x-forwarded-{part}"), *headers.getlist(f"x-original-{part}")}
        for part in ("uri", "method")
    )
    has_pair = any(
        f"x-{pair}-uri" in headers and f"x-{pair}-method" in headers for pair in ("forwarded", "original")
    )
    if not has_pair or len(uris) != 1 or len(methods) != 1:
        return None
    method = methods.pop()
    if not (method.isascii() and method.replace("-", "").isalpha()):
        return None
    raw_path, _, query = uris.pop().encode("latin-1").partition(b"?")
    return Asked(method.upper(), unquote(raw_path), query)


def forwarded_path(visit: Visit) -> str:
    asked = read_asked(visit.connection().headers)
    return visit.path if asked is None else asked.path


async def answer_proxy(visit: Visit, request: Request) -> Response:
    headers = request.headers
    asked = read_asked(headers)
    if asked is None:
        detail = (
            "Send X-Forwarded-Uri and X-Forwarded-Method, or the X-Original- pair, once and in agreement."
        )
        return error_response(visit.scope, 403, detail)
    # auth_request turns any status but 2xx, 401 and 403 into a 500. Only nginx asks in HTTP/1.0.
    is_nginx = "x-original-uri" in headers or visit.scope.get("http_version") == "1.0"
    if problem := path_problem(asked.path) or _ambiguity(headers):
        return error_response(visit.scope, 403 if is_nginx else 400, f"Bad path: {problem}")
    response = await _decide(visit, headers, asked)
    if is_nginx and response.status_code // 100 == 3:
        location = response.headers.get("location", "")
        response = unauthorized_response(visit, "Not signed in.", "Cookie")
        response.headers["Location"] = location
    return response


def _ambiguity(headers: Headers) -> str | None:
    uri = headers.get("x-forwarded-uri") or headers.get("x-original-uri", "")
    raw_path = uri.partition("?")[0]
    # The program behind the proxy may cut the path at either, and so serve another one than was decided on.
    if "#" in raw_path or ";" in unquote(raw_path):
        return "a forwarded path must not hold '#' or ';'"
    return None


async def _decide(visit: Visit, headers: Headers, asked: Asked) -> Response:
    gate, user = visit.gate, visit.user
    method, path, query = asked
    refused = (method, join_url(path, query))
    is_handshake = "sec-websocket-key" in headers or headers.get("upgrade", "").lower() == "websocket"
    if (method not in SAFE_METHODS or is_handshake) and (
        visit.cookie_values or gate.entrances.carries_basic(headers)
    ):
        host = headers.get("x-forwarded-host") or headers.get("host", "")
        cross_site = gate.cross_site.refusal(
            headers, host=host, https=headers.get("x-forwarded-proto") == "https"
        )
        if cross_site is not None:
            visit.renewal = None
            return await denial_response(visit, cross_site, refused)
    rules = gate.rules
    try:
        if visit.outage is not None:
            raise Unavailable(visit.outage.problem)
        # No path is exempt: ours are not the other program's. Without rules, signing in is the rule.
        if rules is None:
            decision = ADMITTED if user.id else NOT_SIGNED_IN
        else:
            decision = rules.decide(user, method, path, visit.address, None)
        if not decision:
            return await denial_response(visit, decision, refused)
        roles = dict.fromkeys([*user.roles, *(gate.rbac._roles_of(user) if gate.rbac else ())])
    except Unavailable as error:
        if rules is None or not rules.is_open_to_everyone(method, path, visit.address):
            return unavailable_response(visit.scope, error)
        user, roles = GUEST, {}
    # Empty for a guest rather than absent, so that a proxy overwrites what the client sent under these names.
    identity = {
        "X-Auth-User-Id": _header_text(user.id),
        "X-Auth-User": _header_text(user.name),
        "X-Auth-Roles": ",".join(map(_header_text, roles)),
    }
    return Response(status_code=200, headers={**identity, **NO_STORE})


def _header_text(text: str) -> str:
    return quote(text, safe="@:", errors="replace")
