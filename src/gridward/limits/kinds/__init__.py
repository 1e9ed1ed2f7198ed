"""A module for each kind of limit. `limits.registry` imports all that are here."""
