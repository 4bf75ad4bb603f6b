"""Memory, Redis, SQL and file back ends for the protocols of the other folders."""
