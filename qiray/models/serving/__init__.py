"""Recommending from a model, and measuring how well it does."""
