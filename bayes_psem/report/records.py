"""Results as plain values for JSON."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.goodness import TestOptions, both_tests
from bayes_psem.inference.optima import Optima
from bayes_psem.notes import merged
from bayes_psem.report.verdict import verdict
from bayes_psem.tables import coefficients, likelihood, measurement
from bayes_psem.tables.checks import check_table


def plain(value: Any) -> Any:
    """Frames become lists of rows, and numbers that JSON lacks become None."""
    if isinstance(value, pd.DataFrame):
        named = any(value.index.names)
        return plain(value.reset_index(drop=not named).to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = str(value) if isinstance(value, str) else value
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def tables_record(fitted: Fitted) -> dict[str, Any]:
    """The tables that fits and posteriors share."""
    return {
        "coefs": coefficients.coefs(fitted),
        "term_tests": coefficients.joint_tests(fitted),
        "dependence": coefficients.dependence(fitted),
        "parameters": coefficients.parameters(fitted),
        "r2": coefficients.r2(fitted),
        "reliability": measurement.reliability(fitted) if fitted.problem.first.hidden else [],
        "checks": check_table(fitted.checks),
        "growth": [{"group": group, "factor": x} for group, x in fitted.growth.items()],
        "responses": [asdict(scale) for scale in fitted.scales.values()],
        "reference_levels": [
            {"factor": factor, "response": response, "level": level}
            for factor, own in fitted.references.items()
            for response, level in own.items()
        ],
    }


def fit_record(fit: Optima, options: TestOptions) -> dict[str, Any]:
    """All that the summary shows."""
    tests = both_tests(fit, options)
    numbers = ("method", "converged", "n_obs", "n_params", "loglik", "aic", "aicc", "bic")
    msep = ("statistic", "df", "p", "p_adjusted", "groups", "claims")
    record = {
        "verdict": verdict(fit, tests),
        **{name: getattr(fit, name) for name in numbers},
        "msep": {name: getattr(tests.msep, name) for name in msep},
        "chi_square": asdict(tests.chi_square) if tests.chi_square else None,
        **tables_record(fit),
        "smooths": likelihood.smooths(fit),
        "districts": likelihood.districts(fit),
        "notes": merged([*fit.notes, *tests.notes]),
    }
    return plain(record)
