"""Model, fit, chi_square and msep against the same fits in R."""

from __future__ import annotations

import pandas as pd
from harness import Case, main

import bayes_psem as bp

KEELEY = [
    "age ~ distance",
    "firesev ~ age",
    "cover ~ firesev",
    "abiotic ~ distance",
    "hetero ~ distance",
    "rich ~ cover + hetero + abiotic + distance",
]


def linear(file: str, lines: list[str]) -> Case:
    """R fits each equation and each claim (one way) by lm, and the chi-square by lavaan."""
    text = "; ".join(lines)
    graph = bp.Graph(text)
    formulas = [line for line in lines if "~~" not in line]
    formulas += [f"{c.b} ~ {' + '.join([*sorted(c.given), c.a])}" for c in graph.basis_set()]

    def python(data: pd.DataFrame) -> float:
        model = bp.Model(text, data)
        model.msep()
        return model.fit().chi_square().statistic

    r = f"""
    for (f in c({", ".join(formulas)})) coef(summary(lm(f, d)))
    m <- lavaan::lavaan("{text}", d, auto.var = TRUE)
    lavaan::lavInspect(m, "test")[[1]]$stat
    """
    return Case(file, python, r, 1 / 2)


SHIPLEY = {
    "DD": ("lat", "(1 | site/tree)"),
    "Date": ("DD", "(1 | site/tree)"),
    "Growth": ("Date", "(1 | site/tree)"),
    "Live": ("Growth", "(1 | site) + (1 | tree)"),
}
SHIPLEY_TEXT = "; ".join(
    [*(f"{y} ~ {x} + {g}" for y, (x, g) in SHIPLEY.items()), "Live: bernoulli"]
)


def shipley() -> Case:
    """The four equations by ML and the six claims, in lme4 with lmerTest."""

    def call(y: str, terms: list[str], reml: str) -> str:
        formula = " + ".join([f"{y} ~ {SHIPLEY[y][1]}", *terms])
        if y == "Live":
            return f"lme4::glmer({formula}, d, binomial)"
        return f"lmerTest::lmer({formula}, d, REML = {reml})"

    def python(data: pd.DataFrame) -> float:
        model = bp.Model(SHIPLEY_TEXT, data.dropna())
        model.msep()
        return model.fit().loglik

    claims = [
        call(c.b, [*sorted(c.given), c.a], "TRUE") for c in bp.Graph(SHIPLEY_TEXT).basis_set()
    ]
    fits = [call(y, [x], "FALSE") for y, (x, _) in SHIPLEY.items()]
    r = f"""d <- na.omit(d)
    for (m in list({", ".join(claims)})) coef(summary(m))
    sum(sapply(list({", ".join(fits)}), logLik))
    """
    return Case("shipley.csv", python, r, 1 / 7)


def mixed(file: str, equations: dict[str, str], only: tuple[str, str] | None = None) -> Case:
    """Each formula with its family, by glmmTMB. `only` is a column and the value of the
    rows to use.
    """
    calls = {"gaussian": "gaussian()", "gamma": 'Gamma("log")', "beta": "glmmTMB::beta_family()"}
    calls |= {
        "negative_binomial": "glmmTMB::nbinom2()",
        "poisson": "poisson()",
        "binomial": "binomial()",
    }
    nodes = [line.split(" ~")[0].removeprefix("cbind(").split(",")[0] for line in equations]
    text = "; ".join(
        [*equations, *(f"{n}: {f}" for n, f in zip(nodes, equations.values(), strict=True))]
    )
    fits = [f"glmmTMB::glmmTMB({line}, d, {calls[family]})" for line, family in equations.items()]
    used = ", ".join(f'"{name}"' for name in bp.Graph(text).causal.spec.columns)
    r = f"d <- na.omit(d[c({used})]); sum(sapply(list({', '.join(fits)}), logLik))"

    def python(data: pd.DataFrame) -> float:
        return bp.Model(text, data[data[only[0]] == only[1]] if only else data).fit().loglik

    return Case(file, python, f'd <- d[d[["{only[0]}"]] == "{only[1]}", ]; {r}' if only else r)


PLOTS = {
    "soil ~ x + (1 + x | plot)": "gaussian",
    "mass ~ soil + (1 | plot)": "gamma",
    "cover ~ soil + (1 | plot)": "beta",
    "visits ~ soil + offset(log(effort)) + (1 | plot)": "poisson",
    "cbind(grown, failed) ~ mass + (1 | plot)": "binomial",
}
TREATED, BLOCKS = "`S1+S2 Sap Presence` + `Ant Treatment`", "(1 | `Host Plant`) + (1 | Site:Block)"
ANTS = {
    f"`Total Ants` ~ {TREATED} + {BLOCKS}": "negative_binomial",
    f"`Cumulative Cat Count` ~ `Total Ants` + {BLOCKS}": "negative_binomial",
    f"`Leaf Area Lost` ~ {TREATED} + {BLOCKS}": "gaussian",
}


def latent(file: str, text: str, missing: str = "drop") -> Case:
    """Both sides give the estimates with their errors, and the chi-square."""

    def python(data: pd.DataFrame) -> float:
        return bp.Model(text, data, missing=missing).fit().chi_square().statistic

    option = ', missing = "ml"' * (missing == "fiml")
    r = f'lavaan::lavInspect(lavaan::sem("{text}", d{option}), "test")[[1]]$stat'
    return Case(file, python, r)


FACTORS = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
TRAVIS = """
performance =~ stems + infls + clonediam + leafht + leafwdth
performance ~ geneticdist; leafht ~~ leafwdth"""
GAPS = "firesev ~ age; cover ~ firesev; rich ~ cover + distance"
CASES = {
    "three_factors": latent("abilities.csv", FACTORS),
    "travis": latent("travis.csv", TRAVIS),
    "full_information": latent("keeley_gaps.csv", GAPS, "fiml"),
    "plots": mixed("sim_plots.csv", PLOTS),
    "ants": mixed("ants.csv", ANTS, ("Sampling Period", "S2")),
    "shipley": shipley(),
    "boreal": Case(
        "boreal.csv",
        lambda data: bp.Model("NDVI ~ wet + temp + spatial(x, y)", data).fit().loglik,
        """c(logLik(nlme::gls(NDVI ~ wet + temp, d[c("NDVI", "wet", "temp", "x", "y")],
          nlme::corExp(form = ~ x + y, nugget = TRUE), method = "ML")))""",
    ),
    "keeley": linear("keeley.csv", KEELEY),
    "keeley_dependent": linear("keeley.csv", [*KEELEY, "cover ~~ hetero", "hetero ~~ abiotic"]),
}

if __name__ == "__main__":
    raise SystemExit(main(CASES))
