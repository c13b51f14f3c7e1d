"""Turning what users pass as numbers into checked float64 arrays."""

from decimal import Decimal
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from scipy import sparse

from qiray._errors import InputError
from qiray.data._arrays import as_arrow
from qiray.data._keys import brief, is_scalar
from qiray.kernels._threads import in_parallel

MAX_MAGNITUDE = 1e100
MAX_DRAWS = 100_000_000
MAX_EMPTY_KEYS = 20_000_000
_CACHED_NUMBERS = 1 << 18

Matrix: TypeAlias = "np.ndarray | sparse.csr_array"


def as_values(values: Any, what: str) -> np.ndarray:
    """Check and convert a number or a column of numbers. `what` names the argument in messages."""
    numbers = as_numbers(values, what)
    if numbers.ndim > 1:
        raise InputError(f"{what} must be one-dimensional, but has shape {numbers.shape}")
    return numbers.reshape(-1)


def as_numbers(values: Any, what: str, widen: bool = True) -> np.ndarray:
    """Check and convert numbers of any shape. Without `widen`, a narrower type is left to the caller."""
    numbers = _convert(values, what)
    if widen or numbers.itemsize > 8 or numbers.dtype.kind not in "biuf":
        numbers = numbers.astype(np.float64, copy=False)
    position = _first_refused(numbers)
    if position is not None:
        raise _refusal(what, _show_position(position, numbers.shape), numbers.flat[position])
    return numbers


def as_block(values: Any, what: str, widen: bool = True) -> Matrix:
    """Check and convert rows: a 2-D array, or a scipy.sparse one, whose repeated entries are summed."""
    block = values if sparse.issparse(values) else as_numbers(values, what, widen)
    if block.ndim != 2:
        raise InputError(f"{what} must be two-dimensional, but has shape {block.shape}")
    if isinstance(block, np.ndarray):
        return block
    if block.dtype.kind not in "biuf":
        raise InputError(f"{what} holds {block.dtype} values; they must be real numbers")
    if block.shape[0] > MAX_EMPTY_KEYS + 2 * block.nnz:
        raise InputError(
            f"{what} has {block.shape[0]:,} rows for {block.nnz:,} entries, and each empty row would take "
            f"memory; the limit is {MAX_EMPTY_KEYS:,} more than twice the entries. To keep only the rows "
            "that have entries, pass a COO matrix's row, col and data to Store.set"
        )
    if widen or block.format != "csr" or not block.has_canonical_format or block.dtype.itemsize > 8:
        block = block.astype(np.float64, copy=False)
    block = sparse.csr_array(block)
    try:
        block.check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"{what} is not a valid sparse matrix: {error}") from error
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    position = _first_refused(block.data)
    if position is not None:
        row = np.searchsorted(block.indptr, position, side="right") - 1
        raise _refusal(what, f"({row}, {block.indices[position]})", block.data[position])
    return block


def as_weights(values: Any) -> np.ndarray:
    weights = as_values(values, "weights")
    if weights.min(initial=0) < 0:
        position = int(np.argmax(weights < 0))
        raise InputError(
            f"weights: position {position} holds {weights[position]}; weights cannot be negative"
        )
    return weights


def as_count(value: Any, what: str, least: int = 1, most: int = MAX_DRAWS) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{what} must be a whole number from {least} to {most:,}, not {brief(value)}")
    return int(value)


def as_rng(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(f"rng must be a seed of 0 or more or a numpy Generator, not {brief(rng)}") from error


def _convert(values: Any, what: str) -> np.ndarray:
    if isinstance(values, pa.Scalar):
        values = values.as_py()
    if isinstance(values, pa.Table | pa.RecordBatch):
        return np.column_stack([_convert(values[name], f"{what}[{name!r}]") for name in values.schema.names])
    if type(values).__module__.startswith("polars"):
        _refuse_times(values, what)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        column: Any = as_arrow(values)
        plain = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        values = column.to_numpy() if plain and not column.null_count else column.to_pylist()
    if np.ma.is_masked(values):
        values = values.tolist()
    if not is_scalar(values) and not hasattr(values, "__array__"):
        values = list(values)
        # numpy would drop the masks of a list's items.
        if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, values))):
            values = [item.tolist() if np.ma.is_masked(item) else item for item in values]
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} has rows of unequal lengths") from error
    if array.dtype.kind in "biuf" or array.size == 0:
        return array
    items = array if array.dtype.kind in "mM" else np.asarray(values, dtype=object)
    for position, item in enumerate(items.flat):
        number = isinstance(item, Real | Decimal | np.bool_) and not isinstance(item, np.timedelta64)
        if not number or (isinstance(item, int) and abs(item) > MAX_MAGNITUDE):
            raise _refusal(what, _show_position(position, items.shape), item)
    return items.astype(np.float64)


def _refuse_times(table: Any, what: str) -> None:
    """Beside numbers, Polars hands over a date as its count of days."""
    for name, kind in getattr(table, "schema", {}).items():
        if kind.is_temporal():
            raise InputError(
                f"{what}[{name!r}] holds {kind} values; drop the column, or turn it into numbers"
            )


def _first_refused(numbers: np.ndarray) -> int | None:
    limit = np.float64(MAX_MAGNITUDE)  # as a float32, it would be infinite

    def is_within(part: np.ndarray) -> bool:
        return bool(part.size == 0 or (part.min() >= -limit and part.max() <= limit))

    if numbers.size <= _CACHED_NUMBERS:
        within = is_within(numbers)
    else:  # in pieces, so that memory is read once for both ends
        lines = numbers.T if numbers.flags.f_contiguous else numbers
        step = max(1, _CACHED_NUMBERS * len(lines) // lines.size)
        within = all(
            in_parallel(lambda first: is_within(lines[first : first + step]), range(0, len(lines), step))
        )
    return None if within else int(np.argmin((numbers >= -limit) & (numbers <= limit)))


def _show_position(position: int, shape: tuple[int, ...]) -> str:
    return str(position if len(shape) < 2 else tuple(map(int, np.unravel_index(position, shape))))


def _refusal(what: str, position: str, value: Any) -> InputError:
    shown = (
        "null"
        if value is None
        else "NaN"
        if isinstance(value, float | np.floating) and value != value
        else brief(value)
    )
    return InputError(
        f"{what}: position {position} holds {shown}; values must be finite numbers of size at most "
        f"{MAX_MAGNITUDE:g}, so drop, fill or rescale it"
    )
