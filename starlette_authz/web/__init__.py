"""ASGI: the middleware, its cookie, the cross-site check, denials, guards and sign-in pages."""
