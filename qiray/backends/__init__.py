"""The places where shards run, behind one protocol."""
