"""Reading a source into a store."""
