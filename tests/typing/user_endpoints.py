"""Endpoints, as a user writes them. Checked by mypy and never run. Each `type: ignore` marks a mistake."""

from datetime import timedelta
from typing import Annotated, assert_type

from fastapi import APIRouter, Depends, FastAPI
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route, WebSocketRoute
from starlette.templating import Jinja2Templates
from starlette.testclient import TestClient
from starlette.websockets import WebSocket

from starlette_authz import Auth, AuthMiddleware, LoginFailed, User, requires
from starlette_authz.admin import admin_app
from starlette_authz.fastapi import CurrentUser, OptionalUser, Requires, current_user
from starlette_authz.testing import check_routes, login_as

auth = Auth("k" * 32)


async def load_post(post_id: int) -> dict[str, str] | None:
    return None


@requires(permission="updatePost", load={"post": load_post})
async def update(request: Request) -> JSONResponse:
    return JSONResponse(request.state.post)


@requires(roles=["editor", "admin"], fresh=timedelta(minutes=5))
def report(request: Request) -> PlainTextResponse:
    return PlainTextResponse("")


@requires(action="read", on="room:{name}")
async def chat(websocket: WebSocket) -> None:
    await websocket.accept()


class Profile(HTTPEndpoint):
    @requires()
    async def get(self, request: Request) -> Response:
        return Response()


async def sign_in(request: Request) -> Response:
    try:
        user = assert_type(await auth.authenticate(request, "ada", "a long password"), User)
    except LoginFailed as failure:
        return Response(status_code=429 if failure.reason == "throttled" else 401)
    await auth.login(request, user, remember=timedelta(days=7))
    return RedirectResponse(auth.return_url(request), 303)


async def guards_keep_the_endpoints_type(request: Request, websocket: WebSocket, page: Profile) -> None:
    assert_type(await update(request=request), JSONResponse)
    assert_type(await page.get(request), Response)
    await update(websocket)  # type: ignore[arg-type]
    await chat()  # type: ignore[call-arg]
    report(websocket)  # type: ignore[arg-type]
    requires(role="admin")  # type: ignore[call-arg]
    requires(update)  # type: ignore[arg-type, call-arg]


routes = [Route("/posts/{post_id}", update), Route("/report", report), WebSocketRoute("/chat/{name}", chat)]
site = Starlette(routes=[*auth.routes(), *routes], middleware=[Middleware(AuthMiddleware, auth=auth)])
site.add_middleware(AuthMiddleware, auth=auth)
site.add_route("/auth/check", auth.forward_auth)
site.mount("/access", admin_app(auth, roles="admin"))
Jinja2Templates("templates").env.globals.update(auth.template_globals())

api = FastAPI()
api.include_router(APIRouter(dependencies=[Requires(roles="admin")]))
auth.install(api)


@api.put("/posts/{post_id}", dependencies=[Requires(permission="updatePost", load={"post": load_post})])
async def put_post(user: CurrentUser, maybe: OptionalUser) -> str:
    assert_type(user, User)
    assert_type(maybe, User | None)
    return user.name


@api.get("/desk")
@requires(roles="editor")
async def desk(
    user: Annotated[User, Depends(current_user)], fresh: Annotated[User, Requires(fresh=60)]
) -> str:
    return assert_type(user.roles, tuple[str, ...])[0]


def try_the_app() -> None:
    login_as(TestClient(api), auth, User(1, "ada", roles="admin"))
    login_as(TestClient(api), auth, "ada")  # type: ignore[arg-type]
    api.dependency_overrides[current_user] = lambda: User("1")
    check_routes(api, "routes.json")
