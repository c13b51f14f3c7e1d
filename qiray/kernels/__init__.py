"""Compiled data structures over flat arrays. Internal: no I/O, no Ray, no checks of input."""
