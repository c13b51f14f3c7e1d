"""What the writing and the reading half of a store share."""

from qiray.client._client import Client
from qiray.data._keys import Keys, as_keys
from qiray.data._schema import Schema
from qiray.typing import KeysLike


class Handle:
    _client: Client

    @property
    def _schema(self) -> Schema:
        return self._client.schema()

    def _row_keys(self, rows: KeysLike) -> Keys:
        return as_keys(rows, "rows", self._schema.row_type)
