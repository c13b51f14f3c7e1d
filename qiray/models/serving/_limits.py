"""Reading `allow` and `deny`, which are one list of columns for all queries or one for each."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from qiray._errors import InputError
from qiray.data._catalogue import Catalogue
from qiray.data._keys import as_keys, brief, concat_keys, is_scalar, key_type, no_keys
from qiray.models.serving._ranking import Ranking
from qiray.models.serving._scorer import Limits, Lists
from qiray.typing import KeysLike

ColumnLists: TypeAlias = KeysLike | Iterable[KeysLike] | Mapping[Any, KeysLike] | Ranking


def limits_for(
    queries: np.ndarray, columns: Catalogue, allow: Any, deny: Any, gone: np.ndarray, seen: Lists
) -> Limits:
    """Keys that are not among `columns` are ignored."""
    allowed, denied = _read(allow, "allow", queries, columns), _read(deny, "deny", queries, columns)
    barred = gone
    if isinstance(allowed, np.ndarray) or isinstance(denied, np.ndarray):
        mask = np.full(len(columns), isinstance(allowed, np.ndarray))
        for positions, verdict in (allowed, False), (denied, True), (gone, True):
            if isinstance(positions, np.ndarray):
                mask[positions] = verdict
        barred = np.flatnonzero(mask)
    if isinstance(denied, Lists):
        rows, cols = (np.concatenate(part) for part in zip(seen.pairs(), denied.pairs(), strict=True))
        seen = Lists.of_pairs(rows, cols, queries.size)
    return Limits(barred, seen, allowed if isinstance(allowed, Lists) else None)


def by_key(given: Any, what: str) -> Any:
    """`given` in a form that can be read again for each batch of a stream of rows."""
    given = _unwrapped(given)
    if _has_lists(given) and not isinstance(given, Mapping):
        raise InputError(f"{what} has a list for each row, but rows come in no order; give a dict of lists")
    return given


def _read(given: Any, what: str, queries: np.ndarray, columns: Catalogue) -> np.ndarray | Lists | None:
    if given is None:
        return None
    given, kind = _unwrapped(given), key_type(columns.keys)
    if not _has_lists(given):
        positions = columns.positions(as_keys(given, what, kind))
        return positions[positions >= 0]
    if isinstance(given, Mapping):
        names = queries.reshape(-1).tolist()
        if what == "allow" and (missing := [name for name in names if name not in given]):
            raise InputError(f"allow has no list for {brief(missing[0])}; give one, even if it is empty")
        given = [given.get(name, ()) for name in names]
    if len(given) != queries.size:
        raise InputError(
            f"{what} has {len(given):,} lists for {queries.size:,} queries; "
            "give one for each, or a flat list of columns for all"
        )
    parts = [as_keys(part, f"{what}[{index}]", kind) for index, part in enumerate(given)]
    positions = columns.positions(concat_keys([no_keys(kind), *parts]))
    rows = np.arange(len(parts)).repeat([len(part) for part in parts])
    return Lists.of_pairs(rows[positions >= 0], positions[positions >= 0], len(parts))


def _unwrapped(given: Any) -> Any:
    if isinstance(given, Ranking):
        return given.keys
    if isinstance(given, pa.Array | pa.ChunkedArray):
        return given.to_pylist() if pa.types.is_nested(given.type) else given
    if given is None or is_scalar(given) or hasattr(given, "__len__") or hasattr(given, "__array__"):
        return given
    return list(given)  # an iterator can be read only once


def _has_lists(given: Any) -> bool:
    if given is None or is_scalar(given):
        return False
    if isinstance(given, np.ndarray) and given.ndim > 1:
        return True
    first = next(iter(given.values() if isinstance(given, Mapping) else given), None)
    return first is not None and not is_scalar(first)
