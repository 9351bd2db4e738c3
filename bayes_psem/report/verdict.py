"""Both tests of fit, and what they say in plain words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_psem.assess.goodness.chi_square import ChiSquare
from bayes_psem.assess.independence.msep import MSep
from bayes_psem.errors import PsemError
from bayes_psem.report.document import p_value

if TYPE_CHECKING:
    from bayes_psem.fronts.fit import Fit

ALPHA = 0.05


@dataclass(frozen=True)
class Tests:
    """`chi_square` is None, with the reason in `notes`, where there is none."""

    msep: MSep
    chi_square: ChiSquare | None
    notes: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit) -> Tests:
        """Run both. One that cannot be computed does not stop the other."""
        msep = fit.model._default_msep
        try:
            found = fit._default_test
        except PsemError as error:
            return cls(msep, None, (*msep.notes, f"The chi-square is not given. {error}"))
        return cls(msep, found, (*msep.notes, *found.notes))

    @property
    def verdict(self) -> str:
        """One or two sentences."""
        tests = {"m-sep": self.msep.p_adjusted}
        tests["chi-square"] = self.chi_square.p if self.chi_square else np.nan
        tests = {name: p for name, p in tests.items() if not np.isnan(p)}
        if not tests:
            if self.msep.df or (self.chi_square and self.chi_square.df):
                return "Neither test of fit could be computed; see the notes."
            return (
                "Saturated, cannot be tested: the model implies no independence, so no data "
                "could contradict it. That is no sign that it fits."
            )
        shown = ", ".join(f"{name} {_equals(p)}" for name, p in tests.items())
        rejecting = [name for name, p in tests.items() if p < ALPHA]
        if not rejecting:
            return f"The data do not reject the model ({shown})."
        if len(rejecting) == len(tests):
            return f"The data reject the model ({shown})."
        return f"The tests disagree: only the {rejecting[0]} test rejects the model ({shown})."


def _equals(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p_value(p)}"
