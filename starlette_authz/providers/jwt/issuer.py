"""An issuer of signed tokens: its discovery document, its keys, and the check of a token against them."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from joserfc import jwk, jws, jwt
from joserfc.errors import JoseError

from ...base.arguments import Duration, Names, parse_flag, parse_names, parse_seconds
from ...base.diagnosis import Finding
from ...base.errors import ConfigError, Unavailable
from ..settings import CaFile, is_loopback, is_safe_url, parse_text, parse_url, read_ca_file
from .claim_paths import Claims, audience_problem, shown
from .claims import TokenRefused
from .remote_json import Cached, JsonClient

# Public-key algorithms only: with HMAC, a published key would do as the secret.
ALGORITHMS = (
    *(f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)),
    "Ed25519",
    "EdDSA",
)
KEY_TYPES = {"RS": "RSA", "PS": "RSA", "ES": "EC", "Ed": "OKP"}
MAX_TOKEN_LENGTH = 32 * 1024
MAX_KEYS = 100
MAX_EXPIRY = 253_402_300_800  # The end of the year 9999
MIN_RSA_MODULUS_LENGTH = 342  # 2,048 bits in base64
DISCOVERY_PATH = "/.well-known/openid-configuration"
# Microsoft's issuer for many tenants has this where a token has its tenant's id.
TENANT = "{tenantid}"
TENANT_ID = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"

# joserfc lets these escape when a member of a key, header or claim has the wrong JSON type.
MALFORMED = (JoseError, ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)


# By all that the issuer says of each key: a `kid` may be missing, or be used again.
Keys = dict[str, jwk.Key]


class Verified(NamedTuple):
    header: dict[str, Any]
    claims: dict[str, Any]
    key: str  # as `Keys` has it


def _import_keys(entries: list[Any]) -> Keys:
    """Return the keys fit to verify with. One odd key must not take the others down."""
    keys = {}
    for entry in entries[:MAX_KEYS]:
        with suppress(*MALFORMED):
            is_weak = entry["kty"] == "RSA" and len(entry["n"]) < MIN_RSA_MODULUS_LENGTH
            if entry["kty"] in ("RSA", "EC", "OKP") and entry.get("use", "sig") == "sig" and not is_weak:
                keys[json.dumps(entry, sort_keys=True)] = jwk.JWKRegistry.import_key(entry)
    return keys


def _suits(key: jwk.Key, algorithm: str) -> bool:
    return key.key_type == KEY_TYPES[algorithm[:2]] and key.get("alg") in (None, algorithm)


class Issuer:
    """`aliases` are other spellings that a token's `iss` may have.

    A `url` that holds `{tenantid}` needs a `discovery_url`. It stands for every tenant if that document
    has the placeholder too, and otherwise for the one tenant that the document names.
    """

    def __init__(
        self,
        kind: str,
        url: str,
        *,
        algorithms: Names,
        leeway: Duration,
        timeout: Duration,
        ca_file: CaFile,
        jwks_url: str | None = None,
        discovery_url: str | None = None,
        allow_http: bool = False,
        aliases: Sequence[str] = (),
    ) -> None:
        self._allow_http = parse_flag(allow_http, f"{kind}(allow_http=)")
        self.url = parse_text(url, f"{kind}(issuer=)")
        if jwks_url is not None and discovery_url is not None:
            raise ConfigError(f"{kind} has jwks_url= and so never reads discovery_url=. Give one of them.")
        if jwks_url is not None:
            parse_url(jwks_url, f"{kind}(jwks_url=)", allow_http=allow_http)
        elif discovery_url is not None:
            parse_url(discovery_url, f"{kind}(discovery_url=)", allow_http=allow_http)
        elif "?" in parse_url(url, f"{kind}(issuer=)", allow_http=allow_http) or "/.well-known/" in url:
            raise ConfigError(
                f"{kind}(issuer=) is the issuer's own URL: leave out /.well-known/ and any query. "
                "A discovery document that is elsewhere goes in discovery_url=."
            )
        self._jwks_url = jwks_url
        self._discovery_url = discovery_url or url.removesuffix("/") + DISCOVERY_PATH
        self.varies_by_tenant = TENANT in url and discovery_url is not None
        names = [re.escape(name) for name in (url, *aliases)]
        if self.varies_by_tenant:
            names.append(names[0].replace(re.escape(TENANT), TENANT_ID))
        self._names = re.compile("|".join(names))
        self._algorithms = parse_names(algorithms, f"{kind}(algorithms=)")
        if unknown := [name for name in self._algorithms if name not in ALGORITHMS]:
            raise ConfigError(
                f"{kind}(algorithms=) holds {unknown[0]!r}. Choose from {', '.join(ALGORITHMS)}."
            )
        self.leeway = int(parse_seconds(leeway, f"{kind}(leeway=)", allow_zero=True))
        self.client = JsonClient(
            read_ca_file(ca_file, f"{kind}(ca_file=)"), parse_seconds(timeout, f"{kind}(timeout=)")
        )
        # Issuers add header members of their own, and some a whole certificate chain.
        self._registry = jws.JWSRegistry(algorithms=self._algorithms, strict_check_header=False)
        self._registry.max_header_length = MAX_TOKEN_LENGTH
        self.metadata = Cached(lambda now: self._fetch_metadata())
        self.keys = Cached(self._load_keys)

    def is_named(self, name: object) -> bool:
        """Return whether an `iss` can be this issuer's. Only `verify` ties it to a tenant."""
        return isinstance(name, str) and self._names.fullmatch(name) is not None

    def name_problem(self, claims: Claims) -> str | None:
        if self.is_named(claims.get("iss")):
            return None
        return f"the claim 'iss' is {shown(claims.get('iss'))}, but issuer= is {self.url!r}"

    async def endpoint(self, name: str, now: float) -> str:
        """Return a URL of the discovery document."""
        url = (await self.metadata.get(now)).get(name)
        return self._checked_endpoint(name, url)

    def _checked_endpoint(self, name: str, url: object) -> str:
        is_local = is_loopback(urlsplit(self._discovery_url).hostname)
        if not is_safe_url(url, allow_loopback_http=is_local, allow_http=self._allow_http):
            hint = ": plain http needs allow_http=True" if is_safe_url(url, allow_http=True) else ""
            raise Unavailable(f"the discovery document of {self.url} has no https URL as {name}{hint}")
        return str(url)

    async def diagnose(self, endpoints: Sequence[str] = ()) -> list[Finding]:
        """Fetch the documents past the caches. Discovery must also offer each of `endpoints`."""
        try:
            url = self._jwks_url
            if url is None:
                document = await self._fetch_metadata()
                url = self._checked_endpoint("jwks_uri", document.get("jwks_uri"))
                for name in endpoints:
                    self._checked_endpoint(name, document.get(name))
            keys = _import_keys(await self._fetch_keys(url))
        except Unavailable as error:
            fix = "Check the provider's URLs and ca_file=, and that this machine can reach it."
            return [Finding("fault", f"The issuer {self.url} cannot be used: {error}.", fix)]
        if usable := [key for key in keys.values() if any(_suits(key, name) for name in self._algorithms)]:
            return [Finding("ok", f"The issuer {self.url} answers. Usable signing keys: {len(usable)}.")]
        text = f"{url} has no signing key for {' or '.join(self._algorithms)}."
        return [Finding("fault", text, "Name the issuer's algorithm in algorithms=. RSA needs 2,048 bits.")]

    async def verify(
        self, token: str, audiences: tuple[str, ...], now: float, audience_claim: str = "aud"
    ) -> Verified:
        """Return the token once signature, issuer, audience and times hold. Else raise `TokenRefused`."""
        header = self._read_header(token)
        was_cached = self.keys.is_fresh(now)
        verified = self._try_keys(token, header, keys := await self.keys.get(now))
        if verified is None and was_cached:
            verified = self._try_keys(token, header, keys := await self.keys.get_newer(now))
        if verified is None:
            self.keys.raise_if_failing()
            raise TokenRefused("no key of the issuer fits the signature")
        claims = verified.claims
        if not isinstance(claims, dict):
            raise TokenRefused("the token's claims are no JSON object")
        if problem := self.name_problem(claims) or audience_problem(claims, audience_claim, audiences):
            raise TokenRefused(problem)
        if self.varies_by_tenant:
            await self._check_tenant(claims, keys[verified.key], now)
        try:
            jwt.JWTClaimsRegistry(int(now), self.leeway, exp={"essential": True}).validate(claims)
        except MALFORMED as error:
            raise TokenRefused(f"the claims do not hold: {error!r}") from None
        if claims["exp"] > MAX_EXPIRY:
            raise TokenRefused("the claim 'exp' is no time in seconds, so the token would never expire")
        return verified

    async def _check_tenant(self, claims: Claims, key: jwk.Key, now: float) -> None:
        tenant = claims.get("tid")
        if not isinstance(tenant, str) or not re.fullmatch(TENANT_ID, tenant):
            raise TokenRefused(f"the claim 'tid' is {shown(tenant)}, but must be a tenant's id")
        # The discovery document, and each key, may be for one tenant alone.
        for form in (self.url, (await self.metadata.get(now))["issuer"], key.get("issuer") or self.url):
            if claims["iss"] != (expected := str(form).replace(TENANT, tenant)):
                raise TokenRefused(
                    f"the claim 'iss' is {claims['iss']!r}, but with the 'tid' {tenant!r} "
                    f"and this key it must be {shown(expected)}"
                )

    def _read_header(self, token: str) -> Mapping[str, Any]:
        if len(token) > MAX_TOKEN_LENGTH:
            raise TokenRefused(f"the token is longer than {MAX_TOKEN_LENGTH} characters")
        try:
            header = jws.extract_compact(token.encode("ascii"), registry=self._registry).headers()
            algorithm = header["alg"]
        except MALFORMED:
            raise TokenRefused("the token is no signed JWT") from None
        if algorithm not in self._algorithms:
            raise TokenRefused(f"the token's algorithm {algorithm!r:.20} is not in algorithms=")
        return header

    def _try_keys(self, token: str, header: Mapping[str, Any], keys: Keys) -> Verified | None:
        for name, key in keys.items():
            if header.get("kid") in (None, key.kid) and key.get("alg") in (None, header["alg"]):
                with suppress(*MALFORMED):
                    decoded = jwt.decode(token, key, registry=self._registry)
                    return Verified(decoded.header, decoded.claims, name)
        return None

    async def _fetch_metadata(self) -> dict[str, Any]:
        document = await self.client.get(self._discovery_url)
        if not self.is_named(published := document.get("issuer")):
            raise Unavailable(f"issuer= is {self.url!r}, but the provider calls itself {published!r:.200}")
        return document

    async def _fetch_keys(self, url: str) -> list[Any]:
        entries = (await self.client.get(url)).get("keys")
        if not isinstance(entries, list):
            raise Unavailable(f"{url} is no JSON Web Key Set")
        return entries

    async def _load_keys(self, now: float) -> Keys:
        entries = await self._fetch_keys(self._jwks_url or await self.endpoint("jwks_uri", now))
        # An empty result replaces the old keys too: the issuer may have withdrawn them on purpose.
        return _import_keys(entries)
