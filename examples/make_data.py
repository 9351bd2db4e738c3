"""Write the examples' data. All of it is simulated, from fixed seeds."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats


def uniforms(rng, n, correlation):
    """Columns of uniform values that a Gaussian copula joins."""
    root = np.linalg.cholesky(correlation)
    return special.ndtr(root @ rng.standard_normal((len(root), n)))


def gamma(u, mean, shape):
    return stats.gamma.ppf(u, shape, scale=mean / shape)


def negative_binomial(u, mean, theta):
    return stats.nbinom.ppf(u, theta, theta / (theta + mean)).astype(int)


def meadow(rng, n=200):
    """The model in meadow.txt."""
    rain, grazing = rng.normal(800, 120, n).round(), rng.uniform(0, 3, n)
    minutes = rng.choice([10, 15, 20], n)
    u, v = uniforms(rng, n, [[1, 0.5], [0.5, 1]])
    biomass = gamma(u, np.exp(4.5 + 0.0015 * rain - 0.3 * grazing), 8)
    mean_cover = special.expit(1.2 - 0.6 * grazing)
    cover = stats.beta.ppf(v, 15 * mean_cover, 15 * (1 - mean_cover))
    flowers = negative_binomial(rng.random(n), np.exp(-1.5 + 0.85 * np.log(biomass)), 5)
    bees = rng.poisson(minutes * np.exp(-3 + 0.6 * np.log1p(flowers) + 0.8 * cover))
    columns = {"rain": rain, "grazing": grazing, "minutes": minutes, "biomass": biomass}
    return pd.DataFrame(columns | {"cover": cover, "flowers": flowers, "bees": bees})


EXAMPLES = [meadow]

if __name__ == "__main__":
    for example in EXAMPLES:
        path = Path(__file__).with_name(f"{example.__name__}.csv")
        example(np.random.default_rng(1)).to_csv(path, index=False, float_format="%.5g")
