"""A log: numbered, checksummed records, and how a torn end differs from damage."""

import logging
import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qiray.shard.durable._faults import damaged
from qiray.shard.durable._medium import Medium

_MAGIC = b"QLOG"
_FIELDS = struct.Struct("<4sIQQI")  # the magic, then a `_Header`
_HEADER_SUM = struct.Struct("<I")
HEADER_BYTES = _FIELDS.size + _HEADER_SUM.size
_SECTOR = 512
_SCAN_STEP = 1 << 22


class Log(NamedTuple):
    """A log, as a shard's state knows it."""

    name: str
    salt: int  # starts the headers' checksums, so that no other bytes pass for a record of this log
    synced: bool
    size: int | None = None  # once sealed: synced up to here, and whatever follows does not count
    last: int | None = None  # if sealed by closing the store: where the last record starts


class Record(NamedTuple):
    start: int
    end: int
    payload: bytes


class _Header(NamedTuple):
    crc32: int  # of the payload
    length: int
    number: int
    blank_sectors: int


def framed(pieces: list[Any], offset: int, salt: int, number: int) -> list[Any]:
    """The record that holds a payload, for that place in a log."""
    crc = 0
    for piece in pieces:
        crc = zlib.crc32(piece, crc)
    blank_sectors = _blank_sectors(pieces, offset + HEADER_BYTES)
    fields = _FIELDS.pack(_MAGIC, crc, sum(map(len, pieces)), number, blank_sectors)
    return [fields + _HEADER_SUM.pack(zlib.crc32(fields, salt)) + pieces[0], *pieces[1:]]


def read_records(
    medium: Medium, log: Log, size: int, number: int, start: int = 0, report: bool = False
) -> Iterator[Record]:
    """The whole records in `size` bytes, counting on from `number`. Stops at a torn end; refuses damage."""
    path = medium.path / log.name
    if log.size is not None and size < log.size:
        if log.last is None or size < log.last:
            raise damaged(path, f"has {size:,} bytes instead of {log.size:,}")
        if report:
            logging.getLogger("qiray").warning("%r was cut short, so its last write is lost", str(path))
        size = log.last
    elif log.size is not None:
        size = log.size
    with medium.open_log(log.name, start) as file:
        while start < size:
            header = _parse(file.read(HEADER_BYTES), log.salt)
            end = start + HEADER_BYTES + (header.length if header else 0)
            payload = file.read(header.length) if header and end <= size else None
            if header is None or payload is None or zlib.crc32(payload) != header.crc32:
                if log.size is None and end > size:
                    return  # a killed writer leaves the start of a record
                has_sectors = log.size is None and not medium.is_bucket
                if has_sectors and _is_torn(file.fileno(), log, number, header, start, end, size):
                    return
                raise damaged(path, f"is damaged in the record at byte {start:,}")
            if header.number != number:
                raise damaged(path, f"has record {header.number:,} at byte {start:,}, not record {number:,}")
            yield Record(start, end, payload)
            start, number = end, number + 1


def _parse(raw: bytes, salt: int) -> _Header | None:
    fields = raw[: _FIELDS.size]
    if raw[_FIELDS.size :] != _HEADER_SUM.pack(zlib.crc32(fields, salt)):
        return None
    return _Header(*_FIELDS.unpack(fields)[1:])


def _is_torn(
    descriptor: int, log: Log, number: int, header: _Header | None, start: int, end: int, size: int
) -> bool:
    """Whether a power cut explains a bad record. `end` is its header's end if that is bad too.

    It can leave sectors of zeros in what had not been synced: the last record, or with syncing off any.
    It changes no bytes to other values.
    """
    raw = os.pread(descriptor, end - start, start)
    if len(raw) < end - start:
        return True  # its writer lives, and has just taken it back
    unwritten = _has_unwritten_sector(raw, start, header)
    if unwritten and not log.synced:
        return True
    if _has_header(descriptor, end if header else start + 1, size, log.salt):
        return False
    if header is not None:
        return end == size and unwritten
    magic, _, _, found, _ = _FIELDS.unpack_from(raw)
    return unwritten or (magic != _MAGIC and found != number)  # the latter never was a header


def _has_unwritten_sector(raw: bytes, start: int, header: _Header | None) -> bool:
    """A record's first and last 8 bytes are never all zeros, and its header counts the sectors that are."""
    if not any(raw[:8]) or not any(raw[-8:]):
        return True
    payload = memoryview(raw)[HEADER_BYTES:]
    return header is not None and _blank_sectors([payload], start + HEADER_BYTES) > header.blank_sectors


def _blank_sectors(pieces: list[Any], offset: int) -> int:
    """How many whole sectors of zeros these buffers make when written at an offset."""
    count, partial = 0, b"\1" * (offset % _SECTOR)
    for buffer in pieces:
        piece, first = memoryview(buffer), -len(partial) % _SECTOR
        partial, piece = partial + piece[:first], piece[first:]
        if len(partial) == _SECTOR:
            count, partial = count + (partial == bytes(_SECTOR)), b""
        if whole := len(piece) // _SECTOR * _SECTOR:
            sectors = np.frombuffer(piece[:whole], np.uint64).reshape(-1, _SECTOR // 8)
            count += int(np.count_nonzero(~sectors[sectors[:, 0] == 0].any(axis=1)))
        partial += piece[whole:]
    return count


def _has_header(descriptor: int, start: int, size: int, salt: int) -> bool:
    for offset in range(start, size, _SCAN_STEP):
        block, found = os.pread(descriptor, _SCAN_STEP + HEADER_BYTES, offset), -1
        while (found := block.find(_MAGIC, found + 1)) >= 0:
            if _parse(block[found : found + HEADER_BYTES], salt):
                return True
    return False
