"""From a store's arguments to its backend."""

import math
import os
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from qiray._errors import InputError
from qiray._hints import hint
from qiray.backends._local import open_local
from qiray.backends._protocol import MAX_SHARDS, Backend, StoreOptions
from qiray.data._catalogue import Catalogue
from qiray.data._keys import as_keys, brief, is_scalar, key_type, parse_key_type
from qiray.data._schema import Schema
from qiray.data._values import as_count
from qiray.storage import Location, S3Path, locate


def make_schema(columns: Any, row_type: Any, col_type: Any) -> Schema:
    rows, cols = parse_key_type(row_type, "row_type"), parse_key_type(col_type, "col_type")
    if columns is None:
        return Schema(None, rows, cols)
    if isinstance(columns, Integral):
        columns = range(as_count(columns, "columns"))
    elif is_scalar(columns):
        raise InputError(f"columns must be a list of keys or a count, not {brief(columns)}")
    keys = as_keys(columns, "columns", cols)
    if len(keys) == 0:
        raise InputError("columns is empty; name at least one, or leave it out for a sparse store")
    return Schema(
        Catalogue.checked(keys.copy() if key_type(keys) == "int" else keys, "columns"), rows, key_type(keys)
    )


def check_timeout(timeout: Any) -> float:
    if not isinstance(timeout, Real) or not 0 < float(timeout) < math.inf:
        raise InputError(f"timeout must be a positive number of seconds, not {brief(timeout)}")
    return float(timeout)


def store_location(path: object, storage_options: Mapping[str, object] | None) -> Location:
    if not (isinstance(path, S3Path) or (isinstance(path, str | os.PathLike) and os.fspath(path))):
        raise InputError(f"path must be a folder's name or a URL, not {brief(path)}")
    location = locate(path, storage_options)
    return location.absolute() if isinstance(location, Path) else location


def open_backend(
    backend: str,
    schema: Schema,
    path: Any,
    shards: Any,
    sync: bool,
    timeout: Any,
    cluster: dict[str, Any],
    read_only: bool = False,
    storage_options: Mapping[str, object] | None = None,
) -> Backend:
    if read_only and path is None:
        raise InputError(hint("read_only", True) + " needs the path of a store")
    options = StoreOptions(
        schema,
        None if path is None else store_location(path, storage_options),
        None if shards is None else as_count(shards, "shards", most=MAX_SHARDS),
        bool(sync),
        check_timeout(timeout),
        {name: value for name, value in cluster.items() if value is not None},
        bool(read_only),
    )
    if backend == "ray":
        from qiray.backends.ray._backend import open_ray

        return open_ray(options)
    if backend != "local":
        raise InputError(f'backend must be "local" or "ray", not {brief(backend)}')
    if options.cluster:
        raise InputError(hint(next(iter(options.cluster))) + " needs " + hint("backend", "ray"))
    return open_local(options)
