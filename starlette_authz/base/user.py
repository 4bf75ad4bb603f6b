"""Who is calling."""

from collections.abc import Mapping
from typing import Any, NoReturn
from uuid import UUID

from starlette.authentication import BaseUser

from .arguments import Names, parse_names
from .errors import ConfigError
from .frozen import EMPTY, freeze

UserId = str | int | UUID
_set = object.__setattr__


def parse_user_id(value: UserId) -> str:
    """Return a user's id as the string that tickets and policies hold."""
    if isinstance(value, bool) or not isinstance(value, str | int | UUID):
        raise ConfigError(f"A user's id must be a string, an int or a UUID, not a {type(value).__name__}.")
    if value == "":
        raise ConfigError("A user's id must not be empty: the empty id belongs to GUEST.")
    return str(value)


class User(BaseUser):
    """An immutable identity. `data` holds JSON values that travel with the login."""

    id: str
    name: str
    roles: tuple[str, ...]
    data: Mapping[str, Any]

    def __init__(
        self, id: UserId, name: str | None = None, roles: Names = (), data: Mapping[str, Any] | None = None
    ) -> None:
        user_id = parse_user_id(id)
        if not isinstance(name, str | None):
            raise ConfigError(f"User(name=) must be a string, not a {type(name).__name__}.")
        if not isinstance(data, Mapping | None):
            raise ConfigError(f"User(data=) must be a mapping, not a {type(data).__name__}.")
        try:
            frozen = freeze(data) if data else EMPTY
        except TypeError as error:
            raise ConfigError(f"User(data=) takes JSON values only: {error}. Convert it first.") from None
        role_names = parse_names(roles, "User(roles=)", allow_empty=True)
        vars(self).update(id=user_id, name=name or user_id, roles=role_names, data=frozen)

    @property
    def is_authenticated(self) -> bool:
        """False for `GUEST` alone."""
        return self.id != ""

    @property
    def display_name(self) -> str:
        """The same as `name`."""
        return self.name

    @property
    def identity(self) -> str:
        """The same as `id`."""
        return self.id

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A User is immutable. Make a new one.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("A User is immutable. Make a new one.")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, User):
            return NotImplemented
        same_roles = set(self.roles) == set(other.roles)
        return same_roles and (self.id, self.name, self.data) == (other.id, other.name, other.data)

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        # `data` stays out: apps keep personal details and tokens there.
        return f"User({self.id!r}, {self.name!r}, roles={self.roles!r})" if self.id else "GUEST"

    @classmethod
    def __get_pydantic_core_schema__(cls, source: object, handler: object) -> Any:
        """Let an endpoint return a `User`. `data` stays out here too."""
        from pydantic_core import core_schema

        # Instances only. Otherwise a parameter that lacks its `Depends` would take a user from the body.
        return core_schema.is_instance_schema(
            cls,
            ref=f"{cls.__module__}.{cls.__qualname__}",
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda user: {"id": user.id, "name": user.name, "roles": user.roles}, when_used="json"
            ),
        )

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: object, handler: object) -> dict[str, Any]:
        text = {"type": "string"}
        fields = {"id": {**text}, "name": {**text}, "roles": {"type": "array", "items": text}}
        return {"title": cls.__name__, "type": "object", "properties": fields, "required": [*fields]}


def restore_user(user_id: str, name: str, roles: tuple[str, ...], data: Mapping[str, Any]) -> User:
    """Rebuild a user from values that `User` has checked before. `data` must be frozen."""
    user = object.__new__(User)
    # One by one, so that Python makes no dict for each of the thousands of users in a cache.
    _set(user, "id", user_id)
    _set(user, "name", name)
    _set(user, "roles", roles)
    _set(user, "data", data)
    return user


GUEST = restore_user("", "", (), EMPTY)
