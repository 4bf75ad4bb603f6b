"""FastAPI dependencies."""

import inspect
from typing import Annotated, Any

from starlette.requests import HTTPConnection

try:
    from fastapi import Depends
    from fastapi.dependencies.utils import get_dependant, solve_dependencies
    from fastapi.exceptions import RequestValidationError
except ImportError as error:
    raise ImportError(
        "starlette_authz.fastapi needs FastAPI: pip install fastapi", name=error.name
    ) from error

from .base.arguments import Duration, Names
from .base.user import GUEST, User
from .web.guards import MAKES_GUARDS, REQUIREMENT
from .web.requirement import Loaders, Requirement
from .web.visit import Visit, visit_of

__all__ = ["CurrentUser", "OptionalUser", "Requires", "current_user"]

_SIGNED_IN = Requirement("CurrentUser")


async def current_user(connection: HTTPConnection) -> User:
    """Return the signed-in user, or deny. Override this one dependency to choose the user in a test."""
    visit = visit_of(connection, "CurrentUser")
    if not visit.user.id:
        _SIGNED_IN.enforce_on_route(visit)
    return visit.user


setattr(current_user, REQUIREMENT, _SIGNED_IN)


async def _visit(connection: HTTPConnection, asker: str) -> Visit:
    """Return the visit, as the user that an override of `current_user` names.

    Guests must get through here, so this cannot simply depend on `current_user`.
    """
    visit = visit_of(connection, asker)
    app = connection.scope.get("app")
    override = getattr(app, "dependency_overrides", {}).get(current_user)
    if override is None:
        return visit

    def holder(user: Any = Depends(current_user)) -> None:  # noqa: B008
        """Gives FastAPI a signature to resolve."""

    solved = await solve_dependencies(
        request=connection,  # type: ignore[arg-type]
        dependant=get_dependant(path=getattr(connection.scope.get("route"), "path_format", ""), call=holder),
        dependency_overrides_provider=app,
        async_exit_stack=connection.scope["fastapi_inner_astack"],
        embed_body_fields=False,
    )
    if solved.errors:
        raise RequestValidationError(solved.errors)
    visit.user, visit.login = solved.values["user"] or GUEST, None
    return visit


async def _optional_user(connection: HTTPConnection) -> User | None:
    user = (await _visit(connection, "OptionalUser")).user
    return user if user.id else None


CurrentUser = Annotated[User, Depends(current_user)]
"""The signed-in user. A guest is denied."""

OptionalUser = Annotated[User | None, Depends(_optional_user)]
"""The signed-in user, or None for a guest."""


def Requires(
    *,
    roles: Names | None = None,
    permission: str | None = None,
    load: Loaders | None = None,
    action: str | None = None,
    on: str | None = None,
    fresh: Duration | None = None,
) -> Any:
    """Return a dependency that checks what `@requires` does, and yields the user.

    The values of `load` are ordinary dependencies, so one that the endpoint also uses runs once.
    """
    requirement = Requirement(
        "Requires", roles=roles, permission=permission, load=load, action=action, on=on, fresh=fresh
    )

    async def check_route(connection: HTTPConnection) -> Visit:
        visit = await _visit(connection, "Requires")
        requirement.enforce_on_route(visit)
        return visit

    async def check(connection: HTTPConnection, **solved: Any) -> User:
        visit: Visit = solved.pop("visit") if solved else await check_route(connection)
        loaded = {name: solved[f"loaded_{number}"] for number, name in enumerate(requirement.load)}
        requirement.enforce_on_object(visit, connection.path_params, loaded)
        connection.scope.setdefault("state", {}).update(loaded)
        return visit.user

    # FastAPI solves these in order, so nothing is loaded for a caller whom the route refuses.
    needs = {f"loaded_{number}": loader for number, loader in enumerate(requirement.load.values())}
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [inspect.Parameter("connection", keyword, annotation=HTTPConnection)]
    for name, dependency in ({"visit": check_route, **needs} if needs else {}).items():
        parameters.append(inspect.Parameter(name, keyword, default=Depends(dependency)))
    check.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    setattr(check, REQUIREMENT, requirement)
    return Depends(check)


setattr(Requires, MAKES_GUARDS, True)
