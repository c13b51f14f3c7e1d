"""Tables and matrices as files."""

import json
import math
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray.data._arrays import plain_array
from qiray.data._keys import Keys
from qiray.formats._buffers import string_parts, strings, to_arrow
from qiray.formats.readers._coordinates import KEY_COMMENT
from qiray.formats.tables._numbers import is_text
from qiray.formats.writers._output import Destination, format_for, output, parquet_codec

TABLE_SUFFIXES = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv", ".tsv": "tsv"}

FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"
"""How text starts that a spreadsheet may run."""

_KEYS_PER_COMMENT = 16
# Matrix Market allows 1,024 characters a line.
_COMMENT_LENGTH = 1000


def write_table(
    table: pa.Table | pa.RecordBatchReader, path: Destination, *, format: str | None = None
) -> None:
    """Write a table of results as "csv", "tsv", "parquet", "jsonl" or "json", by default as its name says.

    In CSV and TSV, text that a spreadsheet would run as a formula gets a `'` in front. A reader is written a
    batch at a time. The path "-" is standard output.
    """
    format = format_for(
        path, format, {**TABLE_SUFFIXES, ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "json"}
    )
    schema, batches = table.schema, table.to_batches() if isinstance(table, pa.Table) else table
    with output(path, format) as file:
        if format in ("jsonl", "json"):
            _write_json(file, batches, as_array=format == "json")
        elif format == "parquet":
            write_batches(file, format, schema, batches, parquet_codec(path))
        else:
            names = _inert(strings(schema.names)).to_pylist()
            _write_delimited(file, format, names, (list(map(_inert, batch.columns)) for batch in batches))


def _write_json(file: IO[bytes], batches: Iterable[pa.RecordBatch], as_array: bool) -> None:
    before = ""
    file.write(b"[" * as_array)
    for batch in filter(len, batches):
        lines = [json.dumps(_finite(record), ensure_ascii=False, default=str) for record in batch.to_pylist()]
        file.write((before + ",\n".join(lines) if as_array else "\n".join(lines) + "\n").encode())
        before = ",\n"
    file.write(b"]\n" * as_array)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _inert(cells: pa.Array) -> pa.Array:
    cells = plain_array(cells)
    return pc.replace_substring_regex(cells, FORMULA, r"'\1") if is_text(cells.type) else cells


def write_batches(
    file: IO[bytes], format: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], codec: str = "zstd"
) -> None:
    """Write "parquet", whose pages `codec` compresses, or "csv" or "tsv"."""
    if format != "parquet":
        _write_delimited(file, format, schema.names, (batch.columns for batch in batches))
        return
    import pyarrow.parquet as pq

    with pq.ParquetWriter(file, schema, compression=codec, write_page_checksum=True) as writer:
        for batch in batches:
            writer.write_batch(batch)


def _write_delimited(
    file: IO[bytes], format: str, names: list[str], batches: Iterable[list[pa.Array]]
) -> None:
    """pyarrow's own writer gives 1.0 as 1, from which other programs infer a field of integers."""
    delimiter = "\t" if format == "tsv" else ","
    file.write((delimiter.join(_as_cells(strings(names)).to_pylist()) + "\n").encode())
    for columns in batches:
        _write_lines(file, list(map(_as_cells, columns)), delimiter)


def _write_lines(file: IO[bytes], cells: list[pa.Array], delimiter: str) -> None:
    offsets, data = string_parts(_joined(_joined(*cells, between=delimiter), "\n"))
    file.write(data[offsets[0] : offsets[-1]].tobytes())


def _as_cells(values: pa.Array) -> pa.Array:
    """Text in quotes, and numbers in the fewest digits that read back to the same bits. A null is empty."""
    text = values.cast(pa.large_string())
    if is_text(values.type):
        text = _joined('"', pc.replace_substring(text, '"', '""'), '"')
    elif pa.types.is_floating(values.type):
        text = pc.if_else(pc.ascii_is_decimal(pc.ascii_ltrim(text, "-")), _joined(text, ".0"), text)
    return pc.coalesce(text, strings([""])[0]) if text.null_count else text


def _joined(*parts: pa.Array | str, between: str = "") -> pa.Array:
    return pc.binary_join_element_wise(
        *(strings([p])[0] if isinstance(p, str) else p for p in (*parts, between))
    )


def write_matrix_market(
    file: IO[bytes],
    rows: Keys,
    cols: Keys,
    count: int,
    entries: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> None:
    """Write `count` entries, given as positions in `rows` and `cols` with their values."""
    file.write(b"%%MatrixMarket matrix coordinate real general\n")
    for axis, keys in (("rows", rows), ("columns", cols)):
        if isinstance(keys, np.ndarray) and np.array_equal(keys, np.arange(len(keys))):
            continue
        for start in range(0, len(keys), _KEYS_PER_COMMENT):
            listed = json.dumps(keys[start : start + _KEYS_PER_COMMENT].tolist())
            if len(listed) > _COMMENT_LENGTH:
                # A space at the end of a line would be lost.
                listed = json.dumps(json.loads(listed), separators=(",", ":")).replace(" ", r"\u0020")
            for at in range(0, len(listed), _COMMENT_LENGTH):
                file.write(
                    f"{KEY_COMMENT} {'more' if at else axis} {listed[at : at + _COMMENT_LENGTH]}\n".encode()
                )
    file.write(f"{len(rows)} {len(cols)} {count}\n".encode())
    for i, j, values in entries:
        columns = [i.astype(np.int64) + 1, j.astype(np.int64) + 1, values]
        _write_lines(file, [to_arrow(column).cast(pa.large_string()) for column in columns], " ")
