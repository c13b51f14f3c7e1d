"""`save` and `load`, for every kind of model."""

import io
import os
import uuid
from abc import ABC, abstractmethod
from pathlib import Path
from typing import IO, ClassVar, Self

from qiray._errors import InputError, StorageError
from qiray._portable import PortableModel
from qiray.models._model_file import MALFORMED, Contents, ModelFile, damaged, read_archive, write_archive
from qiray.store._store import Store
from qiray.typing import PathLike


class Saveable(PortableModel, ABC):
    """A kind of model names itself in `_KIND`, writes the two methods below, and is listed in `_loading`."""

    _KIND: ClassVar[str]

    @abstractmethod
    def _contents(self) -> Contents:
        """All that the model is, apart from its store."""

    @classmethod
    @abstractmethod
    def _from_file(cls, file: ModelFile) -> Self:
        """The model again, with no store. A KeyError, TypeError or ValueError is reported as damage."""

    @abstractmethod
    def with_store(self, store: Store) -> Self:
        """The same model, tied to `store`."""

    def save(self, path: PathLike | IO[bytes]) -> None:
        """Write the model, without the store's rows, for `load` or `qiray.load_model`.

        Args:
            path: Where to. It holds either what it held before or the whole model, even after a crash.

        Raises:
            StorageError: It could not be written.
        """
        save_model(path, self._KIND, self._contents())

    @classmethod
    def load(cls, path: PathLike | IO[bytes], store: Store | None = None) -> Self:
        """Open a model of this kind. `qiray.load_model` opens any kind.

        Args:
            path: What `save` wrote.
            store: The store that the model reads rows from, and refreshes from.

        Returns:
            The model.

        Raises:
            StorageError: The file is missing, damaged, or from a newer qiray.
            InputError: It holds another kind of model.
        """
        file, name = read_model(path)
        if file.kind != cls._KIND:
            raise InputError(
                f"{name} holds a {file.kind!r} model, not a {cls._KIND!r} one; open it with qiray.load_model"
            )
        return cls._opened(file, name, store)

    @classmethod
    def _opened(cls, file: ModelFile, name: str, store: Store | None) -> Self:
        try:
            model = cls._from_file(file)
        except MALFORMED as error:
            raise damaged(name, error) from error
        return model if store is None else model.with_store(store)


def save_model(path: PathLike | IO[bytes], kind: str, contents: Contents) -> None:
    if not isinstance(path, str | os.PathLike):
        return write_archive(path, kind, contents)
    target = Path(path).expanduser()
    draft = target.parent / f".qiray-{uuid.uuid4().hex}.tmp"
    try:
        try:
            with draft.open("xb") as file:
                write_archive(file, kind, contents)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(f"cannot save the model to {str(target)!r}: {error.strerror}") from error


def read_model(path: PathLike | IO[bytes]) -> tuple[ModelFile, str]:
    """The file, and its name as messages give it."""
    if not isinstance(path, str | os.PathLike):
        return read_archive(io.BytesIO(path.read()), "the file"), "the file"
    name = repr(os.fspath(path))
    try:
        with Path(path).expanduser().open("rb") as file:
            return read_archive(file, name), name
    except OSError as error:
        raise StorageError(f"cannot read the model {name}: {error.strerror or error}") from error
