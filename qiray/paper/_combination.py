"""MᵀSA for a small matrix M: the form in which both of the paper's results are held."""

from typing import Any

import numpy as np

from qiray._errors import InputError
from qiray._hints import hint
from qiray.backends._protocol import call_all
from qiray.client._client import Client
from qiray.data._keys import Keys, as_keys, key_type, take_keys
from qiray.paper._length_squared import RowSketch
from qiray.shard._shard import Shard


class Combination:
    """Columns of MᵀSA as A was at the fit.

    It is multiplied out while the fit's snapshot is held, unless it is lazy. A lazy one reads each column of
    SA from the store when asked, in O(m log nd), and refuses once the store has changed: the new rows with
    the old M would solve no problem at all.
    """

    def __init__(self, client: Client, SA: RowSketch, M: np.ndarray, lazy_since: list[Any] | None) -> None:
        self.rows = SA.keys()
        self.catalogue = SA.snapshot.columns
        self._weights = M * SA.S.scales[:, None]
        self._source = None if lazy_since is None else (client, lazy_since)
        self._product: np.ndarray | None = None
        if lazy_since is None:
            self._product = np.zeros((len(self.catalogue), M.shape[1]))
            for run, block in SA.blocks():
                self._product += block.T @ M[run]

    def positions(self, cols: Any) -> np.ndarray:
        keys = as_keys(cols, "cols", key_type(self.catalogue.keys))
        return self.catalogue.require(
            keys, "cols", "which was not a column at the time of the fit; fit again"
        )

    def columns(self, positions: np.ndarray) -> np.ndarray:
        """One row of the result for each column asked for."""
        if self._product is not None:
            return self._product[positions]
        return self._read(take_keys(self.catalogue.keys, positions))

    def whole(self) -> np.ndarray:
        if self._product is None:
            self._product = self._read(self.catalogue.keys)
        self._product.flags.writeable = False
        return self._product

    def _read(self, cols: Keys) -> np.ndarray:
        assert self._source is not None
        client, since = self._source
        _, block, _ = client.gather(self.rows, cols)
        if store_state(client) != since:
            raise InputError(
                "the store has been written to since this lazy fit began, so its sampled rows may differ; "
                "fit again, or leave out " + hint("lazy", True) + " to get a result that outlasts writes"
            )
        return block.T @ self._weights


def store_state(client: Client) -> list[Any]:
    """Differs after any write."""
    return call_all(client.backend, Shard.status)
