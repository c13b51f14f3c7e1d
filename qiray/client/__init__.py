"""What runs in the caller: checking, routing, sending, draws and snapshots."""
