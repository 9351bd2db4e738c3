"""How often the 95% intervals of effects hold the generating model's own values."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

import bayes_psem as bp


def linear(x, rng):
    m = 0.5 * x + rng.normal(size=len(x))
    return (
        "m ~ x; y ~ m + x",
        {"m": m, "y": 0.4 * m + 0.2 * x + rng.normal(size=len(x))},
        (0.2, 0.2),
    )


def binary_then_count(x, rng):
    p, base = special.expit(x), np.exp(0.5 + 0.2 * x)
    m = rng.binomial(1, p)
    truth = (
        np.mean(0.2 * base * (1 + p * np.expm1(0.6))),
        np.mean(p * (1 - p) * base * np.expm1(0.6)),
    )
    return (
        "m ~ x; y ~ m + x; m: bernoulli; y: poisson",
        {"m": m, "y": rng.poisson(base * np.exp(0.6 * m))},
        truth,
    )


def covered(study, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=150)
    text, data, (direct, indirect) = study(x, rng)
    row = bp.Model(text, {"x": x, **data}).fit().effects("x", "y").iloc[0]
    truth = {"direct": direct, "indirect": indirect, "total": direct + indirect}
    return {
        name: row[f"{name}_lower"] <= value <= row[f"{name}_upper"] for name, value in truth.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    seeds = range(parser.parse_args().replicates)
    warnings.simplefilter("ignore", bp.PsemWarning)
    studies = (linear, binary_then_count)
    table = pd.DataFrame(
        {s.__name__: pd.DataFrame(covered(s, seed) for seed in seeds).mean() for s in studies}
    )
    print(table.T)
    return int(not table.stack().between(0.93, 0.97).all())


if __name__ == "__main__":
    raise SystemExit(main())
