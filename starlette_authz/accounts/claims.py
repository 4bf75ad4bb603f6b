"""From the claims of a verified token to an identity."""

from collections.abc import Mapping
from typing import Any

from ..base.arguments import Names, read_names
from ..base.errors import ConfigError, LoginFailed
from ..base.frozen import freeze
from .outside_settings import RoleMap, read_text
from .provider import OutsideIdentity

MAX_LABEL = 255  # OpenID Connect Core, section 2, sets this limit for `sub`.
SPACE_SEPARATED = ("scope", "scp")


class TokenRefused(LoginFailed):
    """A token or code that proves nothing. `problem` is for logs and never holds the token."""

    def __init__(self, problem: str) -> None:
        super().__init__("wrong_password")
        self.problem = problem


def _is_label(value: object) -> bool:
    return (
        isinstance(value, str)
        and len(value) <= MAX_LABEL
        and bool(value.strip())
        and not any(char < " " or "\ud800" <= char <= "\udfff" for char in value)
    )


def _find(claims: Mapping[str, Any], path: str) -> Any:
    """Return the claim of this name, which may be a URL, or else follow the dots into nested objects."""
    if path in claims:
        return claims[path]
    value: Any = claims
    for step in path.split("."):
        value = value.get(step) if isinstance(value, Mapping) else None
    return value


class ClaimReader:
    def __init__(
        self,
        kind: str,
        *,
        name_claim: str | None,
        roles_claim: str | None,
        role_map: Mapping[str, Names] | None,
        data_claims: Names,
    ) -> None:
        if role_map is not None and roles_claim is None:
            raise ConfigError(f"{kind}(role_map=) needs the claim to read, as in roles_claim='groups'.")
        self._name_claim = None if name_claim is None else read_text(name_claim, f"{kind}(name_claim=)")
        self._roles_claim = None if roles_claim is None else read_text(roles_claim, f"{kind}(roles_claim=)")
        self._role_map = None if role_map is None else RoleMap(role_map, f"{kind}(role_map=)")
        self._data_claims = read_names(data_claims, f"{kind}(data_claims=)", allow_empty=True)

    def identity(self, claims: Mapping[str, Any]) -> OutsideIdentity:
        if not _is_label(claims.get("sub")):
            raise TokenRefused("the claim 'sub' is missing or is no usable id")
        found = {path: value for path in self._data_claims if (value := _find(claims, path)) is not None}
        try:
            data = freeze(found)
        except (TypeError, RecursionError):
            raise TokenRefused("a claim of data_claims is not plain JSON") from None
        return OutsideIdentity(claims["sub"], self._name(claims), self._roles(claims), data)

    def _name(self, claims: Mapping[str, Any]) -> str:
        if self._name_claim is not None:
            choices = [_find(claims, self._name_claim)]
        else:
            # Anyone can type another person's address into a profile.
            address = claims.get("email") if claims.get("email_verified") is True else None
            choices = [claims.get("preferred_username"), address]
        return str(next(filter(_is_label, choices), claims["sub"]))

    def _roles(self, claims: Mapping[str, Any]) -> tuple[str, ...]:
        if self._roles_claim is None:
            return ()
        value = _find(claims, self._roles_claim)
        if isinstance(value, str):
            # Any other string is one group: "not admin" and "a,admin" must not yield "admin".
            value = value.split(" ") if self._roles_claim in SPACE_SEPARATED else [value]
        groups = [group for group in value if _is_label(group)] if isinstance(value, list) else []
        if self._role_map is not None:
            return self._role_map.roles_of(groups)
        # `User` strips names, which would turn " admin" into another group's role.
        return tuple(dict.fromkeys(group for group in groups if group == group.strip()))
