"""A paragraph of methods. Each sentence is read from the result, so it says what was done."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.compiler.integration import is_approximated
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.goodness import Tests
from bayes_psem.inference.optima import Optima
from bayes_psem.inference.refits import Refits
from bayes_psem.likelihood.laplace_error import method_of
from bayes_psem.notes import Kind, merged
from bayes_psem.report.page import versions
from bayes_psem.report.paper.references import REFERENCES
from bayes_psem.report.summaries import count
from bayes_psem.spec.expressions import SMOOTHS
from bayes_psem.spec.statements import Equation, Role
from bayes_psem.tables import coefficients
from bayes_psem.tables.prior import prior_table

_ESTIMATORS = {
    "ml": "maximum likelihood",
    "reml": "restricted maximum likelihood",
    "map": "their posterior modes",
    "ifm": "a two-stage method (margins, then copulas)",
}
_GAPS = {
    "drop": "Rows with a missing value were dropped",
    "district": (
        "Each equation, or set of joined equations, used the rows that were complete for it"
    ),
    "fiml": "Missing values of modelled variables were integrated out (full information)",
    "impute": "Missing values of modelled variables were imputed in sampling",
}
_PEOPLE = "gaussian|poisson|bernoulli|student|tweedie"
_DEPARTURES = (Kind.NO_CONVERGENCE, Kind.UNTESTED, Kind.SEPARATION, Kind.FALLBACK)


@dataclass(frozen=True)
class Methods:
    """The paragraph, the `notes` that it leaves out, its references, and the model's text."""

    paragraph: str
    notes: list[str]
    references: list[str]
    model: str

    @property
    def sections(self) -> dict[str, list[str]]:
        """The paragraphs under each heading that has any."""
        found = {
            "Methods": [self.paragraph],
            "Notes on this analysis": self.notes,
            "References": self.references,
        }
        return {head: paragraphs for head, paragraphs in found.items() if paragraphs}


def _and(items: Iterable[object]) -> str:
    *first, last = [*dict.fromkeys(map(str, items))] or [""]
    return f"{', '.join(first)} and {last}" if first else last


