"""Sampling and small linear algebra that the fits share. Internal."""
