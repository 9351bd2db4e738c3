"""Effective draws per second against peers, as the median of three seeds.

Each run is a new process. A first, untimed run fills each tool's disk caches.
"""

import argparse
import json
import statistics
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

PEERS = {"keeley": ("bambi", "pathmc"), "shipley": ("bambi",)}
"""pathmc has no nested random effects."""
TARGET = 10


def measure(case: str, tool: str, seed: int, data: Path) -> dict[str, float]:
    script = Path(__file__).with_name("samplers.py")
    done = subprocess.run(
        [sys.executable, script, case, tool, str(seed), data], capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{tool} failed on {case}:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def score(case: str, tool: str, data: Path) -> float:
    runs = [measure(case, tool, seed, data) for seed in range(4)][1:]
    each = ", ".join(f"{run['ess']:.0f} in {run['seconds']:.1f} s" for run in runs)
    print(f"  {tool}: ESS {each}", flush=True)
    return statistics.median(run["ess"] / run["seconds"] for run in runs)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--case", action="append", choices=list(PEERS))
    options, failed = parser.parse_args(), False
    if not options.data.is_dir():
        print(f"sampling: skipped, because {options.data} is missing")
        return 0
    for case in options.case or PEERS:
        if absent := [tool for tool in PEERS[case] if not find_spec(tool)]:
            print(f"{case}: skipped, because {absent[0]} is missing; pathmc needs Python 3.12")
            continue
        print(case)
        ours, *peers = (score(case, tool, options.data) for tool in ("ours", *PEERS[case]))
        failed |= (ratio := ours / max(peers)) < TARGET
        print(f"  {ratio:.1f} times the best peer ({'ok' if ratio >= TARGET else 'too slow'})")
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
