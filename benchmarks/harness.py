"""Time one job in Python and in R, in the same run."""

from __future__ import annotations

import argparse
import shutil
import subprocess
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

DATA = Path("../shared/data")
SECONDS = 3.0
"""Other work on a machine only ever adds time, so each side is scored by its quickest run."""


@dataclass(frozen=True)
class Case:
    """Both sides get the table `file`, which R calls `d`, and return a number that must agree."""

    file: str
    python: Callable[[pd.DataFrame], float]
    r: str
    most: float = 1.0
    """The largest acceptable ratio of our time to R's."""
    setup: str = ""
    """R code that is run once, and not timed."""


def time_python(case: Case, path: Path, repeats: int) -> tuple[float, float]:
    """The least seconds of `repeats` runs or of `SECONDS`, whichever is more, and the result."""
    data, times = pd.read_csv(path), []
    result = case.python(data)
    while len(times) < repeats or sum(times) < SECONDS:
        start = time.perf_counter()
        case.python(data)
        times.append(time.perf_counter() - start)
    return min(times), result


def time_r(case: Case, path: Path, repeats: int) -> tuple[float, float]:
    """The same in R. Two warm-ups load its packages and let it compile."""
    script = f"""path <- commandArgs(TRUE)[1]
    d <- read.csv(path, check.names = FALSE, fileEncoding = "UTF-8-BOM")
    {case.setup}
    job <- function() {{ {case.r} }}
    result <- job(); result <- job()
    times <- c()
    while (length(times) < {repeats} || sum(times) < {SECONDS}) {{
      t <- Sys.time(); job(); times <- c(times, as.numeric(Sys.time() - t, "secs"))
    }}
    cat(sprintf("%.12g", c(min(times), result)))
    """
    done = subprocess.run(["Rscript", "-", path], input=script, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"R failed:\n{done.stderr}")
    seconds, result = map(float, done.stdout.split()[-2:])
    return seconds, result


def main(cases: Mapping[str, Case]) -> int:
    """Print each case's times and ratio. The status is 1 if one is too slow or disagrees."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--case", action="append", choices=list(cases))
    warnings.simplefilter("ignore")
    options, failed = parser.parse_args(), False
    for name in options.case or cases:
        case, path = cases[name], options.data / cases[name].file
        if not path.exists() or not shutil.which("Rscript"):
            print(f"{name}: skipped, because {'Rscript' if path.exists() else path} is missing")
            continue
        ours, found = time_python(case, path, options.repeats)
        theirs, expected = time_r(case, path, options.repeats)
        verdict = "ok" if ours <= case.most * theirs else "too slow"
        if not abs(found - expected) <= 1e-4 * max(1, abs(expected)):
            verdict = f"disagrees: {found:.6g} against {expected:.6g}"
        failed |= verdict != "ok"
        print(
            f"{name}: {1e3 * ours:.1f} ms, R {1e3 * theirs:.1f} ms, "
            f"{theirs / ours:.1f} times as fast ({verdict})"
        )
    return int(failed)
