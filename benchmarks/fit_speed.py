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
    return Case(file, python, r)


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
    return Case("shipley.csv", python, r, 1 / 3)


CASES = {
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
