"""The sections of a fit's and a posterior's summary."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.assess.goodness.saturated import is_linear_normal
from bayes_psem.assess.independence.claims import ClaimTest
from bayes_psem.assess.independence.msep import MSep, TestedClaim
from bayes_psem.assess.joint import term_tests
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.goodness import TestOptions, Tests, both_tests
from bayes_psem.inference.optima import Optima
from bayes_psem.notes import merged
from bayes_psem.report import reading
from bayes_psem.report.document import Grid, Section, Summary, decimals, number, p_value
from bayes_psem.report.verdict import checks_section, verdict
from bayes_psem.spec import Spec
from bayes_psem.tables import coefficients, frames, likelihood, measurement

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
    if not np.isfinite(value):
        return ""
    return f"{value:.1f}".removesuffix(".0") if value < 1e5 else ">99999"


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


def _is_simple(spec: Spec) -> bool:
    """Whether every term is one variable as it stands, which no other term contains."""
    terms = (term for e in spec.equations for formula in e.formulas for term in formula.terms)
    return all(len(term) == 1 and term[0].kind == "name" for term in terms)


def terms_section(fitted: Fitted, smooths: bool) -> Section:
    """The joint tests that say more than a coefficient's own. `smooths` keeps those of smooths."""
    if all(map(_is_simple, fitted.problem.specs.values())) and not fitted.references:
        return Section("", [])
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
        "df_adjusted": ("resid. df", _df),
        "p_adjusted": ("adj. p" if fitted.method else "p", p_value),
    }
    legend = ["Type II: a term is tested without the interactions and powers that contain it."]
    legend *= any(len(row["hypothesis"].containing) for row in rows)
    return Section("Joint tests of terms", [*noted_grid(table, formats), *legend])


def _both(rows: list[list[str]], header: list[str], left: int = 1) -> list[str | Grid]:
    """A table whose last two columns are p and its adjusted value."""
    return [Grid([*header, "p", "adj. p"], rows, left)] if rows else []


def tests_section(tests: Tests) -> Section:
    """Both tests in one table."""
    msep, chi, rows = tests.msep, tests.chi_square, []

    def row(name: str, statistic: float, df: float, *p: float) -> list[str]:
        return [name, decimals(statistic), count(df), *map(p_value, p)]

    if msep.df:
        name = "m-sep (Fisher's C" + f", {msep.bootstrap:,} replicates" * bool(msep.bootstrap) + ")"
        rows.append(row(name, msep.statistic, msep.df, msep.p, msep.p_adjusted))
        for group, own in msep.groups.iterrows() if msep.groups is not None else ():
            rows.append(row(f"  in group {group}", *own))
    if chi and chi.df:
        labels = [f"{chi.saturated} saturation"] * (chi.saturated != "copula")
        labels += ["score test"] * (chi.test == "score") + [chi.method.upper()] * (
            chi.method != "ml"
        )
        name = "chi-square" + (f" ({', '.join(labels)})" if labels else "")
        rows.append(row(name, chi.statistic, chi.df, chi.p, chi.p_adjusted))
    legend = ["adj. p allows for few rows or sites, and p is the classical value."]
    return Section("Tests of fit", [*_both(rows, ["", "statistic", "df"]), *legend * bool(rows)])


def claims_section(msep: MSep) -> Section:
    """Each claim, with both directions' p-values where they differ."""
    rows, group = [], None

    def p_values(own: TestedClaim | ClaimTest) -> list[str]:
        return [p_value(np.exp(log_p)) for log_p in (own.log_p, own.log_p_adjusted)]

    for tested in msep.tested:
        if tested.planned.group != group:
            group = tested.planned.group
            rows.append([f"[{group}]", *[""] * 4])
        names = [outcome.test.split(" (")[0] or "failed" for outcome in tested.outcomes]
        if len(names) > 1 and np.ptp([outcome.log_p for outcome in tested.outcomes]) < 1e-6:
            names = names[:1]
        name = names[0] if len(names) == 1 else "" if names else "supplied"
        name, size = "dropped" if tested.dropped else name, decimals(tested.detectable, 2)
        rows.append([str(tested.planned.claim), name, size, *p_values(tested)])
        for outcome, name in zip(tested.outcomes, names, strict=True) if len(names) > 1 else ():
            rows.append([f"  {outcome.response} <- {outcome.tested}", name, "", *p_values(outcome)])
    return Section("Claims of independence", _both(rows, ["", "test", "detects"], 2))


