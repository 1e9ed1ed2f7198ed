"""The `pf` command: the AC power flow at a case's set points."""
