#!/usr/bin/env bash
# Install the committed package in new environments outside the checkout, and sample a model in each.
# Usage: tests/installs.sh [wheel] [sdist] [git] [lowest] [newest] [conda]. It needs uv, and conda needs micromamba.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$root" source
cp source/examples/meadow.{txt,csv} .
uv build --quiet --out-dir dist source

with_pip() { # environment, Python, then what to install
    uv venv --quiet --python "$2" "$1"
    uv pip install --quiet --python "$1" "${@:3}"
}

for way in "$@"; do
    case $way in
    wheel) with_pip "$way" "${PYTHON:-python3}" dist/*.whl ;;
    sdist) with_pip "$way" "${PYTHON:-python3}" dist/*.tar.gz ;;
    git) with_pip "$way" "${PYTHON:-python3}" "git+file://$work/source" ;;
    lowest) with_pip "$way" "${OLDEST:-3.11}" --resolution lowest-direct ./source ;;
    newest) with_pip "$way" "${NEWEST:-3.14}" dist/*.whl ;;
    conda) (cd source && micromamba create --quiet --yes --prefix "$work/$way" --file environment.yml) ;;
    *) echo "There is no way to install called '$way'." >&2 && exit 2 ;;
    esac
    "$way/bin/bayes-psem" sample meadow.txt meadow.csv --seed 1 --export "$way-paper" --save "$way.psem" >"$way.txt"
    grep -q "do not reject" "$way.txt"
    echo "$way: sampled on $("$way/bin/python" --version)"
done
