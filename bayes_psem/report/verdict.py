"""What the tests of fit and the checks say, in plain words."""

from __future__ import annotations

import numpy as np

from bayes_psem.assess.checks.run import Checks
from bayes_psem.errors import listed
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.goodness import Tests
from bayes_psem.report.document import ModelText, Section, p_value

ALPHA = 0.05


def _p_values(tests: Tests) -> dict[str, float]:
    found = {"m-sep": tests.msep.p_adjusted}
    found["chi-square"] = tests.chi_square.p_adjusted if tests.chi_square else np.nan
    return {name: p for name, p in found.items() if not np.isnan(p)}


def _outcome(tests: Tests) -> str:
    if not (found := _p_values(tests)):
        if tests.msep.df or (tests.chi_square and tests.chi_square.df):
            return "Neither test of fit could be computed; see the notes."
        return (
            "Saturated, cannot be tested: the model implies no independence, so no data "
            "could contradict it. That is no sign that it fits."
        )
    shown = ", ".join(f"{name} p {p_value(p, '= ')}" for name, p in found.items())
    rejecting = [name for name, p in found.items() if p < ALPHA]
    if not rejecting:
        return f"The data do not reject the model ({shown})."
    if len(rejecting) == len(found):
        return f"The data reject the model ({shown})."
    return f"The tests disagree: only the {rejecting[0]} test rejects the model ({shown})."


def _mending(nodes: list[str], rejected: bool) -> str:
    what = f"the equation{'s' * (len(nodes) > 1)} for {listed(nodes)}"
    if rejected:
        return f"Mend {what} first (see the checks): a wrong equation also rejects a true graph."
    those = "them" if nodes[1:] else "that"
    return f"But the checks flag {what}, so mend {those} before you rely on the tests."


def _worth(tests: Tests) -> str:
    """What a missing path could be, and still go unseen."""
    sizes = [(t.detectable, t.planned.claim) for t in tests.msep.tested if t.detectable > 0]
    if not sizes:
        return ""
    size, claim = max(sizes, key=lambda pair: round(pair[0], 6))
    where = f"between '{claim.a}' and '{claim.b}'{', the weakest claim' * (len(sizes) > 1)}"
    need = f"it would need a partial correlation of {size:.2f} to be"
    need = "even a partial correlation of 0.99 would not be" if size > 0.99 else need
    return f"A missing path could still go unseen: {where}, {need} detected 80% of the time."


def _dropped(fitted: Fitted) -> str:
    """The share of the rows that some equation could not use."""
    total, table = fitted.model.offered, fitted.problem.table
    gaps = (d.district for d in fitted.central if not d.district.gaps)
    kept = min(
        (len(table.complete(fitted.problem.columns(d.nodes))) for d in gaps), default=len(table)
    )
    if kept >= total:
        return ""
    share = f"{1 - kept / total:.0%}" if kept < 0.99 * total else "Under 1%"
    most = "Up to " * (kept < len(table) and kept < 0.99 * total)
    counts = f"{total - kept:,} of {total:,}"
    return f"{most}{share} of the rows ({counts}) were dropped for missing values."


def verdict(fitted: Fitted, tests: Tests) -> str:
    """Whether the data reject the model, what to mend first, and what that is worth."""
    found, to_mend = _p_values(tests), fitted.checks.to_mend
    rejected = any(p < ALPHA for p in found.values())
    parts = [_outcome(tests), _mending(to_mend, rejected) if to_mend and found else ""]
    parts += [_worth(tests) if found and not rejected else "", _dropped(fitted)]
    parts += ["The system is unstable; see the notes."] * bool(fitted.unstable)
    return " ".join(filter(None, parts))


def checks_section(checks: Checks) -> Section:
    """Each flag, and after those that share a fix, that fix."""
    flagged, count = checks.flagged, len(checks.findings)
    if not flagged:
        return Section("Checks of assumptions", [f"None of {count} is flagged."] * bool(count))
    blocks = [f"{len(flagged)} of {count} {'are' if len(flagged) > 1 else 'is'} flagged."]
    for node, fix in dict.fromkeys((finding.node, finding.fix) for finding in flagged):
        first, *others = (f for f in flagged if (f.node, f.fix) == (node, fix))
        if not fix:
            blocks += [f"- {finding.advice}" for finding in (first, *others)]
            continue
        also = ", ".join(f.check + f" ({f.subject})" * bool(f.subject) for f in others)
        also = f" Also flagged: {also}." * bool(others)
        blocks += [f"- {first.advice}{also} Try:", ModelText(fix)]
    return Section("Checks of assumptions", blocks)
