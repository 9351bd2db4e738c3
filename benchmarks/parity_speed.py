"""Correlated rows and the rarer families, against the R package that each one follows.

Both sides start from a data frame, and end with the estimates and their standard errors. A tree or
a list of neighbours has been read beforehand.
"""

from __future__ import annotations

from functools import cache

import pandas as pd
from harness import DATA, Case, main

import bayes_psem as bp
from bayes_psem.data.neighbours import read_neighbours
from bayes_psem.data.trees import read_tree


@cache
def beside(name: str) -> object:
    return (read_tree if name.endswith(".nwk") else read_neighbours)(DATA / name)


def case(file: str, text: str, r: str, setup: str = "", **files: str) -> Case:
    def python(data: pd.DataFrame) -> float:
        return bp.Model(text, data, **{key: beside(x) for key, x in files.items()}).fit().loglik

    return Case(file, python, f"m <- {r}; summary(m); c(logLik(m))", setup=setup)


def kernel(name: str, call: str, start: int, block: str = "") -> Case:
    """R is given a start from which it reaches the highest peak."""
    within = f"nlme::{call}(c({start}, 0.3), ~ east + north{block}, nugget = TRUE)"
    text = f"yield ~ north + spatial(east, north{block}, kernel={name})"
    return case("wheat.csv", text, f'nlme::gls(yield ~ north, d, {within}, method = "ML")')


def mixed(family: str, y: str, call: str, zi: str = "~0") -> Case:
    formula = f"{y} ~ x + (1 | plot)"
    r = f"glmmTMB::glmmTMB({formula}, d, glmmTMB::{call}(), {zi})"
    return case("sim_families.csv", f"{formula}; {y}: {family}", r)


def sar(kind: str, call: str) -> Case:
    setup = """links <- read.csv(file.path(dirname(path), "columbus_neighbours.csv"))
    near <- spdep::nb2listw(structure(unname(split(links$to, links$from)), class = "nb"))"""
    text = f"CRIME ~ INC + HOVAL + sar(id, type={kind})"
    r = f"spatialreg::{call}(CRIME ~ INC + HOVAL, d, near)"
    return case("columbus.csv", text, r, setup, neighbours="columbus_neighbours.csv")


def by_hand(found: Case, r: str) -> Case:
    """For a model that no package fits, and that R code of our own does."""
    return Case(found.file, found.python, r, setup=found.setup)


TREE = 'tree <- ape::read.tree(file.path(dirname(path), "rhino.nwk"))'
BROWNIAN = "phylo(SP, model=brownian)"
CASES = {
    "kernel_gaussian": kernel("gaussian", "corGaus", 10),
    "kernel_spherical": kernel("spherical", "corSpher", 30),
    "kernel_rational": kernel("rational", "corRatio", 10),
    "kernel_by_block": kernel("gaussian", "corGaus", 10, " | block"),
    "arma": case(
        "huron.csv",
        "level ~ year + arma(year, p=1, q=1)",
        'nlme::gls(level ~ year, d, nlme::corARMA(c(.6, .3), ~year, 1, 1), method = "ML")',
    ),
    "brownian": case(
        "rhino.csv",
        f"NL ~ BM + RS + {BROWNIAN}",
        'nlme::gls(NL ~ BM + RS, d, ape::corBrownian(1, tree, form = ~SP), method = "ML")',
        TREE,
        tree="rhino.nwk",
    ),
    "brownian_dependent": by_hand(
        case(
            "rhino.csv",
            f"NL ~ BM + {BROWNIAN}; LS ~ BM + {BROWNIAN}; NL ~~ LS",
            "",
            TREE,
            tree="rhino.nwk",
        ),
        """W <- solve(t(chol(ape::vcv(tree, corr = TRUE)[d$SP, d$SP])))
        m <- lm(W %*% cbind(d$NL, d$LS) ~ 0 + I(W %*% cbind(1, d$BM))); summary(m)
        each <- mvtnorm::dmvnorm(resid(m), sigma = crossprod(resid(m)) / nrow(d), log = TRUE)
        sum(each) + 2 * sum(log(diag(W)))""",
    ),
    "sar_error": sar("error", "errorsarlm"),
    "sar_lag": sar("lag", "lagsarlm"),
    "precision": case(
        "trials.csv", "effect | precision(w) ~ latitude", "lm(effect ~ latitude, d, weights = w)"
    ),
    "known_se": case(
        "trials.csv",
        "effect | se(se) ~ year",
        'metafor::rma(effect, sei = se, mods = ~year, data = d, method = "ML")',
    ),
    "tweedie": mixed("tweedie", "catch", "tweedie"),
    "nbinom1": mixed("nbinom1", "eggs", "nbinom1"),
    "generalised_poisson": mixed("generalised_poisson", "species", "genpois"),
    "hurdle_negative_binomial": mixed(
        "hurdle_negative_binomial", "eggs", "truncated_nbinom2", "~1"
    ),
    "ordered_beta": by_hand(
        case("sim_families.csv", "cover ~ x; cover: ordered_beta", ""),
        """loglik <- function(p) {
          eta <- p[1] + p[2] * d$x; some <- plogis(eta - p[3]); all <- plogis(eta - p[4])
          inside <- dbeta(d$cover, plogis(eta) * exp(p[5]), plogis(-eta) * exp(p[5]))
          sum(log(ifelse(d$cover == 0, 1 - some, ifelse(d$cover == 1, all, (some - all) * inside))))
        }
        optim(c(-.5, .5, -1, 2, 1.5), loglik, method = "BFGS", hessian = TRUE,
          control = list(fnscale = -1))$value""",
    ),
    "categorical": case(
        "sim_families.csv",
        "habitat ~ x; habitat: categorical",
        "nnet::multinom(habitat ~ x, d, trace = FALSE)",
    ),
    "censored": case(
        "sim_families.csv",
        "light | cens(limit) ~ x",
        """survival::survreg(survival::Surv(light, limit == "none", type = "left") ~ x, d,
          dist = "gaussian")""",
    ),
}

if __name__ == "__main__":
    raise SystemExit(main(CASES))
