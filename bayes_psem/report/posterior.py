"""A posterior's summary, and its results for JSON."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from bayes_psem.inference.goodness import TestOptions, msep_alone
from bayes_psem.inference.posterior_draws import PosteriorDraws
from bayes_psem.report.document import Section, Summary, decimals, number
from bayes_psem.report.records import plain, tables_record
from bayes_psem.report.summaries import (
    Formats,
    count,
    estimate_sections,
    grid,
    indexed,
    notes_section,
    scales_section,
)
from bayes_psem.report.verdict import checks_section, verdict
from bayes_psem.tables.posterior import checks

_whole = partial(decimals, places=0)


def _criteria_section(posterior: PosteriorDraws) -> Section:
    loo, waic = posterior.loo, posterior.waic
    table = loo.districts.assign(waic=waic.districts["elpd"], p_waic=waic.districts["p"])
    if len(table) > 1:
        total = {"elpd": loo.elpd, "se": loo.se, "p": loo.p, "max_k": table["max_k"].max()}
        total |= {"waic": waic.elpd, "p_waic": waic.p}
        table = pd.concat([table, pd.DataFrame([total], index=["total"])])
    heads = {
        "elpd": "LOO",
        "se": "se",
        "p": "p_loo",
        "max_k": "max k",
        "waic": "WAIC",
        "p_waic": "p_waic",
    }
    formats: Formats = {
        name: (head, lambda value: decimals(value, 2)) for name, head in heads.items()
    }
    return Section("Expected log predictive density (higher is better)", grid(table, formats))


def _predictive_section(posterior: PosteriorDraws) -> Section:
    table = checks(posterior, posterior.default_checks)
    flagged = table[table["p"] < 0.05]
    labels = [f"{check} of {of}" for check, of in zip(flagged["check"], flagged["of"], strict=True)]
    formats: Formats = {name: (name, decimals) for name in ("observed", "expected", "p")}
    about = (
        f"{len(flagged)} of {len(table)} checks of spread, tails, zeros and missing edges have p "
        "< 0.05."
    )
    return Section("Predictive checks", [about, *grid(indexed(flagged, labels), formats)])


def posterior_sections(posterior: PosteriorDraws) -> tuple[str, list[Section]]:
    """A sentence on the sampler's health, and the sections that follow the verdict."""
    health, settings = posterior.diagnostics(), posterior.settings
    state = (
        "The sampler found no problem"
        if health["ok"].all()
        else "The draws need care; see the notes"
    )
    size = f"{settings.chains} chains of {settings.draws} draws, {count(posterior.n_obs)} rows"
    about = f"{state} ({size})."
    columns: Formats = {
        "estimate": ("mean", number),
        "sd": ("sd", number),
        "lower": ("2.5%", number),
        "upper": ("97.5%", number),
    }
    sampling: Formats = {
        "r_hat": ("max r_hat", decimals),
        "ess_bulk": ("min bulk ESS", _whole),
        "ess_tail": ("min tail ESS", _whole),
        "divergences": ("divergences", _whole),
    }
    return about, [
        *estimate_sections(posterior, columns, columns, columns),
        _criteria_section(posterior),
        _predictive_section(posterior),
        Section("Sampling", grid(health, sampling)),
    ]


def posterior_notes(posterior: PosteriorDraws) -> list[str]:
    """The posterior's notes, with those of LOO and WAIC."""
    return [*posterior.notes, *posterior.loo.notes, *posterior.waic.notes]


def posterior_summary(
    posterior: PosteriorDraws, options: TestOptions, after_fit: bool = False
) -> Summary:
    """The verdict is the m-sep test's, which uses no prior; a fit's summary already gives it."""
    about, sections = posterior_sections(posterior)
    notes = posterior_notes(posterior)
    if after_fit:
        own = notes_section(*(note for note in notes if note not in posterior.model.notes))
        return Summary.of([Section("Posterior", [about]), own, *sections])
    tests = msep_alone(posterior.model, options)
    opening = (
        Section("Verdict", [verdict(posterior, tests), about]),
        checks_section(posterior.checks),
    )
    return Summary.of(
        [*opening, notes_section(*notes, *tests.notes), scales_section(posterior), *sections]
    )


def posterior_record(posterior: PosteriorDraws, options: TestOptions) -> dict[str, Any]:
    """All that the summary shows."""
    settings, fields = posterior.settings, ("elpd", "se", "p", "districts")
    return plain(
        {
            "verdict": verdict(posterior, msep_alone(posterior.model, options)),
            "n_obs": posterior.n_obs,
            **{name: getattr(settings, name) for name in ("chains", "draws", "tune")},
            "divergences": posterior.divergences,
            **tables_record(posterior),
            "loo": {name: getattr(posterior.loo, name) for name in fields},
            "waic": {name: getattr(posterior.waic, name) for name in fields},
            "predictive_checks": checks(posterior, posterior.default_checks),
            "diagnostics": posterior.diagnostics(),
            "notes": posterior_notes(posterior),
        }
    )
