"""Shards, the coordinator, and the client that drives them on either backend. Internal."""