def other_parameters(fitted: Fitted, smooths: bool) -> pd.DataFrame:
    """Those that are neither coefficients nor a `~~`."""
    parameters = coefficients.parameters(fitted)
    names = parameters.index.get_level_values("label")
    return parameters[
        ~parameters.index.isin(coefficients.coefs(fitted, "none").index)
        & ~parameters["kind"].isin(["slopes", "means", *["smoothness"] * (not smooths)])
        & ((parameters["kind"] != "dependence") | names.str.endswith("[nu]"))
    ]


def estimate_sections(
    fitted: Fitted, coefs: Formats, others: Formats, ties: Formats, smooths: bool = True
) -> list[Section]:
    """Coefficients, joint tests, dependence, variances and R², with or without the `smooths`."""
    table, pairs = coefficients.coefs(fitted), coefficients.dependence(fitted)
    methods = list(dict.fromkeys(table["std_method"][table["std_estimate"].notna()]))
    legend = [f"std: standardised ({', '.join(methods)})."] * bool(methods)
    labels = [
        f"{a} ~~ {b}"
        + (f" | {', '.join(given)}" if given else "")
        + f" ({'both given' if copula == coefficients.NO_COPULA else copula})"
        * (copula != "gaussian")
        for a, b, given, copula in zip(
            *(pairs[c] for c in ("a", "b", "given", "copula")), strict=True
        )
    ]
    rest = other_parameters(fitted, smooths)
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
        measurement_section(fitted),
    ]


def measurement_section(fitted: Fitted) -> Section:
    """How well each latent is measured."""
    if not any(e.indicators or e.error for e in fitted.problem.first.equations):
        return Section("Reliability", [])
    columns = {"omega": "omega", "omega_std": "omega, standardised", "scores": "of the scores"}
    formats: Formats = {name: (title, decimals) for name, title in columns.items()}
    return Section("Reliability", grid(measurement.reliability(fitted), formats))


def has_indices(fit: Optima, tests: Tests) -> bool:
    """Whether it is a linear model of latents, where lavaan's users look for indices of fit."""
    latents = any(equation.indicators for equation in fit.problem.first.equations)
    return bool(
        latents and tests.chi_square and tests.chi_square.df and is_linear_normal(fit.problem)
    )


def indices_section(fit: Optima, tests: Tests) -> Section:
    """CFI, TLI, SRMR and RMSEA."""
    if not has_indices(fit, tests):
        return Section("Approximate fit", [])
    x = measurement.fit_indices(fit)
    text = (
        f"CFI {x.cfi:.3f}, TLI {x.tli:.3f}, SRMR {x.srmr:.3f}, RMSEA {x.rmsea:.3f} (90% interval "
        f"{x.rmsea_lower:.3f} to {x.rmsea_upper:.3f})."
    )
    return Section("Approximate fit", [text])


def notes_section(*notes: str) -> Section:
    """Everything that a reader should know."""
    return Section("Notes", [f"- {' '.join(note.split())}" for note in merged(notes)])


def fit_summary(fit: Optima, options: TestOptions) -> Summary:
    """The verdict first, then the evidence and the estimates."""
    tests = both_tests(fit, options)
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
            Section("Verdict", [verdict(fit, tests), about]),
            checks_section(fit.checks),
            notes_section(*fit.notes, *tests.notes),
            tests_section(tests),
            indices_section(fit, tests),
            claims_section(tests.msep),
            scales_section(fit),
            *estimate_sections(
                fit,
                {**estimate, "df_adjusted": ("df", _df), "p_adjusted": ("adj. p", p_value)},
                {**estimate, **interval},
                {**estimate, "p_adjusted": ("adj. p", p_value)},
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
