"""The workloads that were once slow, beside the first release, which is taken from git.

Each run is a new process on all cores. The score is the work done per second, compiling included.
Both sides keep Numba's disk cache, so ours is the median of three runs.
"""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASE, ROOT = "0f1f366", Path(__file__).parents[1]
TARGETS = {
    "count_summary": 10,
    "spatial_summary": 10,
    "map_summary": 10,
    "spatial_sampling": 10,
    "copula_sampling": 3,
    "prediction": 10,
}


def measure(name: str, source: Path | str, data: Path) -> tuple[float, float]:
    """The score, and the seconds."""
    env = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    command = [sys.executable, ROOT / "benchmarks" / "workloads.py", name, data.resolve()]
    done = subprocess.run(
        command, env=env | {"PYTHONPATH": str(source)}, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{name} failed:\n{done.stderr[-2000:]}")
    found = json.loads(done.stdout.splitlines()[-1])
    return found["work"] / found["seconds"], found["seconds"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--case", action="append", choices=list(TARGETS))
    options, failed = parser.parse_args(), False
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode or not options.data.is_dir():
        print(f"slow paths: skipped, because {RELEASE} or {options.data} is missing")
        return 0
    with tempfile.TemporaryDirectory() as release:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release, filter="data")
        for name in options.case or TARGETS:
            before = measure(name, release, options.data)
            now = statistics.median_low(measure(name, ROOT, options.data) for _ in range(3))
            failed |= (slow := now[0] < TARGETS[name] * before[0])
            print(
                f"{name}: {now[1]:.1f} s, {RELEASE} {before[1]:.1f} s, "
                f"{now[0] / before[0]:.1f} times as fast ({'too slow' if slow else 'ok'})",
                flush=True,
            )
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
