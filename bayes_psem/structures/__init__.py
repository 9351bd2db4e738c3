"""Correlation among rows. Each `Structure` in this folder has its notation in `spec/`."""

from bayes_psem.discovery import subclasses_in
from bayes_psem.structures.base import Structure

_DEFINED = subclasses_in(__name__, Structure, "kind")  # type: ignore[type-abstract]
STRUCTURES = {structure.kind: structure for structure in _DEFINED}

__all__ = ["STRUCTURES", "Structure"]
