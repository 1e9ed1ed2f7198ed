"""Executors and the scheduler."""
