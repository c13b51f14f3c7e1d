"""Tables and matrices as files."""

import json
import math
import os
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from qiray.data._keys import Keys
from qiray.formats._buffers import strings, to_arrow
from qiray.formats.readers._coordinates import KEY_COMMENT
from qiray.formats.tables._numbers import is_text
from qiray.formats.writers._output import format_for, output

TABLE_SUFFIXES = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv", ".tsv": "tsv"}

FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"
"""How text starts that a spreadsheet may run."""

_KEYS_PER_COMMENT = 16


def write_table(table: pa.Table, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write a table of results as "csv", "tsv", "parquet", "jsonl" or "json", by default as its name says.

    In CSV and TSV, text that a spreadsheet would run as a formula gets a `'` in front.
    The path "-" is standard output.
    """
    format = format_for(
        path, format, {**TABLE_SUFFIXES, ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "json"}
    )
    with output(path) as file:
        if format in ("jsonl", "json"):
            lines = [
                json.dumps(_finite(record), ensure_ascii=False, default=str) for record in table.to_pylist()
            ]
            text = (
                "".join(f"{line}\n" for line in lines)
                if format == "jsonl"
                else "[" + ",\n".join(lines) + "]\n"
            )
            file.write(text.encode())
            return
        if format != "parquet":
            names = _inert(strings(table.column_names)).to_pylist()
            table = pa.Table.from_arrays(list(map(_inert, table.columns)), names=names)
        write_batches(file, format, table.schema, table.to_batches())


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _inert(cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    if not is_text(cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type):
        return cells
    return pc.replace_substring_regex(cells.cast(pa.large_string()), FORMULA, r"'\1")


def write_batches(file: IO[bytes], format: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    """Write "parquet", "csv" or "tsv". Numbers get the fewest digits that read back to the same bits."""
    if format == "parquet":
        import pyarrow.parquet as pq

        writer = pq.ParquetWriter(file, schema, compression="zstd", write_page_checksum=True)
    else:
        options = pyarrow.csv.WriteOptions(delimiter="\t" if format == "tsv" else ",")
        writer = pyarrow.csv.CSVWriter(file, schema, write_options=options)
    with writer:
        for batch in batches:
            writer.write_batch(batch)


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
            file.write(f"{KEY_COMMENT} {axis} {listed}\n".encode())
    file.write(f"{len(rows)} {len(cols)} {count}\n".encode())
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    for i, j, values in entries:
        columns = [to_arrow(i.astype(np.int64) + 1), to_arrow(j.astype(np.int64) + 1), to_arrow(values)]
        pyarrow.csv.write_csv(pa.RecordBatch.from_arrays(columns, names=["i", "j", "value"]), file, options)
