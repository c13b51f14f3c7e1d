"""A store in a file system: renames fence, `fsync` makes durable, and `flock` keeps other openers out."""
