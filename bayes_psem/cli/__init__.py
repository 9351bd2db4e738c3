"""The `bayes-psem` command. Nothing heavy is imported until the arguments have been read."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from bayes_psem.cli.arguments import parser
from bayes_psem.cli.telling import Teller, tell
from bayes_psem.errors import PsemError, PsemWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 2 for a user's mistake."""
    options = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    os.environ.setdefault("MPLBACKEND", "Agg")
    teller = options.teller = Teller()
    try:
        with warnings.catch_warnings():
            from bayes_psem.cli import commands

            warnings.simplefilter("always", PsemWarning)
            warnings.showwarning = teller
            getattr(commands, options.command)(options)
    except PsemError as error:
        tell("error", error)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 141 if teller.cut_off else 0
