"""From a SOURCE on the command line to an open store."""

import functools
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli._options import READING_NAMES, refuse_given
from qiray.cli._terminal import announcing_compilation, tell, working
from qiray.cli._wording import for_shell

if TYPE_CHECKING:
    from qiray import IngestResult, Store

KEY_TYPES = "row_type", "col_type"


@contextmanager
def opened(source: str, reading: dict[str, Any], cluster: dict[str, Any]) -> Iterator["Store"]:
    """A store that exists, or a file read into memory. Nothing is created on disk."""
    if is_store(source):
        refuse_given(READING_NAMES, f"is for reading a data file, and {source!r} is a store.")
        with existing_store(source, cluster, read_only=True) as store:
            yield store
        return
    refuse_cluster_options()
    require_existing(source)
    with announcing_compilation():
        store, result = loaded(source, reading)
        tell(for_shell(str(result)))
        with store:
            try:
                yield store
            except qiray.InputError as error:
                if result.entries or result.rows:
                    raise
                empty = f"{result.source} has no records, so there is nothing to work on."
                raise click.ClickException(empty) from error


@contextmanager
def existing_store(source: str, cluster: dict[str, Any], *, read_only: bool) -> Iterator["Store"]:
    """A reader takes no lock, so it neither waits for a writer nor gets in its way."""
    if not is_named(source):
        refuse_cluster_options()
    if not is_store(source):
        require_existing(source)
        raise click.ClickException(f"{source!r} is not a store. Give a store's folder or URL, or @NAME.")
    with announcing_compilation(), open_store(source, cluster, read_only=read_only) as store:
        yield store


def open_store(source: str, cluster: dict[str, Any], **options: Any) -> "Store":
    with working(f"Opening {source}"):
        return qiray.connect(source[1:], **cluster) if is_named(source) else qiray.Store(source, **options)


def loaded(
    file: str, reading: dict[str, Any], make: "Callable[..., Store] | None" = None
) -> "tuple[Store, IngestResult]":
    """A file in a new store, which is made only once the file has proved good."""
    from qiray.store._opening import make_schema
    from qiray.store.ingest._job import load

    types: dict[str, Any] = {name: reading.get(name) for name in KEY_TYPES}
    with working(file) as progress:
        return load(
            functools.partial(make or qiray.Store, **types),
            file,
            schema=make_schema(None, **types),
            progress=progress,
            **without_key_types(reading),
        )


def without_key_types(reading: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in reading.items() if name not in KEY_TYPES}


def is_named(source: str) -> bool:
    return source.startswith("@")


def is_store(source: str) -> bool:
    """Any other folder or prefix is taken for one of Parquet files."""
    if is_named(source) or source == "-":
        return is_named(source)
    from qiray.shard import durable
    from qiray.storage import locate

    return not is_file(source) and durable.is_store(locate(source))


def is_file(source: str) -> bool:
    from qiray import storage

    return storage.is_file(storage.locate(source))


def is_vacant(source: str) -> bool:
    """Whether a folder or a prefix is empty or absent."""
    from qiray.storage import S3Path, list_files, locate

    place = locate(source)
    return not (list_files(place) if isinstance(place, S3Path) else place.is_dir() and any(place.iterdir()))


def refuse_cluster_options() -> None:
    refuse_given(["address", "namespace", "timeout"], "is for a named store, which is written @NAME.")


def require_existing(source: str) -> None:
    if source == "-" and sys.stdin.isatty():
        raise click.UsageError("- means standard input, but nothing is piped to it.")
    import difflib

    from qiray.storage import S3Path, locate

    place = locate(source)
    if isinstance(place, S3Path):
        if is_file(source) or not is_vacant(source):
            return
        raise click.ClickException(f"There is nothing at {str(place)!r}. Check the URL.")
    if source == "-" or (source and os.path.exists(place)):
        return
    folder, name = os.path.split(place)
    neighbours = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
    if close := difflib.get_close_matches(name, neighbours, n=1, cutoff=0.8):
        advice = f"Did you mean {os.path.join(folder, close[0])!r}?"
    else:
        advice = "Check the path." if folder or "." in name else "A named store is written @NAME."
    raise click.ClickException(f"There is no file or folder {source!r}. {advice}")


def as_key(text: str, kind: str | None, axis: str) -> int | str:
    """A key of the store's own type. 007 is never taken for 7."""
    if kind != "int":
        return text
    if not re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text) or not -(2**63) <= int(text) < 2**63:
        raise click.ClickException(f"There is no {axis} {text!r}: the {axis} keys here are plain integers.")
    return int(text)
