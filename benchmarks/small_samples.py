"""Count how often each test rejects in small designs, and rewrite the manual's table of them.

Every data set has its own seed, and its p-values are kept in --store. So a run can be stopped and
taken up again, and more --runs add to those already made.
"""

import argparse
import re
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import DOCS, markdown
from small_designs import DESIGNS

import bayes_psem as bp
from bayes_psem import parallel

TESTS = ["m-sep", "m-sep adjusted", "chi-square", "chi-square adjusted"]


def trial(name, extra, number):
    """The p-values of one data set, in the order of `TESTS`."""
    design, found = DESIGNS[name], []
    rng = np.random.default_rng([zlib.crc32(name.encode()), extra, number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = bp.Model(design.text, design.generate(rng, extra), **design.options)
        for run in (model.msep, lambda: model.fit().chi_square(progressbar=False)):
            try:
                test = run()
                found += [test.p, test.p_adjusted]
            except bp.PsemError:
                found += [np.nan, np.nan]
    return found


def p_values(name, extra, runs, store):
    path = store / f"{name} {extra}.csv"
    found = pd.read_csv(path) if path.exists() else None
    if more := range(0 if found is None else len(found), runs):
        new = parallel.run(partial(trial, name, extra), more, alone=True)
        found = pd.concat([found, pd.DataFrame(new, columns=TESTS)], ignore_index=True)
        found.to_csv(path, index=False)
    return found


def rates(found):
    row = {test: (found[test].dropna() < 0.05).mean() for test in TESTS}
    return row | {"runs": len(found), "failed": int(found.isna().any(axis=1).sum())}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=1000, help="of each true model")
    parser.add_argument("--false-runs", type=int, default=200, help="of each that lacks a path")
    parser.add_argument("--store", type=Path, default=Path("build/small-samples"))
    options, true, false = parser.parse_args(), [], []
    options.store.mkdir(parents=True, exist_ok=True)
    for name in options.designs:
        about = {"design": name, "what it has": DESIGNS[name].about}
        true.append(about | rates(p_values(name, 0, options.runs, options.store)))
        print(
            name, {test: round(float(x), 3) for test, x in list(true[-1].items())[2:]}, flush=True
        )
        if options.false_runs:
            false.append(
                {"design": name} | rates(p_values(name, 1, options.false_runs, options.store))
            )
    if len(false) == len(DESIGNS):
        tables, page = (
            (markdown(pd.DataFrame(rows)) for rows in (true, false)),
            DOCS / "calibration.md",
        )
        page.write_text(
            re.sub(r"(?m)^\| design .*(\n\|.*)*", lambda _: next(tables), page.read_text())
        )


if __name__ == "__main__":
    main()
