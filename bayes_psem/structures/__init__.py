"""Correlation among rows. Each `Structure` in this folder has its notation in `spec/`."""

from bayes_psem.discovery import subclasses_in
from bayes_psem.spec.statements import Correlation
from bayes_psem.structures.base import Structure

_DEFINED = subclasses_in(__name__, Structure, "kind")  # type: ignore[type-abstract]
STRUCTURES = {structure.kind: structure for structure in _DEFINED}


def structure_for(written: Correlation) -> type[Structure]:
    """The class that a notation and its settings stand for."""
    chosen = "nearest" if "nearest" in dict(written.settings) else written.setting("model")
    return STRUCTURES.get(chosen, STRUCTURES[written.kind])


__all__ = ["STRUCTURES", "Structure", "structure_for"]
