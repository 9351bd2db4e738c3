"""Results on standard output, and warnings and errors on standard error, each shown once."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from bayes_psem.errors import printable
from bayes_psem.notes import merged


def _silence(stream: TextIO) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def tell(kind: str, message: object) -> None:
    """Write one message."""
    lines = [printable(line) for line in str(message).split("\n")]
    # A pointer under a line of the model only lines up if that line starts at the margin.
    text = f"{kind}:" + ("\n" if len(lines) > 1 else " ") + "\n".join(lines)
    try:
        print(text, file=sys.stderr)
    except BrokenPipeError:
        _silence(sys.stderr)


def _one_screen() -> bool:
    """Whether results and warnings go to the same terminal, pipe or file."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError, AttributeError):
        return False


class Teller:
    """Stands in for `warnings.showwarning`. It is `cut_off` once the results' reader has gone."""

    def __init__(self) -> None:
        self._told: set[str] = set()
        self._held: list[str] | None = None
        self.cut_off = False

    def show(self, *results: object) -> None:
        """Print results. If their reader has gone, as `head` does, the files are still written."""
        try:
            print(*results, sep="\n\n", flush=True)
        except BrokenPipeError:
            self.cut_off = True
            _silence(sys.stdout)

    def __call__(self, message: Any, *_: Any, **__: Any) -> None:
        note = message.args[0] if isinstance(message, Warning) and message.args else message
        note = note if isinstance(note, str) else str(message)
        if self._held is not None:
            self._held.append(note)
        elif note not in self._told:
            self._told.add(note)
            tell("warning", note)

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Keep warnings back until the block ends, and then give them merged and gravest first."""
        self._held = []
        try:
            yield
        finally:
            held, self._held = self._held, None
            for note in merged(held):
                self(note)

    def printed(self, notes: Iterable[str]) -> None:
        """Take notes that the results show as told, if the user sees both in one place."""
        if _one_screen() and self._held is not None:
            shown = set(notes)
            self._told |= shown
            self._held = [note for note in self._held if note not in shown]
