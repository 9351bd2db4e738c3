"""`Finding`: the result of one check of one equation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from bayes_psem.numerics import Array
from bayes_psem.spec import Equation

Change = Callable[[Equation], Equation]


class Scope(Enum):
    """What a finding's changes act on, which decides how they combine."""

    DISTRIBUTION = auto()
    """The family or its dispersion. One fault trips several such checks, so one change wins."""
    TERMS = auto()
    """The equation's terms. The changes of all such findings are made together."""
    GRAPH = auto()
    """The equation's causes. The equation is not wrong as it stands."""


@dataclass(frozen=True, eq=False)
class View:
    """What shows a finding: `y` against `x`, which has `levels` if it is a factor."""

    x: Array
    y: Array
    x_title: str
    y_title: str = "residual"
    levels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Finding:
    """One row of `check()`.

    Attributes
    ----------
    check, node, subject : str
        The kind of check, the response, and any variable or grouping that it looks along.
    value, p : float
        The size of the departure, and its p-value. A check with no p is judged by size alone.
    large : bool
        Whether that size is worth mending, however small p is.
    advice : str
        What to say if it is flagged.
    changes : tuple of callable
        What might mend it, in order of preference.
    follows : bool
        Whether its `fix` is one that only another finding offered, so that it is a side effect.
    """

    check: str
    node: str
    subject: str
    value: float
    p: float
    large: bool
    advice: str
    scope: Scope
    changes: tuple[Change, ...] = ()
    view: View | None = None
    p_adjusted: float = np.nan
    flagged: bool = False
    fix: str = ""
    follows: bool = False

    @property
    def where(self) -> str:
        """The response, with any subject."""
        return f"{self.node} ~ {self.subject}" if self.subject else self.node
