"""A result as a table for people, as JSON, or as a file."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from qiray.cli._options import OutputFile, group, naming_flags, option, refuse_given
from qiray.cli._sources import require_existing
from qiray.cli._terminal import say, say_table, tell
from qiray.cli._wording import for_shell
from qiray.storage import S3Path

if TYPE_CHECKING:
    from qiray import Report
    from qiray.formats._labels import Labels

Columns = Mapping[str, Sequence[Any]]

_FORMATS = ["csv", "tsv", "parquet", "jsonl", "json"]
_ROUTES = {
    "sample": "a sample",
    "passes": "passes over the rows",
    "exact": "all rows",
    "maintained": "sums that the store keeps",
}


@dataclass(frozen=True)
class Output:
    as_json: bool = False
    out: str | None = None
    out_format: str | None = None

    def __post_init__(self) -> None:
        if self.out is None:
            refuse_given(["out_format"], "needs --out.")
        elif self.out == "-":
            refuse_given(["as_json"], "and --out - would both use standard output. Choose one.")
        elif self.out_format is None:
            from qiray.formats.writers._output import format_for
            from qiray.formats.writers._write import TABLE_SUFFIXES

            with naming_flags(format="--out-format"):
                format_for(self.out, None, TABLE_SUFFIXES | dict.fromkeys([".jsonl", ".ndjson", ".json"], ""))

    def deliver(
        self, records: Columns, document: Mapping[str, Any], summary: str = "", shown: Columns | None = None
    ) -> None:
        """`records` are for the file, `document` is the JSON, and people get `shown` or else the records."""
        if self.out is not None:
            self._write(self.out, records)
        if self.as_json:
            say_json(document)
        elif self.out is None:
            say_table(records if shown is None else shown)
            if summary:
                say(f"\n{summary}")
        elif summary:
            (tell if self.out == "-" else say)(summary)

    def _write(self, path: str, records: Columns) -> None:
        import pyarrow as pa

        from qiray.formats.writers._write import write_table

        table = pa.table(dict(records))
        write_table(table, path, format=self.out_format)
        if path != "-":
            tell(f"Wrote {count(len(table), 'record')} to {path}.")


output_options = group(
    "output",
    "Output",
    option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    option(
        "--out", type=OutputFile(stream=True), help="Write the whole table to a file; - prints it as CSV."
    ),
    option("--out-format", type=click.Choice(_FORMATS), help="If the file's name does not show it."),
    into=Output,
)


@dataclass
class Naming:
    """Readable names for keys, from --labels."""

    labels: str | None = None
    key: str | None = None
    label: str | None = None
    _read: "Labels | None" = None

    def __post_init__(self) -> None:
        if self.labels is None:
            refuse_given(["key", "label"], "needs --labels.")
        else:
            require_existing(self.labels)

    def of(self, keys: Sequence[Any], columns: Sequence[Any] | None = None) -> dict[str, list[str | None]]:
        """A `label` column, or nothing without --labels. A list of names labels `columns` in order."""
        if self.labels is None:
            return {}
        if self._read is None:
            from qiray.formats._labels import read_labels

            every = keys if columns is None else columns
            self._read = read_labels(self.labels, key=self.key, label=self.label, columns=every)
            for note in self._read.notes:
                tell(f"{self.labels}: {for_shell(note)}")
        labels = self._read.of(keys)
        if labels and not any(labels):
            tell(f"{self.labels} has no label for any of these keys; --label-key names its field of keys.")
        return {"label": labels}


naming_options = group(
    "naming",
    "Labels",
    option("--labels", "labels", metavar="FILE", help="A table of keys and their names, such as movies.csv."),
    option("--label-key", "key", metavar="FIELD", help="Its field of keys, if not detected."),
    option("--label-field", "label", metavar="FIELD", help="Its field of names, if not detected."),
    into=Naming,
)


@dataclass(frozen=True)
class Records:
    """Columns that go into JSON as a list of objects. They are turned round only if JSON is asked for."""

    columns: Columns


def say_json(document: Mapping[str, Any]) -> None:
    print(json.dumps(_plain(document), allow_nan=False), flush=True)


def _plain(value: Any) -> Any:
    if isinstance(value, Records):
        lines = zip(*value.columns.values(), strict=True)
        value = [dict(zip(value.columns, line, strict=True)) for line in lines]
    elif dataclasses.is_dataclass(value) and not isinstance(value, S3Path):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)  # a path


def describe(report: "Report") -> str:
    """A fit's report in two sentences."""
    route = _ROUTES.get(report.route, report.route)
    if report.route == "sample":
        route += f" of {count(report.rows_sampled, 'row')} and {count(report.cols_sampled, 'column')}"
    work = f"{count(report.entries_read, 'entry', 'entries')} read, {count(report.passes, 'pass', 'passes')}"
    error = f"at most {report.error_estimate:.2g}" if math.isfinite(report.error_estimate) else "unknown"
    verdict = "within" if report.converged else "NOT within"
    made = f"Fitted from {route} in {duration(report.seconds)} ({work})."
    return f"{made}\nEstimated error: {error}, {verdict} eps."


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:,.2f} s"


def count(number: int, noun: str, plural: str | None = None) -> str:
    from qiray.formats._findings import counted

    return counted(number, noun, plural)
