"""Imports point one way, heavy libraries load late, and the public surface is the
documented one.
"""

import ast
import subprocess
import sys
from pathlib import Path

import pytest
from support import EXAMPLES

import bayes_psem as bp

PACKAGE = Path(bp.__file__).parent
LAYERS = [
    ["errors"],
    ["limits", "files", "seeds", "numerics", "priors"],
    ["spec", "families"],
    ["graph", "data", "copulas", "structures", "parallel"],
    ["compiler"],
    ["likelihood"],
    ["effects"],
    ["bayes", "assess"],
    ["report", "figures"],
    ["results"],
    ["model"],
    ["planning", "storage"],
    ["cli"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
# A front's method may call on a later layer, which it imports when it is used.
FRONTS = {("graph", "figures"), ("results", "storage")}


def imports(node, late=False):
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom) and node.module.startswith("bayes_psem"):
        for name in node.names:
            yield f"{node.module}.{name.name}".split(".")[1], late
    for child in ast.iter_child_nodes(node):
        yield from imports(child, late or isinstance(node, ast.FunctionDef))


@pytest.mark.parametrize("part", RANK)
def test_imports_point_one_way(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    found = {
        (path.name, other)
        for path in files
        for other, late in imports(ast.parse(path.read_text(encoding="utf-8")))
        if other not in (part, "__version__")
        and RANK[other] >= RANK[part]
        and not (late and (part, other) in FRONTS)
    }
    assert files and found == set()


def test_every_part_has_a_layer():
    assert {path.stem for path in PACKAGE.iterdir() if path.stem[0] != "_"} == {*RANK, "py"}


def test_a_fit_loads_no_heavy_library():
    code = f"""import sys, bayes_psem as bp
bp.Model("cover ~ rain; bees ~ cover", {str(EXAMPLES / "meadow.csv")!r}).fit().summary()
heavy = {{"pymc", "arviz", "numba", "matplotlib", "joblib", "scipy.stats"}}
print(sorted(heavy & set(sys.modules)))"""
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "[]\n"
    )


def test_the_manual_lists_the_whole_interface():
    page = (EXAMPLES.parent / "docs" / "interface.md").read_text(encoding="utf-8")
    names = {*bp.__all__, *(n for c in (bp.Model, bp.Graph, bp.Fit, bp.Posterior) for n in dir(c))}
    assert [name for name in sorted(names) if name[0] != "_" and f"`{name}`" not in page] == []
