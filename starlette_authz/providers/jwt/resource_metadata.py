"""Tells a client which issuers give tokens for an API (RFC 9728)."""

from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from ...base.context import current_caller
from ...base.errors import ConfigError
from ...policy.urls.paths import path_problem
from ...web.forward_auth import forwarded_path
from ...web.request_state import RequestState
from ...web.routing.auth_routes import RouteExemption, SignInRoute
from ...web.routing.urls import quote_path
from ..settings import parse_url

WELL_KNOWN = "/.well-known/oauth-protected-resource"
# The document is public, and some clients run in a browser.
ANY_ORIGIN = {"Access-Control-Allow-Origin": "*", "Access-Control-Allow-Headers": "*"}


class Offer(NamedTuple):
    """One provider's part in the metadata of a resource."""

    resource: str
    issuer: str
    scopes: tuple[str, ...]


def parse_resource(url: str, place: str) -> str:
    path = unquote(urlsplit(parse_url(url, place)).path)
    if any(char in url + path for char in '?"{}') or path_problem(path or "/"):
        raise ConfigError(f"{place} must be this API's plain URL, as in 'https://api.example.org/mcp'.")
    return url


def _is_under(path: str, prefix: str) -> bool:
    return f"{path}/".startswith(f"{prefix.rstrip('/')}/")


class Resource:
    def __init__(self, url: str, offers: list[Offer]) -> None:
        parts = urlsplit(url)
        self.path = unquote(parts.path)
        self.metadata_path = WELL_KNOWN + ("" if self.path == "/" else self.path)
        self._origin = f"{parts.scheme}://{parts.netloc}"
        self._document = {
            "resource": url,
            "authorization_servers": list(dict.fromkeys(offer.issuer for offer in offers)),
            "bearer_methods_supported": ["header"],
        }
        if scopes := [scope for offer in offers for scope in offer.scopes]:
            self._document["scopes_supported"] = list(dict.fromkeys(scopes))

    def metadata_url(self, root_path: str) -> str:
        # An app below a prefix never gets requests for the host's own /.well-known/.
        prefix = root_path if _is_under(self.path, root_path) else ""
        return self._origin + quote_path(prefix + self.metadata_path)

    def route(self) -> SignInRoute:
        methods = ["GET", "OPTIONS"]
        return SignInRoute(
            self.metadata_path, self._serve, methods, "authz_resource", RouteExemption.METADATA
        )

    async def _serve(self, request: Request) -> Response:
        if request.method == "OPTIONS":
            return Response(status_code=204, headers=ANY_ORIGIN)
        return JSONResponse(self._document, headers=ANY_ORIGIN)


class Resources:
    """The resources of one `Auth`. Providers that name the same one share its document."""

    def __init__(self, offers: Iterable[Offer]) -> None:
        by_url: dict[str, list[Offer]] = {}
        for offer in offers:
            by_url.setdefault(offer.resource, []).append(offer)
        self.all = [Resource(url, its_offers) for url, its_offers in by_url.items()]
        if len({each.metadata_path for each in self.all}) < len(self.all):
            raise ConfigError(
                "Two values of BearerJwt(resource=) have the same path, and so one place for their metadata. "
                "Spell them alike, or give each its own path."
            )

    def asked_for(self) -> Resource | None:
        """Return the resource that the current request is for."""
        state = current_caller.get()
        if not self.all or not isinstance(state, RequestState):
            return None
        path = state.root_path.rstrip("/") + forwarded_path(state)
        around = [each for each in self.all if _is_under(path, each.path)]
        return max(around, key=lambda each: len(each.path), default=None)

    def metadata_url(self) -> str | None:
        """Return where to read about that resource, or else the first."""
        state = current_caller.get()
        if not self.all or not isinstance(state, RequestState):
            return None
        return (self.asked_for() or self.all[0]).metadata_url(state.root_path.rstrip("/"))
