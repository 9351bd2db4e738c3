"""A ranking of models, to read."""

from __future__ import annotations

from functools import partial

import pandas as pd

from bayes_psem.report.document import Section, Summary, decimals, p_value
from bayes_psem.report.summaries import Formats, count, grid, notes_section

_two = partial(decimals, places=2)
_RANKS: Formats = {
    "loglik": ("logLik", _two),
    "n_params": ("K", count),
    "aic": ("AIC", _two),
    "aicc": ("AICc", _two),
    "bic": ("BIC", _two),
    "elpd": ("elpd", _two),
    "se": ("se", _two),
    "p": ("p_eff", _two),
    "delta": ("delta", _two),
    "delta_se": ("se of delta", _two),
    "weight": ("weight", decimals),
}
_TESTS: Formats = {
    "msep_p": ("m-sep p", p_value),
    "chi_square_p": ("chi-square p", p_value),
    "against": ("nested in", str),
    "lrt": ("LRT", _two),
    "lrt_df": ("df", count),
    "lrt_p": ("p", p_value),
}


def comparison_summary(table: pd.DataFrame) -> Summary:
    """The table of `compare`, in two parts."""
    ranks, tests = ({k: v for k, v in own.items() if k in table} for own in (_RANKS, _TESTS))
    return Summary.of(
        [
            Section(f"Ranked by {table.attrs['criterion'].upper()}", grid(table, ranks)),
            Section("Tests", grid(table, tests)),
            notes_section(*(f"{name}: {note}" for name, note in table["note"].items() if note)),
        ]
    )
