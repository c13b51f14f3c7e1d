"""The methods of a store that change it."""

from typing import TYPE_CHECKING, Any, Literal, Unpack

from qiray.client._sending import check_batch_id
from qiray.data._batches import Batch, DeleteColumns, DeleteRows, Entries
from qiray.data._keys import as_keys
from qiray.storage import is_url
from qiray.store import _arguments as arguments
from qiray.store._handle import Handle
from qiray.store._writer import BufferedWriter
from qiray.typing import Field, Fields, IngestOptions, KeysLike, MatrixLike, ReadOptions, Source, ValuesLike

if TYPE_CHECKING:
    from ray.data import Datasink

    from qiray.store.ingest._result import IngestResult


class Writes(Handle):
    def set(self, rows: KeysLike, cols: KeysLike, values: ValuesLike, *, batch_id: str | None = None) -> None:
        """Overwrite entries. If a pair of keys comes more than once, its last value is kept.

        An entry set to zero still counts as seen, so it is not recommended; it is never sampled.

        Args:
            rows: The row key of each entry, or one key for all.
            cols: The column key of each entry, or one key for all.
            values: The value of each entry, or one value for all.
            batch_id: A name for this write. Sending it again under that name has no further effect.

        Raises:
            InputError: The lengths differ, a key is of the wrong type, or a value is not finite.
                Nothing was written.

        Examples:
            >>> store = qiray.Store()
            >>> store.set("ann", ["alien", "brazil"], [5, 3])
            >>> store.get("ann", ["brazil", "casablanca"])
            array([3., 0.])
        """
        self._write(Entries("set", *arguments.aligned(self._schema, rows, cols, values)), batch_id)

    def add(self, rows: KeysLike, cols: KeysLike, values: ValuesLike, *, batch_id: str | None = None) -> None:
        """Add to entries. Repeated pairs add up, and an entry whose sum is exactly zero is removed.

        Args:
            rows: The row key of each entry, or one key for all.
            cols: The column key of each entry, or one key for all.
            values: What to add to each entry, or one value for all.
            batch_id: A name for this write. Sending it again under that name has no further effect.

        Raises:
            InputError: As for `set`, or a sum would be too large.

        Examples:
            >>> store = qiray.Store()
            >>> for attempt in range(2):
            ...     store.add("ann", ["alien", "alien"], 1, batch_id="monday")
            >>> print(store.get("ann", "alien"))
            2.0
        """
        self._write(Entries("add", *arguments.aligned(self._schema, rows, cols, values)), batch_id)

    def delete(self, rows: KeysLike, cols: KeysLike, *, batch_id: str | None = None) -> None:
        """Remove entries. Those that do not exist are passed over.

        Args:
            rows: The row key of each entry, or one key for all.
            cols: The column key of each entry, or one key for all.
            batch_id: As for `set`.

        Raises:
            InputError: The lengths differ, or a key is of the wrong type.
        """
        self._write(Entries("delete", *arguments.aligned(self._schema, rows, cols)), batch_id)

    def delete_rows(self, rows: KeysLike, *, batch_id: str | None = None) -> None:
        """Remove rows with their targets. Those that do not exist are passed over.

        Args:
            rows: Their keys.
            batch_id: As for `set`.

        Raises:
            InputError: A key is of the wrong type.
        """
        self._write(DeleteRows(self._row_keys(rows)), batch_id)

    def delete_columns(self, cols: KeysLike, *, batch_id: str | None = None) -> None:
        """Remove columns, which takes a scan of every row. A dense store keeps them, with no entries.

        Args:
            cols: Their keys.
            batch_id: As for `set`.

        Raises:
            InputError: A key is of the wrong type.
        """
        self._write(DeleteColumns(as_keys(cols, "cols", self._schema.col_type)), batch_id)

    def add_columns(self, keys: KeysLike) -> None:
        """Append columns. The rows that exist are zero in them.

        It is safe beside other writers and live models, and `set_rows` still takes a block of a dense store's
        earlier width. In a sparse store the columns come to exist, without entries.

        Args:
            keys: Their keys. Those that the store has already are passed over.

        Raises:
            InputError: A key is repeated, or is of the wrong type.

        Examples:
            >>> store = qiray.Store(columns=["rooms"])
            >>> store.add_columns(["age"])
            >>> store.to_matrix().cols.tolist()
            ['rooms', 'age']
        """
        self._client.add_columns(as_keys(keys, "keys", self._schema.col_type))

    def set_rows(
        self,
        rows: KeysLike,
        block: MatrixLike,
        targets: ValuesLike | MatrixLike | None = None,
        *,
        cols: KeysLike | None = None,
        weights: ValuesLike | None = None,
        batch_id: str | None = None,
    ) -> None:
        """Replace whole rows.

        Args:
            rows: Their keys.
            block: Their values, one row for each key: a 2-D array, a data frame or a scipy.sparse matrix.
            targets: As for `set_targets`. Without them, a row keeps the target that it has.
            cols: The keys of the block's columns. By default they are a data frame's labels, or else a dense
                store's own columns, or else 0, 1, ...
            weights: As for `set_targets`.
            batch_id: As for `set`.

        Raises:
            InputError: The shapes do not agree, or a key or a value is refused. Nothing was written.

        Examples:
            >>> store = qiray.Store(columns=["rooms", "age"])
            >>> store.set_rows([7, 8], [[3, 20], [4, 5]], targets=[230, 295])
            >>> store.shape
            (2, 2)
        """
        self._write(arguments.rows_batch(self._schema, rows, block, cols, targets, weights), batch_id)

    def set_targets(
        self,
        rows: KeysLike,
        y: ValuesLike | MatrixLike,
        *,
        weights: ValuesLike | None = None,
        batch_id: str | None = None,
    ) -> None:
        """Set what `ridge` predicts.

        Args:
            rows: The keys of the rows.
            y: Their targets, of shape (rows,) or (rows, outputs). The first targets fix that shape.
            weights: How much each row counts in a fit. A row's weight is 1 until it is set.
            batch_id: As for `set`.

        Raises:
            InputError: The shapes do not agree, a number is not finite, or a weight is negative.
        """
        self._write(arguments.targets_batch(self._schema, rows, y, weights), batch_id)

    def ingest(
        self,
        source: Source,
        *,
        row: Field | None = None,
        col: Field | None = None,
        value: Field | Literal[False] | None = None,
        target: Fields | None = None,
        weight: Field | None = None,
        op: Literal["set", "add", "delete"] = "set",
        batch_id: str | None = None,
        on_error: Literal["raise", "skip"] = "raise",
        **options: Unpack[ReadOptions],
    ) -> "IngestResult":
        """Write the contents of a file or a table into the store.

        A file or a table is checked whole first, so a refused one changes nothing. A stream can be read only
        once, so it is written as it is read, and an error says how far it got. A field is given by its name,
        or by its position from 0.

        A store remembers how its first table of features was read. A later table with the same fields needs
        no options: it gets the same roles and fill values, and a new category adds a column.

        Args:
            source: A path or URL, "-" for standard input, or a binary file; an Arrow table, batch, reader or
                dataset, a data frame, or an iterator of those; or a Ray Dataset, as for `datasink`.
            row: The field of row keys. By default it is one with a usual name such as "user", or the first if
                there is no header. Rows of features that lack one are numbered after the store's largest key.
            col: In a table of entries, the field of column keys. It is detected in the same way.
            value: In a table of entries, the field of values. False counts each entry as 1.
            target: The field or fields to predict. It makes each record a row of features.
            weight: The field that says how much each such row counts.
            op: Whether each entry is set, added or deleted.
            batch_id: A name for this ingest. Sending the same source again under it writes only what is
                missing.
            on_error: "skip" leaves bad records out, and reports them.
            **options: The keywords below.

        Other Parameters:
            layout (str): What a record is, where that is unclear: one of the "entries", one of the "rows" of
                features, one of the "lists" of a row key and its columns, or one of the "baskets" of columns.
            ignore (Fields): Fields to leave out.
            categorical (Fields): Fields that become one column of 0 and 1 for each of their values. "auto"
                takes every field of text.
            missing (str | float): For an empty cell among features: "skip" the row, or fill in the "mean" or
                this number.
            missing_id (str | Sequence[str]): Text that stands for a missing id, such as "NULL". Records with
                such an id are left out.
            format (str): Such as "csv" or "parquet", where the name and the content do not show it.
            sheet (str | int): The sheet of a workbook. By default, the first that holds anything.
            header (bool): Whether the first line of text holds the names of the fields.
            delimiter (str): What separates the fields of text.
            decimal (str): The decimal mark, "." or ",".
            encoding (str): The encoding of text, such as "cp1252".
            quoting (bool): False makes quotes ordinary characters.
            skip_lines (int): How many lines to pass over at the top.
            progress (Progress): Called with the stage ("reading" or "writing"), the amount done, and the
                total or None.
            storage_options (Mapping): For an s3:// source. By default, those the store was opened with.

        Returns:
            What was read, guessed and skipped. Print it for a summary.

        Raises:
            InputError: The source cannot be read, or does not fit the store. The message says where, and
                which option deals with it.

        Examples:
            >>> _ = Path("ratings.csv").write_text("user,movie,rating\\n1,10,4.5\\n2,10,3\\n")
            >>> qiray.Store().ingest("ratings.csv").fields
            {'row': 'user', 'col': 'movie', 'value': 'rating'}
        """
        from qiray.store.ingest._datasets import ingest_dataset, is_dataset
        from qiray.store.ingest._job import ingest

        given: dict[str, Any] = dict(options, row=row, col=col, value=value, target=target, weight=weight)
        if is_url(source):
            given["storage_options"] = self._storage(options.get("storage_options"))
        write = ingest_dataset if is_dataset(source) else ingest
        return write(self._client, source, batch_id=batch_id, op=op, on_error=on_error, **given)

    def datasink(self, *, batch_id: str | None = None, **options: Unpack[IngestOptions]) -> "Datasink":
        """A sink through which the tasks of a Ray Dataset write straight to the shards.

        They write in no fixed order, and each record once, even when Ray runs a task again.

        Args:
            batch_id: As for `ingest`.
            **options: Those of `ingest`.

        Returns:
            What `dataset.write_datasink` takes.

        Raises:
            InputError: The store is not on Ray, or an option needs to see the whole table.
        """
        from qiray.store.ingest._datasets import datasink

        return datasink(self._client, batch_id, dict(options))

    def writer(self, *, max_events: int = 10_000, max_age: float | None = 1.0) -> BufferedWriter:
        """A writer that collects single events and sends them in batches.

        Args:
            max_events: It sends once it holds this many.
            max_age: It also sends this many seconds after the oldest arrived. None turns that off.

        Returns:
            The writer. Close it, or use it in a `with` block, to send the last events.

        Raises:
            InputError: A limit is not a positive number.
        """
        return BufferedWriter(self._client, max_events, max_age)

    def dismiss(self, batch: str) -> None:
        """Take a batch off `info().incomplete`. The part of it that was applied stays.

        Args:
            batch: Its name in that list.

        Raises:
            InputError: It is not in the list.
        """
        self._client.dismiss(batch)

    def _write(self, batch: Batch, batch_id: str | None) -> None:
        check_batch_id(batch_id)
        self._client.write(batch, batch_id)
