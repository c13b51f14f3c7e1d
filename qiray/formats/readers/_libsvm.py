"""LIBSVM (SVMlight): a target, then `index:value` pairs, on each line."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._batches import Rows
from qiray.formats._buffers import select, to_mask
from qiray.formats._findings import Faults, Findings, show
from qiray.formats._options import ReadOptions
from qiray.formats._reading import Batch, Reading
from qiray.formats.tables._ids import positions_in
from qiray.formats.tables._numbers import NumberReader
from qiray.formats.text._decoding import Lines, Text, count_lines
from qiray.formats.text._scanner import WHITESPACE, Scan


class Libsvm(Reading):
    """Columns keep their indices as written. Comments and `qid:` are passed over.

    A multi-label file, which lists each row's classes as in `1,3`, is read without targets.
    """

    layout = "rows"
    numbered = True

    def __init__(self, text: Text, options: ReadOptions) -> None:
        super().__init__(text.name, "LIBSVM")
        options.refuse_unused(
            "a LIBSVM file", "row", "col", "value", "weight", "ignore", "categorical", "missing"
        )
        if options.listed("target") not in ([], [0], ["0"]):
            raise InputError(
                f"The target in {self.name} is the first field of each line. Leave "
                + hint("target")
                + " out."
            )
        if options.op != "set":
            raise InputError(
                hint("op", options.op) + f" applies to entries, and {self.name} holds whole rows."
            )
        self._text, self._numbers = text, NumberReader(".")
        self.fields = {"targets": (0,)}
        self._needs_targets, self._is_multilabel = bool(options.listed("target")), False

    def batches(self, findings: Findings) -> Iterator[Rows]:
        count = 0
        for lines in self._text.chunks():
            data = lines.data
            if not count and (sizes := re.match(rb"\s*[0-9]+ [0-9]+ [0-9]+(?=[\r\n])", data)):
                # Multi-label collections start with their numbers of rows, features and classes.
                findings.note(f"Passed over the sizes, {show(sizes[0].strip().decode())}, on the first line.")
                data = b"\n" * count_lines(sizes[0]) + data[sizes.end() :]
            if b"#" in data or b"qid:" in data:
                if b"qid:" in data:
                    findings.note("The query ids (qid:) were left out.")
                data = re.sub(rb"#[^\r\n]*|[ \t]qid:[0-9]+", b" ", data)
            scan = Scan(Lines(data, lines.first), WHITESPACE, quoting=False)
            if len(scan) and (batch := self._rows(scan, count, findings)):
                yield batch
            count += len(scan)

    def finish(self, batch: Batch) -> Batch:
        return replace(batch, targets=None) if self._is_multilabel and isinstance(batch, Rows) else batch

    def _look_for_classes(self, scan: Scan, labels: pa.Array, findings: Findings) -> None:
        # 1,200 may be one number, so it proves nothing.
        lists = to_mask(pc.match_substring_regex(labels, r"^\d+(,\d+)+$"))
        lists &= ~to_mask(pc.match_substring_regex(labels, r"^[1-9]\d{0,2}(,\d{3})+$"))
        if lists.any():
            i = int(lists.argmax())
            self._is_multilabel, self.fields = True, {}
            findings.note(
                f"Line {scan.lines[i]} lists several classes, {show(labels[i].as_py())}, so the file was "
                "read without targets."
            )

    def _rows(self, scan: Scan, first_row: int, findings: Findings) -> Rows | None:
        labels = scan.cells(scan.firsts)
        if not self._is_multilabel and not self._needs_targets:
            self._look_for_classes(scan, labels, findings)
        # A row in none of the classes starts with its first pair.
        has_label = ~(to_mask(pc.match_substring(labels, ":")) & self._is_multilabel)
        lengths = scan.widths - has_label
        owners = np.repeat(np.arange(len(scan)), lengths)
        pairs = scan.cells(
            np.arange(len(owners)) + (scan.firsts + has_label - (np.cumsum(lengths) - lengths))[owners]
        )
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
                return f"{place(i)}, {show(pairs[j].as_py())}: " + cause

            if bad is not None:
                faults.add(np.bincount(owners[bad], minlength=len(scan)) > 0, describe)

        if not self._is_multilabel:
            several = to_mask(pc.match_substring(labels, ","))
            faults.add(several, lambda i: f"{place(i)}, target: {show(labels[i].as_py())} is not one number.")
            faults.add(
                targets.bad, lambda i: f"{place(i)}, target: " + self._numbers.explain(labels[i].as_py())
            )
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
