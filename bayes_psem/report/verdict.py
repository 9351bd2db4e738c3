"""What the tests of fit say, in plain words."""

from __future__ import annotations

import numpy as np

from bayes_psem.assess.goodness.chi_square import ChiSquare
from bayes_psem.assess.independence.msep import MSep
from bayes_psem.report.document import p_value

ALPHA = 0.05


def verdict(msep: MSep, chi_square: ChiSquare | None = None) -> str:
    """One or two sentences."""
    tests = {"m-sep": msep.p_adjusted}
    tests["chi-square"] = chi_square.p if chi_square else np.nan
    tests = {name: p for name, p in tests.items() if not np.isnan(p)}
    if not tests:
        if msep.df or (chi_square and chi_square.df):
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
