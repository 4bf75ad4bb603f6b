"""Remember who signed in: tickets, expiry, revocation and the store protocol."""
