"""Repeat the papers' studies of error rates, and write the manual's table and figure.

Each study and sample size is kept in --store as it ends, so a run can be stopped and taken up
again.
"""

import argparse
import re
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from studies import STUDIES

import bayes_psem as bp
from bayes_psem import parallel
from bayes_psem.figures.canvas import PALETTE, finish, label, panels

DOCS = Path(__file__).parents[1] / "docs"
TESTS = ["copula", "IFM", "directed", "m-sep", "classical"]
BOOTSTRAPS = ["copula bootstrap", "m-sep bootstrap"]
TRUE, FEWER, WRONG, SMALL = 2000, 1000, 200, 50


def attempt(job):
    try:
        return job()
    except bp.PsemError:
        return np.nan


def trial(name, n, variant, every, rng):
    """One data set's p-values. With `every`, also IFM, directed saturation and one
    bootstrap draw.
    """
    study = STUDIES[name]
    data = pd.DataFrame(study.generate(rng, n))
    model = bp.Model(study.wrong.get(variant, study.text), data, **study.options)
    msep = model.msep()
    found = {"m-sep": msep.p_adjusted, "C": msep.statistic}
    if variant == "true":
        found["classical"] = attempt(
            lambda: bp.Model(study.classical, data, **study.options).fit().chi_square().p
        )
    try:
        fit = model.fit()
        test = fit.chi_square()
    except bp.PsemError:
        return found
    if test.saturated == "copula":
        found |= {"copula": test.p, "X2": test.statistic}
    if every and study.wrong:
        found["directed"] = attempt(lambda: fit.chi_square("directed").p)
        found["IFM"] = attempt(lambda: model.fit("ifm").chi_square().p)
    if every and n == SMALL and variant == "true":
        again = attempt(
            lambda: bp.Model(study.text, fit.simulate(random_seed=rng), **study.options)
        )
        if isinstance(again, bp.Model):
            found["C*"] = again.msep().statistic
            found["X2*"] = attempt(lambda: again.fit().chi_square().statistic)
    return found


def cells():
    """Each study, model and sample size, with its replicates and how many of those run
    every test.
    """
    for n in (200, SMALL, 1000):
        for name, study in STUDIES.items():
            if study.wrong or n < 1000:
                yield (
                    name,
                    "true",
                    n,
                    TRUE if study.wrong or n > SMALL else FEWER,
                    FEWER // (1 + (n > 200)),
                )
            for variant in study.wrong:
                yield name, variant, n, WRONG // (1 + 3 * (n > 200)), 0


def run(name, variant, n, count, every, workers):
    found = []
    for flag, size in ((True, every), (False, count - every)):
        seed = zlib.crc32(f"{name} {variant} {n} {flag}".encode())
        found += parallel.replicate(
            partial(trial, name, n, variant, flag), size, seed, workers, None
        )
    return pd.DataFrame([{} if isinstance(one, parallel.Failure) else one for one in found])


def rates(found):
    """The bootstrap's rate pools one draw from each replicate (Giacomini, Politis & White 2013)."""
    row = {test: (found[test].dropna() < 0.05).mean() for test in TESTS if test in found}
    for test, name in zip(BOOTSTRAPS, ("X2", "C"), strict=True):
        if f"{name}*" in found:
            row[test] = (found[name].dropna() > found[f"{name}*"].quantile(0.95)).mean()
    return row | {
        "runs": len(found),
        "failed": int(found[["copula", "m-sep"]].isna().any(axis=1).sum()),
    }


def markdown(table):
    def cell(value):
        return (
            ""
            if pd.isna(value)
            else f"{100 * value:.1f}"
            if isinstance(value, float)
            else str(value)
        )

    table = table.dropna(axis=1, how="all")
    lines = [
        list(table.columns),
        ["---"] * table.shape[1],
        *([*map(cell, row)] for row in table.itertuples(index=False)),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def draw(table):
    figure, axes = panels(len(STUDIES), 4, (2.6, 2.4))
    for one, (name, rows) in zip(axes, table.groupby("study", sort=False), strict=False):
        one.axhspan(3.5, 6.5, color="#e6e6e6")
        for k, test in enumerate(TESTS):
            one.plot(
                rows["n"], 100 * rows[test], marker="os^Dv"[k], ms=4, color=PALETTE[k], label=test
            )
        one.set(xscale="log", yscale="log", xlim=(40, 1300), ylim=(1, 110))
        one.set_xticks([50, 200, 1000], ["50", "200", "1,000"])
        one.set_yticks([1, 5, 20, 100], ["1", "5", "20", "100"])
        one.minorticks_off()
        label(one, "n", "true models rejected (%)", name)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    finish(figure, DOCS / "calibration.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", type=Path, default=Path("build/calibration"))
    parser.add_argument("--workers", type=lambda text: int(text) if text.isdigit() else text)
    options, rows = parser.parse_args(), []
    options.store.mkdir(parents=True, exist_ok=True)
    for name, variant, n, count, every in cells():
        if not (path := options.store / f"{name} {variant} {n}.csv").exists():
            run(name, variant, n, count, every, options.workers).to_csv(path, index=False)
        rows.append({"study": name, "model": variant, "n": n} | rates(pd.read_csv(path)))
        print(
            {key: round(x, 3) if isinstance(x, float) else x for key, x in rows[-1].items()},
            flush=True,
        )
    rows.sort(key=lambda row: (list(STUDIES).index(row["study"]), row["model"], row["n"]))
    table = pd.DataFrame(
        rows, columns=["study", "model", "n", *TESTS, *BOOTSTRAPS, "runs", "failed"]
    )
    true = table[table["model"] == "true"].drop(columns="model")
    tables = iter([markdown(true), markdown(table[table["model"] != "true"])])
    page = DOCS / "calibration.md"
    page.write_text(re.sub(r"(?m)^\| study .*(\n\|.*)*", lambda _: next(tables), page.read_text()))
    draw(true)


if __name__ == "__main__":
    main()
