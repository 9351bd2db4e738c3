"""One small model for each family, alone or with one feature."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_psem as bp
from bayes_psem.families import FAMILIES

N = 72
TERMS = {
    "random effects": "x + (1 | site)",
    "smooths": "f + s(x, by=f, k=4) + te(z, east, k=3)",
    "`nl()`": "nl(p + q * x)",
    "`arma`": "x + arma(year | site, q=1)",
    "`spatial`": "x + spatial(east, north | f, kernel=matern)",
    "`sar`": "x + sar(place)",
    "`type=lag`": "x + sar(place, type=lag)",
    "`phylo`": "x + phylo(place, model=ou)",
}
SIDES = {"weights": "times", "precision": "w", "se": "s", "cens": "limit"}
FEATURES = [*TERMS, "`~~`", "groups", *(f"`{side}()`" for side in SIDES), "imputed"]
PLACES = [f"p{k}" for k in range(24)]
NEIGHBOURS = pd.DataFrame({"from": PLACES, "to": np.roll(PLACES, 1)})


def tree(tips=PLACES):
    if len(tips) == 1:
        return tips[0]
    return f"({tree(tips[: len(tips) // 2])}:1,{tree(tips[len(tips) // 2 :])}:1)"


def responses(eta, rng):
    """A response for each family, drawn without the package."""
    mu, p, zero = np.exp(1 + eta), expit(eta), rng.random(N) < 0.25
    count, over = rng.poisson(mu), rng.poisson(mu * rng.gamma(2, 0.5, N))
    size, share = rng.gamma(4, mu / 4), rng.beta(8 * p, 8 * (1 - p))
    grade = np.digitize(2 * eta + rng.logistic(size=N), [-1, 1])
    return {
        "gaussian": eta + rng.normal(0, 0.5, N),
        "student_t": eta + 0.5 * rng.standard_t(3, N),
        "lognormal": size,
        "gamma": size,
        "hurdle_gamma": size * ~zero,
        "tweedie": rng.gamma(2 * rng.poisson(mu / 2), 1),
        "beta": share,
        "zero_inflated_beta": share * ~zero,
        "ordered_beta": np.where(zero, rng.random(N) < p, share),
        "poisson": count,
        "negative_binomial": over,
        "nbinom1": over,
        "generalised_poisson": over,
        "zero_inflated_poisson": count * ~zero,
        "zero_inflated_negative_binomial": over * ~zero,
        "hurdle_poisson": count * ~zero,
        "hurdle_negative_binomial": over * ~zero,
        "bernoulli": 1 * (rng.random(N) < p),
        "binomial": rng.binomial(8, p),
        "beta_binomial": rng.binomial(8, share),
        "ordinal": grade,
        "categorical": np.array(["bog", "heath", "wood"])[grade],
    }


@cache
def study():
    rng, row = np.random.default_rng(3), np.arange(N)
    x, z, east, north = rng.normal(size=(4, N))
    frame = pd.DataFrame({"x": x, "z": z, "east": east, "north": north, "n": 8})
    frame = frame.assign(site=row // 12, year=row % 12, place=np.array(PLACES)[row // 3])
    frame = frame.assign(f=np.where(row < N / 2, "a", "b"), times=1 + row % 2, w=1 + row % 3)
    frame = frame.assign(s=0.1 * frame.w, other=0.5 * x + rng.normal(size=N))
    shared = rng.normal(0, 0.3, 6)[row // 12] + rng.normal(0, 0.3, 24)[row // 3]
    return frame, responses(0.5 * x + shared, rng)


def build(name, feature="", more=""):
    (frame, values), family = study(), FAMILIES[name]
    frame = frame.assign(y=values[name])
    frame["limit"] = np.where(frame.index % 9, "none", np.where(frame.index % 2, "left", "right"))
    sides = ["trials(n)"] * family.has_trials
    sides += [f"{side}({column})" for side, column in SIDES.items() if feature == f"`{side}()`"]
    if feature == "imputed":
        frame["y"] = frame.y.where(frame.index != 5)
    if family.normal and feature in ("`sar`", "`type=lag`", "`phylo`"):
        frame = frame[::3]  # correlated residuals take one row at each place
    left = " | ".join(["y", " + ".join(sides)]) if sides else "y"
    rest = {"`~~`": "other ~ x; y ~~ other", "imputed": "other ~ y"}.get(feature, "")
    text = f"{left} ~ {TERMS.get(feature, 'x')}; y: {name}(link={family.links[0]}); {rest}; {more}"
    options = {"groups": {"group": "f"}, "imputed": {"missing": "impute"}}.get(feature, {})
    return bp.Model(text, frame, tree=tree() + ";", neighbours=NEIGHBOURS, **options)
