"""Files and Arrow sources in, files out. Users reach it through `Store.ingest` and `Store.export`."""
