"""The container: its format version, and its members written and read with checks."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayes_psem import __version__, limits
from bayes_psem.errors import DataError
from bayes_psem.files import replacing
from bayes_psem.numerics import Array
from bayes_psem.storage.migrations import migrate

FORMAT, VERSION = "bayes_psem", 2
_RECORD = "record.json"


def write(
    path: str | os.PathLike[str], record: Mapping[str, Any], members: Mapping[str, Array | bytes]
) -> None:
    """Write the whole file or none of it."""
    head = {"format": FORMAT, "format_version": VERSION, "written_by": __version__}
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        text = json.dumps(head | dict(record), indent=1)
        archive.writestr(zipfile.ZipInfo(_RECORD), text, zipfile.ZIP_DEFLATED)
        for name, content in members.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                if isinstance(content, bytes):
                    member.write(content)
                else:
                    np.lib.format.write_array(member, np.asarray(content), allow_pickle=False)


def _array(content: bytes) -> Array:
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown header")
    shape, fortran, kind = np.lib.format.read_array_header_1_0(stream)
    if kind.kind not in "biuf":
        raise ValueError("an array holds something other than numbers")
    flat = np.frombuffer(content, kind, offset=stream.tell())
    return flat.reshape(shape, order="F" if fortran else "C").copy(order="K")


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The record and the other members, in the current layout: arrays for `.npy`, else bytes."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"load takes a file's path, not {type(path).__name__}.")
    foreign = DataError(f"'{path}' is not a result that bayes_psem saved.")
    try:
        with Path(path).expanduser().open("rb") as stream:
            if _RECORD.encode() not in (start := stream.read(60)) and len(start) >= 41:
                raise foreign
            with zipfile.ZipFile(stream) as archive:
                size = sum(member.file_size for member in archive.infolist())
                limits.check_memory(size / 8, f"'{path}'", "It may be damaged.")
                record = json.loads(archive.read(_RECORD))
                if not isinstance(record, dict) or record.get("format") != FORMAT:
                    raise foreign
                if record["format_version"] > VERSION:
                    raise DataError(
                        f"'{path}' has format version {record['format_version']}, from a newer "
                        f"bayes_psem. This one reads up to {VERSION}, so upgrade it."
                    )
                names = [name for name in archive.namelist() if name != _RECORD]
                members = {
                    n: _array(archive.read(n)) if n.endswith(".npy") else archive.read(n)
                    for n in names
                }
        migrate(record, members)
        return record, members
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise DataError(f"Cannot read '{path}': {error.strerror}.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise damaged(path, error) from None


def damaged(path: object, error: Exception) -> DataError:
    """The error for a file of ours that cannot be read whole."""
    return DataError(f"'{path}' is truncated or damaged ({type(error).__name__}: {error}).")
