"""An ordered list of column keys, and where each one is."""

from functools import cached_property
from typing import Any

import numpy as np

from qiray._errors import InputError, UnknownKeyError
from qiray.data._keys import Keys, concat_keys, key_type, keys_to_numpy, show_key, sort_order, take_keys
from qiray.kernels._key_index import KeyIndex


class Catalogue:
    """Distinct keys in a fixed order. Immutable, so handles, snapshots and models share one."""

    def __init__(self, keys: Keys) -> None:
        self.keys = keys

    @classmethod
    def checked(cls, keys: Keys, what: str) -> "Catalogue":
        """From a user's list, which must not repeat a key."""
        catalogue = cls(keys)
        repeats = np.flatnonzero(catalogue.positions(keys) != np.arange(len(keys)))
        if len(repeats):
            position = int(repeats[0])
            raise InputError(
                f"{what}: position {position} repeats {show_key(keys, position)}; name each once"
            )
        return catalogue

    @classmethod
    def union(cls, parts: list[Keys]) -> "Catalogue":
        """The sorted union of lists of distinct keys."""
        keys = concat_keys(parts)
        if len(parts) > 1:
            index = KeyIndex(key_type(keys) == "str")
            index.insert(keys)
            keys = index.keys(np.arange(len(index)))
        return cls(take_keys(keys, sort_order(keys)))

    def __len__(self) -> int:
        return len(self.keys)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Catalogue) and np.array_equal(self.array, other.array))

    def __hash__(self) -> int:
        return len(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Catalogue, (self.keys,)

    @cached_property
    def array(self) -> np.ndarray:
        """The keys as users get them; read-only."""
        array = keys_to_numpy(self.keys).view()
        array.flags.writeable = False
        return array

    def positions(self, keys: Keys) -> np.ndarray:
        """Where each key is, or -1."""
        if key_type(keys) != key_type(self.keys):
            return np.full(len(keys), -1)
        return self._index.find(keys)

    def require(self, keys: Keys, what: str, remedy: str) -> np.ndarray:
        """Where each key is. All must be there."""
        positions = self.positions(keys)
        if positions.min(initial=0) < 0:
            position = int(np.argmin(positions))
            raise UnknownKeyError(f"{what}: position {position} holds {show_key(keys, position)}, {remedy}")
        return positions

    @cached_property
    def _index(self) -> KeyIndex:
        index = KeyIndex(key_type(self.keys) == "str")
        index.insert(self.keys)
        return index
