"""Where bytes are kept: in a file system, or in an S3 bucket.

`locate` turns what a user gave into a `Location`. The functions that take one raise `OSError`, as `open`
does, with no credential in its text.
"""

from qiray.storage._files import File, file_size, is_file, list_files, open_file, replacing
from qiray.storage._location import Location, S3Path, is_url, locate, same_place, shown

__all__ = [
    "File",
    "Location",
    "S3Path",
    "file_size",
    "is_file",
    "is_url",
    "list_files",
    "locate",
    "open_file",
    "replacing",
    "same_place",
    "shown",
]
