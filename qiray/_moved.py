"""Private modules that pickles made by qiray 0.1.0 name, and where their classes are now.

The finder comes last in `sys.meta_path`, so it is asked only for a module that no longer exists.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# An old module, and a module that has its classes. Each package on the way is listed too.
_MOVED = {
    "qiray.engine": "qiray",
    "qiray.engine._catalogue": "qiray.data._catalogue",
    "qiray.engine._shard": "qiray",
    "qiray.models._estimators": "qiray.sklearn",
    "qiray.models.low_rank._ranking": "qiray",
    "qiray.store._ingest": "qiray",
}


class _Finder:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = importlib.import_module(_MOVED[module.__name__])
        vars(module)["__getattr__"] = lambda name: getattr(home, name)


def keep_old_pickles_loading() -> None:
    sys.meta_path.append(_Finder())
