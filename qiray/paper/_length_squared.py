"""Algorithm 1, LenSqSample: length-squared samples of the rows of A and of the columns of SA."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qiray._errors import EmptyStoreError, InputError
from qiray._hints import hint
from qiray.client._client import Client
from qiray.client._snapshot import Snapshot
from qiray.data._keys import Keys, as_keys, keys_to_numpy
from qiray.data._values import Matrix, as_rng
from qiray.kernels._sum_tree import SumTree
from qiray.paper._sampling_matrix import SamplingMatrix, from_draws
from qiray.paper._sizes import as_size
from qiray.sketch._matrices import column_masses, scaled_columns, scaled_rows
from qiray.store._store import Store, client_of
from qiray.typing import Seed

NO_COLUMNS = np.zeros(0, np.int64)
_ENTRIES_PER_READ = 1 << 22


def len_sq_sample(
    store: Store,
    n_rows: int | None = None,
    n_cols: int | None = None,
    *,
    S: SamplingMatrix | None = None,
    rng: Seed = None,
) -> tuple[SamplingMatrix, SamplingMatrix]:
    """Draw S, with row i ∝ ‖Aᵢ‖², and R, with column j ∝ ‖(SA)ʲ‖². Only SAR is read.

    Args:
        store: The matrix A.
        n_rows: How many rows to draw, m_S.
        n_cols: How many columns to draw, m_R.
        S: In place of `n_rows`, an earlier row sampler to draw columns for. Its rows are read whole.
        rng: A seed or a generator, to make the draws repeatable.

    Returns:
        S and R.

    Raises:
        InputError: A size is missing or out of range, or both `n_rows` and `S` are given.
        EmptyStoreError: A, or the part of it that `S` picks, is all zeros.
    """
    client, generator, columns = client_of(store), as_rng(rng), as_size(n_cols, "n_cols")
    if S is not None:
        if n_rows is not None or not isinstance(S, SamplingMatrix):
            raise InputError("give either n_rows, or as S the row sampler that an earlier call returned")
        return S, _columns_for(client, S, columns, generator)
    rows = as_size(n_rows, "n_rows")

    def sample(snapshot: Snapshot) -> tuple[SamplingMatrix, SamplingMatrix]:
        SA = sample_rows(snapshot, rows, generator)
        R, _ = sample_columns(SA, columns, generator)
        return SA.S._named(keys_to_numpy(SA.keys())), R._named(snapshot.columns.array[R.keys])

    return client.on_snapshot(sample)


@dataclass(frozen=True)
class RowSketch:
    """SA, left in the shards. The keys of `S` are row ids of the snapshot.

    `masses` are the squared lengths of its rows, or None if SA is A itself.
    """

    snapshot: Snapshot
    S: SamplingMatrix
    masses: np.ndarray | None

    @property
    def mass(self) -> float:
        return self.snapshot.mass if self.masses is None else float(self.masses.sum())

    def keys(self) -> Keys:
        return self.snapshot.read(self.S.keys, NO_COLUMNS, keys=True).keys

    def read(self, columns: np.ndarray | None = None) -> Matrix:
        return scaled_rows(self.snapshot.read(self.S.keys, columns).values, self.S.scales)

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        """All of SA, in bounded memory."""
        step = max(1, _ENTRIES_PER_READ * self.snapshot.shape[0] // max(self.snapshot.entries, 1))
        for start in range(0, len(self.S), step):
            run = slice(start, start + step)
            yield run, scaled_rows(self.snapshot.read(self.S.keys[run]).values, self.S.scales[run])

    def draw_rows(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Ids of rows of SA, by squared length."""
        if self.masses is None:
            return self.snapshot.draw_rows(count, rng)[0]
        return self.S.keys[tree_over(self.masses).draw(rng.random(count))]


def sample_rows(snapshot: Snapshot, count: int, rng: np.random.Generator) -> RowSketch:
    """Step 1. The scaling gives each draw the same squared length, ‖A‖²_F / m."""
    S = from_draws(*snapshot.draw_rows(count, rng))
    return RowSketch(snapshot, S, S.counts * (snapshot.mass / count))


def sample_columns(SA: RowSketch, count: int, rng: np.random.Generator) -> tuple[SamplingMatrix, Matrix]:
    """Step 2: a row of SA by its length, then an entry through that row's tree. Returns R and SAR."""
    drawn = SA.snapshot.draw_entries(SA.draw_rows(count, rng), rng)
    columns, places = np.unique(drawn, return_inverse=True)
    block = SA.read(columns)
    R = from_draws(drawn, column_masses(block)[places] / SA.mass)
    return R, scaled_columns(block, R.scales)


def tree_over(weights: np.ndarray) -> SumTree:
    tree = SumTree()
    tree.reserve(len(weights))
    tree.set(np.arange(len(weights)), weights)
    return tree


def _columns_for(client: Client, S: SamplingMatrix, count: int, rng: np.random.Generator) -> SamplingMatrix:
    """The rows may have changed since S was drawn, so their lengths have to be read again."""
    _, block, columns = client.gather(as_keys(S.keys, "S.keys", client.schema().row_type))
    masses = column_masses(scaled_rows(block, S.scales))
    if not masses.any():
        raise EmptyStoreError(
            "the rows of S are absent or all zeros by now; draw a new S with " + hint("n_rows")
        )
    drawn = tree_over(masses).draw(rng.random(count))
    R = from_draws(drawn, masses[drawn] / masses.sum())
    return R._named(columns.array[R.keys])
