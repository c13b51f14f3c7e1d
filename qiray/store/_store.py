"""The handle that users hold: opening, describing and closing a store."""

import functools
import inspect
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self, Unpack

import numpy as np

from qiray._errors import InputError, InputWarning, QirayError
from qiray._hints import hint
from qiray.backends._protocol import call_all
from qiray.client._client import Client
from qiray.data import _keys as keys
from qiray.data._catalogue import Catalogue
from qiray.data._frames import column_keys
from qiray.data._values import as_block
from qiray.shard._shard import Shard
from qiray.store import _arguments as arguments
from qiray.store._info import StoreInfo
from qiray.store._opening import make_schema, open_backend
from qiray.store._reads import Reads
from qiray.store._writer import close_writers
from qiray.store._writes import Writes
from qiray.typing import FileOptions, Key, KeyType, MatrixLike, PathLike, Source, StoreOptions, ValuesLike


class Store(Writes, Reads):
    """A large matrix that can be changed, sampled by squared length, and fitted.

    Rows and columns have keys, which are int64 or strings, one type for each axis. A write is checked whole,
    so a refused one changes nothing, and a finished one is visible to every later call. A store is
    thread-safe, and a context manager. Besides the errors that it names, any call raises `UnavailableError`
    if the store is closed or a shard does not answer. A write that cannot be stored raises `StorageError`.

    Args:
        path: The folder or the s3:// prefix of a durable store, which is created or reopened. None keeps the
            store in memory.
        columns: The keys, or the number, of a dense store's columns. None makes a sparse store.
        backend: "local" runs the shards in this process, and "ray" runs them as actors.
        shards: How many parts the rows are spread over. A durable store that has another number is resharded.
        name: Makes a Ray store outlive this job, for `qiray.connect` to find.
        address: The head of a Ray cluster, as "host:port". By default qiray uses the Ray that this process is
            connected to, or the one in RAY_ADDRESS. Failing those, a named store looks for the cluster of
            `ray start`, and otherwise a private Ray is started.
        namespace: Where the name is kept. The default, "qiray", is the same for every job.
        shard_options: What each actor asks of Ray: `num_cpus`, `memory`, `resources`, `label_selector`.
            By default it reserves nothing.
        row_type: The type of the row keys, `int` or `str`. By default the first write decides.
        col_type: The same for the column keys.
        sync: Whether a durable write waits until it is on the disk.
        timeout: Seconds to wait for a shard that is starting, restarting or silent.
        read_only: Opens a durable store as it is now, also while another process writes to it. Later writes
            are not seen. It needs no permission to write, and changes no file.
        storage_options: For an s3:// path, the endpoint, the region and the keys. By default they come from
            the usual `AWS_*` variables. This handle's `ingest`, `export` and `backup` use them too.

    Raises:
        InputError: An argument is refused, or contradicts the store that is at `path`.
        StoreLockedError: Another process has the store open for writing.
        StorageError: The store's files are damaged, or cannot be read or written.
        UnavailableError: Ray could not be reached, or could not start the shards.

    Examples:
        >>> with qiray.Store("ratings.qiray") as store:
        ...     store.set(["ann", "bob"], "alien", [5, 4])
        >>> with qiray.Store("ratings.qiray") as store:
        ...     store.shape
        (2, 1)
    """

    def __init__(
        self,
        path: PathLike | None = None,
        *,
        columns: Iterable[Key] | int | None = None,
        backend: Literal["local", "ray"] = "local",
        shards: int | None = None,
        name: str | None = None,
        address: str | None = None,
        namespace: str | None = None,
        shard_options: Mapping[str, Any] | None = None,
        row_type: KeyType | None = None,
        col_type: KeyType | None = None,
        sync: bool = True,
        timeout: float = 120.0,
        read_only: bool = False,
        storage_options: Mapping[str, object] | None = None,
    ) -> None:
        schema = make_schema(columns, row_type, col_type)
        cluster = {"name": name, "address": address, "namespace": namespace, "shard_options": shard_options}
        self._client = Client(
            open_backend(
                backend,
                schema,
                path,
                shards,
                sync,
                timeout,
                cluster,
                read_only=read_only,
                storage_options=storage_options,
            )
        )
        self._storage_options = storage_options

    @classmethod
    def from_matrix(
        cls,
        A: MatrixLike,
        targets: ValuesLike | MatrixLike | None = None,
        *,
        weights: ValuesLike | None = None,
        index: bool | None = None,
        **options: Unpack[StoreOptions],
    ) -> Self:
        """A new store that holds a matrix, under the row keys 0, 1, ...

        Args:
            A: An array or a data frame, which makes a dense store, or a scipy.sparse matrix, which makes a
                sparse one. A data frame keeps its column labels.
            targets: What `ridge` predicts, of shape (rows,) or (rows, outputs).
            weights: How much each row counts in a fit.
            index: True takes the row keys from a pandas data frame's index instead. By default an index other
                than 0, 1, ... is left out with an `InputWarning`, which False turns off.
            **options: Those of `Store`.

        Returns:
            The store.

        Raises:
            InputError: A value is not finite, the shapes do not agree, or `path` has a store with rows.

        Examples:
            >>> qiray.Store.from_matrix(np.eye(3)).shape
            (3, 3)
        """
        block, labels = as_block(A, "A", widen=False), None
        if options.get("columns") is not None:
            labels = column_keys(A, make_schema(options["columns"], None, None).col_type, "A")
        elif isinstance(block, np.ndarray):
            own = column_keys(A, make_schema(None, None, options.get("col_type")).col_type, "A")
            options["columns"] = block.shape[1] if own is None else own
        schema = make_schema(options.get("columns"), options.get("row_type"), options.get("col_type"))
        rows = _index_keys(A, index, schema.row_type)
        whole = arguments.matrix_rows(schema, block, labels, targets, weights, rows)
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
    def from_file(cls, source: Source, **options: Unpack[FileOptions]) -> Self:
        """A new store that holds what `ingest` reads. To see what was guessed and skipped, use `ingest`.

        Args:
            source: As for `ingest`.
            **options: Those of `ingest` and those of `Store`.

        Returns:
            A dense store for a table of features or a dense array, and otherwise a sparse one.

        Raises:
            InputError: The source cannot be read. No store was made.
        """
        from qiray.store.ingest._job import load

        rest: dict[str, Any] = dict(options)
        own = {name: rest.pop(name) for name in inspect.signature(cls).parameters if name in rest}
        schema = make_schema(own.pop("columns", None), own.get("row_type"), own.get("col_type"))
        if "storage_options" in own:  # for the source as well
            rest["storage_options"] = own["storage_options"]
        return load(functools.partial(cls, **own), source, schema=schema, **rest)[0]

    @property
    def mass(self) -> float:
        """The sum of the squares of all entries, ‖A‖²_F."""
        return sum(status.mass for status in call_all(self._client.backend, Shard.status))

    @property
    def shape(self) -> tuple[int, int]:
        """How many rows and columns exist now."""
        rows = sum(shard.rows for shard in call_all(self._client.backend, Shard.info))
        return rows, len(self._client.columns())

    @property
    def nnz(self) -> int:
        """How many entries there are, zeros that were set included."""
        return sum(shard.nnz for shard in call_all(self._client.backend, Shard.info))

    def info(self) -> StoreInfo:
        """Describe the store.

        Returns:
            Its layout and sizes, and those of each shard. Print it for a table.
        """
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
            incomplete=tuple(self._client.incomplete()),
        )

    def checkpoint(self) -> None:
        """Write out a durable store's contents and drop its log, so that it reopens faster.

        This also happens by itself as the log grows. For a store in memory it does nothing.
        """
        call_all(self._client.backend, Shard.checkpoint)

    def close(self) -> None:
        """Flush the store's writers and release it. A named store goes on running. No file is deleted."""
        try:
            close_writers(self._client)
        finally:
            self._client.backend.close()

    def shutdown(self) -> None:
        """Close the store, and stop its actors even if it is named. No file is deleted."""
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

    def _repr_html_(self) -> str | None:
        """None makes a notebook fall back on `repr`, which a closed store still has."""
        try:
            return self.info()._repr_html_()
        except QirayError:
            return None


def client_of(store: object) -> Client:
    """The inside of a store, for the fits."""
    if not isinstance(store, Store):
        raise InputError(f"expected a qiray.Store, not {type(store).__name__}; see Store.from_matrix")
    return store._client


def store_of(client: Client) -> Store:
    """The handle around a client."""
    store = object.__new__(Store)
    store._client = client
    return store


def _index_keys(A: Any, index: bool | None, row_type: keys.KeyType | None) -> "keys.Keys | None":
    """The row keys that `from_matrix` takes from a data frame, or None to number the rows."""
    labels = A.index if hasattr(A, "iloc") else None
    if index:
        if labels is None:
            raise InputError(hint("index", True) + f" needs a pandas data frame, not {type(A).__name__}")
        return Catalogue.checked(keys.as_keys(labels, "the index", row_type), "the index").keys
    if index is None and labels is not None and not np.array_equal(labels, np.arange(len(labels))):
        warnings.warn(
            "the data frame's index was left out, and its rows have the keys 0, 1, ...; pass "
            + hint("index", True)
            + " to keep it, or "
            + hint("index", False),
            InputWarning,
            stacklevel=3,
        )
    return None
