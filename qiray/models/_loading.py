"""Opening a saved model of any kind."""

from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from qiray._errors import StorageError
from qiray.models._model_file import MALFORMED, damaged
from qiray.models._saving import Saveable, read_model
from qiray.models.low_rank._model import LowRankModel
from qiray.models.ridge._fit import RidgeFit
from qiray.store._store import Store
from qiray.typing import PathLike


def load_model(
    path: PathLike | IO[bytes],
    store: Store | None = None,
    *,
    storage_options: Mapping[str, object] | None = None,
) -> Any:
    """Open what a model's `save` wrote. For a type checker, use the `load` of the model's class.

    Args:
        path: A path, a URL or an open binary file.
        store: The store that the model reads rows from, and refreshes from.
        storage_options: For an s3:// URL, as for `Store`.

    Returns:
        A model of the kind that was saved.

    Raises:
        StorageError: The file is missing, damaged, or from a newer qiray.
    """
    file, name = read_model(path, storage_options)
    kinds: tuple[Any, ...] = (RidgeFit, LowRankModel, *Saveable.__subclasses__())
    for kind in kinds:
        if issubclass(kind, Saveable) and file.kind == kind._KIND:
            return kind._opened(file, name, store)
    if file.kind != "low_rank":
        raise StorageError(f"{name} holds a model of an unknown kind, {file.kind[:40]!r}; upgrade qiray")
    try:
        columns, values = file.columns(), file.array("singular_values", (None,))
        vectors = np.ascontiguousarray(file.array("components", (len(values), len(columns))).T)
    except MALFORMED as error:
        raise damaged(name, error) from error
    model = LowRankModel(columns, vectors, values, file.report, None)
    return model if store is None else model.with_store(store)
