"""Lets a template show only what the user of the current request may do."""

from collections.abc import Callable
from typing import Any
from urllib.parse import unquote, urlsplit

from ..base.context import current_caller
from ..base.errors import ConfigError
from .gate import Gate
from .urls import route_path
from .visit import Visit


def template_globals(gate: Gate) -> dict[str, Callable[..., bool]]:
    """The functions return plain booleans, so that no page can print a decision's reason.

    Outside the middleware they return False: an app's 500 page is rendered there, and must not fail too.
    """

    def can(item: str, /, **parameters: Any) -> bool:
        if gate.rbac is None:
            raise ConfigError("can() in a template needs a role graph. Pass Auth(rbac=...).")
        visit = current_caller.get()
        return visit is not None and bool(gate.rbac.can(visit.user, item, **parameters))

    def can_on(action: str, key: str) -> bool:
        if gate.acl is None:
            raise ConfigError("can_on() in a template needs object permissions. Pass Auth(acl=...).")
        visit = current_caller.get()
        return visit is not None and bool(gate.acl.can(visit.user, action, key))

    def can_visit(path: object, method: str = "GET") -> bool:
        visit = current_caller.get()
        if not isinstance(visit, Visit):
            return False
        # A template holds links, as `url_for` makes them: encoded, with root_path and perhaps a query.
        link = str(path)
        encoded = link.partition("#")[0].partition("?")[0] if link.startswith("/") else urlsplit(link).path
        target = route_path({"path": unquote(encoded), "root_path": visit.root_path})
        return bool(gate.decide_url(visit.site, visit.user, method.upper(), target, visit.address))

    return {"can": can, "can_on": can_on, "can_visit": can_visit}
