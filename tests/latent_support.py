"""A seeded study of plant vigour, with indicators of several kinds."""

import numpy as np
import pandas as pd
from scipy import special


def plants(seed=0, n=200):
    """`rain` acts on the latents `vigour` and `defence`, and those on `mass` and `alive`."""
    rng = np.random.default_rng(seed)
    site, (rain, soil, *e) = np.arange(n) % 20, rng.normal(size=(13, n))
    vigour = 0.6 * rain + 0.5 * rng.normal(size=20)[site] + 0.7 * e[0]
    defence = 0.5 * vigour + 0.8 * e[1]
    columns = {
        "site": site,
        "side": np.where(site % 2, "north", "south"),
        "rain": rain,
        "soil": soil,
        "height": 10 + vigour + 0.6 * e[2],
        "leaves": 4 + 0.8 * vigour + 0.6 * e[3],
        "roots": 20 - 3 * vigour + 2 * e[4],
        "spines": defence + 0.5 * e[5],
        "tannin": 1.2 * defence + 0.7 * e[6],
        "wax": 0.7 * defence + 0.6 * e[7],
        "mass": 0.5 * vigour - 0.3 * defence + 0.4 * soil + 0.8 * e[8],
        "seeds": rng.poisson(np.exp(1 + 0.5 * vigour)),
        "flowered": rng.binomial(1, special.expit(1.3 * vigour)),
        "grade": np.digitize(1.5 * vigour + rng.logistic(size=n), [-1.5, 0, 1.5]),
        "alive": rng.binomial(1, special.expit(0.3 + vigour)),
        "error": rng.uniform(0.2, 0.6, n),
    }
    return pd.DataFrame(columns)


def with_gaps(data, names, share=0.15, seed=1):
    """The data with some cells of some columns emptied at random."""
    rng = np.random.default_rng(seed)
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < share) for name in names})
