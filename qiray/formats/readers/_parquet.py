"""Parquet files, and folders or prefixes of them."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from qiray._errors import InputError
from qiray.formats._findings import Findings, printable, show
from qiray.formats.readers._arrow import ArrowTable, Part, guarded
from qiray.formats.readers._pandas import FrameMetadata
from qiray.formats.text._bytes import ByteSource, damage_refused
from qiray.storage import Location, S3Path, list_files, open_file

# A folder of this name marks its parent as a table whose log says which files count.
_LOGS = {
    "_delta_log": ("a Delta table", "deltalake.DeltaTable(path).to_pyarrow_dataset()"),
    ".hoodie": ("a Hudi table", "hudi.HudiTable(path).read_snapshot()"),
    "_spark_metadata": ("the output of a Spark stream", "spark.read.parquet(path).toArrow()"),
}
_ICEBERG = ("an Iceberg table", "pyiceberg's table.scan().to_arrow()")


class _File(NamedTuple):
    name: str
    opened: Callable[[], AbstractContextManager[IO[bytes]]]
    #: The fields that the names of its folders give.
    partition: dict[str, str | None]


def from_parquet(source: ByteSource, findings: Findings) -> ArrowTable:
    return _from_files(
        source.name, [_File(source.name, lambda: nullcontext(source.seekable()), {})], findings
    )


def from_parquet_folder(folder: Location, findings: Findings) -> ArrowTable:
    name = printable(str(folder))
    with damage_refused(name):
        paths = _walk(folder) if isinstance(folder, Path) else [file.name for file in list_files(folder)]
        _refuse_logged_tables(folder, paths)
    files = []
    for path in paths:
        *folders, last = path.split("/")
        if (
            any(map(_is_hidden, folders))
            or last.startswith((".", "_"))
            or last.lower().endswith((".md", ".crc"))
        ):
            continue
        steps = [step.partition("=") for step in folders if "=" in step]
        partition = {
            unquote(k): None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, _, v in steps
        }
        files.append(_File(printable(str(folder / path)), partial(open_file, folder / path), partition))
        with damage_refused(files[-1].name), files[-1].opened() as opened:
            if opened.read(4) != b"PAR1":
                raise InputError(
                    f"{name} is a folder, and {show(last)} in it is not a Parquet file. "
                    "Pass one file, or a folder of Parquet files only."
                )
    if not files:
        raise InputError(f"There are no Parquet files in {name}. Check the path.")
    return _from_files(name, files, findings)


def _is_hidden(folder: str) -> bool:
    return folder.startswith((".", "_")) and "=" not in folder


def _walk(folder: Path) -> list[str]:
    """The paths of the files below a folder, and of the hidden folders, which are not entered."""

    def unreadable(error: OSError) -> None:
        raise InputError(
            f"Cannot list {printable(str(error.filename))}: {error.strerror}. Check its permissions."
        )

    paths: list[str] = []
    visited: set[str] = set()
    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        if os.path.realpath(parent) in visited:
            raise InputError(f"{printable(parent)} is a link to files that were already listed. Remove it.")
        visited.add(os.path.realpath(parent))
        names += filter(_is_hidden, folders)
        folders[:] = sorted(child for child in folders if not _is_hidden(child))
        paths += [(Path(parent).relative_to(folder) / name).as_posix() for name in sorted(names)]
    return paths


def _refuse_logged_tables(folder: Location, paths: list[str]) -> None:
    """Refuse a folder that holds, or lies in, a table with files that were removed or never committed."""
    steps = {step for path in paths for step in path.split("/")}
    found = [kind for log, kind in _LOGS.items() if log in steps]
    found += [_ICEBERG for path in paths if path.endswith(".metadata.json")]
    inner = folder.resolve() if isinstance(folder, Path) else folder
    while not found and (outer := inner.parent) != inner:
        found += [kind for log, kind in _LOGS.items() if _holds(outer / log, "")]
        found += [_ICEBERG] if inner.name == "data" and _holds(outer / "metadata", ".metadata.json") else []
        inner = outer
    if found:
        raise InputError(
            f"{printable(str(folder))} holds files of {found[0][0]}, some of which may have been removed or "
            f"never committed. Read it with its own library, as in {found[0][1]}, and ingest the result."
        )


def _holds(folder: Location, ending: str) -> bool:
    try:
        names = (
            [file.name for file in list_files(folder)]
            if isinstance(folder, S3Path)
            else ["", *os.listdir(folder)]
        )
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return False
    return any(name.endswith(ending) for name in names)


def _from_files(name: str, files: Sequence[_File], findings: Findings) -> ArrowTable:
    # Files are read one by one, since a dataset would cast "007" to the first file's integers.
    import pyarrow.parquet as pq

    stored: dict[str, pa.Schema] = {}

    def read(file: _File, wanted: list[str] | None, size: int) -> Iterator[pa.RecordBatch]:
        with file.opened() as opened:
            parquet = pq.ParquetFile(
                opened, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
            )
            stored[file.name] = schema = parquet.schema_arrow
            if wanted is not None and parquet.metadata.num_rows:
                table.note_other_fields(file.name, [*schema.names, *file.partition])
            columns = None if wanted is None else sorted(set(wanted).intersection(schema.names))
            batches = parquet.iter_batches(size, columns=columns or None, use_threads=False)
            for batch in FrameMetadata(schema).with_index(batches, parquet.metadata.num_rows):
                for key in [key for key in file.partition if key not in schema.names]:
                    text = pa.repeat(pa.scalar(file.partition[key], pa.string()), len(batch))
                    batch = batch.append_column(key, text)
                yield batch

    def part(file: _File) -> Part:
        return file.name, lambda wanted, size: guarded(file.name, read(file, wanted, size))

    starts = ((file, batch) for file in files for batch in guarded(file.name, read(file, None, 256)))
    file, first = next((start for start in starts if start[1].num_rows), (files[0], None))
    starts.close()
    schema = stored[file.name]
    first = schema.empty_table() if first is None else first.replace_schema_metadata(schema.metadata)
    table = ArrowTable(name, "Parquet", first, list(map(part, files)), "file", findings)
    table.partitions = file.partition.keys() - {*schema.names, *FrameMetadata(schema).strings}
    table.find_index(schema)
    return table
