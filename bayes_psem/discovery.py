"""Find the classes that a folder defines, so that a new one needs no entry in a list."""

from __future__ import annotations

import pkgutil
from importlib import import_module
from typing import TypeVar

T = TypeVar("T")


def subclasses_in(package: str, base: type[T], key: str) -> list[type[T]]:
    """Those of `base` in a package's modules that set the attribute `key`, sorted by it."""
    modules = pkgutil.iter_modules(import_module(package).__path__, f"{package}.")
    found = {
        value
        for module in modules
        for value in vars(import_module(module.name)).values()
        if isinstance(value, type) and issubclass(value, base) and key in vars(value)
    }
    return sorted(found, key=lambda own: getattr(own, key))
