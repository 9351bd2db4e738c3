"""Tables that set models side by side, to read."""

from __future__ import annotations

from collections.abc import Sequence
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
    "chi_square_p_adjusted": ("chi-square p", p_value),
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


def power_summary(table: pd.DataFrame, alpha: float, notes: Sequence[str]) -> Summary:
    """The table of `power`, model by model."""
    formats: Formats = {
        "n": ("n", count),
        "rate": ("rate", decimals),
        "lower": ("2.5%", decimals),
        "upper": ("97.5%", decimals),
        "failed": ("failed", lambda k: str(k or "")),
    }
    sections = []
    for model, rows in table.groupby("model", sort=False):
        by_test = pd.concat(own for _, own in rows.groupby("test", sort=False)).set_index("test")
        sections.append(
            Section(f"Rejections of '{model}' at the {alpha:g} level", grid(by_test, formats))
        )
    return Summary.of([*sections, notes_section(*notes)])
