"""Opening a saved model of either kind."""

import os

import numpy as np

from qiray._errors import StorageError
from qiray.models._model_file import SavedModel, read_model
from qiray.models.low_rank._model import LowRankModel
from qiray.models.ridge._fit import RidgeFit, RidgePath
from qiray.store._store import Store


def load_model(path: str | os.PathLike[str], store: Store | None = None) -> LowRankModel | RidgeFit:
    """Open what a model's `save` wrote. A low-rank model reads its rows from `store`."""
    try:
        model = _assemble(read_model(path))
    except (KeyError, ValueError) as error:
        raise StorageError(
            f"the model {os.fspath(path)!r} is incomplete ({error!r}); save it again"
        ) from error
    return model.with_store(store) if store is not None and isinstance(model, LowRankModel) else model


def _assemble(saved: SavedModel) -> LowRankModel | RidgeFit:
    arrays, width = saved.arrays, len(saved.columns)
    if saved.kind == "low_rank":
        values = arrays["singular_values"]
        vectors = np.ascontiguousarray(arrays["components"].reshape(len(values), width).T)
        return LowRankModel(saved.columns, vectors, values, saved.report, None)
    if saved.kind != "ridge":
        raise ValueError(f"unknown kind {saved.kind!r}")
    has_path = arrays["path_alphas"].size > 0
    path = RidgePath(arrays["path_alphas"], arrays["path_errors"], arrays["path_coefs"]) if has_path else None
    coef = arrays["coef"].reshape(width, *arrays["intercept"].shape)
    intercept, alpha, dense = arrays["intercept"][()], float(arrays["alpha"]), bool(arrays.get("dense"))
    return RidgeFit(saved.columns, coef, intercept, alpha, saved.report, path, dense)
