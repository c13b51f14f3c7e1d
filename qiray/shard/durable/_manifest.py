"""The manifest: what a store is, and which shard folders hold it."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qiray._errors import StorageError
from qiray.data._catalogue import Catalogue
from qiray.data._keys import concat_keys
from qiray.data._schema import Schema
from qiray.shard.durable._arrow import from_arrow, read_batches, to_arrow, write_file
from qiray.shard.durable._files import (
    FileSum,
    checked_document,
    parse_document,
    sync_path,
    verify,
    write_document,
)

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
MANIFEST_DRAFT = "qiray.draft"
_FORMAT = "qiray-store"
_COLUMNS = "columns.arrow"


@dataclass(frozen=True)
class Manifest:
    """Resharding starts a new generation of shard folders. Generation 0 is a store being created."""

    store_id: str
    generation: int = 0
    shards: int = 0
    schema: Schema = field(default_factory=Schema)
    columns_file: FileSum | None = None

    def draft(self, path: Path) -> None:
        schema = self.schema
        content = {
            "format": _FORMAT,
            "version": FORMAT_VERSION,
            "id": self.store_id,
            "generation": self.generation,
            "shards": self.shards,
            "layout": "sparse" if self.columns_file is None else "dense",
            "columns": self.columns_file and self.columns_file._asdict(),
            "row_type": schema.row_type,
            "col_type": schema.col_type,
            "target_shape": schema.target_shape,
        }
        write_document(path, content)

    def save(self, root: Path) -> None:
        self.draft(root / MANIFEST_DRAFT)
        publish(root / MANIFEST_DRAFT, root)


def publish(draft: Path, root: Path) -> None:
    sync_path(root)  # whatever it names must be there first
    os.replace(draft, root / MANIFEST)
    sync_path(root)


def write_columns(root: Path, columns: Catalogue | None) -> FileSum | None:
    return None if columns is None else write_file(root / _COLUMNS, {"key": to_arrow(columns.keys)})


def check_format(root: Path) -> None:
    _content(root)


def read_manifest(root: Path) -> Manifest:
    content, columns, columns_file = _content(root), None, None
    if content["columns"] is not None:
        columns_file = FileSum(**content["columns"])
        verify(root, columns_file)
        keys = concat_keys([from_arrow(batch["key"]) for batch in read_batches(root / columns_file.name)])
        columns = Catalogue(keys.copy() if isinstance(keys, np.ndarray) else keys)
    shape = content["target_shape"]
    schema = Schema(
        columns, content["row_type"], content["col_type"], None if shape is None else tuple(shape)
    )
    return Manifest(content["id"], content["generation"], content["shards"], schema, columns_file)


def _content(root: Path) -> dict:
    path = root / MANIFEST
    document = parse_document(path)
    if document.get("format") != _FORMAT:
        raise StorageError(
            f"{str(root)!r} is not a qiray store: {str(path)!r} belongs to something else, or is damaged; "
            "give a store's folder, or a new or empty one"
        )
    version = document.get("version")
    # Before the checksum, which a newer format may compute differently.
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StorageError(
            f"{str(path)!r} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}); upgrade qiray"
        )
    return checked_document(path, document)
