"""Writing a Ray Dataset to a store."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from qiray._errors import InputError, QirayError
from qiray._hints import hint
from qiray.client._client import Client
from qiray.client._sending import check_batch_id
from qiray.formats._findings import MAX_EXAMPLES
from qiray.formats._options import ReadOptions
from qiray.shard._tickets import root_of
from qiray.store.ingest._job import _Job, ingest
from qiray.store.ingest._result import IngestResult

if TYPE_CHECKING:
    from qiray.store.ingest._sink import StoreDatasink

_THROUGH_THE_DRIVER = (
    'or ingest dataset.iter_batches(batch_format="pyarrow"), which goes through this process'
)
_NOTHING = IngestResult("the dataset", "Ray Data", "entries")


def is_dataset(source: Any) -> bool:
    """Without importing Ray Data: whoever has a dataset has done that."""
    return isinstance(source, getattr(sys.modules.get("ray.data"), "Dataset", ()))


def datasink(client: Client, batch_id: str | None, options: dict[str, Any]) -> "StoreDatasink":
    check_batch_id(batch_id)
    checked = ReadOptions.of(options)
    if not client.backend.remote:
        raise InputError(
            "Ray tasks cannot reach a local store; make it with " + hint("backend", "ray") + ", or use ingest"
        )
    needs_whole_table = checked.missing == "mean" or checked.categorical is not None
    if needs_whole_table and client.refreshed_schema().encoding is None:
        raise InputError(
            hint("missing", "mean") + " and " + hint("categorical") + " need the whole table, "
            "and each task sees a part. "
            f"Prepare those fields in the dataset, {_THROUGH_THE_DRIVER}"
        )
    from qiray.store.ingest._sink import StoreDatasink

    return StoreDatasink(client, partial(_prepared, options=checked), batch_id, checked.op == "add")


def ingest_dataset(
    client: Client, dataset: Any, *, batch_id: str | None = None, progress: Any = None, **options: Any
) -> IngestResult:
    check_batch_id(batch_id)
    known = {} if batch_id is None else client.batch_ids(batch_id)
    if known.get(batch_id or ""):
        return replace(_NOTHING, already_applied=True)
    if not client.backend.remote:
        if batch_id and batch_id in map(root_of, known):
            from qiray.store.ingest._sink import unfinished

            raise unfinished(batch_id)
        batches = iter(dataset.iter_batches(batch_size=None, batch_format="pyarrow"))
        return _combined([ingest(client, batches, batch_id=batch_id, progress=progress, **options)])
    sink = datasink(client, batch_id, options)
    try:
        dataset.write_datasink(sink)
    except QirayError as error:
        plain = getattr(error, "cause", error)  # Ray's wrapper derives from the class that a task raised
        plain.add_note("Each task checks its own records, so others may have written theirs.")
        raise plain from None
    return _combined(sink.results)


@contextmanager
def _prepared(
    client: Client, tables: list[pa.Table], options: ReadOptions
) -> Iterator[Callable[[str], IngestResult]]:
    with ExitStack() as stack:
        job = _Job(tables, options, client.refreshed_schema(), None, stack)
        if job.reading.numbered:
            raise InputError(
                "Tasks that run at once cannot number their rows. "
                "Pass " + hint("row") + f" to name a field of ids, {_THROUGH_THE_DRIVER}"
            )
        job.read_through()
        yield lambda batch_id: job.write(client, batch_id, {})


def _combined(parts: list[IngestResult]) -> IngestResult:
    return replace(
        parts[0] if parts else _NOTHING,
        source=_NOTHING.source,
        format=_NOTHING.format,
        entries=sum(part.entries for part in parts),
        rows=sum(part.rows for part in parts),
        repeated=sum(part.repeated for part in parts),
        skipped=sum(part.skipped for part in parts),
        problems=tuple(problem for part in parts for problem in part.problems)[:MAX_EXAMPLES],
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes))[:MAX_EXAMPLES],
    )
