"""The commands ingest, info, sample and export."""

import os
import shlex
from contextlib import ExitStack
from typing import Any

import click

import qiray
from qiray.cli import _sources as sources
from qiray.cli._file_ids import FileIds
from qiray.cli._options import (
    OutputFile,
    cluster_options,
    command,
    json_option,
    naming_flags,
    reading_options,
    refuse_given,
    refuse_overwriting,
)
from qiray.cli._results import Naming, Output, Records, count, naming_options, output_options, say_json
from qiray.cli._terminal import announcing_compilation, say, tell, working
from qiray.cli._wording import for_shell

_EXPORT_FLAGS = {"format": "--out-format", "layout": "--out-layout"}


@command("ingest")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.argument("destination", metavar="STORE")
@click.option(
    "--batch-id", metavar="ID", help="Repeating the command with this id writes only what is missing."
)
@click.option("--shards", type=int, metavar="N", help="For a folder. One with another number is resharded.")
@click.option("--no-sync", is_flag=True, help="Do not wait for the disk: faster, unsafe if power fails.")
@json_option
@reading_options
@cluster_options
def ingest(
    files: tuple[str, ...],
    destination: str,
    batch_id: str | None,
    shards: int | None,
    no_sync: bool,
    as_json: bool,
    reading: dict[str, Any],
    cluster: dict[str, Any],
) -> None:
    """Write data files into a store.

    STORE is a folder or an s3:// prefix, which is created if need be, or @NAME. Each file is checked whole
    before it is written, so a refused file changes nothing.

    \b
      qiray ingest ratings.csv ratings.qiray
      qiray ingest clicks-*.parquet @clicks --op add
    """
    _check_ingest(files, destination, reading)
    options: dict[str, Any] = {"shards": shards, "sync": not no_sync}
    types = {name: reading.get(name) for name in sources.KEY_TYPES}
    # With an id of its own, an interrupted ingest can always be finished.
    batch_id = f"ingest-{os.urandom(8).hex()}" if batch_id is None else batch_id
    ids = FileIds(batch_id, files)
    results: list[qiray.IngestResult] = []
    with announcing_compilation(), ExitStack() as stack:
        store = None
        if not _is_vacant(destination):
            store = stack.enter_context(sources.open_store(destination, cluster, **options, **types))
            ids.check(store)
        try:
            for index, file in enumerate(files):
                how = reading | {"batch_id": ids.of(index)}
                if store is None:
                    store, result = sources.loaded(
                        file, how, lambda **own: ids.remember(qiray.Store(destination, **options, **own), 0)
                    )
                    stack.enter_context(store)
                else:
                    ids.remember(store, index)
                    with working(file) as progress:
                        result = store.ingest(file, progress=progress, **sources.without_key_types(how))
                results.append(result)
                (tell if as_json else say)(for_shell(str(result)))
        except BaseException as error:
            if results or not (isinstance(error, qiray.InputError) or _is_vacant(destination)):
                error.add_note(
                    f"To finish without writing anything twice, repeat the command with --batch-id "
                    f"{shlex.quote(batch_id)}"
                )
            raise
        assert store is not None
        state = store.info()
    if as_json:
        say_json({"files": results, "store": describe_store(state)})
    else:
        say(f"{destination} now has the shape {state.shape}, with {count(state.nnz, 'entry', 'entries')}.")


def _check_ingest(files: tuple[str, ...], destination: str, reading: dict[str, Any]) -> None:
    for file in files:
        if sources.is_store(file):
            raise click.UsageError(f"{file!r} is a store. Give the data files first and the store last.")
        sources.require_existing(file)
    if sources.is_named(destination):
        refuse_given(["shards", "no_sync", *sources.KEY_TYPES], "is fixed when a named store is started.")
        return
    sources.refuse_cluster_options()
    if destination == "-" or sources.is_file(destination):
        raise click.UsageError(
            f"The last argument must be a store folder or @NAME, and {destination!r} is a file."
        )
    if reading.get("op") == "delete" and _is_vacant(destination):
        raise click.ClickException(f"There is no store at {destination!r} to delete from. Check the path.")


