"""Recognising a source, by its content first and its name second."""

import dataclasses
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._schema import Schema
from qiray.formats._findings import Findings
from qiray.formats._options import LIST_LAYOUTS, ReadOptions
from qiray.formats._reading import Batch, Reading
from qiray.formats.readers import _arrow
from qiray.formats.readers._arff import ArffTable
from qiray.formats.readers._coordinates import BagOfWords, MatrixMarket
from qiray.formats.readers._delimited import DelimitedTable
from qiray.formats.readers._json import JsonTable
from qiray.formats.readers._libsvm import Libsvm
from qiray.formats.readers._lists import list_reading
from qiray.formats.readers._parquet import from_parquet, from_parquet_folder
from qiray.formats.readers._sparse_vectors import long_vectors
from qiray.formats.tables._entries import EntryTable
from qiray.formats.tables._features import FeatureTable
from qiray.formats.tables._roles import Chooser, EntryRoles
from qiray.formats.tables._table import SourceTable
from qiray.formats.tables._vectors import VectorTable, spread_vectors
from qiray.formats.text._bytes import ByteSource
from qiray.formats.text._decoding import Text
from qiray.formats.text._headers import HeaderTest
from qiray.formats.text._sniff import sniff
from qiray.storage import Location, is_file, list_files, locate

