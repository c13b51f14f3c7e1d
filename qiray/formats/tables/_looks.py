"""What the first cells of a field look like."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray.formats._buffers import to_mask
from qiray.formats.tables._numbers import NumberReader, is_text

# Unix times from 1990 to 2100 in seconds, and in their thousandths and so on; then dates such as 20240131.
_TIMES = [*((6.3e8 * 1000**k, 4.1e9 * 1000**k) for k in range(4)), (1990e4, 2100e4), (1990e10, 2100e10)]


def fraction_share(cells: pa.Array, whole: bool = False) -> float:
    """The share of the cells that are numbers with a fraction. With `whole`, 2.0 counts as one."""
    if pa.types.is_floating(cells.type) or (pa.types.is_decimal(cells.type) and cells.type.scale > 0):
        pointed = to_mask(cells.is_valid())
    elif is_text(cells.type):
        pointed = to_mask(
            pc.match_substring_regex(cells, r"^[-+−]?((0?|[1-9]\d*)[.,]\d+([eE][-+]?\d+)?|\d[eE]-\d+)$")
        )
        cells = pc.replace_substring(cells, ",", ".")
    else:
        return 0.0
    if not whole:
        values = NumberReader(".").read(cells).values
        pointed &= np.isfinite(values) & (values != np.floor(values))
    return float(pointed.mean()) if len(cells) else 0.0


def is_times(cells: pa.Array) -> bool:
    numbers = NumberReader().read(cells)
    values = numbers.values if numbers.bad is None else numbers.values[~numbers.bad]
    return bool(len(values)) and any(((low <= values) & (values < high)).mean() > 0.9 for low, high in _TIMES)


def is_keys(cells: pa.Array) -> bool:
    """Whether the cells are distinct integers or strings."""
    is_id = is_text(cells.type) or pa.types.is_integer(cells.type)
    return bool(is_id and not cells.null_count and len(cells.unique()) == len(cells))
