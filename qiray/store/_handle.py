"""What the writing and the reading half of a store share."""

from collections.abc import Mapping

from qiray.client._client import Client
from qiray.data._keys import Keys, as_keys
from qiray.data._schema import Schema
from qiray.typing import KeysLike


class Handle:
    _client: Client
    _storage_options: Mapping[str, object] | None = None

    @property
    def _schema(self) -> Schema:
        return self._client.schema()

    def _row_keys(self, rows: KeysLike) -> Keys:
        return as_keys(rows, "rows", self._schema.row_type)

    def _storage(self, given: Mapping[str, object] | None) -> Mapping[str, object] | None:
        """A URL is looked for on the store's own server, unless the call names another."""
        return self._storage_options if given is None else given

    def __getstate__(self) -> dict[str, object]:
        return {"_client": self._client}  # without the credentials
