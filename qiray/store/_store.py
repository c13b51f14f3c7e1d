"""The handle that users hold."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from qiray._errors import InputError
from qiray.backends._protocol import call_all
from qiray.client._client import Client, renumbered
from qiray.client._sending import check_batch_id
from qiray.data._batches import Batch, DeleteColumns, DeleteRows, Entries
from qiray.data._catalogue import Catalogue
from qiray.data._frames import column_keys
from qiray.data._keys import Keys, as_keys, is_scalar, keys_to_numpy, sort_order, take_keys
from qiray.data._schema import Schema
from qiray.data._values import Matrix, as_block, as_count, as_rng
from qiray.shard._shard import Shard
from qiray.store import _arguments as arguments
from qiray.store._info import StoreInfo
from qiray.store._opening import make_schema, open_backend
from qiray.store._results import Block, Sample
from qiray.store._writer import BufferedWriter, close_writers
from qiray.typing import Seed

if TYPE_CHECKING:
    from qiray.store._export import ExportResult
    from qiray.store.ingest._result import IngestResult


class Store:
    """A changing matrix that can be drawn from by squared length.

    Keys are int64 or strings, one type an axis. Arguments are scalars, lists, numpy or Arrow arrays. A
    write is checked whole, so a refused one changes nothing; a finished one is visible to every later call.
    Sending a `batch_id` again has no further effect. A store is thread-safe, and a context manager.

    Args:
        path: The folder of a durable store, created or reopened. None keeps it in memory.
        columns: The keys, or the number, of a dense store's columns. None makes a sparse store.
        backend: "local" runs the shards in this process, "ray" as actors.
        shards: How many. A durable store that has another number is resharded.
        name: Makes a Ray store outlive this job, for `qiray.connect` to find.
        address: The head of a Ray cluster, as "host:port". By default, the Ray that this process is connected
            to, or RAY_ADDRESS; for a named store, then the cluster of `ray start`; or else a new private Ray.
        namespace: Where the name is kept. The default, "qiray", is the same for every job.
        shard_options: What each actor asks of Ray: `num_cpus`, `memory`, `resources`, `label_selector`.
            By default it reserves nothing.
        row_type, col_type: `int` or `str`. By default the first write decides.
        sync: Whether a durable write waits for the disk.
        timeout: Seconds to wait for a shard that is starting, restarting or silent.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        columns: Iterable[int] | Iterable[str] | int | None = None,
        backend: Literal["local", "ray"] = "local",
        shards: int | None = None,
        name: str | None = None,
        address: str | None = None,
        namespace: str | None = None,
        shard_options: Mapping[str, Any] | None = None,
        row_type: Any = None,
        col_type: Any = None,
        sync: bool = True,
        timeout: float = 120.0,
    ) -> None:
        schema = make_schema(columns, row_type, col_type)
        cluster = {"name": name, "address": address, "namespace": namespace, "shard_options": shard_options}
        self._client = Client(open_backend(backend, schema, path, shards, sync, timeout, cluster))

    @classmethod
    def from_matrix(cls, A: Any, targets: Any = None, *, weights: Any = None, **options: Any) -> Self:
        """A new store with `A` under the keys 0..n-1: dense from an ndarray, sparse from scipy.sparse.

        A data frame keeps its column labels, but not its index: for that, use `set_rows`.
        """
        block, labels = as_block(A, "A"), None
        if options.get("columns") is not None:
            labels = column_keys(A, make_schema(options["columns"], None, None).col_type, "A")
        elif isinstance(block, np.ndarray):
            own = column_keys(A, make_schema(None, None, options.get("col_type")).col_type, "A")
            options["columns"] = block.shape[1] if own is None else own
        schema = make_schema(options.get("columns"), options.get("row_type"), options.get("col_type"))
        whole = arguments.matrix_rows(schema, block, labels, targets, weights)
        store = cls(**options)
        try:
            if store.shape[0]:
                raise InputError(
                    "from_matrix makes a new store, but this one has rows; open it and use set_rows"
                )
            batches = arguments.matrix_batches(whole, declare_columns=store._schema.columns is None)
            store._client.stream((batch, None) for batch in batches)
        except BaseException:
            store.close()
            raise
        return store

    @classmethod
    def from_file(cls, source: Any, **options: Any) -> Self:
        """A new store with what `ingest` reads: dense for a feature table or a dense array, sparse otherwise.

        `options` are those of `ingest` and those of `Store`. The store is made only once the source has
        proved good. Use `ingest` to see what was chosen and skipped.
        """
        import functools
        import inspect

        from qiray.store.ingest._job import load

        own = {name: options.pop(name) for name in inspect.signature(cls).parameters if name in options}
        schema = make_schema(own.pop("columns", None), own.get("row_type"), own.get("col_type"))
        return load(functools.partial(cls, **own), source, schema=schema, **options)[0]

    def set(self, rows: Any, cols: Any, values: Any, *, batch_id: str | None = None) -> None:
        """Overwrite entries; the last of a repeated pair wins. A zero is kept: seen, but never drawn."""
        self._write(Entries("set", *arguments.aligned(self._schema, rows, cols, values)), batch_id)

    def add(self, rows: Any, cols: Any, values: Any, *, batch_id: str | None = None) -> None:
        """Add to entries; repeats add up. An entry that lands on exactly zero is removed."""
        self._write(Entries("add", *arguments.aligned(self._schema, rows, cols, values)), batch_id)

    def delete(self, rows: Any, cols: Any, *, batch_id: str | None = None) -> None:
        """Remove entries. Absent ones are fine."""
        self._write(Entries("delete", *arguments.aligned(self._schema, rows, cols)), batch_id)

    def delete_rows(self, rows: Any, *, batch_id: str | None = None) -> None:
        """Remove rows with their targets. Absent ones are fine."""
        self._write(DeleteRows(self._row_keys(rows)), batch_id)

    def delete_columns(self, cols: Any, *, batch_id: str | None = None) -> None:
        """Remove columns, by a scan of every row. A dense store keeps them, empty."""
        self._write(DeleteColumns(as_keys(cols, "cols", self._schema.col_type)), batch_id)

    def set_rows(
        self,
        rows: Any,
        block: Any,
        targets: Any = None,
        *,
        cols: Any = None,
        weights: Any = None,
        batch_id: str | None = None,
    ) -> None:
        """Replace whole rows from a 2-D array or a scipy.sparse block.

        `cols` are the keys of the block's columns: by default a data frame's labels, else a dense store's
        own, else 0, 1, ... A row keeps its target unless `targets` are given.
        """
        self._write(arguments.rows_batch(self._schema, rows, block, cols, targets, weights), batch_id)

    def set_targets(self, rows: Any, y: Any, *, weights: Any = None, batch_id: str | None = None) -> None:
        """Set what ridge predicts: shape (rows,) or (rows, outputs). A row's weight is 1 until set."""
        self._write(arguments.targets_batch(self._schema, rows, y, weights), batch_id)

    def ingest(
        self,
        source: Any,
        *,
        row: str | int | None = None,
        col: str | int | None = None,
        value: str | int | Literal[False] | None = None,
        target: str | int | Iterable[str | int] | None = None,
        weight: str | int | None = None,
        op: Literal["set", "add", "delete"] = "set",
        batch_id: str | None = None,
        on_error: Literal["raise", "skip"] = "raise",
        **options: Any,
    ) -> "IngestResult":
        """Write a file, or anything Arrow, and say what was chosen and skipped.

        A refused file or table changes nothing. A one-shot reader or iterator is written as it is read, and
        an error says how far it got. A field is given by name, or by position from 0.

        Args:
            source: A path, "-" for standard input, or a binary file; or an Arrow table, batch, reader or
                dataset, a data frame, or an iterator of those; or a Ray Dataset, as for `datasink`.
            row, col, value: The fields of a table of entries: by default those with usual names, or the
                first three if there is no header. `value=False` counts each entry as 1.
            target, weight: Make each record a row of features with these targets and this weight. Without
                `row`, such rows are numbered after the store's largest key.
            op: What to do with each entry.
            batch_id: Sending the same source with it again finishes an interrupted ingest, or does nothing.
            on_error: "skip" leaves bad records out, and reports them.

        Keyword Args:
            layout: "entries" or "rows", where the other options do not show it.
            ignore: Fields to leave out.
            categorical: Fields to spread over a 0/1 column for each of their values.
            missing: For empty cells among features: "skip" the row, or fill in the "mean" or a number.
            format: "csv", "jsonl", "parquet", "arrow", "mtx", "libsvm", "uci", "npy" or "npz".
            header, delimiter, decimal, encoding: Override what is detected in text.
            quoting: False makes quotes ordinary characters.
            skip_lines: How many lines to pass over at the top.
            progress: Called with the stage ("reading" or "writing"), the amount done, and the total or None.
        """
        from qiray.store.ingest._datasets import ingest_dataset, is_dataset
        from qiray.store.ingest._job import ingest

        options.update(row=row, col=col, value=value, target=target, weight=weight, op=op, on_error=on_error)
        if is_dataset(source):
            return ingest_dataset(self._client, source, batch_id=batch_id, **options)
        return ingest(self._client, source, batch_id=batch_id, **options)

    def datasink(self, *, batch_id: str | None = None, **options: Any) -> Any:
        """A sink for Ray Data's `dataset.write_datasink`, with the options of `ingest`.

        Its tasks write straight to the shards, in no order, and exactly once even when Ray retries them.
        """
        from qiray.store.ingest._datasets import datasink

        return datasink(self._client, batch_id, options)

    def writer(self, *, max_events: int = 10_000, max_age: float | None = 1.0) -> BufferedWriter:
        """A writer of single events. It sends them at `max_events`, or `max_age` seconds after the first."""
        return BufferedWriter(self._client, max_events, max_age)

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        format: Literal["parquet", "csv", "tsv", "mtx"] | None = None,
        layout: Literal["entries", "rows", "targets"] | None = None,
    ) -> "ExportResult":
        """Write one consistent version of the store to a file that `ingest` reads back, values to the bit.

        The file appears whole or not at all. The result's `notes` name whatever it does not hold.

        Args:
            path: A file's name, or "-" for standard output. A final .gz, .bz2, .xz or .zst compresses it.
            format: By default the one that the name shows.
            layout: "entries" has a record for each entry. "rows", the default for a dense store, has one for
                each row, with its targets. "targets" has the targets and weights alone.
        """
        from qiray.store._export import export

        return export(self._client, path, format=format, layout=layout)

    def get(self, rows: Any, cols: Any) -> Any:
        """The values at pairs of keys, 0 where absent: an array, or a float for two scalars."""
        values = self._client.get(*arguments.aligned(self._schema, rows, cols))
        return values[0] if is_scalar(rows) and is_scalar(cols) else values

    def gather(self, rows: Any, cols: Any = None) -> Block:
        """Rows in the order given, over `cols` or all columns. What is absent reads as zero."""
        keys = self._row_keys(rows)
        wanted = None if cols is None else as_keys(cols, "cols", self._schema.col_type)
        _, values, columns = self._client.gather(keys, wanted)
        if cols is None and self._schema.columns is None:
            touched, columns = columns, self._client.columns()
            if columns.positions(touched.keys).min(initial=0) < 0:  # deleted between the two calls
                columns = Catalogue.union([columns.keys, touched.keys])
            values = renumbered(values, columns.positions(touched.keys), len(columns))
        return _block(keys, columns, values)

    def to_matrix(self) -> Block:
        """A consistent copy of everything, with rows and sparse columns sorted by key."""
        rows, columns = self._client.on_snapshot(
            lambda snapshot: (snapshot.read_all(keys=True), snapshot.columns)
        )
        order = sort_order(rows.keys)
        return _block(take_keys(rows.keys, order), columns, rows.values[order])

    def sample_rows(self, n: int, *, rng: Seed = None) -> Sample:
        """`n` independent rows, each with probability ‖Aᵢ‖² / ‖A‖²_F. O(log rows) a draw."""
        return _sample(*self._client.draw_rows(as_count(n, "n", least=0), as_rng(rng)))

    def sample_columns(self, n: int, *, rng: Seed = None) -> Sample:
        """`n` independent columns, each with probability ‖Aʲ‖² / ‖A‖²_F."""
        return _sample(*self._client.draw_columns(as_count(n, "n", least=0), as_rng(rng)))

    def sample_entries(self, row: int | str, n: int, *, rng: Seed = None) -> Sample:
        """`n` independent columns of one row, each with probability Aᵢⱼ² / ‖Aᵢ‖²."""
        key = self._row_keys(row)
        if len(key) != 1:
            raise InputError(f"sample_entries takes one row, not {len(key):,}")
        return _sample(*self._client.draw_entries(key, as_count(n, "n", least=0), as_rng(rng)))

    @property
    def mass(self) -> float:
        """‖A‖²_F."""
        return sum(status.mass for status in call_all(self._client.backend, Shard.status))

    @property
    def shape(self) -> tuple[int, int]:
        """How many rows and columns exist now."""
        return self.info().shape

    @property
    def nnz(self) -> int:
        """How many entries there are, zeros that were set included."""
        return sum(shard.nnz for shard in call_all(self._client.backend, Shard.info))

    def info(self) -> StoreInfo:
        """The store's layout and sizes, and those of each shard."""
        backend, schema = self._client.backend, self._client.refreshed_schema()
        shards = tuple(call_all(backend, Shard.info))
        return StoreInfo(
            layout="sparse" if schema.columns is None else "dense",
            backend="ray" if backend.remote else "local",
            name=backend.name,
            path=backend.path,
            row_type=schema.row_type,
            col_type=schema.col_type,
            outputs=schema.outputs,
            shape=(sum(shard.rows for shard in shards), len(self._client.columns())),
            shards=shards,
        )

    def checkpoint(self) -> None:
        """Fold the log into a checkpoint now. It also happens by itself. Does nothing in memory."""
        call_all(self._client.backend, Shard.checkpoint)

    def close(self) -> None:
        """Flush its writers, then release this handle and an unnamed store's actors. Deletes no file."""
        try:
            close_writers(self._client)
        finally:
            self._client.backend.close()

    def shutdown(self) -> None:
        """Close the store, and stop its actors even if it is named. Deletes no file."""
        try:
            close_writers(self._client)
        finally:
            self._client.backend.shutdown()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        backend = self._client.backend
        where = {"path": backend.path and str(backend.path), "name": backend.name}
        shown = "".join(f"{field}={value!r}, " for field, value in where.items() if value)
        return f"Store({shown}backend={'ray' if backend.remote else 'local'!r}, shards={backend.shards})"

    @property
    def _schema(self) -> Schema:
        return self._client.schema()

    def _row_keys(self, rows: Any) -> Keys:
        return as_keys(rows, "rows", self._schema.row_type)

    def _write(self, batch: Batch, batch_id: str | None) -> None:
        check_batch_id(batch_id)
        self._client.write(batch, batch_id)


def client_of(store: Any) -> Client:
    """The inside of a store, for the fits."""
    if not isinstance(store, Store):
        raise InputError(f"expected a qiray.Store, not {type(store).__name__}; see Store.from_matrix")
    return store._client


def store_of(client: Client) -> Store:
    """The handle around a client."""
    store = object.__new__(Store)
    store._client = client
    return store


def _block(rows: Keys, columns: Catalogue, values: Matrix) -> Block:
    if isinstance(values, np.ndarray):
        values = values + 0.0  # a set zero is -0.0 inside
    else:
        values = values if values.indices.flags.writeable and values.data.flags.writeable else values.copy()
        values.sort_indices()
    return Block(np.array(keys_to_numpy(rows)), columns.array, values)


def _sample(keys: Keys, probabilities: np.ndarray) -> Sample:
    return Sample(
        np.require(keys_to_numpy(keys), requirements="W"), np.require(probabilities, requirements="W")
    )
