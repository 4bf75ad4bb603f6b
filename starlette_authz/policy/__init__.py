"""Decide: URL rules, roles, object permissions and their files. No HTTP, and no I/O in a decision."""
