"""Base classes whose pickles name no private module. `qiray.pickles` loads them."""

import dataclasses
import io
from typing import IO, TYPE_CHECKING, Any, Self

from qiray.pickles import restore_model, restore_result

if TYPE_CHECKING:
    from qiray import Store


class PortableResult:
    """For a dataclass that `qiray` exports. A field that is added after a release needs a default."""

    def __reduce__(self: Any) -> tuple[Any, ...]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}
        return restore_result, (type(self).__name__, fields)

    def __setstate__(self: Any, fields: dict[str, Any]) -> None:
        """Only a pickle of qiray 0.1.0 gets here. Newer fields take their defaults."""
        self.__init__(**fields)


class PortableModel:
    """A model whose pickle holds its file, so that one versioned format and one reader serve both."""

    def save(self, path: IO[bytes]) -> None:
        raise NotImplementedError

    def _travelling_store(self) -> "Store | None":
        """The store that an unpickled copy reads from. Only one on Ray can leave its process."""
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        self.save(file := io.BytesIO())
        return restore_model, (file.getvalue(), self._travelling_store())

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy keeps a local store."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin
