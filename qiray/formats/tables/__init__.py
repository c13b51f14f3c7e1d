"""From a table's fields to entries or rows of features."""
