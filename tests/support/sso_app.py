"""A small app behind outside providers."""

from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from starlette_authz import Auth, MemoryStore, Oidc, Rules, allow, only
from tests.support.strict_issuer import CLIENT_ID, CLIENT_SECRET

SECRET = "a secret for tests of outside providers"


async def whoami(request):
    return JSONResponse({"id": request.user.id, "name": request.user.name, "roles": request.user.roles})


def make_app(providers, *, secret_key=SECRET, sessions="ticket", **options):
    app = Starlette(routes=[Route(path, whoami) for path in ("/whoami", "/private", "/admin")])
    rules = Rules([allow("/whoami"), only("/admin", roles="admin"), allow("/private", users="@")])
    store = MemoryStore() if sessions == "server" else None
    Auth(secret_key, providers=providers, rules=rules, store=store, sessions=sessions, **options).install(app)
    return app


def provider_for(issuer, name="corp", **options):
    return Oidc(name, issuer=issuer.url, client_id=CLIENT_ID, client_secret=CLIENT_SECRET, **options)
