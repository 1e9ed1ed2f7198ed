"""The interior-point method and its KKT systems. Knows nothing of grids."""
