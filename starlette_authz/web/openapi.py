"""Puts a lock on exactly the OpenAPI operations that a rule, guard or dependency protects."""

import re
from typing import Any

from .gate import Gate
from .guards import requirements_of
from .route_table import walk_routes
from .site import Site


def mark_protected_operations(app: Any, gate: Gate) -> None:
    """Wrap `app.openapi`, which runs late enough to see routes added after `install`."""
    generate = app.openapi
    marked = None

    def openapi() -> dict[str, Any]:
        nonlocal marked
        schema: dict[str, Any] = generate()
        if schema is not marked:
            _mark(schema, app, gate)
            marked = schema
        return schema

    app.openapi = openapi


def _mark(schema: dict[str, Any], app: Any, gate: Gate) -> None:
    schemes = _security_schemes(gate)
    site = gate.declared_site.with_routes(app.routes)
    for entry in walk_routes(app.routes):
        operations = schema.get("paths", {}).get(re.sub(r"{(\w+):\w+}", r"{\1}", entry.path), {})
        for method in entry.methods:
            operation = operations.get(method.lower())
            if operation is None or not getattr(entry.route, "include_in_schema", True):
                continue
            if requirements_of(entry, method) or _rules_keep_guests_out(gate, site, method, entry.path):
                # The entries of the list are alternatives, and the app's own schemes are needed as well.
                own = operation.get("security") or [{}]
                if not any(name in needs for needs in own for name in schemes):
                    operation["security"] = [{**needs, name: []} for needs in own for name in schemes]
    schema.setdefault("components", {}).setdefault("securitySchemes", {}).update(schemes)


def _rules_keep_guests_out(gate: Gate, site: Site, method: str, path: str) -> bool:
    if gate.rules is None or site.opening(method, path) is not None:
        return False
    return gate.rules.guest_access(method, path) is not True


def _security_schemes(gate: Gate) -> dict[str, Any]:
    schemes: dict[str, Any] = {
        "AuthzCookie": {"type": "apiKey", "in": "cookie", "name": gate.cookie.settings.name}
    }
    if gate.entrances.tokens is not None:
        # Relative, so that it holds under any root_path.
        schemes["AuthzPassword"] = {
            "type": "oauth2",
            "flows": {"password": {"tokenUrl": "token", "scopes": {}}},
        }
    if gate.entrances.jwts:
        schemes["AuthzJwt"] = {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"}
    if gate.entrances.basic:
        schemes["AuthzBasic"] = {"type": "http", "scheme": "basic"}
    return schemes
