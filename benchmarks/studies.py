"""The generating models of the calibration studies, and the models that are fitted to them.

The 2023 paper's equations are in an appendix that we lack, so its graph has equations of our own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats


@dataclass(frozen=True)
class Study:
    """`classical` is the same graph with linear Gaussian equations. `wrong` holds false models."""

    generate: Callable[[np.random.Generator, int], dict]
    text: str
    classical: str
    wrong: dict[str, str] = field(default_factory=dict)
    options: dict = field(default_factory=dict)


def errors(rng, n, r=0.6):
    return rng.multivariate_normal([0, 0], [[1, r], [r, 1]], n).T


def linear(rng, n):
    (g, w, u, v), e = rng.normal(size=(4, n)), errors(rng, n)
    x, z = 0.5 * g + u, 0.5 * w + e[1]
    return {"G": g, "W": w, "X": x, "Y": 0.5 * x + e[0], "Z": z, "V": 0.5 * z + v}


def nonlinear(rng, n):
    (g, w, u, v), e = rng.normal(size=(4, n)), errors(rng, n)
    x, z = np.exp(0.5 * g + 0.5 * u), np.exp(0.5 + 0.4 * w) + 0.3 * e[1]
    y = 0.8 * x / (1 + x) + 0.08 * e[0]
    return {"G": g, "W": w, "X": x, "Y": y, "Z": z, "V": 9 * z * np.exp(-0.4 * z) + v}


def non_normal(rng, n):
    (g, w), u = rng.normal(size=(2, n)), special.ndtr(errors(rng, n))
    x, z = rng.lognormal(0.5 * g, 0.5), stats.gamma.ppf(u[1], 6, scale=np.exp(0.5 + 0.4 * w) / 6)
    y = stats.beta.ppf(u[0], 25 * (mean := 0.8 * x / (1 + x)), 25 * (1 - mean))
    return {"G": g, "W": w, "X": x, "Y": y, "Z": z, "V": rng.poisson(9 * z * np.exp(-0.4 * z))}


def six(generate, y, rest):
    def text(y):
        return f"G ~ 1; W ~ 1; X ~ G; Y ~ {y}; {rest}"

    wrong = {"arrow": text(f"{y} + Z"), "no edge": text(y)}
    return Study(
        generate, text(y) + "; Y ~~ Z", "G ~ 1; W ~ 1; X ~ G; Y ~ X; Z ~ W; V ~ Z; Y ~~ Z", wrong
    )


def five(curve):
    def generate(rng, n):
        x1 = rng.chisquare(7, n)
        x2 = curve(x1) + rng.normal(size=n)
        x3, x4 = rng.poisson(np.exp(0.5 * x2), (2, n))
        x5 = rng.binomial(1, special.expit(0.25 * (x3 - x4)))
        return {"x1": x1, "x2": x2, "x3": x3, "x4": x4, "x5": x5}

    return generate


def two_groups(rng, n):
    (a, b, *e), g = rng.normal(size=(5, n)), np.arange(n) % 2
    m = 0.5 * a + (0.2 + 0.5 * g) * b + (1 + 0.5 * g) * e[0]
    return {"g": g, "a": a, "b": b, "m": m, "y": (0.3 + 0.4 * g) * m + e[1], "z": 0.5 * m + e[2]}


def plots(rng, n):
    g, x, u = np.arange(n) // 5, rng.normal(size=n), special.ndtr(errors(rng, n))
    b = rng.normal(0, 0.4, (2, n // 5))[:, g]
    m = stats.gamma.ppf(u[0], 6, scale=np.exp(0.4 * x + b[0]) / 6)
    c = stats.poisson.ppf(u[1], np.exp(1.5 + 0.3 * x + b[1]))
    return {"g": g, "x": x, "m": m, "c": c, "y": 0.5 * m + rng.normal(size=n)}


def binary(rng, n):
    (x, z), u = rng.normal(size=(2, n)), special.ndtr(errors(rng, n))
    a, b = 1 * (u[0] < special.expit(0.8 * x)), 1 * (u[1] < special.expit(0.8 * z))
    return {"x": x, "z": z, "a": a, "b": b, "y": a + rng.normal(size=n)}


SATURATING, RICKER = "nl(a * X / (b + X), a=0.8, b=1)", "V ~ nl(a * Z * exp(b * Z), a=9, b=-0.4)"
FIVE, FAMILIES = "x3 ~ x2; x4 ~ x2; x5 ~ x3 + x4", "x3, x4: poisson; x5: bernoulli"
GROUPS, BINARY = "a ~ 1; b ~ 1; m ~ a + b; y ~ m; z ~ m", "a ~ x; b ~ z; y ~ a; a ~~ b"
STUDIES = {
    "2023 linear": six(linear, "X", "Z ~ W; V ~ Z"),
    "2023 nonlinear": six(
        nonlinear, SATURATING, f"Z ~ W; {RICKER}; X: lognormal; Z: gaussian(link=log)"
    ),
    "2023 non-normal": six(
        non_normal, SATURATING, f"Z ~ W; {RICKER}; X: lognormal; Y: beta; Z: gamma; V: poisson"
    ),
    "2020 non-normal": Study(
        five(lambda x: 0.2 * x), f"x2 ~ x1; {FIVE}; {FAMILIES}", f"x2 ~ x1; {FIVE}"
    ),
    "2020 smooth": Study(
        five(lambda x: 4 * x / (4 + x)), f"x2 ~ s(x1); {FIVE}; {FAMILIES}", f"x2 ~ x1; {FIVE}"
    ),
    "2021 two groups": Study(
        two_groups, GROUPS, GROUPS, options={"group": "g", "group_equal": ["z ~ m"]}
    ),
    "random effects": Study(
        plots,
        "m ~ x + (1 | g); c ~ x + (1 | g); y ~ m; m ~~ c; m: gamma; c: poisson",
        "m ~ x; c ~ x; y ~ m; m ~~ c",
    ),
    "binary": Study(binary, f"{BINARY}; a, b: bernoulli", BINARY),
}
