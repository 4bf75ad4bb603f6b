"""From the claims of a verified token to an identity."""

from collections.abc import Mapping, Sequence

from ...accounts.external import ExternalIdentity
from ...base.arguments import Names, parse_names
from ...base.errors import ConfigError, LoginFailed
from ...base.frozen import freeze
from ..settings import RoleMap, parse_text
from .absent_roles import AbsentRolesLog
from .claim_paths import EMPTY_VALUES, Claims, find, find_first, is_blocked, is_true, is_withheld, members
from .required_claims import ClaimValues, RequiredClaims

MAX_LABEL = 255  # OpenID Connect Core, section 2, sets this limit for `sub`.
LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout"


class TokenRefused(LoginFailed):
    """A token or code that proves nothing. `problem` is for logs and never holds the token."""

    def __init__(self, problem: str) -> None:
        super().__init__("wrong_password")
        self.problem = problem


class ClaimsRefused(TokenRefused):
    """A genuine token whose claims do not admit its holder. Trying again would not help."""


class RolesUnknown(ClaimsRefused):
    """The roles cannot be read whole. No other provider may admit this token without them."""


def _is_label(value: object) -> bool:
    return (
        isinstance(value, str)
        and len(value) <= MAX_LABEL
        and bool(value.strip())
        and not any(char < " " or "\ud800" <= char <= "\udfff" for char in value)
    )


def _groups_in(claims: Claims, path: str) -> list[str]:
    value = find(claims, path)
    if value is None and is_blocked(claims, path):
        raise RolesUnknown(f"the path {path!r} leads through a claim that is no object: check roles_claim=")
    groups = [group for group in members(value, path) if group not in EMPTY_VALUES]
    if odd := [type(group).__name__ for group in groups if not isinstance(group, str)]:
        raise RolesUnknown(
            f"the claim {path!r} holds a value of type {odd[0]}, so the roles are not known: "
            "have the provider send strings, or change roles_claim="
        )
    return groups


def _all_groups(sources: Sequence[Claims], path: str) -> list[str]:
    """Return the whole list or refuse, because a role that is left out would skip a rule that denies it."""
    for claims in sources:
        if not is_withheld(claims, path) and (groups := _groups_in(claims, path)):
            return groups
    if any(is_withheld(claims, path) for claims in sources):
        raise RolesUnknown(
            f"the provider withheld values of the claim {path!r} and says so in _claim_names or hasgroups, "
            "as it does for too many groups: have it send only this app's groups, or change roles_claim="
        )
    return []


def verified_email(sources: Sequence[Claims]) -> str | None:
    """Anyone can type another person's address into a profile."""
    address = find_first(sources, "email")
    return address if isinstance(address, str) and is_true(find_first(sources, "email_verified")) else None


class ClaimReader:
    """`trust_email=False` is for an issuer whose tenants can give their people any address."""

    def __init__(
        self,
        kind: str,
        *,
        name_claim: str | None,
        roles_claim: str | None,
        role_map: Mapping[str, Names] | None,
        data_claims: Names,
        require_claims: Mapping[str, ClaimValues] | None,
        subject_claim: str = "sub",
        trust_email: bool = True,
        trust_mfa: bool = False,
    ) -> None:
        self._trusts_mfa = trust_mfa
        self.subject_claim = parse_text(subject_claim, f"{kind}(subject_claim=)")
        if subject_claim == "email" and not trust_email:
            raise ConfigError(
                f"{kind}(subject_claim=) cannot be 'email', which this provider does not verify. "
                "Leave the argument out."
            )
        self._trusts_email = trust_email
        self._absent_roles = AbsentRolesLog(kind)
        if role_map is not None and roles_claim is None:
            raise ConfigError(f"{kind}(role_map=) needs the claim to read, as in roles_claim='groups'.")
        self._name_claim = None if name_claim is None else parse_text(name_claim, f"{kind}(name_claim=)")
        self._roles_claim = None if roles_claim is None else parse_text(roles_claim, f"{kind}(roles_claim=)")
        self._role_map = None if role_map is None else RoleMap(role_map, f"{kind}(role_map=)")
        self._data_claims = parse_names(data_claims, f"{kind}(data_claims=)", allow_empty=True)
        self.gives_roles = roles_claim is not None
        self.required = RequiredClaims(require_claims, f"{kind}(require_claims=)")

    def identity(self, sources: Sequence[Claims]) -> ExternalIdentity:
        """`sources` are the token's claims, and then any from UserInfo, which fill its gaps."""
        if not self._trusts_email:
            sources = [{**claims, "email_verified": False} for claims in sources]
        subject = self._subject(sources)
        if problem := self.required.problem(sources):
            raise ClaimsRefused(problem)
        found = {
            path: value for path in self._data_claims if (value := find_first(sources, path)) is not None
        }
        try:
            data = freeze(found)
        except (TypeError, RecursionError):
            raise TokenRefused("a claim of data_claims is not plain JSON") from None
        name = self._name(sources) or subject
        # From the token alone: UserInfo describes the person, and not this sign-in.
        amr = sources[0].get("amr")
        has_two_factors = self._trusts_mfa and isinstance(amr, list | tuple) and "mfa" in amr
        return ExternalIdentity(
            subject, name, self._roles(sources), data, verified_email(sources), has_two_factors
        )

    def _subject(self, sources: Sequence[Claims]) -> str:
        subject = find_first(sources, self.subject_claim)
        if not _is_label(subject):
            raise ClaimsRefused(
                f"the claim {self.subject_claim!r} is missing or is no usable id: check subject_claim="
            )
        mark = find_first(sources, "email_verified")
        if self.subject_claim == "email" and mark is not None and not is_true(mark):
            raise ClaimsRefused("the claim 'email' is the subject, but 'email_verified' is not true")
        return str(subject)

    def _name(self, sources: Sequence[Claims]) -> str | None:
        if self._name_claim is not None:
            choices = [find_first(sources, self._name_claim)]
        else:
            choices = [find_first(sources, "preferred_username"), verified_email(sources)]
        return next(filter(_is_label, choices), None)

    def _roles(self, sources: Sequence[Claims]) -> tuple[str, ...]:
        if self._roles_claim is None:
            return ()
        groups = _all_groups(sources, self._roles_claim)
        self._absent_roles.note(sources, self._roles_claim)
        if self._role_map is not None:
            return self._role_map.roles_of(groups)
        for group in groups:
            # `User` strips names, which would turn " admin" into another group's role.
            if not _is_label(group) or group != group.strip():
                raise RolesUnknown(
                    f"the claim {self._roles_claim!r} holds {group!r:.60}, which cannot name a role: "
                    "pick the groups that matter with role_map="
                )
        return tuple(dict.fromkeys(groups))
