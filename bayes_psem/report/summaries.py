"""The sections of a fit's and a posterior's summary."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.assess.independence.msep import MSep
from bayes_psem.assess.joint import term_tests
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.optima import Optima, Tests
from bayes_psem.report import reading
from bayes_psem.report.document import Grid, Section, Summary, decimals, number, p_value
from bayes_psem.report.verdict import verdict
from bayes_psem.tables import coefficients, frames, likelihood

Formats = Mapping[str, tuple[str, Callable[[Any], str]]]
"""For each column of a frame, its heading and how a value is written."""

_METHODS = {
    "ml": "maximum likelihood",
    "map": "MAP (maximum a posteriori)",
    "reml": "REML",
    "ifm": "IFM (two-stage)",
}


def count(value: float) -> str:
    """A count, which a smooth or a weight can make fractional."""
    return "" if np.isnan(value) else f"{value:.0f}" if value % 1 == 0 else f"{value:.2f}"


def _df(value: float) -> str:
    return "" if not np.isfinite(value) else f"{value:.1f}".removesuffix(".0")


def grid(table: pd.DataFrame, formats: Formats, title: str = "") -> list[Grid]:
    """A frame as a table, less its empty columns. Groups become headings within it."""
    cells = {head: [write(v) for v in table[name]] for name, (head, write) in formats.items()}
    cells = {head: column for head, column in cells.items() if any(column)}
    rows, group = [], None
    for k, key in enumerate(table.index):
        if table.index.nlevels > 1 and (not k or key[0] != group):
            group = key[0]
            rows.append([f"[{group}]", *[""] * len(cells)])
        label = key[-1] if table.index.nlevels > 1 else key
        rows.append([str(label), *(column[k] for column in cells.values())])
    return [Grid([title, *cells], rows)] if rows else []


def indexed(table: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """A frame with these labels as its index, after its groups."""
    table = table.assign(label=labels)
    return table.set_index(["group", "label"] if "group" in table else "label")


def noted_grid(table: pd.DataFrame, formats: Formats) -> list[str | Grid]:
    """A frame as a table, with each row's `note` marked in it and written beneath."""
    marks, lines = reading.footnotes(table["note"])
    blocks = grid(table.assign(note=marks), {**formats, "note": ("note", str)})
    return [*blocks, *(f"- {line}" for line in lines)]


def _estimates_grid(table: pd.DataFrame, formats: Formats) -> list[str | Grid]:
    """All that is known of an infinite estimate is its one bound, so that is always given."""
    blocks = noted_grid(table, {**formats, "estimate": (formats["estimate"][0], reading.estimate)})
    for key, row in table[np.isinf(table["estimate"].astype(float))].iterrows():
        side, bound = ("above", row["lower"]) if row["estimate"] > 0 else ("below", row["upper"])
        if np.isfinite(bound):
            name = f"{key[1]} in group {key[0]}" if isinstance(key, tuple) else key
            blocks.append(f"- The 95% interval of {name} is all values {side} {number(bound)}.")
    return blocks


def scales_section(fitted: Fitted) -> Section:
    """Transformations, links, events and reference levels."""
    lines = [reading.scale_sentence(scale) for scale in fitted.scales.values()]
    lines += [reading.reference_sentence(*found) for found in fitted.references.items()]
    return Section("Scales and reference levels", [f"- {line}" for line in lines if line])


def terms_section(fitted: Fitted, smooths: bool) -> Section:
    """The joint tests that say more than a coefficient's own. `smooths` keeps those of smooths."""
    rows = [
        row
        for row in coefficients.joint_rows(fitted, "term")
        if not (own := row["hypothesis"]).single
        and not own.all_fixed
        and (smooths or not own.curves)
    ]
    if not rows:
        return Section("", [])
    table = frames.table(fitted, rows, term_tests.COLUMNS, "label")
    formats: Formats = {
        "test": ("test", str),
        "statistic": ("statistic", number),
        "df": ("df", count),
        "df_residual": ("resid. df", _df),
        "p_adjusted": ("p", p_value),
    }
    legend = ["Type II: a term is tested without the interactions and powers that contain it."]
    legend *= any(len(row["hypothesis"].containing) for row in rows)
    return Section("Joint tests of terms", [*noted_grid(table, formats), *legend])


def tests_section(tests: Tests) -> Section:
    """Both tests in one table."""
    msep, chi, rows = tests.msep, tests.chi_square, []
    if msep.df:
        shown = [decimals(msep.statistic), count(msep.df)]
        if abs(msep.p_adjusted - msep.p) > 5e-4:
            rows.append(["m-sep, allowing for correlated claims", *shown, p_value(msep.p_adjusted)])
        rows.append(["m-sep (Fisher's C)", *shown, p_value(msep.p)])
        for group, own in msep.groups.iterrows() if msep.groups is not None else ():
            cells = [decimals(own["statistic"]), count(own["df"]), p_value(own["p"])]
            rows.append([f"  in group {group}", *cells])
    if chi and chi.df:
        labels = [f"{chi.saturated} saturation"] * (chi.saturated != "copula")
        labels += [chi.method.upper()] * (chi.method != "ml")
        name = "chi-square" + (f" ({', '.join(labels)})" if labels else "")
        rows.append([name, decimals(chi.statistic), count(chi.df), p_value(chi.p)])
    return Section("Tests of fit", [Grid(["", "statistic", "df", "p"], rows)] if rows else [])


