"""Keys, values, the schema and batches: what the caller and the shards both speak."""
