"""What the pickles of qiray's models and results call when they are loaded.

Pickles name only these two functions, and hold plain data, so they outlast changes to the package's private
modules. There is no need to call them yourself.
"""

import io
from typing import TYPE_CHECKING, Any

import qiray

if TYPE_CHECKING:
    from qiray import Store

__all__ = ["restore_model", "restore_result"]


def restore_model(saved: bytes, store: "Store | None" = None) -> object:
    """Rebuild a pickled model.

    Args:
        saved: The contents of the model's file.
        store: The store on Ray that the model reads its rows from, if it has one.

    Returns:
        The model.

    Raises:
        StorageError: The pickle is damaged, or was made by a newer qiray.
    """
    return qiray.load_model(io.BytesIO(saved), store)


def restore_result(name: str, fields: dict[str, Any]) -> object:
    """Rebuild a pickled result, such as a `Report` or a `Ranking`.

    Args:
        name: Its class, as `qiray` exports it.
        fields: The arguments of that class.

    Returns:
        The result.

    Raises:
        TypeError: A newer qiray made the pickle, with fields that this one lacks.
    """
    return getattr(qiray, name)(**fields)