_SIGNATURES = {b"PAR1": "parquet", b"ARROW1": "arrow", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz"}
_SUFFIXES = {
    ".parquet": "parquet",
    ".npy": "npy",
    ".npz": "npz",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".mtx": "mtx",
    ".arff": "arff",
    ".xlsx": "xlsx",
    ".svm": "libsvm",
    ".libsvm": "libsvm",
    ".svmlight": "libsvm",
}
_TEXT_PATTERNS = {
    "mtx": rb"(?i)\s*%%?matrixmarket",
    "jsonl": rb'\s*((\[\s*)?\{\s*"|\[\s*\]\s*$)',
    "arff": rb"(?i)\s*+(%[^\r\n]*+\s*+)*+@relation\s",
    "uci": rb"\s*([0-9]+[ \t]*[\r\n]\s*){3}[0-9]+[ \t]+[0-9]+[ \t]+\S",
    "libsvm": rb"\s*([0-9]+ [0-9]+ [0-9]+\s+)?((#[^\r\n]*|[-+0-9.,e]+[ \t]*"
    rb"|([0-9]++:[-+0-9.eE]++[ \t]*+)++)[\r\n]\s*+){0,100}"
    rb"[-+0-9.,eE]+[ \t]+(qid|[0-9]+):[-+0-9.eE]+\s",
}


class _Nothing(Reading):
    def batches(self, findings: Findings) -> Iterator[Batch]:
        return iter(())


def reading_of(
    found: SourceTable | Reading | None, options: ReadOptions, schema: Schema, findings: Findings
) -> Reading:
    """Settle how to read what `open_table` found."""
    if found is None:
        return _Nothing("the source", "Arrow")
    if isinstance(found, Reading):
        if options.layout not in (None, found.layout):
            options.refuse_unused(f"a {found.format} file", "layout")
        options.refuse_unused(f"a {found.format} file", "missing_id")
        return found
    if options.layout in LIST_LAYOUTS:
        return list_reading(found, options, schema, findings)
    chooser = Chooser(found, options, schema, findings)
    if isinstance(found, VectorTable) and chooser.layout == "entries":
        found = found.source
        chooser = Chooser(found, dataclasses.replace(options, layout="entries"), schema, findings)
    roles = chooser.choose()
    if isinstance(roles, EntryRoles):
        return EntryTable(found, roles, options, schema)
    chooser.offer_as_keys(roles)
    return FeatureTable(found, roles, chooser.column_names(roles), options, schema)


def open_table(
    source: Any,
    options: ReadOptions,
    findings: Findings,
    stack: ExitStack,
    progress: Callable[[int, int | None], None] | None = None,
    expected: HeaderTest | None = None,
) -> SourceTable | Reading | None:
    """A table whose fields are yet to be chosen, a matrix in a format of its own, or None for no records."""
    if isinstance(source, str | os.PathLike) and source != "-":
        if source == "":
            raise InputError("The path is empty. Give a file's name.")
        source = locate(source, options.storage_options)
    found: SourceTable | Reading | None
    if isinstance(source, Location) and _is_folder(source):
        found = from_parquet_folder(source, findings)
    elif isinstance(source, str | Location) or (hasattr(source, "read") and hasattr(source, "readable")):
        found = _from_file(ByteSource(source, stack, progress), options, findings, stack, expected)
    else:
        options.refuse_unused("Arrow data", "format", "header", "delimiter", "encoding", "sheet")
        found = _arrow.from_object(source, findings)
    if isinstance(found, SourceTable) and options.layout not in LIST_LAYOUTS:
        return long_vectors(found, options, findings) or spread_vectors(found, findings)
    return found


def _is_folder(location: Location) -> bool:
    if isinstance(location, Path):
        return os.path.isdir(location)
    try:
        return not is_file(location) and bool(list_files(location))
    except OSError as error:
        raise InputError(f"Cannot open {location}: {error.strerror or error}.") from None


def _from_file(
    file: ByteSource,
    options: ReadOptions,
    findings: Findings,
    stack: ExitStack,
    expected: HeaderTest | None,
) -> SourceTable | Reading | None:
    format = options.format or ("xlsx" if file.is_workbook else _binary_format(file.peek(8)))
    if format == "xlsx":
        from qiray.formats.readers._workbook import from_workbook

        return from_workbook(file, options, findings, stack, expected)
    options.refuse_unused(f"{file.name}, which is not a workbook", "sheet")
    if format in ("parquet", "arrow", "npy", "npz"):
        options.refuse_unused(f"{file.name}, which is not text", "header", "delimiter", "encoding")
        if format in ("parquet", "arrow"):
            return from_parquet(file, findings) if format == "parquet" else _arrow.from_ipc(file, findings)
        from qiray.formats.readers._numpy import NpyTable, SparseNpz

        return NpyTable(file) if format == "npy" else SparseNpz(file, options)

    text = Text(file, options, findings)
    is_csv = options.delimiter or (
        options.layout in LIST_LAYOUTS and _text_format(text, file.suffix) != "jsonl"
    )
    format = format or ("csv" if is_csv else _text_format(text, file.suffix))
    if format in ("json", "jsonl"):
        return JsonTable(text, findings, stack)
    if format == "arff":
        return ArffTable(text, findings)
    if format == "csv":
        return DelimitedTable(text, sniff(text, options, findings, expected), options.quoting, findings)
    return {"mtx": MatrixMarket, "uci": BagOfWords, "libsvm": Libsvm}[format](text, options)


def _binary_format(start: bytes) -> str | None:
    if start.startswith(b"\xff\xff\xff\xff"):
        return "arrow"
    found = next((format for magic, format in _SIGNATURES.items() if start.startswith(magic)), None)
    # A text file may start with these letters, as in PAR1,PAR2.
    return None if re.fullmatch(rb"[ -~\t\r\n]*", start) else found


def _text_format(text: Text, suffix: str) -> str:
    start = text.head.data[:65536]
    for format, pattern in _TEXT_PATTERNS.items():
        if re.match(pattern, start):
            return format
    if (by_name := _SUFFIXES.get(suffix, "csv")) in ("parquet", "npy", "npz", "xlsx"):
        first = start.lstrip()[:40].decode(errors="replace")
        raise InputError(
            f"{text.name} is not a {suffix} file: it starts with {first!r}. Get it again, or pass "
            + hint("format", "csv")
            + " if it is text."
        )
    return by_name
