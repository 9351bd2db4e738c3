"""The error of spatial(nearest=) against the exact likelihood, and its cost on 50,000 points."""

import resource
import time
import warnings

import numpy as np
from rows import study
from workloads import field

import bayes_psem as bp


def cost() -> bool:
    data, start = study(50_000), time.perf_counter()
    bp.Model("patchy ~ x + spatial(east, north, nearest=30)", data).fit().summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"50,000 points: {time.perf_counter() - start:.0f} s, in {peak:.2f} GB", flush=True)
    return peak < 2


def errors(maps: int = 10) -> None:
    """The largest over maps of 2,000 points, whose cause is itself correlated in space."""
    found: dict[int, list[list[float]]] = {10: [], 30: [], 50: []}
    for seed in range(maps):
        rng = np.random.default_rng(seed)
        places = rng.uniform(0, 100, (2000, 2))
        x = field(rng, places, 10)
        y = 0.5 * x + field(rng, places, (5, 20)[seed % 2])
        data = {"e": places[:, 0], "n": places[:, 1], "x": x, "y": y}
        exact = bp.Model("y ~ x + spatial(e, n)", data).fit()
        right = exact.parameters()
        for count, own in found.items():
            near = bp.Model(f"y ~ x + spatial(e, n, nearest={count})", data).fit()
            table = near.parameters()
            moves, spreads = (table.estimate - right.estimate) / right.se, table.se / right.se - 1
            own.append(
                [moves["y ~ x"], spreads["y ~ x"], moves["y[range]"], near.loglik - exact.loglik]
            )
    for count, own in found.items():
        slope, spread, reach, loglik = np.abs(own).max(axis=0)
        print(
            f"nearest={count}: the slope moves by {slope:.2f} se and its se by {spread:.1%}, the "
            f"range by {reach:.2f} se, and the log-likelihood by {loglik:.1f}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fits = cost()
    errors()
    raise SystemExit(int(not fits))
