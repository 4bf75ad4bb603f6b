"""Sign-in, sessions, roles and permissions for Starlette and FastAPI."""
