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


CASES = {
    "keeley": linear("keeley.csv", KEELEY),
    "keeley_dependent": linear("keeley.csv", [*KEELEY, "cover ~~ hetero", "hetero ~~ abiotic"]),
}

if __name__ == "__main__":
    raise SystemExit(main(CASES))
