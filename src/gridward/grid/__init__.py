"""The data model: a network as frozen arrays, its states, its contingencies and their checks."""
