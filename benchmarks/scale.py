"""How time and memory grow with the size of the job. Each case runs in a new process."""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from fit_speed import KEELEY, SHIPLEY_TEXT
from scipy import signal, special

import bayes_psem as bp

Verdict = tuple[str, bool]
DATA = Path("../shared/data")
EXAMPLES = Path(__file__).parents[1] / "examples"


def seconds(job: Callable[[], object], repeats: int = 1) -> float:
    """The quickest of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def growth(job: Callable[[int], Callable[[], object]], size: int, factor: int = 10) -> float:
    """The time at `size` over the time at a fraction of it."""
    small = seconds(job(size // factor), 3)
    return seconds(job(size), 2) / small


def shipley_chi_square() -> Verdict:
    model = bp.Model(SHIPLEY_TEXT, DATA / "shipley.csv")
    fit = seconds(model.fit, 5)
    ratio = seconds(lambda: model.fit().chi_square(), 3) / fit - 1
    return f"{ratio:.1f} times the fit", ratio <= 10


def many_groups() -> Verdict:
    """By each method. The default goes from one to the other between these two sizes."""

    def job(points: int | None, n: int) -> Callable[[], object]:
        rng, g = np.random.default_rng(0), np.arange(n) // 6
        x, b = rng.normal(size=n), rng.normal(0, 0.5, (2, n // 6))[:, g]
        y = 0.5 * x + b[0] + rng.normal(size=n)
        data = {"g": g, "x": x, "y": y, "c": rng.poisson(np.exp(0.5 + 0.3 * y + b[1]))}
        text = "y ~ x + (1 | g); c ~ y + (1 | g); c: poisson"
        return lambda: bp.Model(text, data).fit(quadrature=points)

    laplace, accurate, default = (growth(partial(job, k), 180_000) for k in (1, 25, None))
    text = (
        f"180,000 rows take {laplace:.1f} times as long as 18,000 by Laplace's method, "
        f"{accurate:.1f} by quadrature and {default:.1f} by default, in {peak_gb():.2f} GB"
    )
    return text, max(laplace, accurate, default) < 12 and peak_gb() < 1


def food_web() -> Verdict:
    model = bp.Model((EXAMPLES / "food_web.txt").read_text(), EXAMPLES / "food_web.csv")
    taken = seconds(lambda: model.fit().chi_square())
    return f"its fit and chi-square take {taken:.1f} s", taken < 30


def basis_set() -> Verdict:
    rng = np.random.default_rng(0)
    lines = [
        f"v{i} ~ " + " + ".join(f"v{j}" for j in rng.integers(i, size=3)) for i in range(1, 100)
    ]
    lines += [f"v{i}: latent" for i in rng.choice(100, 20, replace=False)]
    taken = seconds(lambda: bp.Graph("\n".join(lines)).basis_set())
    return f"100 nodes with 20 latents take {taken:.2f} s", taken < 5


def workers() -> Verdict:
    fit = bp.Model((EXAMPLES / "meadow.txt").read_text(), EXAMPLES / "meadow.csv").fit()
    one, two = (seconds(partial(fit.bootstrap, 1200, workers=k, progressbar=False)) for k in (1, 2))
    return f"two are {one / two:.2f} times as fast as one, their start included", one / two >= 1.6


def replicates() -> Verdict:
    rng, peaks = np.random.default_rng(0), []
    fit = bp.Model("y ~ x", {name: rng.normal(size=5000) for name in "xy"}).fit()
    for count in (500, 5000):
        fit.bootstrap(count, workers=1, progressbar=False)
        peaks.append(1024 * peak_gb())
    few, many = peaks
    return f"500 peak at {few:.0f} MB, and 5,000 at {many:.0f} MB", many < few + 10


def chain(rows: int, families: Sequence[str]) -> Callable[[], bp.Model]:
    """Each variable is caused by the one before and by x."""
    rng, lines = np.random.default_rng(0), []
    data = {"x": rng.normal(size=rows), "v0": rng.normal(size=rows)}
    draw = {
        "gaussian": rng.normal,
        "poisson": lambda eta: rng.poisson(np.exp(eta)),
        "gamma": lambda eta: rng.gamma(4, np.exp(eta) / 4),
        "bernoulli": lambda eta: rng.binomial(1, special.expit(eta)),
        "negative_binomial": lambda eta: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
    }
    for k, family in enumerate(families):
        data[f"v{k + 1}"] = draw[family](0.2 * data[f"v{k}"] + 0.3 * data["x"])
        lines.append(f"v{k + 1} ~ v{k} + x; v{k + 1}: {family}")
    return lambda: bp.Model("; ".join(lines), data)


def million_rows() -> Verdict:
    families = ["gaussian", "poisson", "gamma", "bernoulli", "negative_binomial"]
    ratio = growth(
        lambda rows: partial(lambda make: make().fit(workers=1), chain(rows, families)), 1_000_000
    )
    text = f"a million rows take {ratio:.1f} times as long as 100,000, in {peak_gb():.2f} GB"
    return text, ratio < 12 and peak_gb() < 2


def variables() -> Verdict:
    def job(count: int) -> Callable[[], object]:
        make = chain(200, ["gaussian"] * count)
        return lambda: make().msep(workers=1)

    ratio = growth(job, 100)
    return f"the m-sep test of 100 takes {ratio:.0f} times as long as that of 10", ratio < 165


def large_posterior() -> Verdict:
    model = chain(100_000, ["gaussian", "poisson"])()
    taken = seconds(lambda: model.sample(random_seed=1, progressbar=False).loo())
    return f"100,000 rows with LOO take {taken:.0f} s, in {peak_gb():.2f} GB", peak_gb() < 4


def start_up() -> Verdict:
    bp.read_data(DATA / "keeley.csv")
    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder) / "model.txt").write_text("\n".join(KEELEY))
        command = [sys.executable, "-m", "bayes_psem"]
        base, usage, fit = (
            seconds(partial(subprocess.run, words, check=True, capture_output=True), 7)
            for words in (
                [sys.executable, "-c", "import pandas, scipy.stats"],
                [*command, "--help"],
                [*command, "fit", model, DATA / "keeley.csv"],
            )
        )
    text = (
        f"--help takes {usage / base:.2f} and fit {fit / base:.2f} times the import of pandas and "
        "SciPy"
    )
    return text, usage < 0.3 * base and fit < 1.5 * base


def lags() -> Verdict:
    rng, shape = np.random.default_rng(0), (1000, 100)
    a, b = signal.lfilter([1], [1, -0.5], rng.normal(size=(2, *shape))).reshape(2, -1)
    site, year = np.indices(shape).reshape(2, -1)
    data = pd.DataFrame({"site": site, "year": year, "a": a, "b": b}).sample(frac=1, random_state=0)
    earlier = data.assign(year=data["year"] + 1)
    made = data.merge(earlier, on=["site", "year"], how="left", suffixes=("", "1"))
    ratios = []
    for more in ("", " + (1 | site)"):
        text = f"year: time(unit=site); a ~ lag(a) + lag(b){more}; b ~ lag(a) + lag(b){more}"
        ours = seconds(lambda text=text: bp.Model(text, data).fit(), 5)
        text = f"a ~ a1 + b1{more}; b ~ a1 + b1{more}"
        ratios.append(ours / seconds(lambda text=text: bp.Model(text, made).fit(), 5))
    times = f"{ratios[0]:.2f} times lags that are made already, {ratios[1]:.2f} with (1 | site)"
    return times, max(ratios) <= 2


CASES = {
    case.__name__: case
    for case in (
        shipley_chi_square,
        many_groups,
        food_web,
        basis_set,
        lags,
        workers,
        replicates,
        million_rows,
        variables,
        large_posterior,
        start_up,
    )
}


def run(name: str) -> Verdict:
    warnings.simplefilter("ignore", bp.PsemWarning)
    try:
        return CASES[name]()
    except bp.DataError as error:
        if "Cannot read" not in str(error):
            raise
        return "skipped, because its data are missing", True
    finally:
        # A child process cannot end while joblib's idle workers live.
        for child in multiprocessing.active_children():
            child.terminate()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=list(CASES))
    failed = False
    for name in parser.parse_args().case or CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            text, ok = pool.submit(run, name).result()
        print(f"{name}: {text} ({'ok' if ok else 'misses its target'})")
        failed |= not ok
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
