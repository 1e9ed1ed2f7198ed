"""Security-constrained optimal power flow."""
