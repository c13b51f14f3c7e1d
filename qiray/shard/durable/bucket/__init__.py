"""A store in an S3 bucket: conditional puts fence, and a heartbeat keeps other openers out."""
