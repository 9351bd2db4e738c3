"""The errors and the warning that users meet."""

from __future__ import annotations

import difflib
import sys
import unicodedata
import warnings
from collections.abc import Iterable


class PsemError(Exception):
    """A problem with the model, the data or the fit.

    Catch this to catch `SpecError`, `DataError` and `FitError` alike. The message says where the
    problem is and, if that is known, what to do about it.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> try:
    ...     bp.Prior("Norml")
    ... except bp.PsemError as error:
    ...     print(error)
    No prior 'Norml'. Did you mean 'Normal'?
    """


class SpecError(PsemError):
    """The model text, or an option, is wrong.

    Examples are a line that cannot be read, arrows that form a loop, and an unknown family. Where
    a line is at fault, the message shows it with the place marked.
    """


class DataError(PsemError):
    """The data cannot be read, or do not suit the model.

    Examples are a column that is not there, a negative count, and a file that cannot be opened or
    written. Rows are counted from 1, without the header.
    """


class FitError(PsemError):
    """No trustworthy estimate was found, though the model text and the data could be read.

    A simpler model, or starting values in ``nl()``, may help.
    """


class PsemWarning(UserWarning):
    """Something that you should know before trusting a result.

    Examples are rows that were dropped for missing values, and a coefficient that cannot be
    estimated. To stop at the first one, call ``warnings.simplefilter("error", bp.PsemWarning)``.
    """


def warn(message: str) -> None:
    """Issue a `PsemWarning` that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("bayes_psem.", "functools")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PsemWarning, stacklevel=level)


def nearest(name: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The choice that `name` is most likely a misspelling of."""
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them."""
    choices = list(choices)
    if (close := nearest(name, choices)) is not None:
        return f"Did you mean '{close}'?"
    return f"Choose from {listed(choices, 20)}." if choices else "There are none."


def listed(items: Iterable[object], most: int = 6) -> str:
    """Quoted items, cut short after `most`."""
    quoted = [f"'{item}'" for item in items]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def choose(option: str, value: object, choices: Iterable[str]) -> str:
    """Check that an option has one of its allowed values."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise SpecError(f"Unknown {option} {value!r}. Choose from {listed(choices, 20)}.")
    return value


def whole(option: str, value: object, least: int = 1) -> int:
    """Check that an option is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise SpecError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())


def printable(text: str) -> str:
    """Text with control characters made visible, so that a name cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)
