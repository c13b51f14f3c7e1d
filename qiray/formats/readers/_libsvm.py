"""LIBSVM (SVMlight): a target, then `index:value` pairs, on each line."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc
from scipy.sparse import csr_array

from qiray._errors import InputError
from qiray.data._batches import Rows
from qiray.formats._buffers import select, to_mask
from qiray.formats._findings import Faults, Findings, show
from qiray.formats._options import ReadOptions
from qiray.formats._reading import Reading
from qiray.formats.tables._ids import positions_in
from qiray.formats.tables._numbers import NumberReader
from qiray.formats.text._decoding import Lines, Text
from qiray.formats.text._scanner import WHITESPACE, Scan


class Libsvm(Reading):
    """Columns keep their indices as written. Comments and `qid:` are passed over."""

    layout = "rows"
    numbered = True

    def __init__(self, text: Text, options: ReadOptions) -> None:
        super().__init__(text.name, "LIBSVM")
        options.refuse_unused(
            "a LIBSVM file", "row", "col", "value", "weight", "ignore", "categorical", "missing"
        )
        if options.listed("target") not in ([], [0], ["0"]):
            raise InputError(f"The target in {self.name} is the first field of each line. Leave target= out.")
        if options.op != "set":
            raise InputError(f"op={options.op!r} applies to entries, and {self.name} holds whole rows.")
        self._text, self._numbers = text, NumberReader(".")
        self.fields = {"targets": (0,)}

    def batches(self, findings: Findings) -> Iterator[Rows]:
        count = 0
        for lines in self._text.chunks():
            data = lines.data
            if b"#" in data or b"qid:" in data:
                data = re.sub(rb"#[^\r\n]*|[ \t]qid:[0-9]+", b" ", data)
            scan = Scan(Lines(data, lines.first), WHITESPACE, quoting=False)
            if len(scan) and (batch := self._rows(scan, count, findings)):
                yield batch
            count += len(scan)

    def _rows(self, scan: Scan, first_row: int, findings: Findings) -> Rows | None:
        lengths = scan.widths - 1
        owners = np.repeat(np.arange(len(scan)), lengths)
        pairs = scan.cells(
            np.arange(len(owners)) + (scan.firsts + 1 - (np.cumsum(lengths) - lengths))[owners]
        )
        labels = scan.cells(scan.firsts)
        halves = pc.split_pattern(pairs, ":", max_splits=1)
        has_colon = to_mask(pc.match_substring(pairs, ":"))
        starts = np.cumsum(1 + has_colon) - 1 - has_colon
        indices = positions_in(select(halves.values, starts))
        value_text = select(halves.values, starts + has_colon)
        targets, values = self._numbers.read(labels), self._numbers.read(value_text)

        faults = Faults()

        def place(i: int) -> str:
            return self._text.place(scan.lines[i])

        def add(bad: np.ndarray | None, problem: str | None) -> None:
            def describe(i: int) -> str:
                j = int((bad & (owners == i)).argmax())
                cause = problem or self._numbers.explain(value_text[j].as_py())
                return f"{place(i)}, {show(pairs[j].as_py())}: {cause}"

            if bad is not None:
                faults.add(np.bincount(owners[bad], minlength=len(scan)) > 0, describe)

        # A comma joins the classes of a multi-label file. It must not be read as grouping digits.
        several = to_mask(pc.match_substring(labels, ","))
        faults.add(several, lambda i: f"{place(i)}, target: {show(labels[i].as_py())} is not one number.")
        faults.add(targets.bad, lambda i: f"{place(i)}, target: {self._numbers.explain(labels[i].as_py())}")
        add(~has_colon | (indices < 0), "expected index:value, with a whole number for the index.")
        add(values.bad, None)
        add(_repeats(owners, indices), "this index is on the line twice.")
        keep = faults.settle(findings)
        if keep is not None and not keep.any():
            return None

        kept = None if keep is None else keep[owners]
        cols, positions = np.unique(select(indices, kept), return_inverse=True)
        lengths = select(lengths, keep)
        block = csr_array(
            (np.array(select(values.values, kept)), positions, np.append(0, np.cumsum(lengths))),
            shape=(len(lengths), len(cols)),
        )
        block.sort_indices()
        rows = select(first_row + np.arange(len(scan)), keep)
        return Rows(rows, cols, block, select(targets.values, keep), None)


def _repeats(owners: np.ndarray, indices: np.ndarray) -> np.ndarray | None:
    if ((np.diff(indices) > 0) | (np.diff(owners) > 0)).all():
        return None
    order = np.lexsort((indices, owners))
    repeats = np.zeros(len(order), bool)
    repeats[order[1:]] = (np.diff(indices[order]) == 0) & (np.diff(owners[order]) == 0)
    return repeats
