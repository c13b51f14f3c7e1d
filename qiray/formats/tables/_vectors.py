"""Fields that hold a vector in each record, as runs of ordinary fields: `x[0]`, `x[1]` and so on."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray._errors import InputError
from qiray.data._arrays import plain_array
from qiray.formats._buffers import select, to_arrow, to_mask, to_numpy
from qiray.formats._findings import Faults, Findings, counted
from qiray.formats.tables._numbers import is_list, wordiness
from qiray.formats.tables._table import CHUNK_CELLS, Chunk, SourceTable

MAX_VECTOR = 1 << 18
_SPARK_PARTS = {"type", "size", "indices", "values"}
# A few vectors of another length are bad records. With more, the field is a list of something else.
_LEAST_AGREEMENT = 0.9


def spread_vectors(table: SourceTable, findings: Findings) -> SourceTable:
    """The table with a field for each element of its lists of numbers, tensors and Spark vectors."""
    nested = table.nested()
    if not nested:
        return table
    sample = table.sample(nested)
    sizes = {field: size for field in nested if (size := _usual_size(sample.column(field)))}
    for field in [field for field, size in sizes.items() if size > MAX_VECTOR]:
        findings.note(f"The vectors in {table.label(field)} are longer than the limit of {MAX_VECTOR:,}.")
        del sizes[field]
    return VectorTable(table, sizes, findings) if sizes else table


class VectorTable(SourceTable):
    def __init__(self, source: SourceTable, sizes: dict[int, int], findings: Findings) -> None:
        self.name, self.format, self.delivery = source.name, source.format, source.delivery
        self.name_type, self.source = source.name_type, source
        self._sizes, self._findings = sizes, findings
        self._starts = np.cumsum([0, *(sizes.get(field, 1) for field in range(source.width))]).tolist()
        self._owners = np.repeat(np.arange(source.width), np.diff(self._starts)).tolist()
        self.width = self._starts[-1]
        self.names = [
            f"{name}[{j}]" if field in sizes else name
            for field, name in enumerate(source.names or [])
            for j in range(sizes.get(field, 1))
        ]
        self.index = [self._starts[field] for field in source.index]
        self.rebuilt = [self._starts[field] for field in source.rebuilt]

    def runs(self) -> Sequence[tuple[str | None, range]]:
        return [(name, range(*self._starts[run.start : run.start + 2])) for name, run in self.source.runs()]

    def is_untyped(self, field: int) -> bool:
        return self.source.is_untyped(self._owners[field])

    def sample(self, fields: Sequence[int]) -> Chunk:
        sample = self.source.sample(self._own(fields))
        count = min(sample.size, 1 + CHUNK_CELLS // self.width)
        return self._spread(sample, slice(0, count), fields, Findings(skip=True))

    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        fields = [*keys, *numbers]
        self.source.inner_cells = sum(self._sizes.get(field, 0) for field in self._own(fields))
        step = 1 + CHUNK_CELLS // (1 + self.source.inner_cells)
        for chunk in self.source.chunks(self._own(keys), self._own(numbers)):
            for start in range(0, max(chunk.size, 1), step):
                yield self._spread(chunk, slice(start, min(start + step, chunk.size)), fields, self._findings)

    def _own(self, fields: Sequence[int]) -> list[int]:
        return list(dict.fromkeys(self._owners[field] for field in fields))

    def _spread(self, chunk: Chunk, run: slice, fields: Sequence[int], findings: Findings) -> Chunk:
        """A run of a chunk's records, less those with a vector of another length."""
        wanted = defaultdict(list)
        for field in fields:
            wanted[self._owners[field]].append(field)
        cells = {own: chunk.column(own)[run] for own in wanted}
        faults, count = Faults(), run.stop - run.start

        def misfit(own: int, lengths: np.ndarray, i: int) -> str:
            found = f"has {counted(int(lengths[i]), 'number')}" if lengths[i] >= 0 else "is damaged"
            return (
                f"{chunk.place(run.start + i)}, {self.source.label(own)}: the vector {found}, where the "
                f"first ones have {self._sizes[own]:,}."
            )

        for own in wanted.keys() & self._sizes.keys():
            if not (_is_vectors(cells[own].type) or cells[own].null_count == count):
                raise InputError(
                    f"{chunk.place(run.start)}, {self.source.label(own)}: these are not vectors, as the "
                    "first ones were. Give every part the same fields."
                )
            lengths = vector_lengths(cells[own])
            faults.add((lengths != self._sizes[own]) & to_mask(cells[own].is_valid()), misfit, own, lengths)
        keep = faults.settle(findings)
        kept = select(np.arange(count), keep)
        columns = {}
        for own, spread in wanted.items():
            if own not in self._sizes:
                columns[spread[0]] = select(cells[own], keep)
                continue
            elements = _by_element(select(cells[own], keep), self._sizes[own])
            for field in spread:
                columns[field] = elements.slice((field - self._starts[own]) * len(kept), len(kept))
        result = Chunk(len(kept), columns, lambda i: chunk.place(run.start + int(kept[i])))
        # The run also covers the records that were left out just before it, and the last run those after it.
        numbers = chunk.numbers()
        first = numbers[run.start - 1] + 1 if run.start else 0
        end = chunk.span if run.stop == chunk.size else numbers[run.stop - 1] + 1
        result.gaps = np.delete(np.arange(end - first), numbers[run][kept] - first)
        return result


