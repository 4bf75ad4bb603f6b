"""Stored policy, for an audit that runs outside the app."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from ..gate import Gate
from .destinations import destinations_of, gates_of


@asynccontextmanager
async def policy_loaded(app: object, *, objects: bool = False) -> AsyncIterator[list[Gate]]:
    """Load the roles, and with `objects` the object permissions. The session store is left alone."""
    gates = gates_of(destinations_of(app))
    async with AsyncExitStack() as stack:
        for gate in gates:
            if gate.rbac is not None:
                await stack.enter_async_context(gate.rbac)
            if gate.acl is not None and objects:
                await stack.enter_async_context(gate.acl)
        yield gates
