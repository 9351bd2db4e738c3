"""The table of `check`."""

from __future__ import annotations

import pandas as pd

from bayes_psem.assess.checks.run import Checks

_COLUMNS = ("check", "where", "value", "p", "p_adjusted", "flagged", "advice", "fix")


def check_table(checks: Checks) -> pd.DataFrame:
    """A row for each check. Only a flagged one has advice."""
    rows = [
        {name: getattr(finding, name) for name in _COLUMNS}
        | {"advice": finding.advice * finding.flagged}
        for finding in checks.findings
    ]
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"flagged": bool})
