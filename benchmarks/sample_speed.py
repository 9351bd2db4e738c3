"""Effective draws per second against peers, each in a new process, with a cold and a warm
disk cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

PEERS = {"keeley": ("bambi", "pathmc"), "shipley": ("bambi",), "copula": ("pymc",)}
WARM_TARGETS = {"keeley": 3, "shipley": 5, "copula": 2}
MOST_ESS = 14_400
"""ArviZ caps the ESS of 4,000 draws here, which bounds the score of a run that was stopped."""


def measure(case: str, tool: str, data: Path, patience: float) -> list[dict[str, float]]:
    """A run with empty caches, and one with what that left in them."""
    found = []
    with tempfile.TemporaryDirectory() as cache:
        places = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        command = [
            sys.executable,
            str(Path(__file__).with_name("samplers.py")),
            case,
            tool,
            str(data),
        ]
        for state in ("cold", "warm"):
            try:
                done = subprocess.run(
                    command,
                    env=os.environ | places,
                    capture_output=True,
                    text=True,
                    timeout=patience + 30,
                )
            except subprocess.TimeoutExpired:
                found.append({"seconds": patience, "ess": MOST_ESS})
                print(f"  {tool}, {state}: stopped after {patience:.0f} s", flush=True)
                continue
            if done.returncode:
                raise SystemExit(f"{tool} failed on {case}:\n{done.stderr[-2000:]}")
            found.append(one := json.loads(done.stdout.splitlines()[-1]))
            print(
                f"  {tool}, {state}: {one['seconds']:.1f} s, ESS {one['ess']:.0f}, "
                f"{one['gb']:.2f} GB",
                flush=True,
            )
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--case", action="append", choices=list(PEERS))
    parser.add_argument(
        "--patience", type=float, default=600, help="seconds before a peer is stopped"
    )
    options, failed = parser.parse_args(), False
    if not options.data.is_dir():
        print(f"sampling: skipped, because {options.data} is missing")
        return 0
    for case in options.case or PEERS:
        print(case)
        ours, *peers = (
            [
                run["ess"] / run["seconds"]
                for run in measure(case, tool, options.data, options.patience)
            ]
            for tool in ("ours", *PEERS[case])
        )
        cold, warm = (ours[k] / max(peer[k] for peer in peers) for k in (0, 1))
        ok = cold >= 1 and warm >= WARM_TARGETS[case]
        print(
            f"  {cold:.1f} times the best peer cold, and {warm:.1f} warm "
            f"({'ok' if ok else 'too slow'})"
        )
        failed |= not ok
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
