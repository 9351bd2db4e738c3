"""The package's shape, and its public surface. `lint-imports` holds the layers."""

import ast
import dataclasses
import inspect
import re
import subprocess
import sys
from functools import cached_property
from importlib import import_module
from pathlib import Path

import grimp
import networkx as nx
import pytest
from support import EXAMPLES

import bayes_psem as bp
from bayes_psem.families import FAMILIES

SOURCES = {
    path: path.read_text(encoding="utf-8") for path in Path(bp.__file__).parent.rglob("*.py")
}
NODES = [(path.name, node) for path, text in SOURCES.items() for node in ast.walk(ast.parse(text))]
FIRST_HOMES = {
    "assess.chi_square": ["ChiSquare"],
    "assess.msep": ["MSep"],
    "bayes.criteria": ["Criterion"],
    "data.read": ["read_data"],
    "errors": ["DataError", "FitError", "PsemError", "PsemWarning", "SpecError"],
    "families": ["register_family"],
    "families.base": ["Extra", "Family"],
    "fronts.average": ["Average", "average"],
    "fronts.sensitivity": ["Sensitivity"],
    "graph.graph": ["Claim", "Graph"],
    "model": ["Model"],
    "planning.rates": ["Power", "power"],
    "priors": ["Prior"],
    "report.document": ["Summary"],
    "results.base": ["Result"],
    "results.bootstrap": ["Bootstrap"],
    "results.comparison": ["compare"],
    "results.fit": ["Fit"],
    "results.posterior": ["Posterior"],
    "storage.results": ["load"],
}
PUBLIC = {
    name: getattr(import_module(f"bayes_psem.{home}"), name)
    for home, names in FIRST_HOMES.items()
    for name in names
}


def test_no_import_circle_has_more_than_four_files():
    found = grimp.build_graph("bayes_psem", cache_dir=None)
    graph = nx.DiGraph({m: found.find_modules_directly_imported_by(m) for m in found.modules})
    assert [circle for circle in nx.strongly_connected_components(graph) if len(circle) > 4] == []


def test_few_places_use_the_private_names_of_another_object():
    found = [
        (file, node.attr)
        for file, node in NODES
        if isinstance(node, ast.Attribute)
        and re.fullmatch(r"_[^_]\w*", node.attr)
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert len(found) <= 30, found


def test_no_code_compares_with_the_name_of_a_family():
    comparisons = (ast.unparse(node) for _, node in NODES if isinstance(node, ast.Compare))
    named = re.compile(rf"family\.name\b.*'({'|'.join(FAMILIES)})'")
    assert [text for text in comparisons if named.search(text)] == []


def test_what_is_exported_is_still_in_its_first_home():
    assert all(getattr(bp, name) is PUBLIC[name] for name in bp.__all__ if name != "ops")


def public_callables():
    for name, value in PUBLIC.items():
        yield name, value
        for key, member in inspect.getmembers(value) if inspect.isclass(value) else ():
            member = member.func if isinstance(member, cached_property) else member
            member = member.fget if isinstance(member, property) else member
            ours = str(getattr(member, "__module__", "")).startswith("bayes_psem")
            if key[0] != "_" and inspect.isroutine(member) and ours:
                yield f"{name}.{key}", member
    for name, value in vars(bp.ops).items():
        if name[0] != "_" and inspect.isfunction(value) and value.__module__ == bp.ops.__name__:
            yield f"ops.{name}", value


def described(text, *sections):
    """The names that some numpydoc sections list."""
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", text)
    bodies = (
        body for title, body in zip(parts[1::2], parts[2::2], strict=True) if title in sections
    )
    heads = (head for body in bodies for head in re.findall(r"(?m)^(\S.*?)(?: :.*)?$", body))
    return {name.strip("* \\") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", dict(public_callables()))
def test_what_is_public_says_what_it_takes_and_gives(name):
    text = inspect.getdoc(value := dict(public_callables())[name])
    assert text
    if inspect.isclass(value) and not (name in bp.__all__ and name not in ("Fit", "Posterior")):
        # Users get these from a method, so it is their attributes that matter.
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        assert {f.name for f in fields if f.name[0] != "_"} <= described(text, "Attributes")
    elif not (inspect.isclass(value) and issubclass(value, Exception)):
        signature = inspect.signature(value)
        assert set(signature.parameters) - {"self"} <= described(text, "Parameters", "Attributes")
        owner = PUBLIC.get(name.split(".")[0])
        called = not isinstance(
            inspect.getattr_static(owner, name.split(".")[-1], None), property | cached_property
        )
        if called and not inspect.isclass(value) and signature.return_annotation != "None":
            assert described(text, "Returns", "Yields")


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
    page = (EXAMPLES.parent / "docs" / "api" / "index.rst").read_text(encoding="utf-8")
    listed = set(re.findall(r"(?m)^   (?:~[\w.]+\.)?(\w+)$", page))
    assert {*bp.__all__, *PUBLIC} - listed == {"Result"}  # Fit and Posterior show its members


def test_the_files_that_the_manual_names_exist():
    page = (EXAMPLES.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = [path.as_posix() for path in SOURCES]
    named = re.findall(r"`([\w/]+\.py)`", page)
    assert named and [n for n in named if not any(p.endswith(f"/{n}") for p in paths)] == []
