"""Write files so that each is either all new or as it was."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from bayes_psem.errors import DataError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream whose content takes the file's place once it is complete."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected a file's path, not {type(path).__name__}.")
    try:
        target = Path(path).expanduser().resolve()
        if target.exists() and not target.is_file():
            raise DataError(f"Cannot write '{path}': it is not an ordinary file.")
        draft = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write '{path}': {error.strerror or error}.") from None


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Write some bytes in that way."""
    with replacing(path) as stream:
        stream.write(content)


def check_folder(path: object) -> Path:
    """A path that is a folder, or nothing yet."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise DataError(f"Expected a folder's path, not {path!r}.")
    folder = Path(path).expanduser()
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise DataError(f"Cannot write into '{path}': it is a file, not a folder.")
    return folder


def write_together(path: str | os.PathLike[str], files: Mapping[str, bytes]) -> list[Path]:
    """Write some files into a folder. None replaces an old one until all are on the disk."""
    folder = check_folder(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder '{path}': {error.strerror or error}.") from None
    with ExitStack() as stack:
        for name, content in files.items():
            if (folder / name).is_symlink():
                raise DataError(f"Cannot write '{folder / name}': it is a link to another file.")
            stream = stack.enter_context(replacing(folder / name))
            stream.write(content)
            stream.flush()
    return sorted(folder / name for name in files)
