"""`request.session` for server sessions."""

import json
from collections.abc import Mapping
from typing import Any

from ..base.text import encode_text

MAX_SESSION_BYTES = 64 * 1024

_encode_json = json.JSONEncoder(separators=(",", ":")).encode


class SessionData(dict[str, Any]):
    """A dict that is compared with its stored form at the end, so a change inside a value is seen too."""

    __slots__ = ("stored",)

    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self.stored = stored
        for name, value in stored.items():
            self[name] = json.loads(value)

    def encoded(self) -> dict[str, bytes]:
        """Return the stored form. Raise `OverflowError` past the size limit, `TypeError` for non-JSON."""
        encoded = {}
        size = 0
        for name, value in self.items():
            if not isinstance(name, str):
                raise TypeError(f"The keys of request.session must be strings, not {type(name).__name__}.")
            try:
                encoded[name] = _encode_json(value).encode()
            except TypeError as error:
                raise TypeError(f"request.session[{name!r}] must be a JSON value: {error}") from None
            size += len(encode_text(name)) + len(encoded[name])
        if size > MAX_SESSION_BYTES:
            raise OverflowError(f"request.session holds {size} bytes; the limit is {MAX_SESSION_BYTES}")
        return encoded

    def differences(self, encoded: Mapping[str, bytes]) -> tuple[dict[str, bytes], list[str]]:
        """Return what this request changed and what it removed."""
        changed = {name: value for name, value in encoded.items() if self.stored.get(name) != value}
        return changed, [name for name in self.stored if name not in encoded]

    def __repr__(self) -> str:
        return f"<session with the keys {list(self)}>"