class _Writer:
    """Each method gives the sentences on one subject."""

    def __init__(self, fitted: Fitted, tests: Tests, names: Mapping[str, str]) -> None:
        self.fitted, self.tests, self.names, self.problem = fitted, tests, names, fitted.problem
        self.districts = [point.district for point in fitted.points]
        self.equations = [e for spec in self.problem.specs.values() for e in spec.equations]
        self.ties = [t for spec in self.problem.specs.values() for t in spec.ties if not t.added]

    def named(self, nodes: Iterable[str]) -> str:
        return _and(self.names.get(node, node) for node in nodes)

    def _features(self, e: Equation) -> Iterator[str]:
        scale = self.fitted.scales[e.node]
        if random := [term for formula in e.formulas for term in formula.random]:
            yield f"random effects {_and(random)}"
        if e.formula.correlation:
            yield f"correlated rows, {e.formula.correlation}"
            if nearest := dict(e.formula.correlation.settings).get("nearest"):
                yield f"a likelihood approximated from {nearest} neighbours (Vecchia 1988)"
        if smooths := [x.label for x in e.formula.factors() if x.calls(*SMOOTHS)]:
            yield f"penalised smooths {_and(smooths)}"
        wanted: dict[str, object] = {
            "the transformation": scale.transformed,
            "the nonlinear predictor": e.formula.nonlinear and e.formula.nonlinear.expr.label,
            "the offset": _and(x.label for x in e.formula.offsets),
            "frequency weights": e.weights and e.weights.label,
            "a formula for": _and(name for name, _ in e.parts),
            "one row for each": ":".join(e.level),
            "a known measurement error of sd": e.error and e.error.label,
            "the indicators": self.named(e.indicators),
        }
        words = {
            "se": "known standard errors",
            "cens": "censoring",
            "precision": "precision weights",
        }
        wanted |= {words[word]: f"({expr.label})" for word, expr in e.known}
        yield from (f"{head} {value}" for head, value in wanted.items() if value)

    def model(self) -> Iterator[str]:
        found: dict[str, list[str]] = {}
        for e in (e for e in self.equations if e.role is not Role.RECORD):
            scale, features = self.fitted.scales[e.node], _and(self._features(e))
            family = re.sub(_PEOPLE, lambda name: name[0].title(), scale.family.replace("_", " "))
            kind = f"as {family} ({scale.link} link)"
            roles: dict[Role | None, str] = {
                Role.LATENT: "as a latent variable",
                Role.COMPOSITE: "as a composite",
            }
            found.setdefault(
                roles.get(e.role, kind) + f" with {features}" * bool(features), []
            ).append(e.node)
        each = (f"{self.named(nodes)} {how}" for how, nodes in found.items())
        yield f"We modelled {'; '.join(each)}."
        for copula in dict.fromkeys(tie.copula_text for tie in self.ties):
            own = (t for t in self.ties if t.copula_text == copula and t.a in self.fitted.scales)
            if pairs := "; ".join(dict.fromkeys(self.named([t.a, t.b]) for t in own)):
                yield (
                    f"A {copula[0].upper()}{copula[1:]} copula joined the errors of {pairs} "
                    "(Douma & Shipley 2023)."
                )
        graphs, options = self.fitted.model.graphs.values(), self.fitted.model.options
        if latents := self.named(name for graph in graphs for name in graph.latents):
            yield f"The graph also held unmeasured causes: {latents}."
        if selected := self.named(name for graph in graphs for name in graph.selections):
            yield f"The sample was taken to be selected on {selected}."
        if lags := _and(self.problem.derived.lags):
            yield f"Earlier values entered as causes: {lags}."
        if group := self.problem.group:
            shared = (
                [options.group_equal]
                if isinstance(options.group_equal, str)
                else options.group_equal
            )
            but = f", except that they shared {_and(shared)}" if shared else ""
            yield (
                f"Each level of {self.named([group])} ({_and(self.problem.specs)}) had its own "
                f"parameters{but}."
            )
        if options.equal:
            yield f"We held equal {'; '.join(_and(own) for own in options.equal)}."
        if options.fixed:
            yield f"We fixed {_and(f'{label} at {x:g}' for label, x in options.fixed.items())}."

    def rows(self) -> Iterator[str]:
        offered, kept, model = self.fitted.model.offered, len(self.problem.table), self.fitted.model
        sizes = [d.rows.count for d in (model.sampled if self.fitted.AVERAGED else self.districts)]
        used = " to ".join(dict.fromkeys(map(count, (min(sizes), max(sizes)))))
        if model.options.missing != "drop":
            rule = model.options.missing
            yield f"{_GAPS['drop' if rule == 'impute' and not self.fitted.AVERAGED else rule]}."
        dropped = f"We dropped {offered - kept:,} of {offered:,} rows for missing values"
        yield (
            f"{dropped if offered > kept else 'No row was dropped'}, and the equations had {used} "
            "observations."
        )

    def _priors(self) -> str:
        table = prior_table(self.fitted.model)
        own = table[~table["default"].astype(bool)]
        chosen = _and(
            f"{row.prior} for {label}"
            for label, row in zip(own.index.get_level_values(-1), own.itertuples(), strict=True)
        )
        return (
            "Priors were the package's weakly informative "
            f"defaults{f', except {chosen}' * bool(chosen)}."
        )

    def estimation(self, fit: Optima) -> Iterator[str]:
        ways: dict[str, list[str]] = {}
        for optimum in fit.optima:
            ways.setdefault(_ESTIMATORS[optimum.method], []).extend(optimum.district.nodes)
        each = (way + f" for {self.named(nodes)}" * (len(ways) > 1) for way, nodes in ways.items())
        yield f"Parameters were estimated by {', and by '.join(each)}."
        if fit.asked == "map":
            yield self._priors()
        ways = {}
        for district in filter(is_approximated, self.districts):
            way = method_of(district) if district.points > 1 else "Laplace's method"
            ways.setdefault(way, []).extend(district.nodes)
        for way, nodes in ways.items():
            yield f"The random effects of {self.named(nodes)} were integrated out by {way}."
        if isinstance(fit, Refits):
            yield (
                "Standard errors, p-values and percentile intervals are from "
                f"{len(fit.thetas[0]):,} "
                f"bootstrap refits ({fit.about['kind']}); {fit.about['failed']:,} more failed."
            )
            return
        yield "Coefficients have Wald intervals."
        if np.isfinite(coefficients.coefs(fit, "none")["df_adjusted"].astype(float)).any():
            yield (
                "Their adjusted p-values use the degrees of freedom of the units that inform "
                "each test (Satterthwaite 1946)."
            )
        if any(district.random for district in self.districts):
            yield (
                "These also allow for the uncertainty of the random effects' variances (Kenward "
                "& Roger 1997)."
            )

    def sampling(self, posterior: Any) -> Iterator[str]:
        settings, health = posterior.settings, posterior.diagnostics()
        sampler = _and("PyMC" if own.fallback else settings.sampler for own in posterior.sampled)
        yield (
            f"We sampled the PyMC model (Abril-Pla et al. 2023) by NUTS (Hoffman & Gelman 2014) in "
            f"{sampler}, with {settings.chains} chains of {settings.draws:,} draws after tuning, "
            f"from seed {settings.seed}."
        )
        yield self._priors()
        yield (
            f"The largest R-hat was {health['r_hat'].max():.3f}, the smallest effective sample "
            f"sizes {health['ess_bulk'].min():,.0f} (bulk) and {health['ess_tail'].min():,.0f} "
            "(tail), and the number of divergences "
            f"{posterior.divergences:,}. We give posterior means, central 95% intervals, and "
            "leave-one-out predictive density (Vehtari et al. 2017)."
        )

    def testing(self) -> Iterator[str]:
        msep, chi = self.tests.msep, self.tests.chi_square
        if msep.df:
            hidden = self.ties or any(graph.latents for graph in self.fitted.model.graphs.values())
            source = "m-sep test (Shipley & Douma 2021)" if hidden else "d-sep test (Shipley 2009)"
            kinds = _and(
                o.test.split(" (")[0]
                for t in msep.tested
                for o in t.outcomes
                if o.test and o.df_test
            )
            how = (
                f"Its p-value is from {msep.bootstrap:,} simulated data sets."
                if msep.bootstrap
                else (
                    "Its adjusted p-value allows for small samples, and for correlation among "
                    "the claims (Brown 1975)."
                )
            )
            claims = f"{msep.df // 2} claim{'s' * (msep.df > 2)} of independence"
            yield (
                f"We tested the graph by the {source}, which combines {claims} "
                f"(tests: {kinds or 'supplied'}) in Fisher's C. {how}"
            )
        else:
            yield "There was no claim of independence to test."
        if chi and chi.df:
            kind = "likelihood-ratio" if chi.test == "lr" else "score"
            joins = "arrows" if chi.saturated == "directed" else "Gaussian copulas"
            corrected = (
                f", with a Bartlett (1937) correction of {chi.correction:.2f} in its adjusted "
                "p-value"
            )
            yield (
                f"A {kind} chi-square compared the model with one saturated by {joins} (Shipley & "
                f"Douma 2020){corrected * bool(chi.p_adjusted > chi.p)}."
            )
        checks = self.fitted.checks
        flags = _and(f"{own.check} of {self.named([own.node])}" for own in checks.flagged)
        if checks.findings:
            outcome = f"these were flagged: {flags}" if flags else "none was flagged"
            yield f"Of {len(checks.findings)} checks of the equations' assumptions, {outcome}."

    def reporting(self, effects: pd.DataFrame) -> Iterator[str]:
        ways = {
            "product": "products of coefficients along linear paths",
            "simulation": "averages from simulating through the graph (g-computation; Robins 1986)",
        }
        if used := [way for name, way in ways.items() if name in set(effects["method"])]:
            source = "the posterior draws" if self.fitted.AVERAGED else "the refits"
            normal = "the estimates' simulated sampling distribution (Krinsky & Robb 1986)"
            yield (
                f"Effects are {', or else '.join(used)}, with intervals from "
                f"{normal if self.fitted.curvatures else source}."
            )
        if noted := int((effects["note"] != "").sum()):
            yield f"The table's notes qualify {noted} of them."
        sources = {
            "Nagelkerke": "Nagelkerke 1991",
            "Nakagawa": "Nakagawa et al. 2017",
            "Bayesian": "Gelman et al. 2019",
        }
        methods = " ".join(coefficients.r2(self.fitted)["method"]).lower()
        if cited := [source for name, source in sources.items() if name.lower() in methods]:
            yield (
                f"R² follows {_and(f'{source[:-5]} ({source[-4:]})' for source in cited)}, as the "
                "table of responses shows."
            )


def describe_methods(
    fitted: Fitted,
    tests: Tests,
    effects: pd.DataFrame,
    names: Mapping[str, str],
    more: Iterable[str],
) -> Methods:
    """`more` holds further notes. Those that tell of a departure join the paragraph."""
    writer, found = _Writer(fitted, tests, names), versions()
    used = ("Python", "numpy", "scipy", *("pymc", "nutpie", "arviz") * fitted.AVERAGED)
    notes = merged([*fitted.notes, *tests.notes, *more])
    departures = [note for note in notes if getattr(note, "kind", None) in _DEPARTURES]
    sentences = [
        f"We fitted a piecewise structural equation model with bayes_psem {found['bayes_psem']} "
        f"({', '.join(f'{name} {found[name]}' for name in used)}).",
        *writer.model(),
        *writer.rows(),
        *(writer.estimation(fitted) if isinstance(fitted, Optima) else writer.sampling(fitted)),
        *writer.testing(),
        *writer.reporting(effects),
        *departures,
    ]
    text = " ".join(" ".join(sentences).split())
    cited = [work for key, work in REFERENCES.items() if key in text.replace(" (", " ")]
    others = [" ".join(note.split()) for note in notes if note not in departures]
    return Methods(text, others, cited, fitted.model.described())