def claims_section(msep: MSep) -> Section:
    """Each claim, with both directions' p-values where they differ."""
    rows, group = [], None
    for tested in msep.tested:
        if tested.planned.group != group:
            group = tested.planned.group
            rows.append([f"[{group}]", "", ""])
        names = [outcome.test.split(" (")[0] or "failed" for outcome in tested.outcomes]
        if len(names) > 1 and np.ptp([outcome.log_p for outcome in tested.outcomes]) < 1e-6:
            names = names[:1]
        name = names[0] if len(names) == 1 else "" if names else "supplied"
        p = p_value(np.exp(tested.log_p))
        rows.append([str(tested.planned.claim), "dropped" if tested.dropped else name, p])
        for outcome, name in zip(tested.outcomes, names, strict=True) if len(names) > 1 else ():
            label = f"  {outcome.response} <- {outcome.tested}"
            rows.append([label, name, p_value(np.exp(outcome.log_p))])
    return Section("Claims of independence", [Grid(["", "test", "p"], rows, 2)] if rows else [])


def estimate_sections(
    fitted: Fitted, coefs: Formats, others: Formats, ties: Formats, smooths: bool = True
) -> list[Section]:
    """Coefficients, joint tests, dependence, variances and R²."""
    table, parameters = coefficients.coefs(fitted), coefficients.parameters(fitted)
    pairs = coefficients.dependence(fitted)
    methods = list(dict.fromkeys(table["std_method"][table["std_estimate"].notna()]))
    legend = [f"std: standardised ({', '.join(methods)})."] * bool(methods)
    labels = [
        f"{a} ~~ {b}"
        + (f" | {', '.join(given)}" if given else "")
        + f" ({copula})" * (copula != "gaussian")
        for a, b, given, copula in zip(
            *(pairs[c] for c in ("a", "b", "given", "copula")), strict=True
        )
    ]
    names = parameters.index.get_level_values("label")
    rest = parameters[
        ~parameters.index.isin(table.index)
        & ((parameters["kind"] != "dependence") | names.str.endswith("[nu]"))
    ]
    r2 = coefficients.r2(fitted)
    families = {m.node: m.family.name for d in fitted.central for m in d.district.margins}
    r2["family"] = [families[node] for node in r2.index.get_level_values("response")]
    explained: Formats = {
        "family": ("family", str),
        "r2": ("R2", decimals),
        "r2_conditional": ("conditional", decimals),
        "method": ("method", str),
    }
    return [
        Section(
            "Coefficients",
            [*_estimates_grid(table, {**coefs, "std_estimate": ("std", decimals)}), *legend],
        ),
        terms_section(fitted, smooths),
        Section(
            "Dependent errors", grid(indexed(pairs, labels), {**ties, "tau": ("tau", decimals)})
        ),
        Section("Dispersions and random effects", _estimates_grid(rest, others)),
        Section("Explained variation", grid(r2, explained)),
    ]


def notes_section(*notes: str) -> Section:
    """Everything that a reader should know."""
    return Section("Notes", [f"- {' '.join(note.split())}" for note in dict.fromkeys(notes)])


def _small_sample(fit: Optima) -> list[str]:
    if not fit.tests.msep.df or fit.n_obs >= 5 * fit.n_params:
        return []
    return [
        f"With {count(fit.n_obs)} rows for {count(fit.n_params)} parameters, the tests of fit may "
        "reject too often. chi_square(bootstrap=999) and msep(bootstrap=999) correct for that."
    ]


def fit_summary(fit: Optima) -> Summary:
    """The verdict first, then the evidence and the estimates."""
    tests = fit.tests
    estimate: Formats = {"estimate": ("estimate", number), "se": ("se", number)}
    interval: Formats = {"lower": ("2.5%", number), "upper": ("97.5%", number)}
    table = likelihood.districts(fit)
    if len(table) > 1:
        totals = {name: getattr(fit, name) for name in table.columns}
        table = pd.concat([table, pd.DataFrame([totals], index=["total"])])
    criteria: Formats = {"n_obs": ("n", count), "n_params": ("K", count)} | {
        name.lower(): (name, lambda value: decimals(value, 2))
        for name in ("logLik", "AIC", "AICc", "BIC")
    }
    about = f"Fitted by {_METHODS[fit.method]} to {count(fit.n_obs)} rows."
    return Summary.of(
        [
            Section("Verdict", [verdict(tests.msep, tests.chi_square), about]),
            notes_section(*fit.notes, *tests.notes, *_small_sample(fit)),
            tests_section(tests),
            claims_section(tests.msep),
            scales_section(fit),
            *estimate_sections(
                fit,
                {**estimate, "df": ("df", _df), "p": ("p", p_value)},
                {**estimate, **interval},
                {**estimate, "p": ("p", p_value)},
                smooths=False,
            ),
            Section(
                "Smooths",
                grid(
                    likelihood.smooths(fit), {"edf": ("effective df", count), "p": ("p", p_value)}
                ),
            ),
            Section("Likelihood by district", grid(table, criteria)),
        ]
    )
