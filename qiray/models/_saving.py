"""`save` and `load`, for every kind of model."""

import io
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import IO, TYPE_CHECKING, ClassVar, Self

from qiray._errors import InputError, StorageError
from qiray._portable import PortableModel
from qiray.models._model_file import MALFORMED, Contents, ModelFile, damaged, read_archive, write_archive
from qiray.storage import locate, open_file, replacing
from qiray.store._store import Store
from qiray.typing import PathLike

if TYPE_CHECKING:
    from typing_extensions import TypeIs


class Saveable(PortableModel, ABC):
    """A kind of model names itself in `_KIND`, writes the methods below, and is listed in `_loading`."""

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

    def save(
        self, path: PathLike | IO[bytes], *, storage_options: Mapping[str, object] | None = None
    ) -> None:
        """Write the model, without the store's rows, for `load` or `qiray.load_model`.

        Args:
            path: A path, a URL or an open binary file. Even after a crash, a path or a URL holds either what
                it held before or the whole model.
            storage_options: For an s3:// URL, as for `Store`.

        Raises:
            StorageError: It could not be written.
        """
        if _is_open_file(path):
            write_archive(path, self._KIND, self._contents())
            return
        where = locate(path, storage_options)
        try:
            with replacing(where) as file:
                write_archive(file, self._KIND, self._contents())
        except OSError as error:
            raise StorageError(
                f"cannot save the model to {str(where)!r}: {error.strerror or error}"
            ) from error

    @classmethod
    def load(
        cls,
        path: PathLike | IO[bytes],
        store: Store | None = None,
        *,
        storage_options: Mapping[str, object] | None = None,
    ) -> Self:
        """Open a model of this kind. `qiray.load_model` opens any kind.

        Args:
            path: What `save` wrote.
            store: The store that the model reads rows from, and refreshes from.
            storage_options: For an s3:// URL, as for `Store`.

        Returns:
            The model.

        Raises:
            StorageError: The file is missing, damaged, or from a newer qiray.
            InputError: It holds another kind of model.
        """
        file, name = read_model(path, storage_options)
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


def read_model(
    path: PathLike | IO[bytes], storage_options: Mapping[str, object] | None
) -> tuple[ModelFile, str]:
    """The file, and its name as messages give it."""
    if _is_open_file(path):
        return read_archive(io.BytesIO(path.read()), "the file"), "the file"
    where = locate(path, storage_options)
    name = repr(str(where))
    try:
        with open_file(where) as file:
            return read_archive(file, name), name
    except OSError as error:
        raise StorageError(f"cannot read the model {name}: {error.strerror or error}") from error


def _is_open_file(path: PathLike | IO[bytes]) -> "TypeIs[IO[bytes]]":
    return hasattr(path, "read") or hasattr(path, "write")
