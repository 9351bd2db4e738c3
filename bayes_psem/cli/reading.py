"""The options that say how to read DATA."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any


def add_options(command: ArgumentParser) -> None:
    """Add them to a command."""


def read(options: Namespace) -> Any:
    """The data as a frame."""
    from bayes_psem.data.read import read_data

    return read_data(options.data)