def _is_vacant(destination: str) -> bool:
    return not sources.is_named(destination) and sources.is_vacant(destination)


@command("info")
@click.argument("source")
@json_option
@reading_options
@cluster_options
def info(source: str, as_json: bool, reading: dict[str, Any], cluster: dict[str, Any]) -> None:
    """Show SOURCE's shape, shards and incomplete batches."""
    with sources.opened(source, reading, cluster) as store:
        state = store.info()
    if as_json:
        say_json(describe_store(state))
    else:
        say(for_shell(str(state)))


def describe_store(state: "qiray.StoreInfo") -> dict[str, Any]:
    return vars(state) | {"nnz": state.nnz, "mass": state.mass, "bytes": state.bytes}


@command("sample")
@click.argument("source")
@click.option("-n", "draws", type=click.IntRange(min=0), default=10, metavar="N", help="How many draws.")
@click.option("--columns", is_flag=True, help="Draw columns instead of rows.")
@click.option("--row", "row_key", metavar="KEY", help="Draw the entries of this row instead.")
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Make the result repeatable.")
@naming_options
@output_options
@reading_options
@cluster_options
def sample(
    source: str,
    draws: int,
    columns: bool,
    row_key: str | None,
    seed: int | None,
    naming: Naming,
    output: Output,
    reading: dict[str, Any],
    cluster: dict[str, Any],
) -> None:
    """Draw rows or columns by their squared length.

    The draws are independent, so a key can come more than once.
    """
    if row_key is not None:
        refuse_given(["columns"], "and --row each say what to draw. Choose one.")
    refuse_overwriting([output.out], [source, naming.labels])
    with sources.opened(source, reading, cluster) as store:
        if row_key is not None:
            drawn = store.sample_entries(
                sources.as_key(row_key, store.info().row_type, "row"), draws, rng=seed
            )
        else:
            drawn = (store.sample_columns if columns else store.sample_rows)(draws, rng=seed)
        keys = drawn.keys.tolist()
        axis = "column" if columns or row_key is not None else "row"
        labels = naming.of(keys, _all_keys(store, axis)) if naming.labels else {}
        records = {axis: keys, "probability": drawn.probabilities.tolist(), **labels}
    output.deliver(records, {"draws": Records(records)})


def _all_keys(store: "qiray.Store", axis: str) -> list[int | str]:
    """They show where a plain list of names starts, which the keys that were drawn may not."""
    from qiray.store._store import client_of

    if axis == "column":
        return client_of(store).columns().array.tolist()
    parts: list[Any] = client_of(store).on_snapshot(
        lambda snapshot: [rows.keys for rows in snapshot.chunks()]
    )
    return [key for part in parts for key in part.tolist()]


@command("export")
@click.argument("source")
@click.argument("file", type=OutputFile(stream=True))
@click.option(
    "--out-format",
    type=click.Choice(["parquet", "csv", "tsv", "mtx"]),
    help="If FILE's name does not show it.",
)
@click.option(
    "--out-layout",
    type=click.Choice(["entries", "rows", "targets"]),
    help="What a record is. Default: rows for a dense store, else entries.",
)
@json_option
@reading_options
@cluster_options
def export(
    source: str,
    file: str,
    out_format: Any,
    out_layout: Any,
    as_json: bool,
    reading: dict[str, Any],
    cluster: dict[str, Any],
) -> None:
    """Write SOURCE as Parquet, CSV or Matrix Market.

    FILE appears whole or not at all; - is standard output. A final .gz, .bz2, .xz or .zst compresses it.
    """
    if file == "-":
        refuse_given(["as_json"], "and - would both use standard output. Choose one.")
    refuse_overwriting([file], [source])
    with (
        sources.opened(source, reading, cluster) as store,
        naming_flags(**_EXPORT_FLAGS),
        ExitStack() as stack,
    ):
        if file != "-":
            stack.enter_context(working(f"Writing {file}"))
        result = store.export(file, format=out_format, layout=out_layout)
    tell(for_shell(str(result), _EXPORT_FLAGS))
    if as_json:
        say_json(vars(result))
