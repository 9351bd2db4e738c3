"""Seeded studies with levels, and with series."""

import numpy as np
import pandas as pd

LEVELS = """
soil | level(site) ~ rain
mass ~ soil + shade + (1 | site)
birds | level(site) ~ between(mass, site)
"""
FEEDBACK = "year: time(unit=site); prey ~ lag(prey) + lag(fox) + rain; fox ~ lag(prey) + lag(fox)"


def plots_and_sites(seed=0, sites=12, plots=8):
    """Two tables, under the model `LEVELS`."""
    rng = np.random.default_rng(seed)
    upper = pd.DataFrame(
        {"site": [f"s{k:02}" for k in range(sites)], "rain": rng.normal(size=sites)}
    )
    upper["soil"] = 0.8 * upper.rain + rng.normal(size=sites)
    of = np.repeat(np.arange(sites), plots)
    lower = pd.DataFrame({"site": upper.site.to_numpy()[of], "shade": rng.normal(size=len(of))})
    shared = 0.7 * upper.soil.to_numpy() + rng.normal(0, 0.6, sites)
    lower["mass"] = shared[of] - 0.5 * lower.shade + rng.normal(size=len(of))
    upper["birds"] = 0.6 * lower.groupby("site").mass.mean().to_numpy() + rng.normal(size=sites)
    return lower, upper


def series(seed=0, sites=15, years=12, matrix=((0.6, -0.3), (0.4, 0.5))):
    """Prey and foxes, under the model `FEEDBACK`."""
    rng = np.random.default_rng(seed)
    rain, state = rng.normal(size=(years, sites)), [rng.normal(size=(2, sites))]
    for wet in rain[1:]:
        state.append(
            np.array(matrix) @ state[-1] + [[0.5], [0]] * wet + rng.normal(size=(2, sites))
        )
    prey, fox = np.transpose(state, (1, 2, 0)).reshape(2, -1)
    site, year = np.divmod(np.arange(sites * years), years)
    columns = {"site": site, "year": 2000 + year, "rain": rain.T.ravel(), "prey": prey, "fox": fox}
    return pd.DataFrame(columns)


def with_lags(data, names=("prey", "fox"), steps=1):
    """Lags made by hand, as `prey1`."""
    earlier = data[["site", "year", *names]].assign(year=data.year + steps)
    return data.merge(earlier, on=["site", "year"], how="left", suffixes=("", str(steps)))
