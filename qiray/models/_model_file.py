"""A model's file: a numpy .npz archive of plain arrays, whose zip checksums catch damage."""

import dataclasses
import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from qiray._errors import StorageError
from qiray.data._catalogue import Catalogue
from qiray.kernels._hashing import text_buffers
from qiray.models._report import Report

FORMAT = "qiray model"
VERSION = 1


class SavedModel(NamedTuple):
    kind: str
    columns: Catalogue
    report: Report
    arrays: dict[str, np.ndarray]


def write_model(
    path: str | os.PathLike[str], kind: str, columns: Catalogue, report: Report, arrays: dict[str, Any]
) -> None:
    """Atomic: the path holds the old file or the whole new one."""
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "report": dataclasses.asdict(report)}
    arrays = {**arrays, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    if isinstance(columns.keys, np.ndarray):
        arrays["columns"] = columns.keys
    else:
        offsets, text = text_buffers(columns.keys)
        arrays.update(column_offsets=offsets - offsets[0], column_text=text[offsets[0] : offsets[-1]])
    target = Path(path).expanduser()
    draft = target.parent / f".qiray-{uuid.uuid4().hex}.tmp"
    try:
        try:
            with draft.open("xb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(f"cannot save the model to {str(target)!r}: {error.strerror}") from error


def read_model(path: str | os.PathLike[str]) -> SavedModel:
    name = repr(os.fspath(path))
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            arrays = {
                member.removesuffix(".npy"): _read_array(archive, member) for member in archive.namelist()
            }
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != FORMAT:
            raise ValueError("another format")
        if header["version"] > VERSION:
            raise StorageError(
                f"{name} is a model of format {header['version']}, from a newer qiray; upgrade qiray"
            )
        return SavedModel(header["kind"], _columns(arrays), Report(**header["report"]), arrays)
    except OSError as error:
        raise StorageError(f"cannot read the model {name}: {error.strerror or error}") from error
    except (
        zipfile.BadZipFile,
        EOFError,
        KeyError,
        NotImplementedError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise StorageError(
            f"{name} is not a qiray model, or is damaged ({error!r}); save it again"
        ) from error


def _read_array(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    # Read whole first, so that the checksum is verified before the array's own header is believed.
    return np.load(io.BytesIO(archive.read(member)), allow_pickle=False)


def _columns(arrays: dict[str, np.ndarray]) -> Catalogue:
    if "columns" in arrays:
        return Catalogue(arrays.pop("columns").astype(np.int64, casting="equiv"))
    offsets, text = arrays.pop("column_offsets").astype(np.int64, casting="equiv"), arrays.pop("column_text")
    keys = pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(text))
    keys.validate(full=True)
    return Catalogue(keys)