def is_spark(kind: pa.DataType) -> bool:
    return bool(pa.types.is_struct(kind)) and {part.name for part in kind} == _SPARK_PARTS


def _is_vectors(kind: pa.DataType) -> bool:
    return is_list(kind) or is_spark(kind)


def _usual_size(cells: pa.Array) -> int:
    """How many numbers a field's vectors hold, or 0 if it does not hold vectors of one length."""
    if not _is_vectors(cells.type):
        return 0
    if not is_spark(cells.type) and wordiness(_elements(cells)[:10_000]).sum() > 0:
        return 0
    sizes, counts = np.unique(vector_lengths(cells.drop_null()), return_counts=True)
    if not len(sizes):
        return getattr(cells.type, "list_size", 0)
    is_even = is_spark(cells.type) or counts.max() >= _LEAST_AGREEMENT * counts.sum()
    return max(int(sizes[counts.argmax()]), 0) if is_even else 0


def _integers(cells: pa.Array) -> np.ndarray:
    return np.where(to_mask(cells.is_valid()), to_numpy(cells.cast(pa.int64())), 0)


def _elements(lists: pa.Array) -> pa.Array:
    if pa.types.is_null(lists.type):
        return lists[:0]
    while is_list(lists.type):
        lists = plain_array(lists.flatten())
    return lists


def vector_lengths(cells: pa.Array) -> np.ndarray:
    """How many numbers each cell stands for, at any depth. It is -1 for a damaged sparse vector."""
    if cells.null_count == len(cells):
        return np.zeros(len(cells), np.int64)
    if not is_spark(cells.type):
        lengths = _integers(pc.list_value_length(cells))
        inner = plain_array(cells.flatten())
        if not is_list(inner.type):
            return lengths
        return np.diff(np.append(0, np.cumsum(vector_lengths(inner)))[np.append(0, np.cumsum(lengths))])
    kind, size, indices, values = _spark_parts(cells)
    is_sparse, sizes, listed = _integers(kind) == 0, _integers(size), vector_lengths(indices)
    owners, positions = np.repeat(np.arange(len(cells)), listed), _integers(_elements(indices))
    astray = (positions < 0) | (positions >= sizes[owners])
    astray[1:] |= (np.diff(positions) <= 0) & (np.diff(owners) == 0)
    damaged = (np.bincount(owners[astray], minlength=len(cells)) > 0) | (listed != vector_lengths(values))
    return np.where(is_sparse, np.where(damaged, -1, sizes), vector_lengths(values))


def _spark_parts(cells: pa.Array) -> list[pa.Array]:
    return [pc.struct_field(cells, name) for name in ("type", "size", "indices", "values")]


def _by_element(cells: pa.Array, size: int) -> pa.Array:
    """Every vector's first element, then every second one, and so on. A null vector has empty elements."""
    valid = to_mask(cells.is_valid())
    if not valid.any():
        return pa.nulls(size * len(cells), pa.float64())
    if not is_spark(cells.type):
        positions = to_arrow(np.add.outer(np.arange(size), size * (np.cumsum(valid) - 1)).ravel())
        if cells.null_count:
            positions = pc.if_else(to_arrow(np.tile(valid, size)), positions, pa.nulls(len(positions)))
        return _elements(cells).take(positions)
    owners, positions, values = spark_entries(cells)
    block = np.zeros((size, len(cells)))
    block[positions, owners] = values
    block[:, ~valid] = np.nan
    return to_arrow(block.ravel())


def spark_entries(cells: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each stored element of sound Spark vectors: its record, its position and its value."""
    kind, _, indices, values = _spark_parts(cells)
    lengths, is_sparse = vector_lengths(values), _integers(kind) == 0
    owners = np.repeat(np.arange(len(cells)), lengths)
    positions = np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]
    positions[is_sparse[owners]] = _integers(_elements(select(indices, is_sparse)))
    numbers = _elements(values).cast(pa.float64())
    return owners, positions, np.where(to_mask(numbers.is_valid()), to_numpy(numbers), np.nan)
