"""TEMPORARY: the name has moved."""

from gridward.ac.regulation import angle_references

__all__ = ["angle_references"]
