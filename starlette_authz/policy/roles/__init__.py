"""The parts of `Rbac`."""
