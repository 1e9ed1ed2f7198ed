"""Checks any state against the network. Shares no code with `gridward.ac`."""
