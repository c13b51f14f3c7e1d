"""Text in any encoding, as UTF-8 chunks of whole lines. The only place that decodes input."""

import codecs
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qiray._errors import InputError
from qiray._hints import hint
from qiray.formats._findings import Findings, show
from qiray.formats._options import ReadOptions
from qiray.formats.text._bytes import ByteSource

CHUNK_BYTES = 1 << 20
MAX_LINE_BYTES = 64 << 20
MAX_FIELDS = 5_000_000
MAX_BLANK_BYTES = 64 << 20
# No id is this long, so a blank stretch of this size holds nothing that would be read.
_SURELY_BLANK = 1 << 17

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}")
# Western text has few accents in a row, and no symbols inside words. Other code pages, read as it, do.
_NOT_WESTERN = re.compile(
    rb"[\x81\x83\x88\x8d-\x90\x98\x9d\x9f]|[\xa1-\xff]{4}|(?<![a-zA-Z])[\xc0-\xff]{2,}(?![a-zA-Z])"
    rb"|[a-zA-Z][\x82\x84\x86\x87\x89\x8b\x9b\xa2-\xa9\xac\xaf\xb1-\xb3\xb6\xb8\xb9\xbc-\xbe][a-zA-Z]"
)


@dataclass(frozen=True)
class Lines:
    """Whole lines of UTF-8, each with its line end, starting at line number `first`."""

    data: bytes
    first: int

    def split(self, offset: int) -> tuple["Lines", "Lines"]:
        return Lines(self.data[:offset], self.first), Lines(self.data[offset:], self.line_at(offset))

    def line_at(self, offset: int) -> int:
        return self.first + count_lines(self.data[:offset])

    def starting_at(self, line: int) -> "Lines":
        """What is left from that line on."""
        if line <= self.first:
            return self
        ends = itertools.islice(re.finditer(rb"\r\n?|\n", self.data), line - self.first - 1, None)
        return self.split(next((end.end() for end in ends), len(self.data)))[1]

    def in_runs_of(self, count: int) -> Iterator["Lines"]:
        rest = self
        while count_lines(rest.data) > count:
            run, rest = rest, rest.starting_at(rest.first + count)
            yield Lines(run.data[: -len(rest.data)], run.first)
        yield rest

    def with_unix_ends(self) -> "Lines":
        if b"\r" not in self.data:
            return self
        return Lines(self.data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"), self.first)


def count_lines(data: bytes) -> int:
    text = np.frombuffer(data, np.uint8)
    is_end = text == ord("\n")
    if b"\r" in data:
        is_end = is_end | ((text == ord("\r")) & ~np.append(is_end[1:], False))
    return int(np.count_nonzero(is_end))


class Text:
    """A text file. `head` is its start, to detect things from; `chunks()` reads it once from the top."""

    def __init__(self, source: ByteSource, options: ReadOptions, findings: Findings) -> None:
        self.name = source.name
        self._source = source
        self._findings = findings
        self._encoding = _marked_encoding(source.peek(4096)) or options.encoding
        self._is_utf8 = self._encoding is not None
        self._is_western = False
        self._rest = (lines.starting_at(options.skip_lines + 1) for lines in self._decoded())
        self.head = self._read_head()

    def chunks(self, start: int = 1) -> Iterator[Lines]:
        """The lines from number `start` on."""
        return itertools.chain([self.head.starting_at(start)], self._rest)

    def place(self, line: int) -> str:
        return f"{self.name}, line {line}"

    def _read_head(self) -> Lines:
        head = next((lines for lines in self._rest if lines.data.strip()), None)
        if head is None:
            raise InputError(f"{self.name} is empty. Check the export that made it.")
        if head.data.count(b"\x00", 0, 4096) > 16 and b"\x01" in head.data[:4096]:
            raise self._not_text()
        # Telling a header from data takes a few lines, however long they are.
        while count_lines(head.data) < 4 and (more := next(self._rest, None)):
            head = Lines(head.data + more.data, head.first)
        return head

    def _not_text(self) -> InputError:
        return InputError(
            f"{self.name} is neither text nor a Parquet, Arrow, Excel, .npy or scipy .npz file. Save it as "
            "one of those."
        )

    def _blocks(self) -> Iterator[bytes]:
        """The file's bytes, in UTF-8 if they are known to be in something else."""
        blocks = iter(lambda: self._source.read(CHUNK_BYTES), b"")
        if self._encoding is None or codecs.lookup(self._encoding).name in ("utf-8", "utf-8-sig"):
            yield from blocks
            return
        decoder, line = codecs.getincrementaldecoder(self._encoding)(), 1
        for block in itertools.chain(blocks, [b""]):
            state = decoder.getstate()
            try:
                data = decoder.decode(block, final=not block).encode()
            except UnicodeError as error:
                decoder.setstate(state)
                decoder.errors = "ignore"
                line += decoder.decode(block[: getattr(error, "start", 0)]).count("\n")
                raise InputError(
                    f"{self.place(line)}: this is not {self._encoding} text. "
                    "Pass the right " + hint("encoding") + ", or save the file as UTF-8."
                ) from None
            line += data.count(b"\n")
            yield data

    def _decoded(self) -> Iterator[Lines]:
        line, held, blank = 1, bytearray(), 0
        for block in self._blocks():
            # A final \r may be half of \r\n, so it waits for the next block.
            end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
            if len(held) + (block.find(b"\n") if end else len(block)) > MAX_LINE_BYTES:
                raise InputError(
                    f"{self.place(line)} is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. "
                    "Check that the file is a table with one record a line."
                )
            if end:
                lines = self._checked(Lines(b"".join([held, memoryview(block)[:end]]), line))
                blank = 0 if lines.data.lstrip(b" \t\r\n,;|") else blank + len(lines.data)
                if blank > MAX_BLANK_BYTES:
                    raise InputError(
                        f"{self.place(line)} is in a run of blank lines that is longer than the limit of "
                        f"{MAX_BLANK_BYTES >> 20} MiB. Check the program that wrote it."
                    )
                if not blank or len(lines.data) < _SURELY_BLANK:
                    yield lines
                line += count_lines(lines.data)
                held.clear()
            held += block[end:]
        # DOS programs end a file with Ctrl-Z.
        if last := bytes(held).rstrip(b"\x1a"):
            yield self._checked(Lines(last + b"\n", line))

    def _checked(self, lines: Lines) -> Lines:
        data = lines.data
        # Only a chunk that is nearly all one line is this large.
        if len(data) > MAX_FIELDS and max(map(data.count, b",;|\t :")) > MAX_FIELDS:
            raise InputError(
                f"{self.place(lines.first)} has more fields than the limit of {MAX_FIELDS:,}. "
                "Write the matrix as entries, one a line."
            )
        if data.isascii():
            return lines
        if self._is_western:
            return self._from_western(lines)
        try:
            data.decode()
        except UnicodeDecodeError as error:
            if not self._is_utf8 and not _UTF8_LETTER.search(data):
                return self._from_western(lines)
            data = self._without_stray_bytes(lines, error.start)
        self._is_utf8 = True
        # Files that were joined end to end have a byte-order mark at the start of each part.
        data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        return Lines(data, lines.first)

    def _from_western(self, lines: Lines) -> Lines:
        if odd := _NOT_WESTERN.search(lines.data) or _UTF8_LETTER.search(lines.data):
            raise self._unknown_encoding(lines, odd.start())
        self._is_western = True
        self._findings.note(
            "The text is not UTF-8 and was read as Windows-1252; " + hint("encoding") + " overrides that."
        )
        return Lines(lines.data.decode("cp1252").encode(), lines.first)

    def _without_stray_bytes(self, lines: Lines, offset: int) -> bytes:
        text = lines.data.decode(errors="surrogateescape")
        strays = len(re.findall("[\udc80-\udcff]", text))
        if not self._is_utf8 and strays > len(_UTF8_LETTER.findall(lines.data)):
            raise self._unknown_encoding(lines, offset)
        parts = re.split(r"(\r\n?|\n)", text)
        bad = [i for i, part in enumerate(parts) if re.search("[\udc80-\udcff]", part)]
        self._findings.reject(
            range(len(bad)),
            lambda i: (
                f"{self.place(lines.first + bad[i] // 2)}: {show(parts[bad[i]])} has a byte that is not "
                "UTF-8, as if the file mixed two encodings. If it has a single one, name it with "
                + hint("encoding")
                + "."
            ),
        )
        for i in bad:
            parts[i] = " "
        return "".join(parts).encode()

    def _unknown_encoding(self, lines: Lines, offset: int) -> InputError:
        if b"\x00" in lines.data[:4096]:
            return self._not_text()
        return InputError(
            f"{self.place(lines.line_at(offset))}: the bytes {lines.data[offset : offset + 8]!r} are not "
            "UTF-8, and the file does not say what its encoding is. Name it, as in "
            + hint("encoding", "cp1252")
            + ' (Western), "cp1251" (Cyrillic), "gbk" or "shift_jis", or save the file as UTF-8.'
        )


class Header:
    """Reads lines one at a time from the top, and then hands over the rest."""

    def __init__(self, text: Text) -> None:
        self._text, self._chunks = text, text.chunks()
        self._data, self._offset, self.line = b"", 0, 0

    def next(self) -> str:
        """The next line that is not blank."""
        while True:
            if self._offset == len(self._data):
                if (lines := next(self._chunks, None)) is None:
                    raise InputError(f"{self._text.name} ends inside its header. Get or write it again.")
                self._data, self._offset, self.line = lines.with_unix_ends().data, 0, lines.first - 1
                continue
            start, self._offset = self._offset, self._data.index(b"\n", self._offset) + 1
            self.line += 1
            if line := self._data[start : self._offset].decode().strip():
                return line

    def sizes(self, line: str, count: int, meaning: str) -> list[int]:
        words = line.split()
        if len(words) != count or not all(re.fullmatch(r"[0-9]{1,30}", word) for word in words):
            raise self.error(f"expected {meaning}, not {show(line)}.")
        return list(map(int, words))

    def error(self, problem: str) -> InputError:
        return InputError(f"{self._text.place(self.line)}: {problem}")

    def rest(self) -> Iterator[Lines]:
        return itertools.chain([Lines(self._data[self._offset :], self.line + 1)], self._chunks)


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
