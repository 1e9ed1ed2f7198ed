"""The scheduler, its engines, and communicators that share a solve. Knows nothing of grids."""
