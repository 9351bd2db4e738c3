"""Model text to frozen statements. No data and no numerics."""

from bayes_psem.spec.assemble import parse
from bayes_psem.spec.statements import Equation, Formula, Spec, Tie

__all__ = ["Equation", "Formula", "Spec", "Tie", "parse"]
