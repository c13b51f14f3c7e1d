"""Opening a saved model of any kind."""

from collections.abc import Mapping
from typing import IO, Any

from qiray._errors import StorageError
from qiray.models._saving import Saveable, read_model
from qiray.models.low_rank._model import LowRankModel
from qiray.models.recommender._model import Recommender
from qiray.models.ridge._fit import RidgeFit
from qiray.store._store import Store
from qiray.typing import PathLike

_KINDS: tuple[type[Saveable], ...] = (RidgeFit, LowRankModel, Recommender)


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
    for kind in _KINDS:
        if file.kind == kind._KIND:
            return kind._opened(file, name, store)
    raise StorageError(f"{name} holds a model of an unknown kind, {file.kind[:40]!r}; upgrade qiray")
