"""Prove who someone is: users, passwords, throttling and outside providers."""
