"""The parts of `Acl`."""
