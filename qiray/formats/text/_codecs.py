"""Compressed streams, recognised by their first bytes."""

import io
from collections.abc import Callable
from typing import Any

import pyarrow as pa

_READ_BYTES = 1 << 16


def decompressed(start: bytes, stream: Any) -> Any:
    """A reader of what `stream` holds, or None if `start`, its first bytes, mark no compression."""
    if start.startswith(b"\x1f\x8b"):
        import gzip

        return gzip.GzipFile(fileobj=stream)
    if start.startswith(b"BZh") and start[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        import bz2

        return _Streams(stream, bz2.BZ2Decompressor)
    if start.startswith(b"\xfd7zXZ\x00"):
        import lzma

        return _Streams(stream, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ))
    for magic, codec in ((b"\x28\xb5\x2f\xfd", "zstd"), (b"\x04\x22\x4d\x18", "lz4")):
        if start.startswith(magic):
            return pa.CompressedInputStream(pa.PythonFile(stream, "r"), codec)
    return None


def skippable_size(start: bytes) -> int:
    """The size of the frame of metadata that zstd and lz4 allow before the content, or 0 for none."""
    is_frame = len(start) == 8 and start[0] >> 4 == 5 and start[1:4] == b"\x2a\x4d\x18"
    return 8 + int.from_bytes(start[4:], "little") if is_frame else 0


class _Streams(io.RawIOBase):
    """xz or bzip2 streams end to end, perhaps with zeros between them.

    The standard library's readers take whatever they cannot decode after the first for the end of the file.
    """

    def __init__(self, file: Any, make_decoder: Callable[[], Any]) -> None:
        self._file, self._make_decoder = file, make_decoder
        self._decoder = make_decoder()

    def read(self, size: int = -1) -> bytes:
        while True:
            if self._decoder.eof:
                if not (data := self._after_padding(self._decoder.unused_data)):
                    return b""
                self._decoder = self._make_decoder()
            elif not self._decoder.needs_input:
                data = b""
            elif not (data := self._file.read(_READ_BYTES)):
                raise EOFError("it ends inside a compressed stream")
            if content := self._decoder.decompress(data, size):
                return content

    def _after_padding(self, data: bytes) -> bytes:
        while not (rest := data.lstrip(b"\0")) and (data := self._file.read(_READ_BYTES)):
            pass
        return rest
