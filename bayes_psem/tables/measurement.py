"""Tables of the latents: their scores, their reliability, and the indices of fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_psem.assess.goodness import indices
from bayes_psem.effects import measurement
from bayes_psem.errors import SpecError, warn
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.goodness import chi_square_result
from bayes_psem.inference.optima import Optima
from bayes_psem.likelihood.hidden.values import completed
from bayes_psem.tables import frames


def _need_latents(fitted: Fitted, what: str) -> None:
    if not fitted.problem.first.hidden:
        raise SpecError(
            f"The model has no latent, composite or measured() variable, so it has no {what}. "
            "Write one as in 'vigour =~ height + seeds + leaves'."
        )


def scores(fitted: Fitted) -> pd.DataFrame:
    """Each hidden variable's mean and standard deviation, given each row."""
    _need_latents(fitted, "scores")
    found: dict[str, pd.Series] = {}
    for node in fitted.problem.first.hidden:
        draws = next(own for own in fitted.completed if node in own.district.nodes)
        rows, mean, sd = measurement.moments(draws, node)
        found |= {node: pd.Series(mean, rows), f"{node}_se": pd.Series(sd, rows)}
    table = pd.DataFrame(found)
    return frames.labelled(fitted, table.set_axis(fitted.model.frame.index[table.index]))


def reliability(fitted: Fitted) -> pd.DataFrame:
    """Omega and its kin, for each latent and each variable with a known error."""
    _need_latents(fitted, "reliability")
    points = (completed(p) for p in fitted.points if any(m.role for m in p.district.margins))
    rows = [row for point in points for row in measurement.reliabilities(fitted.problem, point)]
    columns = ("omega", "omega_std", "scores", "indicators", "method")
    return frames.table(fitted, frames.in_model_order(fitted.problem, rows), columns, "latent")


def fit_indices(fit: Optima) -> pd.Series:
    """CFI, TLI, RMSEA and SRMR."""
    found = indices.fit_indices(*fit.on_equal_rows(), chi_square_result(fit))
    if np.isnan(found["srmr"]):
        warn(
            "The model is not linear and Gaussian, so it has no SRMR. The other indices describe "
            "its paths alone, and their usual cut-offs were not made for that."
        )
    return pd.Series(found, dtype=float)
