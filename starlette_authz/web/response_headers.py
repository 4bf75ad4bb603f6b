"""What a response must tell caches once it depends on who asked."""

from collections.abc import Iterable

RawHeaders = list[tuple[bytes, bytes]]

_FOR_SHARED_CACHES = (b"public", b"s-maxage", b"private")
# These outrank Cache-Control at the CDNs and proxies that read them.
_PROXY_CACHE_HEADERS = (b"surrogate-control", b"x-accel-expires")


def with_vary(headers: Iterable[tuple[bytes, bytes]]) -> RawHeaders:
    """Return a copy that varies by cookie, in one `Vary` line: Starlette's own edits keep only the first."""
    kept, varies = [], []
    for name, value in headers:
        if name.lower() == b"vary":
            varies += [part.strip() for part in value.split(b",")]
        else:
            kept.append((name, value))
    if not any(part.lower() in (b"cookie", b"*") for part in varies):
        varies.append(b"Cookie")
    return [*kept, (b"vary", b", ".join(varies))]


def with_cookie(headers: RawHeaders, set_cookie: bytes) -> RawHeaders:
    """Return a copy that sets the cookie and that no shared cache may keep."""
    kept, directives = [], []
    for name, value in headers:
        lower = name.lower()
        if lower == b"cache-control":
            directives += [part.strip() for part in value.split(b",")]
        elif lower not in _PROXY_CACHE_HEADERS and not lower.endswith(b"cdn-cache-control"):
            kept.append((name, value))
    directives = [part for part in directives if part and not part.lower().startswith(_FOR_SHARED_CACHES)]
    return [*kept, (b"cache-control", b", ".join([b"private", *directives])), (b"set-cookie", set_cookie)]
