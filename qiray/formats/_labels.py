"""Files that give keys a readable name, such as movies.csv."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._schema import Schema
from qiray.formats._findings import Findings, counted, show
from qiray.formats._open import open_table
from qiray.formats._options import Field, ReadOptions
from qiray.formats.readers._delimited import DelimitedTable
from qiray.formats.tables._names import is_usual, plain, usual_fields
from qiray.formats.tables._numbers import wordiness
from qiray.formats.tables._roles import Chooser
from qiray.formats.tables._table import SourceTable
from qiray.formats.text._scanner import WHITESPACE

_LABEL_ENDINGS = ("title", "name", "label", "word", "term", "description")


@dataclass(frozen=True)
class Labels:
    """Names for keys. An integer key and its text, 7 and "7", get the same one."""

    by_text: dict[str, str] = field(repr=False)
    notes: tuple[str, ...] = ()

    def get(self, key: object) -> str | None:
        return self.by_text.get(str(key))

    def of(self, keys: Iterable[object]) -> list[str | None]:
        return [self.get(key) for key in (keys.tolist() if hasattr(keys, "tolist") else keys)]


def read_labels(
    source: Any,
    *,
    key: Field | None = None,
    label: Field | None = None,
    columns: Sequence[int | str] = (),
    **options: Any,
) -> Labels:
    """Read a table of keys and their names, in any tabular format that `Store.ingest` takes.

    By default the key is the field with a usual name for an id, or the first; the label is the one called
    title or name, or the next. A damaged record costs only its own label, and is counted in the notes.

    A file without keys, such as a vocabulary or the features of 10x Genomics, names integer columns in order.
    `columns`, all the keys that there are, show whether they start at 0 or, as without them, at 1.
    """
    findings = Findings(skip=True)
    columns = columns.tolist() if hasattr(columns, "tolist") else columns
    with ExitStack() as stack:
        table = open_table(source, ReadOptions.of(options), findings, stack)
        if not isinstance(table, SourceTable):
            raise InputError("A labels file must be a table with a key and a name in each record.")
        if (
            isinstance(table, DelimitedTable)
            and key is None
            and label is None
            and _is_plain_list(table, columns)
        ):
            findings = Findings()
            by_text = _in_order(_lines(table), columns, findings)
        else:
            pairs = _pairs(table, *_fields(table, key, label))
            by_text = {key: name for key, name in pairs if key is not None and name is not None}
            if key is None and _are_numbers(columns) and not any(text.isdecimal() for text in by_text):
                findings.note(
                    f"No key in {table.name} is a number, so its records name the columns in order."
                )
                by_text = _in_order([name or key or "" for key, name in pairs], columns, findings)
                if findings.skipped:
                    raise InputError(
                        "Labels that go by their order cannot skip a record. " + findings.examples[0]
                    )
    # A header that was read as data only labels a key that nobody asks for.
    notes = [note for note in findings.notes if hint("header", True) not in note]
    if findings.skipped:
        notes.append(f"Skipped {counted(findings.skipped, 'label')}; the first: " + findings.examples[0])
    return Labels(by_text, tuple(notes))


def _are_numbers(columns: Sequence[int | str]) -> bool:
    return bool(columns) and isinstance(columns[0], int)


def _is_plain_list(table: DelimitedTable, columns: Sequence[int | str]) -> bool:
    """Whether each line is one name. Names may hold spaces or commas, which then split lines unevenly."""
    if table.width == 1:
        return True
    has_keys = wordiness(table.sample([0]).column(0)).sum() < 0
    is_split = table.is_ragged or table.delimiter == WHITESPACE
    return is_split and not has_keys and table.names is None and _are_numbers(columns)


def _lines(table: DelimitedTable) -> list[str]:
    names: list[str] = []
    for lines in table.text.chunks():
        names += [""] * (lines.first - 1 - len(names))
        names += (line.strip() for line in lines.with_unix_ends().data.decode().split("\n")[:-1])
    return [name[1:-1] if len(name) > 1 and name[0] == name[-1] == '"' else name for name in names]


def _in_order(names: list[str], columns: Sequence[int | str], findings: Findings) -> dict[str, str]:
    while names and not names[-1]:
        names.pop()
    numbers = [column for column in columns if isinstance(column, int)]
    first, last = 0 if 0 in numbers else 1, max(numbers, default=None)
    is_heading = bool(names) and (
        is_usual(names[0])
        or plain(names[0]).removesuffix("s").endswith(_LABEL_ENDINGS)
        or names[0] in ("0", "x")
    )
    if last is not None and len(names) == last - first + 2 and is_heading:
        findings.note(
            f"There is one name more than there are columns, so {show(names[0])} was taken for a header."
        )
        names = names[1:]
    if last is not None and len(names) != last - first + 1:
        findings.note(
            f"There are {counted(len(names), 'name')} for the columns {first} to {last:,}. The first was "
            f"given to column {first}; a table of keys and names leaves no doubt."
        )
    return {str(number): name for number, name in enumerate(names, first)}


def _fields(table: SourceTable, key: Field | None, label: Field | None) -> tuple[int, int]:
    if table.width < 2:
        return 0, 0
    if table.names is None:
        # Where keys and labels are both text, only its words can show a header.
        sample = table.sample(range(table.width))
        first = [str(sample.column(i)[:1].to_pylist()[0]) for i in range(table.width)] if sample.size else []
        if any(plain(cell) in _LABEL_ENDINGS for cell in first):
            table.names = first
    names = table.names or []
    chooser = Chooser(table, ReadOptions(), Schema(), Findings())
    label_at = None if label is None else chooser.find("label", label)
    key_at = None if key is None else chooser.find("key", key)
    if label_at is None:
        named = (i for end in _LABEL_ENDINGS for i, name in enumerate(names) if plain(name).endswith(end))
        label_at = next((i for i in named if i not in (0, key_at)), None)
    others = [i for i in range(table.width) if i != label_at]
    if key_at is None:
        plain_ids = [i for i in others if names and plain(names[i]) in ("id", "key")]
        usual = usual_fields("col", names, others) if names else []
        key_at = (usual or plain_ids or others)[0]
    return key_at, next(i for i in others if i != key_at) if label_at is None else label_at


def _pairs(table: SourceTable, key: int, label: int) -> list[tuple[str | None, str | None]]:
    pairs: list[tuple[str | None, str | None]] = []
    for chunk in table.chunks([key, label], []):
        try:
            keys, labels = (chunk.column(i).cast(pa.large_string()).to_pylist() for i in (key, label))
        except pa.ArrowException:
            raise InputError(
                f"{table.name}: {table.label(key)} and {table.label(label)} must hold text."
            ) from None
        pairs += zip(keys, labels, strict=True)
    return pairs
