"""`ridge` and `low_rank`, and their results. The public names are exported by `qiray`."""
