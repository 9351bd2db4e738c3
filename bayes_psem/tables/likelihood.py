"""The tables that only an optimum has: its criteria, its smooths, and refits of changed models."""

from __future__ import annotations

import pandas as pd

from bayes_psem.assess.goodness import modification
from bayes_psem.errors import choose, listed, warn
from bayes_psem.inference import wald
from bayes_psem.inference.optima import Optima
from bayes_psem.tables import frames


def districts(fit: Optima) -> pd.DataFrame:
    """Each district's share of the likelihood and the criteria."""
    return pd.DataFrame(fit.shares).set_index("district")


def smooths(fit: Optima) -> pd.DataFrame:
    """Each smooth's size and test."""
    rows = [row for optimum in fit.optima for row in wald.smooth_rows(optimum)]
    return frames.table(fit, rows, ("k", "edf", "p"), "label")


def modification_indices(fit: Optima) -> pd.DataFrame:
    """The drop in chi-square from each missing edge and each constraint."""
    problem, optima = fit.on_equal_rows("ml")
    changes = [
        *modification.missing_edges(problem),
        *modification.constraints_freed(problem, optima),
    ]
    rows = [row for row in modification.test_changes(optima, changes) if row.get("df") != 0]
    table = frames.frame(
        problem, rows, ("kind", "statistic", "df", "p", "estimate", "note"), "label"
    )
    return _with_failures(table.sort_values("statistic", ascending=False, kind="stable"))


def group_differences(fit: Optima, correction: str) -> pd.DataFrame:
    """The likelihood-ratio test that each path is the same in all groups."""
    choose("correction", correction, ("fdr", "bonferroni", "none"))
    fit.model.need_groups()
    problem, optima = fit.on_equal_rows("ml")
    rows = modification.test_changes(optima, list(modification.paths_equalised(problem, optima)))
    table = pd.DataFrame(rows, columns=["label", "statistic", "df", "p", "note"]).set_index("label")
    table.insert(3, "p_adjusted", modification.corrected(table["p"].to_numpy(float), correction))
    return _with_failures(table)


def _with_failures(table: pd.DataFrame) -> pd.DataFrame:
    if len(failed := table.index[table["statistic"].isna()]):
        warn(f"The refit failed for {listed(failed.get_level_values(-1))}; see the column 'note'.")
    return table
