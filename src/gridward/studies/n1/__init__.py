"""The `n1` command: contingency analysis, by an AC power flow after each outage."""
