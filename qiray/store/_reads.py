"""The methods of a store that read it and draw from it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, overload

import numpy as np

from qiray._errors import InputError
from qiray.client._client import renumbered
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, as_keys, is_scalar, keys_to_numpy, sort_order, take_keys
from qiray.data._values import Matrix, as_count, as_rng
from qiray.store._arguments import aligned
from qiray.store._handle import Handle
from qiray.store._results import Block, Sample
from qiray.typing import Key, KeysLike, PathLike, Seed

if TYPE_CHECKING:
    from qiray.store._export import ExportResult


class Reads(Handle):
    @overload
    def get(self, rows: Key, cols: Key) -> float: ...  # type: ignore[overload-overlap]

    @overload
    def get(self, rows: KeysLike, cols: KeysLike) -> np.ndarray: ...

    def get(self, rows: KeysLike, cols: KeysLike) -> float | np.ndarray:
        """The values at pairs of keys. An entry that does not exist reads as 0.

        Args:
            rows: The row key of each entry, or one key for all.
            cols: The column key of each entry, or one key for all.

        Returns:
            An array, or a float if both arguments are single keys.

        Raises:
            InputError: The lengths differ, or a key is of the wrong type.
        """
        values = self._client.get(*aligned(self._schema, rows, cols))
        return values[0] if is_scalar(rows) and is_scalar(cols) else values

    def gather(self, rows: KeysLike, cols: KeysLike | None = None) -> Block:
        """A copy of some rows. What does not exist reads as 0.

        Args:
            rows: Their keys.
            cols: The columns to read. By default, all.

        Returns:
            The rows and the columns in the order given.

        Raises:
            InputError: A key is of the wrong type.

        Examples:
            >>> store = qiray.Store()
            >>> store.set(["ann", "bob"], [1, 2], [5, 3])
            >>> store.gather(["bob", "eve"]).values.toarray()
            array([[0., 3.],
                   [0., 0.]])
        """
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
        """A copy of one version of the whole matrix, in this process.

        Returns:
            The rows sorted by key. So are the columns of a sparse store; a dense one keeps its own order.
        """
        rows, columns = self._client.on_snapshot(
            lambda snapshot: (snapshot.read_all(keys=True), snapshot.columns)
        )
        order = sort_order(rows.keys)
        return _block(take_keys(rows.keys, order), columns, rows.values[order])

    def export(
        self,
        path: PathLike,
        *,
        format: Literal["parquet", "csv", "tsv", "mtx"] | None = None,
        layout: Literal["entries", "rows", "targets"] | None = None,
        storage_options: Mapping[str, object] | None = None,
    ) -> "ExportResult":
        """Write one version of the store to a file, from which `ingest` reads back exactly the same values.

        The file appears whole or not at all.

        Args:
            path: A path or URL, or "-" for standard output. A final .gz, .bz2, .xz or .zst compresses it.
            format: By default, the one that the name shows.
            layout: "entries" writes a record for each entry. "rows", the default for a dense store, writes
                one for each row, with its targets. "targets" writes the targets and weights alone.
            storage_options: For an s3:// URL. By default, those that the store was opened with.

        Returns:
            What was written. Its `notes` name whatever the file cannot hold.

        Raises:
            InputError: The format is unknown, or cannot hold this layout.
            StorageError: The file could not be written.
        """
        from qiray.store._export import export

        return export(
            self._client, path, format=format, layout=layout, storage_options=self._storage(storage_options)
        )

    def backup(self, path: PathLike, *, storage_options: Mapping[str, object] | None = None) -> None:
        """Copy one version of the store, batch ids included, while its writers carry on.

        Args:
            path: A new or empty folder, or an s3:// prefix. `Store(path)` opens the copy.
            storage_options: For an s3:// prefix. By default, those that the store was opened with.

        Raises:
            StorageError: The destination is not empty, or cannot be written.

        Examples:
            >>> qiray.Store.from_matrix(np.eye(3)).backup("copy.qiray")
            >>> qiray.Store("copy.qiray", read_only=True).shape
            (3, 3)
        """
        from qiray.store._backup import back_up

        back_up(self._client, path, self._storage(storage_options))

    def sample_rows(self, n: int, *, rng: Seed = None) -> Sample:
        """Draw rows independently, each with probability ‖Aᵢ‖² / ‖A‖²_F. A draw takes O(log rows).

        Args:
            n: How many draws. A row can come more than once.
            rng: A seed or a generator, to make the draws repeatable.

        Returns:
            The key and the probability of each row drawn.

        Raises:
            EmptyStoreError: The store has no entry but zeros.

        Examples:
            >>> store = qiray.Store()
            >>> store.set(["small", "large"], 0, [0.001, 1000])
            >>> store.sample_rows(2, rng=0).keys.tolist()
            ['large', 'large']
        """
        return _sample(*self._client.draw_rows(as_count(n, "n", least=0), as_rng(rng)))

    def sample_columns(self, n: int, *, rng: Seed = None) -> Sample:
        """Draw columns independently, each with probability ‖Aʲ‖² / ‖A‖²_F.

        Args:
            n: How many draws.
            rng: A seed or a generator, to make the draws repeatable.

        Returns:
            The key and the probability of each column drawn.

        Raises:
            EmptyStoreError: The store has no entry but zeros.
        """
        return _sample(*self._client.draw_columns(as_count(n, "n", least=0), as_rng(rng)))

    def sample_entries(self, row: Key, n: int, *, rng: Seed = None) -> Sample:
        """Draw columns of one row independently, each with probability Aᵢⱼ² / ‖Aᵢ‖².

        Args:
            row: The row's key.
            n: How many draws.
            rng: A seed or a generator, to make the draws repeatable.

        Returns:
            The key and the probability of each column drawn.

        Raises:
            UnknownKeyError: There is no such row.
            EmptyStoreError: The row has no entry but zeros.
        """
        key = self._row_keys(row)
        if len(key) != 1:
            raise InputError(f"sample_entries takes one row, not {len(key):,}")
        return _sample(*self._client.draw_entries(key, as_count(n, "n", least=0), as_rng(rng)))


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
