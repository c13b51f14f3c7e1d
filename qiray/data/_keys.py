"""Turning what users pass as keys into int64 or text arrays, without ever altering one."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, Literal, NoReturn

import numpy as np
import pyarrow as pa

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._arrays import as_arrow
from qiray.kernels._hashing import Keys

KeyType = Literal["int", "str"]

_NOUNS = {"int": "integers", "str": "strings"}
_INT64 = range(-(2**63), 2**63)


def is_scalar(values: Any) -> bool:
    if isinstance(values, np.ndarray | np.generic):
        return values.ndim == 0
    is_column = isinstance(values, Iterable) or hasattr(values, "__array__")
    return isinstance(values, str | bytes | pa.Scalar) or not is_column


def key_type(keys: Keys) -> KeyType:
    return "int" if isinstance(keys, np.ndarray) else "str"


def parse_key_type(value: Any, what: str) -> KeyType | None:
    """Read `row_type=` or `col_type=`: int, str, or a name or a numpy or Arrow type for one."""
    if value is None:
        return None
    name = value.__name__ if isinstance(value, type) else str(value)
    if name in ("int", "int64", "integer"):
        return "int"
    if name in ("str", "str_", "string", "large_string", "utf8", "text"):
        return "str"
    raise InputError(f"{what} must be int or str, not {value!r}")


def no_keys(kind: KeyType | None) -> Keys:
    return pa.nulls(0, pa.large_string()) if kind == "str" else np.zeros(0, np.int64)


def take_keys(keys: Keys, positions: np.ndarray) -> Keys:
    """A compact copy: a slice of an Arrow array would pickle its whole parent."""
    if isinstance(keys, np.ndarray):
        return keys[positions]
    positions = np.ascontiguousarray(positions, np.int64)
    return keys.take(pa.Array.from_buffers(pa.int64(), len(positions), [None, pa.py_buffer(positions)]))


def concat_keys(parts: Sequence[Keys]) -> Keys:
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else pa.concat_arrays(parts)


def sort_order(keys: Keys) -> np.ndarray:
    if isinstance(keys, np.ndarray):
        return np.argsort(keys)
    import pyarrow.compute as pc

    return pc.sort_indices(keys).to_numpy().astype(np.int64)


def keys_to_numpy(keys: Keys) -> np.ndarray:
    """Keys as users get them: int64, or an object array of str."""
    return keys if isinstance(keys, np.ndarray) else keys.to_numpy(zero_copy_only=False)


def show_key(keys: Keys, position: int) -> str:
    return brief(int(keys[position]) if isinstance(keys, np.ndarray) else keys[position].as_py())


def brief(value: Any) -> str:
    """A value as it goes into a message: escaped, and cut if long."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 80 else text[:77] + "..."


def as_keys(values: Any, what: str, expected_type: KeyType | None = None) -> Keys:
    """Check and convert a key or a column of keys. `what` names the argument in messages."""
    keys = _convert(values, what, expected_type)
    if len(keys) == 0:
        return no_keys(expected_type or key_type(keys))
    check_key_type(keys, what, expected_type)
    return keys


def check_key_type(keys: Keys, what: str, expected_type: KeyType | None) -> None:
    if len(keys) and expected_type not in (None, key_type(keys)):
        raise InputError(
            f"{what}: position 0 holds {show_key(keys, 0)}, but these keys are {_NOUNS[str(expected_type)]} "
            "in this store; convert them, or use a store with another "
            + hint("row_type")
            + " or "
            + hint("col_type")
        )


def _convert(values: Any, what: str, expected_type: KeyType | None) -> Keys:
    if is_scalar(values):
        values = [values.as_py() if isinstance(values, pa.Scalar) else values]
        values = [values[0].item()] if isinstance(values[0], np.ndarray) else values
    if isinstance(values, range) and values.start in _INT64 and values.stop in _INT64:
        return np.arange(values.start, values.stop, values.step, dtype=np.int64)
    try:
        column = as_arrow(values)
    except (pa.ArrowException, OverflowError):  # a pandas column of mixed objects
        column = None
    if column is not None:
        if column.null_count == 0 and pa.types.is_large_string(column.type):
            return column
        plain = column.null_count == 0 and pa.types.is_integer(column.type)
        values = column.to_numpy() if plain else column.to_pylist()
    elif hasattr(values, "__array__"):
        values = values.tolist() if np.ma.is_masked(values) else np.asarray(values)
    if isinstance(values, np.ndarray):
        if values.ndim != 1:
            raise InputError(f"{what} must be one-dimensional, but has shape {values.shape}")
        if values.dtype.kind == "i" or (values.dtype.kind == "u" and int(values.max(initial=0)) in _INT64):
            return values.astype(np.int64, copy=False)
        values = list(values) if values.dtype.kind in "mM" else values.tolist()
    return _from_objects(list(values), what, expected_type)


def _from_objects(items: list[Any], what: str, expected_type: KeyType | None) -> Keys:
    kinds = set(map(type, items))
    try:
        if all(map(_is_integer_type, kinds)):
            return np.array(items if kinds <= {int} else list(map(int, items)), np.int64)
        if all(issubclass(kind, str) for kind in kinds):
            return pa.array(items, pa.large_string())
    except (OverflowError, UnicodeError):
        pass
    _refuse(items, what, expected_type)


def _is_integer_type(kind: type) -> bool:
    return issubclass(kind, Integral) and not issubclass(kind, bool | np.timedelta64)


def _refuse(items: list[Any], what: str, expected_type: KeyType | None) -> NoReturn:
    # Nulls first: pandas turns the integers beside one into floats.
    for position, item in enumerate(items):
        if item is None or (isinstance(item, float) and item != item):
            raise InputError(f"{what}: position {position} is null ({item}); drop or fill missing keys")
    for position, item in enumerate(items):
        kind: KeyType | None = (
            "str" if isinstance(item, str) else "int" if _is_integer_type(type(item)) else None
        )
        expected_type = expected_type or kind
        if kind is None:
            cause = f"a {type(item).__name__}; keys must be integers or strings, so convert them"
        elif kind != expected_type:
            cause = f"but these keys are {_NOUNS[str(expected_type)]}; give keys of one type"
        elif kind == "int" and int(item) not in _INT64:
            cause = "which does not fit int64; pass such ids as strings"
        elif kind == "str" and item.encode(errors="replace").decode() != item:
            cause = "which is not valid Unicode; decode it properly"
        else:
            continue
        raise InputError(f"{what}: position {position} holds {brief(item)}, {cause}")
    raise InputError(f"{what}: keys must be integers or strings")
