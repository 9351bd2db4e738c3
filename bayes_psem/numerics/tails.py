"""Log p-values that cannot underflow.

    P(chi-square > s) = 1 - G(s / 2; df / 2)
    P(F > s) = I(df_residual / (df_residual + df s); df_residual / 2, df / 2)

s is the `statistic`, G the gamma CDF with unit rate, and I the beta CDF. Below 1e-290 they are
taken from their normal scores.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bayes_psem.numerics import ops


def log_p_chi_square(statistic: float, df: float) -> float:
    """The log of the chi-square distribution's upper tail."""
    p = special.chdtrc(df, max(statistic, 0.0))
    if not p < 1e-290:
        return float(np.log(p))
    return float(special.log_ndtr(-ops.gamma_score(df / 2, statistic / 2)))


def skewed_tail(z: float, skew: float) -> float:
    """The upper tail of a standardised statistic, as a gamma's if it is skewed to the right."""
    if not skew > 1e-3:
        return float(special.ndtr(-z))
    shape = 4 / skew**2
    return float(special.gammaincc(shape, max(shape + z * np.sqrt(shape), 0.0)))


def log_p_f(statistic: float, df: float, df_residual: float) -> float:
    """The log of the F distribution's upper tail; `df_residual` may be infinite."""
    if df_residual > 1e9:
        return log_p_chi_square(statistic * df, df)
    p = special.fdtrc(df, df_residual, max(statistic, 0.0))
    if not p < 1e-290:
        return float(np.log(p))
    odds = np.log(df_residual / (df * statistic))
    return float(special.log_ndtr(ops.beta_score(df_residual / 2, df / 2, odds)))
