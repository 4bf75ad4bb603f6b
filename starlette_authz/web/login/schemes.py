"""Credentials that programs send in headers. Each scheme comes from a provider, and is off without it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from starlette.datastructures import Headers

from ...accounts.account import AuthResult
from ...base.errors import LoginFailed
from ...sessions.manager import Restored
from ..key_grant import KeyGrant
from .forms import WRONG_PASSWORD, BadForm


class AuthHeaders(Headers):
    """A request's headers, with `Authorization` parsed once for all schemes."""

    def __init__(self, raw: list[tuple[bytes, bytes]]) -> None:
        super().__init__(raw=raw)
        self._authorizations = []
        for name, value in raw:
            if name == b"authorization":
                kind, _, credentials = value.decode("latin-1").strip().partition(" ")
                self._authorizations.append((kind.lower(), credentials.strip()))

    def authorizations(self, kind: str) -> list[str]:
        """Return the credentials of each `Authorization` header of a kind, which is in lower case."""
        return [credentials for each, credentials in self._authorizations if each == kind]

    def only_authorization(self) -> str:
        """Return the credentials of a request that a scheme has claimed."""
        if len(self._authorizations) > 1:
            raise BadForm(401, "Send one Authorization header.")
        return self._authorizations[0][1]


class AuthScheme(ABC):
    header_names = frozenset({b"authorization"})  # `claims` and `authenticate` may rely on no others.
    rank = 50  # The lowest is asked first, whatever the order of `providers`.
    is_ambient = False  # Browsers send it unasked, so it gets the CSRF check.
    is_private = False  # Shared caches do not know its header for a credential, so they must be told.
    takes_password = False
    starts_login = False  # It sets the cookie, where other schemes admit one request.
    signs_out = False  # It hands out logins, so `POST /logout` is served even where no cookie is set.
    refusal = WRONG_PASSWORD
    refusal_challenge: str | None = None

    @abstractmethod
    def claims(self, headers: AuthHeaders) -> bool:
        """Whether the request has credentials that are meant for this scheme. That proves nothing."""

    @abstractmethod
    async def authenticate(self, headers: AuthHeaders, address: str | None) -> AuthResult | Restored:
        """Return who proved themselves, or the earlier login that they carry.

        Raise `LoginFailed` for wrong credentials, and `BadForm` for ones that cannot be read.
        """

    def may_sign_out(self, headers: AuthHeaders) -> bool:
        """Whether credentials that `authenticate` refused may still end their login."""
        return False

    async def sign_out(self, headers: AuthHeaders, fields: Mapping[str, str]) -> None:  # noqa: B027 - optional
        """End the logins that `POST /logout` names, other than the one that it was admitted with."""

    def own_headers_for(self, token: str) -> list[str]:
        """Return the names of the headers, other than `Authorization`, in which this token could come."""
        return []

    def expects_programs(self) -> bool:
        """Whether the current request is for a place whose clients learn from a 401 how to sign in."""
        return False

    def challenge(self, headers: Headers) -> str | None:
        """Return the `WWW-Authenticate` offer for a request without credentials."""
        return None

    def security_schemes(self, root_url: str) -> dict[str, Any]:
        """Return its entries in OpenAPI's `securitySchemes`."""
        return {}


class AuthSchemes:
    def __init__(self, schemes: Iterable[AuthScheme] = ()) -> None:
        self.all = sorted(schemes, key=lambda scheme: scheme.rank)
        self.header_names = frozenset(name for scheme in self.all for name in scheme.header_names)
        self.private = frozenset(scheme for scheme in self.all if scheme.is_private)
        self.keys = next((scheme for scheme in self.all if isinstance(scheme, GrantScheme)), None)

    def claiming(self, headers: AuthHeaders) -> list[AuthScheme]:
        return [scheme for scheme in self.all if scheme.claims(headers)]

    def is_ambient(self, headers: Headers) -> bool:
        return any(scheme.is_ambient for scheme in self.claiming(AuthHeaders(headers.raw)))

    def challenge(self, headers: Headers) -> str:
        offers = {scheme.challenge(headers) or "" for scheme in self.all} - {""}
        # A client reads the first offer of a kind, so a bare one must not hide one with parameters.
        bare = {offer.partition(" ")[0] for offer in offers if " " in offer}
        return ", ".join(sorted(offers - bare)) or "Cookie"

    def refusal_challenge(self, refusing: AuthScheme, headers: Headers) -> str | None:
        """Return the scheme's own. After a bad bearer token it also says where to get another."""
        if not isinstance(refusing, BearerScheme):
            return refusing.refusal_challenge
        offers = [each.challenge(headers) for each in self.all if isinstance(each, BearerScheme)]
        parameters = [offer.partition(" ")[2] for offer in offers]
        return ", ".join(filter(None, [refusing.refusal_challenge, *parameters]))


def header_text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


class BearerScheme(AuthScheme):
    refusal = "The token is not valid."
    refusal_challenge = 'Bearer error="invalid_token"'

    @abstractmethod
    def has_form(self, token: str) -> bool:
        """Whether the token is of this scheme's kind. Tokens of no scheme are left to the app."""

    def claims(self, headers: AuthHeaders) -> bool:
        tokens = headers.authorizations("bearer")
        return "" in tokens or any(map(self.has_form, tokens))

    def challenge(self, headers: Headers) -> str:
        return "Bearer"


class GrantScheme(BearerScheme):
    """Its credentials have limits, so they count only in the request pipeline, which enforces those."""

    rank = 0  # Other credentials beside them must not lift the limits.

    @abstractmethod
    async def grant(self, headers: AuthHeaders) -> KeyGrant:
        """Raises as `AuthScheme.authenticate` does."""

    @abstractmethod
    def known_grant(self, headers: Sequence[tuple[bytes, bytes]]) -> KeyGrant | None:
        """Return what `grant` would, or None if that would wait or raise."""

    async def authenticate(self, headers: AuthHeaders, address: str | None) -> AuthResult:
        raise LoginFailed("wrong_password")
