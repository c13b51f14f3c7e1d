"""Small JSON files that carry their own checksum."""

import errno
import json
import re
import zlib
from typing import Any

from qiray.shard.durable._faults import damaged
from qiray.shard.durable._medium import FileSum
from qiray.storage import Location

MAX_BYTES = 1 << 22
_FILE_NAME = re.compile(r"\w[\w.-]{0,200}", re.ASCII)


def to_document(content: dict[str, Any]) -> bytes:
    text = json.dumps({**content, "crc32": _checksum(content)}, indent=2) + "\n"
    if len(text) > MAX_BYTES:
        raise OSError(errno.EFBIG, "its list of files or columns has grown too long")
    return text.encode()


def parse_document(path: Location, raw: bytes) -> dict[str, Any]:
    try:
        document = json.loads(raw) if len(raw) <= MAX_BYTES else None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise damaged(path, "is damaged, or was not written by qiray")
    return document


def checked_document(path: Location, document: dict[str, Any]) -> dict[str, Any]:
    content = {key: value for key, value in document.items() if key != "crc32"}
    try:
        if document.get("crc32") == _checksum(content):
            return content
    except RecursionError:
        pass
    raise damaged(path, "does not match its checksum")


def count(content: dict[str, Any], field: str, most: int = 2**62) -> int:
    value = content[field]
    if type(value) is not int or not 0 <= value <= most:
        raise ValueError(f"{field} must be a whole number from 0 to {most:,}")
    return value


def file_name(content: dict[str, Any]) -> str:
    """Never one that leads out of the folder."""
    if not _FILE_NAME.fullmatch(name := content["name"]):
        raise ValueError("a file's name is not one that qiray gives")
    return str(name)


def file_sum(content: dict[str, Any]) -> FileSum:
    return FileSum(file_name(content), count(content, "size"), count(content, "crc32"))


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())
