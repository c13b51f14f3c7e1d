"""The Ray backend. No other folder imports ray."""
