"""Count how often `check()` flags true models, finds planted faults, and mends them by its fix.

The true models are those of ../shared/faults/generate.py, and are skipped without that file.
"""

import argparse
import re
import runpy
import warnings
import zlib
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import DOCS, markdown
from planted_faults import FAULTS

import bayes_psem as bp
from bayes_psem import parallel

GENERATOR = Path(__file__).parents[2] / "shared" / "faults" / "generate.py"


def flagged(model):
    table = model.fit().check()
    return table[table["flagged"]]


def true_model(seed):
    """The checks that are flagged, or None if there is no fit."""
    make = runpy.run_path(str(GENERATOR))["make"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return list(flagged(bp.Model(*make(seed)))["check"])
        except bp.PsemError:
            return None


def planted(name, number):
    """Whether the fault is flagged, and whether that flag is gone after its fix."""
    fault, rng = FAULTS[name], np.random.default_rng([zlib.crc32(name.encode()), number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model = bp.Model(fault.text, fault.generate(rng))
            found = flagged(model).query("check in @fault.checks")
            if found.empty or not (fix := found["fix"].iloc[0]):
                return not found.empty, False
            return True, not flagged(model.update(fix))["check"].isin(fault.checks).any()
        except bp.PsemError:
            return False, False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", default=list(FAULTS))
    parser.add_argument("--seeds", type=int, default=300, help="of true models")
    parser.add_argument("--runs", type=int, default=100, help="of each fault")
    options, rows = parser.parse_args(), []
    if options.seeds and GENERATOR.exists():
        found = [own for own in parallel.run(true_model, range(options.seeds)) if own is not None]
        print(f"{sum(map(bool, found))} of {len(found)} true models get a flag:")
        print(dict(Counter(check for own in found for check in set(own))), flush=True)
    for name in options.faults if options.runs else ():
        seen, mended = np.mean(parallel.run(partial(planted, name), range(options.runs)), axis=0)
        rows.append(
            {"fault": name, "as planted": FAULTS[name].about, "flagged": seen, "mended": mended}
        )
        print(name, seen, mended, flush=True)
    if len(rows) == len(FAULTS):
        page, table = DOCS / "calibration.md", markdown(pd.DataFrame(rows))
        page.write_text(re.sub(r"(?m)^\| fault .*(\n\|.*)*", lambda _: table, page.read_text()))


if __name__ == "__main__":
    main()
