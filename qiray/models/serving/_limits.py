"""Reading `allow` and `deny`, which are one list of columns for all queries or one for each."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from qiray._errors import InputError
from qiray._warning import warn_of_input
from qiray.data._catalogue import Catalogue
from qiray.data._keys import KeyType, as_keys, brief, concat_keys, is_scalar, key_type, no_keys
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
    given = _unwrapped(given, what)
    if _has_lists(given) and not isinstance(given, Mapping):
        raise InputError(f"{what} has a list for each row, but rows come in no order; give a dict of lists")
    return given


def _read(given: Any, what: str, queries: np.ndarray, columns: Catalogue) -> np.ndarray | Lists | None:
    if given is None:
        return None
    names, kind = queries.reshape(-1).tolist(), key_type(columns.keys)
    given = _unwrapped(_in_order(given, names) if isinstance(given, Ranking) else given, what)
    if not _has_lists(given) and not (isinstance(given, Mapping) and _is_by_row(given, what, kind)):
        positions = columns.positions(as_keys(given, what, kind))
        return positions[positions >= 0]
    if isinstance(given, Mapping):
        if names and (strays := [key for key in _one_of_each_type(given) if _kind(key) != _kind(names[0])]):
            raise InputError(
                f"{what} has a list for {brief(strays[0])}, but the queries are of another type, such as "
                f"{brief(names[0])}; convert its keys"
            )
        given = [given.get(name) for name in names]
    if len(given) != queries.size:
        raise InputError(
            f"{what} has {len(given):,} lists for {queries.size:,} queries; "
            "give one for each, or a flat list of columns for all"
        )
    lacking = [name for name, part in zip(names, given, strict=True) if _is_null(part)]
    if lacking and what == "allow":
        raise InputError(f"allow has no list for {brief(lacking[0])}; give one, even if it is empty")
    parts = [as_keys(() if _is_null(part) else part, f"{what}[{i}]", kind) for i, part in enumerate(given)]
    positions = columns.positions(concat_keys([no_keys(kind), *parts]))
    rows = np.arange(len(parts)).repeat([len(part) for part in parts])
    return Lists.of_pairs(rows[positions >= 0], positions[positions >= 0], len(parts))


def _is_by_row(given: Mapping[Any, Any], what: str, kind: KeyType) -> bool:
    """For a dict without lists. If its keys can be columns they are, as in a dict of columns and ratings."""
    if not given or not all(_is_null(value) or _kind(value) == kind for value in given.values()):
        return False
    if any(_kind(key) != kind for key in _one_of_each_type(given)):
        return True
    warn_of_input(
        f"{what} is a dict without lists, so its keys were taken as columns, for all rows. For columns by "
        "row, make each value a list; for columns alone, give a list of the keys."
    )
    return False


def _in_order(given: Ranking, names: list[Any]) -> Any:
    """A ranking of the same queries goes by their keys, and any other by position."""
    own = np.reshape(given.queries, -1).tolist()
    return (
        dict(zip(own, given.keys, strict=True))
        if own != names and len(own) > 1 and set(own) == set(names)
        else given
    )


def _unwrapped(given: Any, what: str) -> Any:
    if hasattr(given, "iloc") and not hasattr(given, "columns") and _has_lists(given):
        if not given.index.is_unique:
            raise InputError(f"{what} has several lists for one row in its index; give one for each")
        return dict(given.items())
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
    if isinstance(given, Mapping):
        return not all(map(is_scalar, given.values()))
    is_typed = isinstance(given, pa.Array | pa.ChunkedArray | range)
    if is_typed or getattr(getattr(given, "dtype", None), "kind", "O") != "O":
        return False
    return not all(map(is_scalar, _one_of_each_type(given)))


def _one_of_each_type(items: Iterable[Any]) -> Iterable[Any]:
    return dict(zip(map(type, items), items, strict=True)).values()


def _kind(key: Any) -> KeyType | None:
    is_integer = isinstance(key, Integral) and not isinstance(key, bool)
    return "int" if is_integer else "str" if isinstance(key, str) else None


def _is_null(part: Any) -> bool:
    return part is None or (isinstance(part, float) and np.isnan(part)) or type(part).__name__ == "NAType"
