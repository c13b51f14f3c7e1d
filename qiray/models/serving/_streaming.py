"""Writing rankings to Parquet as they come."""

import os
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from qiray._errors import InputError
from qiray.formats.writers._output import output, parquet_codec
from qiray.formats.writers._write import TABLE_SUFFIXES, write_batches
from qiray.models.serving._ranking import Ranking, records_schema
from qiray.typing import PathLike


def write_rankings(
    path: PathLike, rankings: Iterable[Ranking], query_type: np.dtype, key_type: np.dtype
) -> int:
    """Returns the number of records."""
    suffix = os.path.splitext(path)[1].lower()
    if TABLE_SUFFIXES.get(suffix, "parquet") != "parquet" or suffix in (".json", ".jsonl"):
        raise InputError(
            f"recommendations for all rows are written as Parquet, not {suffix}; rename the file"
        )
    written = 0

    def batches() -> Iterator[pa.RecordBatch]:
        nonlocal written
        for ranking in rankings:
            table = ranking.to_arrow()
            written += len(table)
            yield from table.to_batches() if len(table) else ()

    with output(path, "parquet") as file:
        write_batches(file, "parquet", records_schema(query_type, key_type), batches(), parquet_codec(path))
    return written
