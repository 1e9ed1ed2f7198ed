"""Gridward: fast, verified AC security-constrained optimal power flow."""
