"""The container: its format version, and its members written and read with checks."""

from __future__ import annotations

import io
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayes_psem import limits
from bayes_psem.errors import DataError, printable
from bayes_psem.files import replacing
from bayes_psem.numerics import Array
from bayes_psem.storage.checks import check_first_version, check_tree
from bayes_psem.storage.migrations import migrate
from bayes_psem.version import __version__

FORMAT, VERSION = "bayes_psem", 3
_RECORD, _CHECKSUMS = "record.json", "checksums.json"


def _check_size(archive: zipfile.ZipFile, path: object, cure: str) -> None:
    """Parsed JSON takes many times the room of its text."""
    size = sum(m.file_size * (8 if m.filename.endswith(".json") else 1) for m in archive.infolist())
    limits.check_memory(size / 8, f"Loading '{path}'", cure)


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
        checksums = {member.filename: member.CRC for member in archive.infolist()}
        archive.writestr(zipfile.ZipInfo(_CHECKSUMS), json.dumps(checksums, indent=1))
        _check_size(archive, path, "So it is not saved. Keep fewer draws, or fewer columns.")


def _array(content: bytes) -> Array:
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown header")
    shape, fortran, kind = np.lib.format.read_array_header_1_0(stream)
    if kind.kind not in "biuf":
        raise ValueError("an array holds something other than numbers")
    flat = np.frombuffer(content, kind, offset=stream.tell())
    return flat.reshape(shape, order="F" if fortran else "C").copy(order="K")


def _content(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member. No more is unpacked than the size that it declares, which was checked."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"'{name}' is packed in an unknown way")
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def _unpacked(archive: zipfile.ZipFile, path: object) -> tuple[dict[str, Any], dict[str, Any]]:
    _check_size(archive, path, "It may be damaged.")
    record = json.loads(_content(archive, _RECORD))
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise _foreign(path)
    if type(version := record["format_version"]) is not int or version < 1:
        raise ValueError("its format version is not a version")
    if version > VERSION:
        raise DataError(
            f"'{path}' has format version {version}, from a newer bayes_psem. This one reads up to "
            f"{VERSION}, so upgrade it."
        )
    found = {member.filename: member.CRC for member in archive.infolist()}
    listed = version > 1 or _CHECKSUMS in found
    written = json.loads(_content(archive, _CHECKSUMS)) if listed else found
    members = {
        name: _array(_content(archive, name)) if name.endswith(".npy") else _content(archive, name)
        for name in written
        if name != _RECORD
    }
    # The zip reader holds each member to its own checksum, which a re-zipped file has afresh.
    ours = {name for name in found if name.startswith("district/") and name.endswith(".npy")}
    for name in sorted({_RECORD, *written, *ours}):
        if written.get(name) != found[name]:
            raise ValueError(f"'{name}' has changed since it was saved")
    check_tree(record["model"], members)
    if version == 1:
        check_first_version(record, members)
    migrate(record, members)
    return record, members


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The record and the other members, in the current layout: arrays for `.npy`, else bytes."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"load takes a file's path, not {type(path).__name__}.")
    try:
        with Path(path).expanduser().open("rb") as stream:
            start = stream.read(60)
            if not b"PK".startswith(start[:2]):
                raise _foreign(path)
            try:
                archive = zipfile.ZipFile(stream)
            except zipfile.BadZipFile:
                if _RECORD.encode() not in start and len(start) >= 41:
                    raise _foreign(path) from None
                raise
            with archive:
                if not {_RECORD, _CHECKSUMS, "data.parquet"} & {*archive.namelist()}:
                    raise _foreign(path)
                return _unpacked(archive, path)
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise DataError(f"Cannot read '{path}': {error.strerror}.") from None
    except DataError:
        raise
    except Exception as error:  # the parsers of zip, JSON and array headers raise many kinds
        raise damaged(path, error) from None


def _foreign(path: object) -> DataError:
    return DataError(f"'{path}' is not a result that bayes_psem saved.")


def damaged(path: object, error: Exception) -> DataError:
    """The error for a file of ours that cannot be read whole."""
    if isinstance(error, MemoryError):
        return DataError(f"There is not enough memory to load '{path}'.")
    cause = printable(f"{type(error).__name__}: {error}"[:300])
    return DataError(f"'{path}' is truncated or damaged ({cause}).")
