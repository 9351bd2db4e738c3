"""Results as plain values for JSON."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from bayes_psem.fronts.fit import Fit
    from bayes_psem.fronts.result import Result


def plain(value: Any) -> Any:
    """Frames become lists of rows, and numbers that JSON lacks become None."""
    if isinstance(value, pd.DataFrame):
        named = any(value.index.names)
        return plain(value.reset_index(drop=not named).to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def tables_record(result: Result) -> dict[str, Any]:
    """The tables that fits and posteriors share."""
    names = ("coefs", "term_tests", "dependence", "parameters", "r2")
    return {name: getattr(result, name)() for name in names} | {
        "responses": [asdict(scale) for scale in result._scales.values()],
        "reference_levels": [
            {"factor": factor, "response": response, "level": level}
            for factor, own in result._references.items()
            for response, level in own.items()
        ],
    }


def fit_record(fit: Fit) -> dict[str, Any]:
    """All that the summary shows."""
    tests = fit._tests
    numbers = ("method", "converged", "n_obs", "n_params", "loglik", "aic", "aicc", "bic")
    msep = ("statistic", "df", "p", "p_adjusted", "groups", "claims")
    record = {
        "verdict": tests.verdict,
        **{name: getattr(fit, name) for name in numbers},
        "msep": {name: getattr(tests.msep, name) for name in msep},
        "chi_square": asdict(tests.chi_square) if tests.chi_square else None,
        **tables_record(fit),
        "smooths": fit.smooths(),
        "districts": fit.districts,
        "notes": [*fit.notes, *tests.notes],
    }
    return plain(record)
