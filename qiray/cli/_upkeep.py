"""The commands backup, delete and dismiss."""

import sys
from typing import TYPE_CHECKING, Any

import click

from qiray.cli import _sources as sources
from qiray.cli._options import cluster_options, command, json_option, refuse_overwriting
from qiray.cli._results import count, say_json
from qiray.cli._terminal import say, tell, working

if TYPE_CHECKING:
    from qiray import Store

_SHOWN_KEYS = 5


@command("backup")
@click.argument("source", metavar="STORE")
@click.argument("destination", metavar="DEST")
@cluster_options
def backup(source: str, destination: str, cluster: dict[str, Any]) -> None:
    """Copy a store, while its writers carry on.

    DEST is a new or empty folder, or an s3:// prefix. The copy is a store, with every write that had finished
    when the command began.

    \b
      qiray backup ratings.qiray s3://backups/ratings-monday
    """
    if destination == "-" or sources.is_named(destination):
        raise click.UsageError(f"DEST must be a folder or an s3:// prefix, not {destination!r}.")
    refuse_overwriting([destination], [source])
    with sources.existing_store(source, cluster, read_only=True) as store, working("Copying"):
        store.backup(destination)
    tell(f"Copied {source} to {destination}.")


@command("delete")
@click.argument("source", metavar="STORE")
@click.option("--row", "rows", metavar="KEY", multiple=True, help="A row to remove. Repeatable.")
@click.option("--column", "columns", metavar="KEY", multiple=True, help="A column to remove. Repeatable.")
@click.option("--rows-from", metavar="FILE", help="More rows, one key a line; - is standard input.")
@click.option("--columns-from", metavar="FILE", help="More columns, in the same way.")
@json_option
@cluster_options
def delete(
    source: str,
    rows: tuple[str, ...],
    columns: tuple[str, ...],
    rows_from: str | None,
    columns_from: str | None,
    as_json: bool,
    cluster: dict[str, Any],
) -> None:
    """Remove rows or columns by key.

    They are also erased from the store's files, but not from backups, exports or saved models. For single
    entries, use `qiray ingest --op delete`.

    \b
      qiray delete ratings.qiray --row 42
      qiray delete @ratings --rows-from leavers.txt
    """
    if not (rows or columns or rows_from or columns_from):
        raise click.UsageError("Say what to remove with --row, --column, --rows-from or --columns-from.")
    if rows_from == columns_from == "-":
        raise click.UsageError("--rows-from and --columns-from cannot both read standard input.")
    row_texts, column_texts = [*rows, *_lines(rows_from)], [*columns, *_lines(columns_from)]
    with sources.existing_store(source, cluster, read_only=False) as store, working("Deleting"):
        state = store.info()
        row_keys = [sources.as_key(text, state.row_type, "row") for text in dict.fromkeys(row_texts)]
        col_keys = [sources.as_key(text, state.col_type, "column") for text in dict.fromkeys(column_texts)]
        absent_rows, absent_columns = _absent(store, row_keys, col_keys)
        if len(absent_rows) < len(row_keys):
            store.delete_rows(row_keys)
        if len(absent_columns) < len(col_keys):
            store.delete_columns(col_keys)
        store.checkpoint()  # until then the log and the last checkpoint still hold their bytes
    _tell_absent(absent_rows, "row")
    _tell_absent(absent_columns, "column")
    removed = {"rows": len(row_keys) - len(absent_rows), "columns": len(col_keys) - len(absent_columns)}
    if as_json:
        say_json(removed | {"absent_rows": absent_rows, "absent_columns": absent_columns})
    else:
        say(f"Deleted {count(removed['rows'], 'row')} and {count(removed['columns'], 'column')}.")


@command("dismiss")
@click.argument("source", metavar="STORE")
@click.argument("batches", metavar="BATCH...", nargs=-1, required=True)
@cluster_options
def dismiss(source: str, batches: tuple[str, ...], cluster: dict[str, Any]) -> None:
    """Stop listing incomplete batches in `qiray info`.

    The part of each that was applied stays in the store. To finish one instead, send it again.
    """
    with sources.existing_store(source, cluster, read_only=False) as store:
        for batch in dict.fromkeys(batches):
            store.dismiss(batch)
            say(f"Dismissed {batch!r}.")


def _lines(file: str | None) -> list[str]:
    if file is None:
        return []
    from qiray.storage import locate, open_file

    sources.require_existing(file)
    if file == "-":
        content = sys.stdin.buffer.read()
    else:
        with open_file(locate(file)) as opened:
            content = opened.read()
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise click.ClickException(f"{file!r} is not UTF-8 text with one key a line.") from None
    return [line for line in text.replace("\r\n", "\n").split("\n") if line]


def _absent(store: "Store", rows: list[int | str], columns: list[int | str]) -> tuple[list[Any], list[Any]]:
    from qiray.data._keys import as_keys
    from qiray.store._store import client_of

    client = client_of(store)
    schema, known = client.schema(), client.columns()
    if schema.row_type is None:  # nothing was ever written
        return rows, columns
    found = client.gather(as_keys(rows, "rows", schema.row_type), as_keys([], "cols", schema.col_type))[0]
    places = known.positions(as_keys(columns, "columns", schema.col_type))
    return (
        [key for key, exists in zip(rows, found, strict=True) if not exists],
        [key for key, place in zip(columns, places, strict=True) if place < 0],
    )


def _tell_absent(keys: list[int | str], axis: str) -> None:
    """A misspelt key must not pass for one that was erased."""
    if keys:
        from qiray.formats._findings import show_all

        tell(f"Warning: the store did not have {count(len(keys), axis)}: {show_all(keys, _SHOWN_KEYS)}.")
