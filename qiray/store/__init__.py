"""`Store`, the handle that users hold. Its public names are exported by `qiray`."""
