"""Files that give keys a readable name, such as movies.csv."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from qiray._errors import InputError
from qiray.data._schema import Schema
from qiray.formats._findings import Findings, counted
from qiray.formats._open import open_table
from qiray.formats._options import Field, ReadOptions
from qiray.formats.readers._delimited import DelimitedTable
from qiray.formats.tables._names import plain, usual_fields
from qiray.formats.tables._roles import Chooser
from qiray.formats.tables._table import SourceTable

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
    source: Any, *, key: Field | None = None, label: Field | None = None, **options: Any
) -> Labels:
    """Read a table of keys and their names, in any tabular format that `Store.ingest` takes.

    By default the key is the field with a usual name for an id, or the first; the label is the one called
    title or name, or the next. A list with one word a line, such as a UCI vocabulary, labels 1, 2 and so on.
    A damaged record costs only its own label, and is counted in the notes.
    """
    findings = Findings(skip=True)
    with ExitStack() as stack:
        table = open_table(source, ReadOptions.of(options), findings, stack)
        if not isinstance(table, SourceTable):
            raise InputError("A labels file must be a table with a key and a name in each record.")
        if table.width == 1 and isinstance(table, DelimitedTable):
            by_text = {
                str(number): word.strip()
                for lines in table.text.chunks()
                for number, word in enumerate(
                    lines.with_unix_ends().data.decode().split("\n")[:-1], lines.first
                )
            }
        else:
            by_text = _pairs(table, *_fields(table, key, label))
    # A header that was read as data only labels a key that nobody asks for.
    notes = [note for note in findings.notes if "header=True" not in note]
    if findings.skipped:
        notes.append(f"Skipped {counted(findings.skipped, 'label')}; the first: {findings.examples[0]}")
    return Labels(by_text, tuple(notes))


def _fields(table: SourceTable, key: Field | None, label: Field | None) -> tuple[int, int]:
    if table.width < 2:
        raise InputError(f"{table.name} has one field. A labels file needs a key and a name.")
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


def _pairs(table: SourceTable, key: int, label: int) -> dict[str, str]:
    by_text: dict[str, str] = {}
    for chunk in table.chunks([key, label], []):
        try:
            keys, labels = (chunk.column(i).cast(pa.large_string()).to_pylist() for i in (key, label))
        except pa.ArrowException:
            raise InputError(
                f"{table.name}: {table.label(key)} and {table.label(label)} must hold text."
            ) from None
        by_text.update(pair for pair in zip(keys, labels, strict=True) if None not in pair)
    return by_text
