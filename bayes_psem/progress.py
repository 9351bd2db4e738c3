"""Signs of life. Work says what it is and how far it has come, and that shows once it is slow.

Tasks nest. After `PATIENCE` seconds a thread starts to draw those that are open: on standard error
in a terminal, and under the cell in a notebook. When the work ends, the drawing goes.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, Protocol, TypeVar

from bayes_psem.errors import printable

T = TypeVar("T")
P = ParamSpec("P")
PATIENCE = 2.0
SWITCH = "BAYES_PSEM_PROGRESS"
"""The environment variable that hides all progress if it is 0, and writes it to a log if 1."""
_BRIEF = 0.5
"""A task that is younger than this is not worth a line."""


@dataclass(eq=False)
class Task:
    """Some work. With no `total`, `done` counts the steps so far."""

    title: str
    total: float | None = None
    done: float = 0
    began: float = field(default_factory=time.monotonic)

    def __str__(self) -> str:
        seconds = int(time.monotonic() - self.began)
        far = f"step {self.done:,.0f}" if self.done else ""
        if self.total:
            full = int(20 * min(self.done / self.total, 1))
            far = f"[{'#' * full:-<20}] {self.done:,.0f} of {self.total:,.0f}"
        parts = printable(self.title)[:40], far, f"{seconds // 60}:{seconds % 60:02}"
        return "  ".join(filter(None, parts))


class Screen(Protocol):
    """Where progress is drawn, every `pause` seconds."""

    pause: float

    def draw(self, lines: list[str]) -> None:
        """Replace what was drawn before."""

    def close(self) -> None:
        """Take it away."""


class _Terminal:
    pause = 0.2

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        console = Console(stderr=True, force_jupyter=False)
        self._live = Live(
            console=console, transient=True, auto_refresh=False, redirect_stdout=False
        )
        self._live.start()

    def draw(self, lines: list[str]) -> None:
        from rich.text import Text

        self._live.update(Text("\n".join(lines), no_wrap=True, overflow="crop"), refresh=True)

    def close(self) -> None:
        self._live.stop()


class _Notebook:
    pause = 0.5

    def __init__(self) -> None:
        self._handle = sys.modules["IPython.display"].display({}, raw=True, display_id=True)

    def draw(self, lines: list[str]) -> None:
        self._handle.update({"text/plain": "\n".join(lines)}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)


class _Log:
    pause = 10.0

    def draw(self, lines: list[str]) -> None:
        print(" > ".join(line.strip() for line in lines), file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


def _screen() -> Callable[[], Screen] | None:
    if (switch := os.environ.get(SWITCH)) == "0":
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _Notebook
    if sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty():
        return _Terminal
    return _Log if switch == "1" else None


class _Board:
    """The open tasks of one call, and the thread that draws them."""

    def __init__(self, screen: Callable[[], Screen] | None) -> None:
        self.tasks: list[Task] = []
        self._ended = threading.Event()
        self._thread = screen and threading.Thread(target=self._show, args=[screen], daemon=True)
        if self._thread:
            self._thread.start()

    def _show(self, make: Callable[[], Screen]) -> None:
        if self._ended.wait(PATIENCE):
            return
        screen = make()
        try:
            while True:
                old = [t for t in self.tasks[:] if time.monotonic() - t.began >= _BRIEF]
                screen.draw(["  " * bool(k) + str(one) for k, one in enumerate(old)])
                if self._ended.wait(screen.pause):
                    return
        finally:
            screen.close()

    def end(self) -> None:
        self._ended.set()
        if self._thread:
            self._thread.join()


_BOARD: ContextVar[_Board | None] = ContextVar("board", default=None)


@contextmanager
def call(title: str, shown: bool = True) -> Iterator[None]:
    """A call by the user. The tasks inside it can be shown, unless an outer call decides that."""
    if _BOARD.get():
        with task(title):
            yield
        return
    token = _BOARD.set(board := _Board(_screen() if shown else None))
    try:
        with task(title):
            yield
    finally:
        _BOARD.reset(token)
        board.end()


def shown(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function a `call`, which its keyword `progressbar=False` hides."""
    title = function.__qualname__.removesuffix(".__init__").rpartition(".")[2] + "()"
    names = function.__code__.co_varnames[: function.__code__.co_argcount]

    @wraps(function)
    def calling(*args: P.args, **keywords: P.kwargs) -> T:
        given = {**dict(zip(names, args, strict=False)), **keywords}
        with call(title, bool(given.get("progressbar", True))):
            return function(*args, **keywords)

    return calling


def calls(cls: type[T]) -> type[T]:
    """Make each public method of a class `shown`."""
    method: Any
    for name, method in list(vars(cls).items()):
        if (name == "__init__" or name[0] != "_") and hasattr(method, "__code__"):
            setattr(cls, name, shown(method))
    return cls


@contextmanager
def task(title: str, total: float | None = None) -> Iterator[Task]:
    """Some work within a call, whose `done` the caller keeps up to date."""
    own, tasks = Task(title, total), board.tasks if (board := _BOARD.get()) else []
    tasks.append(own)
    try:
        yield own
    finally:
        tasks.remove(own)


def each(title: str, items: Collection[T]) -> Iterator[T]:
    """The items, as a task."""
    with task(title, len(items)) as own:
        for item in items:
            yield item
            own.done += 1


def step() -> None:
    """Count one more step of the innermost task, if that has no known end."""
    if (board := _BOARD.get()) and board.tasks and board.tasks[-1].total is None:
        board.tasks[-1].done += 1
