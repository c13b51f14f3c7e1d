"""Rank-k approximation: the routes, their error bounds, and the model."""
