"""The manifest: what a store is, and which shard folders hold it."""

import re
import secrets
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qiray._errors import StorageError
from qiray.data._catalogue import Catalogue
from qiray.data._keys import concat_keys
from qiray.data._schema import Schema
from qiray.shard.durable._arrow import from_arrow, read_batches, to_arrow, to_batch, write_file
from qiray.shard.durable._documents import checked_document, count, file_sum, parse_document, to_document
from qiray.shard.durable._faults import present, well_formed
from qiray.shard.durable._medium import FileSum, Medium, NewFiles
from qiray.storage import Location

FORMAT_VERSION = 2
MAX_SHARDS = 4096
MANIFEST = "manifest.json"
MANIFEST_DRAFT = "qiray.draft"
SCHEMA_FILE = re.compile(r"columns(-[0-9a-f]{16})?\.arrow|encoding-[0-9a-f]{16}\.json")
_FORMAT = "qiray-store"


@dataclass(frozen=True)
class Manifest:
    """Resharding starts a new generation of shard folders. Generation 0 is a store being created."""

    store_id: str
    generation: int = 0
    shards: int = 0
    schema: Schema = field(default_factory=Schema)
    columns_file: FileSum | None = None
    encoding_file: FileSum | None = None
    serial: int = 0  # how often it has been saved
    version: int = FORMAT_VERSION

    @property
    def names(self) -> set[str]:
        return {file.name for file in (self.columns_file, self.encoding_file) if file}

    def with_schema(self, root: Medium, schema: Schema) -> "Manifest":
        """Writes the schema's large parts, if they have changed, to new files."""
        files, columns, encoding = root.new_files(), self.columns_file, self.encoding_file
        try:
            if schema.columns is not None and len(schema.columns) != len(self.schema.columns or ()):
                batch = to_batch({"key": to_arrow(schema.columns.keys)})
                columns = write_file(files, f"columns-{secrets.token_hex(8)}.arrow", batch)
            if schema.encoding != self.schema.encoding:
                encoding = None if schema.encoding is None else _write_encoding(files, schema.encoding)
            files.wait()
        except BaseException:
            files.discard()
            raise
        return replace(self, schema=schema, columns_file=columns, encoding_file=encoding)

    def save(
        self, root: Medium, draft: Location | None = None, check: Callable[[], None] = lambda: None
    ) -> "Manifest":
        """In the present format, in the place of the one that was read through `root`."""
        content = {
            "format": _FORMAT,
            "version": FORMAT_VERSION,
            "id": self.store_id,
            "medium": _kind(root),
            "serial": self.serial + 1,
            "stamp": secrets.token_hex(8),
            "generation": self.generation,
            "shards": self.shards,
            "layout": "sparse" if self.columns_file is None else "dense",
            "columns": self.columns_file and self.columns_file._asdict(),
            **self.schema.to_json(),
            "encoding": self.encoding_file and self.encoding_file._asdict(),
        }
        root.replace_document(MANIFEST, to_document(content), draft or root.path / MANIFEST_DRAFT, check)
        return replace(self, serial=self.serial + 1, version=FORMAT_VERSION)


def is_ours(root: Medium) -> bool:
    """Whether the manifest there, sound or not, says that it is a qiray store's."""
    return _FORMAT.encode() in root.read_document(MANIFEST)[:200]


def check_format(root: Medium) -> None:
    _content(root)


def read_manifest(root: Medium) -> Manifest:
    content = _content(root)
    while True:
        try:
            with well_formed(root.path / MANIFEST):
                return _manifest(root, content)
        except StorageError:
            earlier, content = content, _content(root)
            if content == earlier:  # or else shard 0 has just replaced a file that it named
                raise


def _manifest(root: Medium, content: dict[str, Any]) -> Manifest:
    version, generation = count(content, "version"), count(content, "generation")
    shards, store_id = count(content, "shards", MAX_SHARDS), content["id"]
    if version == 0 or (shards == 0) != (generation == 0) or not isinstance(store_id, str):
        raise ValueError("its version, id, generation or shards")
    columns_file, encoding_file = (
        None if entry is None else file_sum(entry) for entry in (content["columns"], content.get("encoding"))
    )
    encoding = None if encoding_file is None else _read_encoding(root, encoding_file)
    columns = None if columns_file is None else _read_columns(root, columns_file)
    schema = Schema.from_json(content | {"encoding": encoding}, columns)
    serial = count(content, "serial") if version > 1 else 0
    return Manifest(store_id, generation, shards, schema, columns_file, encoding_file, serial, version)


def _content(root: Medium) -> dict[str, Any]:
    path = root.path / MANIFEST
    with present(path):
        document = parse_document(path, root.read_document(MANIFEST))
    if document.get("format") != _FORMAT:
        raise StorageError(
            f"{str(root.path)!r} is not a qiray store: {str(path)!r} belongs to something else, or is "
            "damaged; give a store's folder, or a new or empty one"
        )
    version = document.get("version")
    # Before the checksum, which a newer format may compute differently.
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StorageError(
            f"{str(path)!r} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}); upgrade qiray"
        )
    content = checked_document(path, document)
    if content.get("medium", "folder") != _kind(root):
        other = "folder" if root.is_bucket else "bucket"
        raise StorageError(
            f"{str(root.path)!r} is a copy of the files of a store in a {other}, which opens only in a "
            f"{other}; to move a store between the two, use `qiray backup`"
        )
    return content


def _kind(root: Medium) -> str:
    return "bucket" if root.is_bucket else "folder"


def _write_encoding(files: NewFiles, encoding: str) -> FileSum:
    name, content = f"encoding-{secrets.token_hex(8)}.json", encoding.encode(errors="surrogatepass")
    files.write(name, content)
    files.end(name)
    return FileSum(name, len(content), zlib.crc32(content))


def _read_encoding(root: Medium, file: FileSum) -> str:
    return "".join(content.read().decode(errors="surrogatepass") for content in root.read_files([file]))


def _read_columns(root: Medium, file: FileSum) -> Catalogue:
    batches = [batch for content in root.read_files([file]) for batch in read_batches(content)]
    keys = concat_keys([from_arrow(batch["key"]) for batch in batches])
    return Catalogue(keys.copy() if isinstance(keys, np.ndarray) else keys)
