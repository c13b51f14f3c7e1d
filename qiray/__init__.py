"""A store for a large, changing matrix, with ridge and low-rank fits from a sample."""

import importlib
from typing import TYPE_CHECKING, Any

from qiray._errors import (
    AccuracyWarning,
    EmptyStoreError,
    InputError,
    InputWarning,
    QirayError,
    StorageError,
    StoreLockedError,
    UnavailableError,
    UnknownKeyError,
)
from qiray._moved import keep_old_pickles_loading

if TYPE_CHECKING:
    from qiray import paper as paper
    from qiray import plot as plot
    from qiray import sklearn as sklearn
    from qiray import typing as typing
    from qiray.models._loading import load_model
    from qiray.models._report import Report
    from qiray.models.low_rank._low_rank import low_rank
    from qiray.models.low_rank._model import LowRankModel
    from qiray.models.recommender._explanation import Explanation
    from qiray.models.recommender._model import Recommender, recommender
    from qiray.models.recommender._settings import RecommenderSettings
    from qiray.models.ridge._fit import RidgeFit, RidgePath
    from qiray.models.ridge._ridge import ridge
    from qiray.models.serving._evaluation import Evaluation, evaluate
    from qiray.models.serving._ranking import Ranking
    from qiray.shard._shard import ShardInfo
    from qiray.store._export import ExportResult
    from qiray.store._info import StoreInfo
    from qiray.store._named import connect, list_stores, shutdown_store
    from qiray.store._results import Block, Sample
    from qiray.store._store import Store
    from qiray.store._writer import BufferedWriter
    from qiray.store.ingest._result import IngestResult

__version__ = "0.2.1"

__all__ = [
    "AccuracyWarning",
    "Block",
    "BufferedWriter",
    "EmptyStoreError",
    "Evaluation",
    "Explanation",
    "ExportResult",
    "IngestResult",
    "InputError",
    "InputWarning",
    "LowRankModel",
    "QirayError",
    "Ranking",
    "Recommender",
    "RecommenderSettings",
    "Report",
    "RidgeFit",
    "RidgePath",
    "Sample",
    "ShardInfo",
    "StorageError",
    "Store",
    "StoreInfo",
    "StoreLockedError",
    "UnavailableError",
    "UnknownKeyError",
    "connect",
    "evaluate",
    "list_stores",
    "load_model",
    "low_rank",
    "recommender",
    "ridge",
    "shutdown_store",
]

# Imported at first use, so that `qiray --help` does not wait for numba.
_HOMES = {
    "IngestResult": "store.ingest._result",
    "ExportResult": "store._export",
    "LowRankModel": "models.low_rank._model",
    "Ranking": "models.serving._ranking",
    "low_rank": "models.low_rank._low_rank",
    "RidgeFit": "models.ridge._fit",
    "RidgePath": "models.ridge._fit",
    "ridge": "models.ridge._ridge",
    "recommender": "models.recommender._model",
    "Recommender": "models.recommender._model",
    "RecommenderSettings": "models.recommender._settings",
    "Explanation": "models.recommender._explanation",
    "evaluate": "models.serving._evaluation",
    "Evaluation": "models.serving._evaluation",
    "Report": "models._report",
    "load_model": "models._loading",
    "Block": "store._results",
    "BufferedWriter": "store._writer",
    "Sample": "store._results",
    "ShardInfo": "shard._shard",
    "Store": "store._store",
    "StoreInfo": "store._info",
    "connect": "store._named",
    "list_stores": "store._named",
    "shutdown_store": "store._named",
}
_SUBMODULES = ("paper", "pickles", "plot", "sklearn", "typing")

keep_old_pickles_loading()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return importlib.import_module(f"qiray.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'qiray' has no attribute {name!r}")
        globals()[name] = value = getattr(importlib.import_module(f"qiray.{_HOMES[name]}"), name)
        return value


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
